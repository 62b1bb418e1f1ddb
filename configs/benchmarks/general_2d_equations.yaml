# general_2d, written as equations on vectors.
game:
  parameters:
    A: [[0, 1], [-0.5, -0.2]]
    B: [0.3, 1]
    S: [0.2, -0.1]
    Q: [[1, 0.5], [0, 0.7]]
    R: [[1.2, 0], [-0.4, 0.8]]
  states: {x: 2}
  controls: [u]
  private_noises: {Z: 2}
  common_noises: {W: 2}
  initial:
    x: {distribution: normal, mean: [0.3, -0.2], std: 0.3}
  definitions:
    m: E[x]
    b: ["0.3 * sin(m[1])", "0.5 * cos(m[0])"]
    f: ["sin(2 * m[1] + t)", "-tanh(m[0])"]
    g: ["tanh(2 * m[1])", "cos(m[0] - m[1])"]
  dynamics:
    dx: (A @ x + B * u + b) * dt + 0.5 * dZ + 0.9 * dW
  running_cost: ((u + S @ x + 0.4 * sin(m[0]))^2 + norm(Q @ x + f)^2) / 2
  terminal_cost: norm(R @ x + g)^2 / 2
time_steps: 20
