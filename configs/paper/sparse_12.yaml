# Experiments 5 and 6: the sparse game in dimension 12, with one network a step.
# Row i of theta has -10 in column 2i and 10 in column 3i, modulo d. In row d they cancel.
game:
  dim: 12
  sigma: 1
  epsilon: 1
  parameters:
    theta: {file: ../matrices/sparse_12.npy}
  terminal_cost: {state: 1, mean_field: cos(theta @ m)}
time_steps: 20
sampling: weighted
averaging_rate: 1
estimator: corrected
population: particles
players: 10
private_noise: shared
gain: joint
paths: 8192
iterations: 14
model: {kind: mlp_per_step}
adam: {steps: 32, batch: 256, learning_rate: 0.005, decay: none}
