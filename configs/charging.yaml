# A planner charges a fleet of cars overnight, when each car's draw raises the price for all.
game:
  objective: social
  horizon: 1
  parameters: {steepness: 1}
  states: [charge]
  controls: [draw]
  private_noises: [B]
  initial:
    charge: {distribution: uniform, low: 0, high: 0.4}
  definitions:
    load: (1 + cos(2 * pi * t)) / 2 + E[draw]    # other demand is least at midnight
    price: exp(steepness * load) / 4
  dynamics:
    dcharge: draw * dt + 0.05 * dB
  running_cost: price * draw + draw^2 / 10
  terminal_cost: 3 * (1 - charge)^2
