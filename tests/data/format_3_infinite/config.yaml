game:
  horizon: infinite
  discount: 0.1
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
    dx: "u * dt + 0.3 * dB + 0.2 * dW"
  running_cost: "u^2 / 2 + (x - 0.5 * E[x] - 0.2)^2"
method: newton
report: false
chosen:
  digest: "6a39c33ea8d6e9b2"
  values:
    method: newton
  in_place_of: {}
