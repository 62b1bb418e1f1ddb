"""Equilibria of linear-quadratic mean field games: exact if affine, and otherwise learnt.

The names below and `mfg_tf.reference` are the public interface. Every other module is internal.
"""

from mfg_tf.anarchy import PriceOfAnarchy, price_of_anarchy
from mfg_tf.api import as_black_box, load, solve
from mfg_tf.base.errors import Diverged, InputError, RunError
from mfg_tf.base.records import Iteration
from mfg_tf.config.games import Game
from mfg_tf.config.schema import Config
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.results.simulation import Simulation

__version__ = "0.1.0"
__all__ = [
    "Config",
    "Diverged",
    "Equilibrium",
    "Game",
    "InputError",
    "Iteration",
    "PriceOfAnarchy",
    "RunError",
    "Simulation",
    "as_black_box",
    "load",
    "price_of_anarchy",
    "solve",
]
