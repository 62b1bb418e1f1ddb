# Experiment 7: the dense game in dimension 20, under Girsanov weights.
# Entry (i, j) of theta is (i + j) / 2d, counting from 1.
game:
  dim: 20
  sigma: 1
  epsilon: 1
  parameters:
    theta: {file: ../matrices/dense_20.npy}
  terminal_cost: {state: 1, mean_field: cos(theta @ m)}
time_steps: 20
sampling: weighted
paths: 16384
iterations: 12
adam: {steps: 128}
