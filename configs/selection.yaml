# A non-monotone game with three equilibria, of which a small common noise keeps one.
game:
  dim: 1
  sigma: 0
  epsilon: 0.1
  parameters: {kappa: 10, x0: -0.38374671064990407}  # cos(kappa x0) = 2 x0
  terminal_cost: {state: 1, mean_field: cos(kappa * (m - x0)) - 2 * x0}
time_steps: 100
