# The sparse game in dimension 12.
# Row i of theta has -10 in column 2i and 10 in column 3i, modulo d. In row d they cancel.
game:
  dim: 12
  sigma: 1
  epsilon: 1
  parameters:
    theta: {file: ../matrices/sparse_12.npy}
  terminal_cost: {state: 1, mean_field: cos(theta @ m)}
time_steps: 20
