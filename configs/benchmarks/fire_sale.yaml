# Past a threshold of the mean, which few paths reach, holdings are worth far more.
game:
  states: [x]
  controls: [u]
  private_noises: [B]
  horizon: 2
  common_noises: [W]
  initial: {x: {distribution: normal, mean: 0, std: 0.5}}
  dynamics:
    dx: u * dt + 0.5 * dB + 0.4 * dW
  running_cost: u^2 / 2 + (x - E[x])^2 / 2 + 0.1 * x^2
  terminal_cost: 0.1 * x^2 - 200 * x * max(-1.1 - E[x], 0)
time_steps: 173
