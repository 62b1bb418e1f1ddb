# Experiments 2 and 3: Algorithm 3, with common noise alone.
game:
  dim: 2
  sigma: 0
  epsilon: 1
  parameters: {kappa: 10}
  terminal_cost:
    state: 1
    mean_field:
      - cos(kappa * m[0]) * cos(kappa * m[1])
      - sin(kappa * m[0]) * sin(kappa * m[1])
time_steps: 30
sampling: weighted
averaging_rate: 1
estimator: corrected
paths: 400000
gain: riccati
iterations: 20
model: {kind: hermite, degree: 4}
# The paper's 15 steps at the rate 0.01 stop far short of a best response.
adam: {steps: 150, batch: 4000, learning_rate: 0.02, decay: iteration}
