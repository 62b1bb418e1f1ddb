# Invest in a stock and a bond, for a high mean and a low variance of the final wealth.
# After Zhou and Li, "Continuous-Time Mean-Variance Portfolio Selection" (2000).
game:
  objective: social      # The population is the law of one investor's wealth, who commits at time 0.
  horizon: 5
  parameters: {interest: 0.02, growth: 0.08, volatility: 0.2, aversion: 3}
  states: [wealth]
  controls: [stock]      # the money held in it
  private_noises: [B]
  initial: {wealth: 1}
  dynamics:
    dwealth: (interest * wealth + (growth - interest) * stock) * dt + volatility * stock * dB
  terminal_reward: E[wealth] - aversion * Var[wealth] / 2
