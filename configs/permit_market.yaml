# Firms abate, or buy permits from one another, at the price that clears their market.
# After "A Mean Field Game Approach to Equilibrium Pricing with Market Clearing Condition" (2020).
game:
  horizon: 3
  parameters: {effort: 1, friction: 0.2, penalty: 4, reversion: 0.8}
  states: [shortfall]
  controls: [abate, buy]
  factors: [emissions]
  prices: [price]
  clearing: ["E[buy] = 0"]
  private_noises: [B]
  common_noises: [W]
  initial:
    shortfall: {distribution: normal, mean: 0, std: 0.5}
    emissions: 1
  dynamics:
    dshortfall: (emissions - abate - buy) * dt + 0.3 * dB
    demissions: reversion * (1 - emissions) * dt + 0.4 * dW
  running_cost: effort * abate^2 / 2 + price * buy + friction * buy^2 / 2
  terminal_cost: penalty * shortfall^2 / 2
