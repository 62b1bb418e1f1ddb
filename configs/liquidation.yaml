# Two populations: funds that must sell, and dealers who trade on the fall that this causes.
game:
  horizon: 2
  parameters: {impact: 0.5}
  common_noises: [W]
  definitions:
    price_trend: impact * (E[sale] + E[trade])
  populations:
    funds:
      states: [holding]
      controls: [sale]     # negative when selling
      private_noises: [B]
      initial:
        holding: {distribution: normal, mean: 4, std: 1}
      dynamics:
        dholding: sale * dt + 0.2 * dB + 0.3 * dW
      running_cost: sale^2 / 2 + holding^2 / 10 - price_trend * holding
      terminal_cost: 2 * holding^2
    dealers:
      states: [position]
      controls: [trade]
      private_noises: [C]
      dynamics:
        dposition: trade * dt + 0.2 * dC
      running_cost: trade^2 / 5 + position^2 / 10 - price_trend * position
      terminal_cost: 2 * position^2
