"""Learns equilibria of linear-quadratic mean field games by tilted fictitious play.

The names below and `mfg_tf.reference` are the public interface. Every other module is internal.
"""

from typing import TYPE_CHECKING, Any

from mfg_tf.anarchy import PriceOfAnarchy, price_of_anarchy
from mfg_tf.api import as_black_box, load, solve
from mfg_tf.config.games import Game
from mfg_tf.config.schema import Config
from mfg_tf.errors import Diverged, InputError, RunError
from mfg_tf.records import Iteration

if TYPE_CHECKING:
    from mfg_tf.feedback.equilibrium import Equilibrium, Simulation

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


def __getattr__(name: str) -> Any:
    """Puts off TensorFlow's import until a class that needs it is asked for."""
    if name not in ("Equilibrium", "Simulation"):
        raise AttributeError(f"module 'mfg_tf' has no attribute {name!r}")
    from mfg_tf.feedback import equilibrium

    return getattr(equilibrium, name)
