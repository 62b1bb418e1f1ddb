game:
  dim: 1
  sigma: 1
  epsilon: 1
  terminal_cost:
    state: 1
    mean_field: "0.8 * m + 1.0"
time_steps: 4
method: newton
averaging_rate: 1.4
continuation: []
paths: 32768
control_variate: true
model:
  kind: hermite
  degree: 1
adam:
  steps: 64
  batch: 1024
  learning_rate: 0.02
report: false
