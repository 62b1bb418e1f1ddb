# The selection game with no noise at all: which equilibrium does vanishing noise pick?
game:
  dim: 1
  sigma: 0
  epsilon: 0
  parameters: {kappa: 10, x0: -0.38374671064990407}  # cos(kappa x0) = 2 x0
  terminal_cost: {state: 1, mean_field: cos(kappa * (m - x0)) - 2 * x0}
time_steps: 100
continuation: true
