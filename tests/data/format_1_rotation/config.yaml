game:
  dim: 2
  sigma: 1
  terminal_cost:
    state:
    - [0, 1]
    - [-1, 0]
    mean_field: 1
time_steps: 4
algorithm: 4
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
