# Experiment 4: Algorithm 2, with both noises and simulated players.
game:
  dim: 2
  sigma: 1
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
population: particles
paths: 20000
players: 20
gain: joint
iterations: 10
model: {kind: hermite, degree: 4}
# The paper's 15 steps at the rate 0.01 stop far short of a best response.
adam: {steps: 60, batch: 2000, learning_rate: 0.03, decay: iteration}
