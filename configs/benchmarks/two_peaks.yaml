# Players follow the crowd to either side, so the terminal mean has two peaks.
game:
  dim: 1
  epsilon: 0.15
  terminal_cost: {state: 1, mean_field: 0.02 - tanh(8 * m)}
time_steps: 100
