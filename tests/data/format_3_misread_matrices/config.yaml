game:
  dim: 2
  sigma: 0.3
  parameters:
    A:
    - [2, 1]
    - [1, 3]
    d:
    - [2020, 1]
    - [2021, 3]
    - [2022, 5]
  initial:
    value: [1, 2]
  terminal_cost:
    state: 1
    mean_field: "A^-1 @ m"
  running_cost:
    state: 1
    mean_field: "interp(t, d[:, 0], d[:, 1])"
  drift:
    state: "1 - A"
time_steps: 6
method: newton
report: false
chosen:
  digest: "89c6088649042934"
  values:
    method: newton
  in_place_of: {}
