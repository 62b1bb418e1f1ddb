# Experiment 2: Algorithm 4, with private noise alone.
game:
  dim: 2
  sigma: 1
  epsilon: 0
  parameters: {kappa: 10}
  terminal_cost:
    state: 1
    mean_field:
      - cos(kappa * m[0]) * cos(kappa * m[1])
      - sin(kappa * m[0]) * sin(kappa * m[1])
time_steps: 30
sampling: weighted
estimator: corrected
population: particles
players: 400000
gain: joint
iterations: 20
# The paper's 15 steps at the rate 0.01 stop far short of a best response.
adam: {steps: 40, learning_rate: 0.05, decay: iteration}
