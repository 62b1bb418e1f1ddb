game:
  discount_factor: 0.95
  parameters:
    T: 5
    discount: 0.1
  players: 3
  states:
  - q
  controls:
  - i
  factors:
  - z
  common_noises:
  - e
  initial:
    q: 1
  dynamics:
    "z[t+1]": "0.8 * z + e[t+1] + 0.5 * e"
    "q[t+1]": "q + i"
  terminal_cost: "(q - z - T)^2"
  running_reward: "(10 - sum(q)) * q - 12 * i^2"
method: newton
report: false
chosen:
  digest: c670a5b80883673c
  values:
    method: newton
  in_place_of: {}
