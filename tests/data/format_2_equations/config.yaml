game:
  discount: 0.5
  states:
  - x
  controls:
  - u
  private_noises:
  - B
  common_noises:
  - W
  initial:
    x:
      distribution: normal
      mean: 0.2
      std: 0.3
  definitions:
    price: "tanh(E[u]) + Std[x]"
  dynamics:
    dx: "u * dt + dB + 0.5 * dW"
  running_cost: "u^2 / 2 + price * u"
  terminal_cost: "(x + cos(E[x]))^2 / 2"
time_steps: 4
iterations: 9
method: newton
averaging_rate: 1.4
continuation: []
paths: 512
control_variate: true
model:
  kind: mlp
  width: 8
  depth: 2
  inputs: 1
adam:
  steps: 32
  batch: 128
  learning_rate: 0.01
report: false
