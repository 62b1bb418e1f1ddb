# The dense game in dimension 20, at high accuracy.
# Entry (i, j) of theta is (i + j) / 2d, counting from 1.
game:
  dim: 20
  sigma: 1
  epsilon: 1
  parameters:
    theta: {file: ../matrices/dense_20.npy}
  terminal_cost: {state: 1, mean_field: cos(theta @ m)}
time_steps: 20
accuracy: 0.02
