# A price impact that goes as the root of the mean trading rate, and so is steepest at 0.
game:
  states: [x]
  controls: [u]
  private_noises: [B]
  common_noises: [W]
  initial: {x: {distribution: normal, mean: 1, std: 0.3}}
  dynamics:
    dx: u * dt + 0.1 * dB + 0.5 * dW
  running_cost: 0.1 * u^2 + u * sign(E[u]) * sqrt(abs(E[u])) + x^2 / 2
  terminal_cost: 2 * x^2
time_steps: 59
