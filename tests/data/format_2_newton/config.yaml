game:
  dim: 1
  sigma: 1
  epsilon: 1
  terminal_cost:
    state: 1
    mean_field: "0.8 * m + cos(m)"
time_steps: 4
iterations: 12
method: newton
averaging_rate: 1.4
continuation: []
paths: 1024
control_variate: true
model:
  kind: mlp
  width: 8
  depth: 2
  inputs: 1
adam:
  steps: 64
  batch: 256
  learning_rate: 0.01
report: false
