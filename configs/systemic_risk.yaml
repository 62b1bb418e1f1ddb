# Banks lend and borrow to stay near the mean reserve (Carmona, Fouque and Sun).
game:
  dim: 1
  parameters: {a: 1, q: 1, e: 1.5, c: 1, vol: 0.2, rho: 0.2}
  sigma: vol * sqrt(1 - rho^2)
  epsilon: vol * rho
  initial: {distribution: uniform, low: 0, high: 1}
  drift: {state: -a, mean_field: a * m}
  control_offset: {state: q, mean_field: -q * m}
  running_cost: {state: sqrt(e - q^2), mean_field: -sqrt(e - q^2) * m}
  terminal_cost: {state: sqrt(c), mean_field: -sqrt(c) * m}
time_steps: 100
