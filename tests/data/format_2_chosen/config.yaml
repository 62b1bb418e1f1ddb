game:
  horizon: 0.2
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
    dx: "u * dt + dB + 0.5 * dW"
  running_cost: "u^2 / 2 + (x - 0.5 * E[x] + 1)^2"
time_steps: 179
method: newton
averaging_rate: 1.4
continuation: []
paths: 1408
control_variate: true
model:
  kind: hermite
  degree: 1
adam:
  steps: 64
  batch: 22
  learning_rate: 0.02
report: false
chosen:
  digest: "8dbf9a396e66805c"
  values:
    "adam.batch": 22
    "adam.learning_rate": 0.02
    "adam.steps": 64
    averaging_rate: 1.4
    continuation: []
    control_variate: true
    method: newton
    "model.degree": 1
    "model.kind": hermite
    paths: 1408
    time_steps: 179
  in_place_of: {}
