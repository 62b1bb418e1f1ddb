game:
  horizon: infinite
  discount_factor: 0.9
  states:
  - x
  controls:
  - u
  private_noises:
  - B
  common_noises:
  - W
  initial:
    x: 1
  dynamics:
    "x'": "0.9 * x + u + 0.3 * B + 0.2 * W"
  running_cost: "u^2 / 2 + (x - 0.5 * E[x] - 0.2)^2"
method: newton
report: false
chosen:
  digest: bb738c8a47c1af1b
  values:
    method: newton
  in_place_of: {}
