"""Bounds on input, set well above real use so that a mistake is refused and does not hang."""

CONFIG_BYTES = 1_000_000
"""The size of a config's own file."""
TABLE_BYTES = 200_000_000
"""The size of a data file, both as it is stored and once it is unpacked."""
CONFIG_VALUES = 1_000_000
"""The number of values in a config once its YAML aliases are expanded."""
CONFIG_DEPTH = 20
"""How deeply a config's lists and mappings may be nested."""
FORMULA_LENGTH = 10_000
"""The number of characters in one formula."""
EQUATIONS_LENGTH = 100_000
"""The number of characters in all the definitions, dynamics and costs of a game."""
FORMULA_DEPTH = 200
"""How deeply the operations of a formula may be nested."""
HERMITE_TERMS = 5_000
"""The number of basis functions in a model made of Hermite polynomials."""
DIMENSION = 2_000
"""The number of coordinates of the state, of the control, and of each kind of noise."""
TIME_STEPS = 100_000
"""The number of steps in a game's time grid."""
SWEEP_RUNS = 10_000
"""The number of runs in a sweep, which is its combinations of values times its seeds."""
