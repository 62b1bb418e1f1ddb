# The strong game with a ripple in its coupling, and more common noise.
game:
  dim: 1
  horizon: 10
  sigma: 0.3
  epsilon: 0.8
  initial: {value: 1}
  running_cost: {state: 1, mean_field: 50 * m + 6 * sin(4 * m) - 10}
time_steps: 200
