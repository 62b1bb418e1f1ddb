# Birds in the plane match the flock's velocity and keep close. Noise shakes the velocity alone.
# After Nourian, Caines and Malhamé, "Synthesis of Cucker-Smale type flocking via mean field
# stochastic control theory: Nash equilibria". Here every bird counts alike, however far away.
game:
  horizon: 5
  parameters:
    cohesion: 0.25
  states: {x: 2, v: 2}
  controls: {u: 2}
  private_noises: {B: 2}
  common_noises: {W: 2}
  initial:
    x: {distribution: normal, std: 1}
    v: {distribution: normal, mean: [1, 0.5], std: 1}
  dynamics:
    dx: v * dt
    dv: u * dt + 0.2 * dB + 0.2 * dW
  running_cost: norm(v - E[v])^2 + cohesion * norm(x - E[x])^2 + norm(u)^2
