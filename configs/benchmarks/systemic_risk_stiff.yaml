# Systemic risk with a gain that falls sharply near the horizon.
game:
  dim: 1
  parameters: {a: 2, q: 1, e: 10, c: 0.1, vol: 1, rho: 0.3}
  sigma: vol * sqrt(1 - rho^2)
  epsilon: vol * rho
  initial: {distribution: normal, mean: 0, std: 2}
  drift: {state: -a, mean_field: a * m}
  control_offset: {state: q, mean_field: -q * m}
  running_cost: {state: sqrt(e - q^2), mean_field: -sqrt(e - q^2) * m}
  terminal_cost: {state: sqrt(c), mean_field: -sqrt(c) * m}
time_steps: 100
