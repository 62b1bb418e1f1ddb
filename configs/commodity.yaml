# Traders store a commodity, with no end date. Its price spikes when the harvest falls short.
# It is the model of competitive storage, with a convex demand curve, and a quadratic cost of
# holding stocks in place of their floor at zero.
game:
  horizon: infinite
  discount_factor: 0.95
  parameters: {decay: 0.05, steepness: 1.5, normal_stock: 1}
  states: [stock]
  controls: [buy]
  factors: [harvest]
  private_noises: [spoilage]
  common_noises: [weather]
  initial:
    stock: {distribution: uniform, low: 0, high: 0.5}
  definitions:
    price: exp(-steepness * (harvest - E[buy]))
  dynamics:
    stock': (1 - decay) * stock + buy + 0.05 * spoilage
    harvest': 0.5 * harvest + 0.4 * weather
  running_reward: -price * buy - 0.1 * buy^2 - 0.15 * (stock - normal_stock)^2
