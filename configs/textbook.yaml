# The scalar linear-quadratic game, with the mean in the drift and in both costs.
# After Bensoussan, Frehse and Yam, "Mean field games and mean field type control theory".
game:
  parameters:
    s: 0.5     # a player tracks this share of the mean
    w: 2.45    # the weight on that at the horizon
  states: [x]
  controls: [u]
  private_noises: [B]
  common_noises: [W]
  initial:
    x: {distribution: normal, mean: 1, std: 0.2}
  definitions:
    target: s * E[x]
  dynamics:
    dx: (x + E[x] + u) * dt + dB + 0.3 * dW
  running_cost: (u^2 + x^2 + (x - target)^2) / 2
  terminal_cost: (x^2 + w * (x - target)^2) / 2
