game:
  dim: 1
  sigma: 1
  terminal_cost:
    state: 1
    mean_field: "cos(m)"
time_steps: 4
method: newton
averaging_rate: 1.0
continuation: []
paths: 1
control_variate: true
model:
  kind: hermite
  degree: 0
adam:
  steps: 32
  batch: 1
  learning_rate: 0.02
report: false
chosen:
  digest: e3c9216d90c02ac9
  values:
    "adam.batch": 1
    "adam.learning_rate": 0.02
    "adam.steps": 32
    averaging_rate: 1.0
    continuation: []
    control_variate: true
    method: newton
    "model.degree": 0
    "model.kind": hermite
    paths: 1
  in_place_of: {}
