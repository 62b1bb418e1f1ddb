game:
  states:
  - x
  controls:
  - u
  private_noises:
  - B
  initial:
    x: 1
  dynamics:
    dx: "u * dt + 0.3 * dB"
  running_cost: "u^2 / 2 + (x - cos(E[x]))^2 / 2"
method: newton
report: false
chosen:
  digest: fedb714a3bbc2a45
  values:
    method: newton
  in_place_of: {}
