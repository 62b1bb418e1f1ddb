game:
  dim: 1
  sigma: 1
  epsilon: 1
  terminal_cost:
    state: 1
    mean_field: "0.8 * m + 1.0"
time_steps: 4
iterations: 12
algorithm: 2
sampling: weighted
averaging_rate: 1.4
continuation: []
paths: 512
control_variate: true
model:
  kind: hermite
  degree: 2
adam:
  steps: 256
  batch: 256
  learning_rate: 0.02
report: false
