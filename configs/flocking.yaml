# Birds in three dimensions match the flock's velocity, which prefers a cruising speed.
game:
  dim: 3
  horizon: 2
  sigma: 0.4
  epsilon: 0.3
  parameters: {alignment: 1.5, cruise: 1, lean: 0.3}
  initial: {distribution: normal, mean: [0.2, 0, 0], std: 0.5}
  running_cost:
    state: alignment
    mean_field: -alignment * m * (1 - lean + lean * cruise / sqrt(0.1 + m @ m))
time_steps: 40
