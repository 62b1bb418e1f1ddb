"""Bounds on input, set well above real use so that a slip is refused instead of hanging."""

CONFIG_BYTES = 1_000_000
TABLE_BYTES = 200_000_000
CONFIG_VALUES = 1_000_000
"""Values in a config once its YAML aliases are expanded."""
CONFIG_DEPTH = 20
FORMULA_LENGTH = 10_000
EQUATIONS_LENGTH = 100_000
"""Characters in all the definitions, dynamics and costs of a game."""
FORMULA_DEPTH = 200
HERMITE_TERMS = 5_000
DIMENSION = 2_000
TIME_STEPS = 100_000
SWEEP_RUNS = 10_000
