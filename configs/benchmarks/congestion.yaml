# A nonlinear game in which the mean control slows a player down and raises the price of moving.
game:
  horizon: 2
  states: [x]
  controls: [u]
  private_noises: [B]
  common_noises: [W]
  initial:
    x: {distribution: normal, mean: -0.5, std: 0.3}
  definitions:
    toll: E[u] + tanh(E[u]) / 2
  dynamics:
    dx: (u + 0.3 * (sin(E[x]) - E[u])) * dt + 0.3 * dB + 0.6 * dW
  running_cost: u^2 / 2 + toll * u + (x - 1)^2 / 2 + sin(2 * E[x]) * x
  terminal_cost: (x - cos(E[x]))^2
time_steps: 40
