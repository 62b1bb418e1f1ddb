game:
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
time_steps: 6
method: newton
report: false
chosen:
  digest: "71c03ebf592876bf"
  values:
    method: newton
  in_place_of: {}
