# Players flee the mean so hard that plain best responses overshoot.
game:
  dim: 1
  horizon: 10
  sigma: 0.3
  epsilon: 0.3
  initial: {value: 1}
  running_cost: {state: 1, mean_field: 50 * m - 10}
time_steps: 200
