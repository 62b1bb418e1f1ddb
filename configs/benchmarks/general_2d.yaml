# One control steers two states, and no term of the model is zero.
game:
  dim: 2
  sigma: 0.5
  epsilon: 0.9
  initial: {distribution: normal, mean: [0.3, -0.2], std: 0.3}
  drift:
    state: [[0, 1], [-0.5, -0.2]]
    control: [[0.3], [1]]
    mean_field: ["0.3 * sin(m[1])", "0.5 * cos(m[0])"]
  control_offset:
    state: [[0.2, -0.1]]
    mean_field: 0.4 * sin(m[0])
  running_cost:
    state: [[1, 0.5], [0, 0.7]]
    mean_field: ["sin(2 * m[1] + t)", "-tanh(m[0])"]
  terminal_cost:
    state: [[1.2, 0], [-0.4, 0.8]]
    mean_field: ["tanh(2 * m[1])", "cos(m[0] - m[1])"]
time_steps: 20
