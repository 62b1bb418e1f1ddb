game:
  states:
  - x
  controls:
  - u
  prices:
  - price
  clearing:
  - "E[u] = 0.5 * price - t"
  private_noises:
  - B
  initial:
    x: 1
  dynamics:
    dx: "u * dt + 0.3 * dB"
  running_cost: "u^2 / 2 + price * u + x^2"
method: newton
report: false
chosen:
  digest: "7e7aa2cb5e62c628"
  values:
    method: newton
  in_place_of: {}
