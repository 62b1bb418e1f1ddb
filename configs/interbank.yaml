# Banks lend to each other and borrow from a central bank.
# After Carmona, Fouque and Sun, "Mean field games and systemic risk".
game:
  parameters:
    a: 1       # how fast lending pulls a reserve to the mean
    q: 1       # the incentive to borrow when below the mean
    e: 1.5     # the running and terminal penalties on the gap
    c: 1
    vol: 0.2
    rho: 0.2   # the share of the noise that all banks have in common
  states: [reserve]
  controls: [borrow]
  private_noises: [B]
  common_noises: [W]
  initial:
    reserve: {distribution: uniform, low: 0, high: 1}
  definitions:
    gap: E[reserve] - reserve
  dynamics:
    dreserve: (a * gap + borrow) * dt + vol * (sqrt(1 - rho^2) * dB + rho * dW)
  running_cost: borrow^2 / 2 - q * borrow * gap + e / 2 * gap^2
  terminal_cost: c / 2 * gap^2
