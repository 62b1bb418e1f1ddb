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
    "x'": "0.5 * x + u + 0.3 * B + 0.3 * W"
  running_cost: "u^2 / 2 + (x - cos(E[x]))^2 / 2"
iterations: 12
method: newton
averaging_rate: 1.4
continuation: []
paths: 512
control_variate: true
model:
  kind: mlp
  width: 8
  depth: 2
  waves: 0
  widenings: 0
  inputs: 1
adam:
  steps: 32
  batch: 128
  learning_rate: 0.03
report: false
chosen:
  digest: "51cdfcdb132aaa45"
  values:
    "adam.learning_rate": 0.03
    averaging_rate: 1.4
    continuation: []
    control_variate: true
    method: newton
    "model.depth": 2
    "model.inputs": 1
    "model.kind": mlp
    "model.waves": 0
    "model.widenings": 0
  in_place_of: {}
