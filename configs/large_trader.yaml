# One fund sells a large block, and knows that small traders will trade on the fall that it causes.
# After Huang, Jaimungal and Nourian, "Mean-Field Game Strategies for Optimal Execution" (2019).
game:
  horizon: 2
  parameters: {impact: 0.5}
  common_noises: [W]
  definitions:
    price_trend: impact * (sale + E[trade])
  populations:
    fund:
      players: 1
      states: [block]
      controls: [sale]     # negative when selling
      initial: {block: 4}
      dynamics:
        dblock: sale * dt + 0.2 * dW
      running_cost: sale^2 / 2 + block^2 / 10 - price_trend * block
      terminal_cost: 10 * block^2
    traders:
      states: [position]
      controls: [trade]
      private_noises: [B]
      dynamics:
        dposition: trade * dt + 0.2 * dB
      running_cost: trade^2 / 5 + position^2 / 10 - price_trend * position
      terminal_cost: 2 * position^2
