game:
  states:
  - x
  controls:
  - u
  private_noises:
  - B
  common_noises:
  - W
  regimes:
    names:
    - calm
    - storm
    rates:
    - [-0.3, 0.3]
    - [0.8, -0.8]
    parameters:
      g: [0, 1]
  initial:
    x: 1
  dynamics:
    dx: "u * dt + 0.3 * dB + 0.2 * dW"
  running_cost: "u^2 / 2 + (x - 0.5 * E[x] - g)^2"
time_steps: 6
method: newton
report: false
chosen:
  digest: "6a0958a4b9f3d4b6"
  values:
    method: newton
  in_place_of: {}
