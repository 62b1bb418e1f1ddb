"""The one interface of a solution, and the simulations and tables that users get from it.

The modules of this package share a few terms.

- A *quantity* is anything that the game names: a state, control, factor, price or definition.
  It is passed as a list with its formula in each regime.
- The three *statistics* of a quantity are its `mean`, the standard deviation `std` of its
  population average over the common noise, and its `spread`, which is the players' root mean
  square distance from that average.
"""
