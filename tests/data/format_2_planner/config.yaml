game:
  objective: social
  common_noises:
  - W
  populations:
    a:
      states:
      - x
      controls:
      - ux
      private_noises:
      - Bx
      dynamics:
        dx: "(ux + E[y] / 2) * dt + 0.4 * dBx + 0.5 * dW"
      running_cost: "ux^2 / 2"
      terminal_cost: "(x - sin(E[y]))^2"
    b:
      states:
      - y
      controls:
      - uy
      private_noises:
      - By
      dynamics:
        dy: "(uy + 0) * dt + 0.4 * dBy + 0.5 * dW"
      running_cost: "uy^2"
      terminal_cost: "(y - 1 + E[x] / 2)^2 / 2"
time_steps: 4
method: newton
averaging_rate: 1.4
continuation: []
paths: 512
control_variate: true
model:
  kind: mlp
  width: 8
  depth: 2
  inputs: 2
adam:
  steps: 32
  batch: 128
  learning_rate: 0.01
report: false
