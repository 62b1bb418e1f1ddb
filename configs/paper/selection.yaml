# Experiment 8: selecting an equilibrium with a small common noise.
game:
  dim: 1
  sigma: 0
  epsilon: 0.2
  parameters: {kappa: 10, x0: -0.38374671064990407}  # cos(kappa x0) = 2 x0
  terminal_cost: {state: 1, mean_field: cos(kappa * (m - x0)) - 2 * x0}
time_steps: 100
sampling: weighted
averaging_rate: 4
estimator: corrected
paths: 20000
gain: riccati
iterations: 15
model: {kind: hermite, degree: 6}
adam: {steps: 40, batch: full, learning_rate: 0.03, decay: none}
