# A competitive industry with adjustment costs, in discrete time with an infinite horizon.
# After Lucas and Prescott, "Investment Under Uncertainty" (1971), with a linear demand curve.
game:
  horizon: infinite
  discount_factor: beta
  parameters: {beta: 0.96, intercept: 10, slope: 0.5, wear: 0.1, adjustment: 8, persistence: 0.9}
  states: [capital]
  controls: [invest]
  factors: [demand]
  private_noises: [luck]
  common_noises: [news]
  initial:
    capital: {distribution: normal, mean: 5, std: 1}
  definitions:
    price: intercept - slope * E[capital] + demand
  dynamics:
    capital': (1 - wear) * capital + invest + 0.1 * luck
    demand': persistence * demand + 0.5 * news
  running_reward: price * capital - adjustment * invest^2 / 2
