# Batteries trade power at a price that rises with the grid's demand and their own.
# After Alasseur, Ben Taher and Matoussi, "An extended mean field game for storage in smart grids".
game:
  horizon: 2
  parameters:
    leak: 0.1
    reversion: 1.5
  states: [charge]
  controls: [buy]
  factors: [demand]
  private_noises: [B]
  common_noises: [W]
  initial:
    charge: {distribution: uniform, low: -0.5, high: 0.5}
    demand: 0.3
  definitions:
    season: 0.8 * sin(pi * t)
    price: softplus(3 * (demand + E[buy]))
  dynamics:
    dcharge: (buy - leak * charge) * dt + 0.2 * dB
    ddemand: reversion * (season - demand) * dt + 0.8 * dW
  running_cost: price * buy + buy^2 / 4 + charge^2 / 2
  terminal_cost: (charge - 0.5)^2
