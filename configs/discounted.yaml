# A discounted game. With horizon: infinite, its mean settles at 0.8.
# After Angiuli, Fouque and Laurière, "Unified reinforcement Q-learning for mean field game and
# control problems".
game:
  horizon: 20
  discount: 1
  parameters: {c1: 0.25, c2: 1.5, c3: 0.5, c4: 0.6, c5: 1}
  states: [x]
  controls: [u]
  private_noises: [B]
  dynamics:
    dx: u * dt + 0.3 * dB
  running_cost: u^2 / 2 + c1 * (x - c2 * E[x])^2 + c3 * (x - c4)^2 + c5 * E[x]^2
