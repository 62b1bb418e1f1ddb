# Stores trade at a price that turns steep once demand passes the cheap plants' capacity.
game:
  states: [x]
  controls: [u]
  private_noises: [B]
  horizon: 2
  factors: [d]
  common_noises: [W]
  initial: {x: {distribution: normal, mean: 0, std: 0.2}, d: 0.7}
  definitions:
    price: 0.3 * (d + E[u]) + 8 * max(d + E[u] - 1, 0)
  dynamics:
    dx: u * dt + 0.1 * dB
    dd: 3 * (0.7 + 0.6 * sin(2 * pi * t) - d) * dt + 0.6 * dW
  running_cost: price * u + 0.1 * u^2 + 0.3 * x^2
  terminal_cost: x^2
time_steps: 53
