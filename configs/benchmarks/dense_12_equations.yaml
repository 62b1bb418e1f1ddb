# The paper's dense game in dimension 12, written as equations on vectors.
game:
  parameters:
    d: 12
    theta: {file: ../matrices/dense_12.npy}
  states: {x: d}
  controls: {u: d}
  private_noises: {B: d}
  common_noises: {W: d}
  dynamics:
    dx: u * dt + dB + dW
  running_cost: sum(u^2) / 2
  terminal_cost: sum((x + cos(theta @ E[x]))^2) / 2
time_steps: 20
