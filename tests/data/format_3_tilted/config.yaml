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
    dx: "u * dt + 0.3 * dB + 0.5 * dW"
  running_cost: "u^2 / 2"
  terminal_cost: "(x + cos(E[x]))^2 / 2"
time_steps: 6
iterations: 12
method: best_response
algorithm: 2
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
  learning_rate: 0.01
report: false
chosen:
  digest: "6ed1f442de3ff4fc"
  values:
    "adam.learning_rate": 0.01
    averaging_rate: 1.4
    continuation: []
    control_variate: true
    method: best_response
    "model.depth": 2
    "model.inputs": 1
    "model.kind": mlp
    "model.waves": 0
    "model.widenings": 0
  in_place_of: {}
