# Vehicles accelerate to reach a mark, against a drag that grows with the traffic's speed.
game:
  dim: 2  # Position, then velocity.
  horizon: 2
  sigma: 0.2
  epsilon: 0.2
  parameters: {drag: 0.5, mark: 1.5}
  initial: {distribution: normal, mean: 0, std: [0.3, 0.1]}
  drift:
    state: [[0, 1], [0, 0]]
    control: [[0], [1]]
    mean_field: ["0", "-drag * tanh(2 * m[1])"]
  running_cost:
    state: [[1, 0]]
    mean_field: -m[0]
  terminal_cost:
    state: [3, 2]
    mean_field: [-3 * mark, 0]
time_steps: 40
