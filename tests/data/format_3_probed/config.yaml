game:
  horizon: 2
  states:
  - x
  controls:
  - u
  factors:
  - z
  common_noises:
  - W
  initial:
    x: 1
  dynamics:
    dx: "u * dt"
    dz: "-z * dt + dW"
  running_cost: "u^2 + (x - min(z, 0))^2"
method: newton
report: false
chosen:
  digest: "5b0c54d62639f15b"
  values:
    method: newton
  in_place_of: {}
