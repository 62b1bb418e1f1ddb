# Banks keep their reserves near each other's, and near a buffer. In a storm, crashes are frequent.
# The interbank game of Carmona, Fouque and Sun, with regimes and a common jump added.
game:
  horizon: 10
  parameters: {lending: 0.5, loss: 0.3}
  regimes:
    names: [calm, storm]
    rates: [[-0.3, 0.3], [0.8, -0.8]]
    initial: calm
    parameters: {hazard: [0.05, 1], volatility: [0.1, 0.3], buffer: [1, 1.5]}
  states: [reserve]
  controls: [borrow]
  private_noises: [B]
  common_jumps: {crash: hazard}
  initial:
    reserve: {distribution: normal, mean: 1, std: 0.2}
  dynamics:
    dreserve: >
      (lending * (E[reserve] - reserve) + borrow) * dt + volatility * dB - loss * reserve * dcrash
  running_cost: borrow^2 / 2 + (reserve - E[reserve])^2 / 2 + (reserve - buffer)^2 / 2
