# A game whose gain is a full matrix, with a coupling that depends on time.
game:
  dim: 2
  horizon: 1.5
  sigma: 0.5
  epsilon: 0.9
  initial: {distribution: normal, mean: [0.3, -0.2], std: 0.3}
  running_cost:
    state: [[1, 0.5], [0, 0.7]]
    mean_field: ["sin(m[1] + t)", "-tanh(m[0]) / 2"]
  terminal_cost:
    state: [[1.2, 0], [-0.4, 0.8]]
    mean_field: ["tanh(m[1])", "cos(m[0] - m[1])"]
time_steps: 30
