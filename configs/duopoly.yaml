# Two firms adjust their output at a cost, in discrete time: the stationary Markov perfect equilibrium.
# After Ljungqvist and Sargent, "Recursive Macroeconomic Theory".
game:
  horizon: infinite
  discount_factor: 0.96
  parameters: {firms: 2, choke: 10, slope: 2, adjustment: 12}
  players: firms
  states: [output]
  controls: [change]
  initial:
    output: {distribution: uniform, low: 0, high: 2}
  definitions:
    price: choke - slope * firms * E[output]
  dynamics:
    output': output + change
  running_reward: price * output - adjustment * change^2
