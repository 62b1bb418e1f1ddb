# Each player aims just past the mean, so fictitious play needs a very long time to reach 1.
game:
  dim: 1
  horizon: 40
  sigma: 2
  running_cost: {state: 1, mean_field: -0.9 * m - 0.1}
time_steps: 80
