game:
  populations:
    big:
      players: 1
      states:
      - y
      controls:
      - v
      dynamics:
        dy: "v*dt"
      running_cost: "v^2 + (y-1)^2 + Var[x]"
    crowd:
      states:
      - x
      controls:
      - u
      private_noises:
      - B
      initial:
        x: 1
      dynamics:
        dx: "u*dt + 0.3*x*dB"
      running_cost: "u^2 + (x - y)^2"
method: newton
report: false
chosen:
  digest: c20e5735e3dae4a6
  values:
    method: newton
  in_place_of: {}
