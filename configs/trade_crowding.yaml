# Traders unwind a position, and their joint selling moves the price against them.
# After Cardaliaguet and Lehalle, "Mean field game of controls and an application to trade crowding".
game:
  horizon: 5
  parameters:
    kappa: 0.2    # the cost of trading fast
    phi: 0.1      # the aversion to holding stock
    A: 2.5        # the penalty on stock left at the end
    impact: 0.4   # the lasting effect of trade on the price
  states: [stock]
  controls: [rate]
  initial:
    stock: {distribution: normal, mean: 10, std: 3}
  definitions:
    price_trend: impact * E[rate]
  dynamics:
    dstock: rate * dt
  running_cost: kappa * rate^2 + phi * stock^2 - stock * price_trend
  terminal_cost: A * stock^2
