game:
  horizon: infinite
  discount: 0.05
  common_noises: [W, W2]
  regimes:
    names: [a, b]
    initial: b
    parameters:
      g0: [0.259, 0.289]
      g1: [0.765, 0.462]
      g2: [1.262, 1.147]
      g3: [-0.344, 0.511]
      g4: [1.095, 0.132]
      g5: [1.29, 0.823]
      g6: [-0.061, 0.058]
      g7: [0.044, -0.258]
      g8: [0.131, 0.389]
      g9: [0.631, 1.077]
      g10: [0.846, 0.91]
      g11: [0.92, -0.675]
      g12: [1.293, 0.12]
      g13: [0.366, 0.17]
    rates:
    - [-1.34, 1.34]
    - [0.58, -0.58]
  initial: {f: 0.0}
  dynamics: {df: '((-0.442)*f + (0.091)*E[u1] + 0.0)*dt + (g13)*dW2'}
  factors: [f]
  populations:
    p0:
      players: 1
      states: [x0]
      controls: [u0]
      private_noises: [B0]
      initial:
        x0: {distribution: normal, mean: 0.0, std: 0.274}
      dynamics: {dx0: ((-0.641)*x0 + (0.568)*u0 + (0.124))*dt + ((0.327))*dB0 + (g0)*dW}
      running_reward: -1.0*(g1*(u0)^2 + 1*g2*(x0 - (g3 + (-0.527)*E[y1] + (0.0)*f))^2)
    p1:
      states: [x1, y1]
      controls: [u1]
      private_noises: [B1]
      initial:
        x1: {distribution: normal, mean: 0.739, std: 0.124}
        y1: {distribution: normal, mean: 0.009, std: 0.754}
      dynamics: {dx1: ((0.07)*x1 + g5*u1 + (-0.0)*y1 + (0.099)*f + (-0.0)*u0 + (0.226))*dt + ((0.149))*dB1
          + ((0.231))*dW, dy1: '(g6*y1 + 0.268*u1 + (0.0)*x1 + (-0.0)*u0 + (-0.0)*E[u1] + g7)*dt + ((0.203))*dB1
          + (g8)*dW'}
      running_reward: -1.0*(g9*(u1 + (0.0)*x1)^2 + 1*g10*(x1 - ((0.296) + (-0.579)*E[y1] + (0.574)*f))^2
        + 1*(0.784)*(y1 - (g11 + (0.0)*x0 + (0.0)*E[x1]))^2)
report: false
