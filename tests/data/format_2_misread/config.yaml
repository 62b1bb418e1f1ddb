game:
  parameters:
    z:
    - [1]
    - [3]
    floor: 0.4
    c: "[1; 2]"
    Q: "eye(2) + c @ c.T"
    C:
    - [1, 1]
    row:
    - "1 -1/2"
  states:
  - x: 2
  - pi
  controls:
  - u: 2
  - v
  initial:
    x: [1, -2]
    pi: 1
  dynamics:
    dx: "u * dt"
    dpi:
    - "2 * pi * dt + v * dt"
  running_cost: "u @ u + v^2 + (pi - floor(1 - t) - π + ϖ / 2)^2 + norm(C * x)^2"
  terminal_cost: "norm(x - z)^2 + x @ Q @ x + norm(x - row)^2"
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
  digest: e1d4d5e172dc15cc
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
