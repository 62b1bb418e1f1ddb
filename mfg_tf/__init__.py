"""Equilibria of linear-quadratic mean field games, whose couplings may be nonlinear.

A game that is affine in the population's mean is solved exactly, by Riccati equations. Any other is
solved by Newton's method along the mean's path or, with common noise, by training a model.

    equilibrium = mfg_tf.solve("interbank")
    equilibrium.summary["status"]
    equilibrium.moments()

Start with `solve`, which returns an `Equilibrium`. The names in `__all__` and in `mfg_tf.reference`
are the public interface. Every other module is internal.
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
