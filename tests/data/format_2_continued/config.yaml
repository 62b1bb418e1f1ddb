game:
  dim: 1
  sigma: 1
  terminal_cost:
    state: 1
    mean_field: "cos(m)"
time_steps: 4
iterations: 2
method: newton
averaging_rate: 1.0
continuation: [0.5]
paths: 256
control_variate: true
model:
  kind: mlp
  width: 4
  depth: 2
  waves: 0
  widenings: 0
  inputs: 1
adam:
  steps: 8
  batch: 64
  learning_rate: 0.005
report: false
chosen:
  digest: c9da163810569798
  values:
    "adam.learning_rate": 0.005
    averaging_rate: 1.0
    control_variate: true
    method: newton
    "model.depth": 2
    "model.inputs": 1
    "model.kind": mlp
    "model.waves": 0
    "model.widenings": 0
  in_place_of: {}
