# The price that makes the players' mean purchases match a supply.
# After Gomes and Saúde, "A mean-field game approach to price formation".
game:
  parameters:
    stiffness: 1000   # the market clears exactly as this grows
  states: [holding]
  controls: [buy]
  initial:
    holding: {distribution: uniform, low: 0, high: 1}
  definitions:
    supply: sin(10 * t)
    price: stiffness * (E[buy] - supply)
  dynamics:
    dholding: buy * dt
  running_cost: buy^2 / 2 + price * buy
  terminal_cost: 5 * holding^2
