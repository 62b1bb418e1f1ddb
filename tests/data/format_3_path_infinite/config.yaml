game:
  horizon: infinite
  discount: 0.1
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
  digest: "0f913533147aa45e"
  values:
    method: newton
  in_place_of: {}
