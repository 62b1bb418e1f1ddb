"""The kind of time in a game written as equations: continuous or discrete, finite or infinite.

A period is one of Euler's steps with Δ = 1, so `x': f` is solved as dx = (f − x) dt.
"""

import math
from collections.abc import Mapping

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import caution, refuse
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import limits
from mfg_tf.config.games import Equations, PopulationSection, next_value_of
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import TIME, Formula, constant, walk
from mfg_tf.model.game import Motion, Variables

NO_TIME_IF_HORIZON_IS_INFINITE = (
    "cannot be read when the horizon is infinite, since the equilibrium is stationary; for a "
    "trend or a season add a factor that follows it, or else give a finite horizon"
)
NO_DIFFERENTIAL_IN_DISCRETE_TIME = (
    "has no meaning in discrete time; write the next value, as x': x + u + 0.1 * noise"
)
PRIME_IS_NO_DERIVATIVE = "x' is the next value of x and not its derivative"
_PRIMES = "'′’"


def check_one_kind(
    sections: Mapping[str, Equations | PopulationSection], coordinates: Variables
) -> None:
    """Refuses a game that has equations both in discrete and in continuous time."""
    keys = {
        f"{prefix}.dynamics.{key}": key
        for prefix, section in sections.items()
        for key in section.dynamics
    }
    discrete = [where for where, key in keys.items() if next_value_of(key)]
    continuous = [where for where, key in keys.items() if key[0] == "d" and key[1:] in coordinates]
    if discrete and continuous:
        raise InputError(
            f"{discrete[0]} is in discrete time, and {continuous[0]} in continuous time; write "
            "every equation as a next value, x': …, or every one as a change, dx: … * dt"
        )


def checked_horizon(game: Equations, horizon: float) -> float:
    if not game.is_discrete_time or horizon == math.inf:
        return horizon
    if abs(horizon - round(horizon)) > 1e-9 * horizon or horizon > limits.TIME_STEPS:
        problem = f"counts the periods, so it is a whole number up to {limits.TIME_STEPS:,}"
        raise bad_value("game.horizon", game.horizon, f"{problem}, or infinite")
    return float(round(horizon))


def require_horizon(game: Equations) -> None:
    """The default horizon of 1 suits continuous time. Nobody means a single period by it."""
    if game.is_discrete_time and "horizon" not in game.model_fields_set:
        refuse(
            InputError(
                "game.horizon is missing, and a game in discrete time needs it; write horizon: "
                f"infinite, or the number of periods. It is in discrete time since "
                f"{PRIME_IS_NO_DERIVATIVE}; for a derivative, write dx: (…) * dt"
            )
        )


def warn_of_derivatives(game: Equations, motions: Mapping[str, Motion], own: Variables) -> None:
    """Warns if the equations `x': …` look like differential equations.

    In discrete time some state nearly always carries over, so that its next value rises with its
    present one. In a differential equation that slope is usually 0 or negative.
    """
    keys = [motion.key for motion in motions.values()]
    if "discount_factor" in game.model_fields_set or not all(key[-1] in _PRIMES for key in keys):
        return
    for name, motion in motions.items():
        low, high = (
            Substitution({own[name]: constant(np.full(own[name].shape, level))})(motion.right_side)
            for level in (0.25, 0.5)
        )
        if not (sample_values(high) - sample_values(low) <= 0).all():
            return
    first = next(iter(motions))
    caution(
        f"{PRIME_IS_NO_DERIVATIVE}, and no state of this game carries over to the next period: "
        f"for a differential equation, write d{first}: (…) * dt; for discrete time, write "
        f"{first}[t+1] in place of {first}'"
    )


def sample_values(formula: Formula, times: Array | None = None) -> Array:
    """The values of `formula` at some `times`, with every variable held at one arbitrary point."""
    times = np.zeros(1) if times is None else times
    variables = [node for node in walk(formula) if not node.parts and node.reads - {TIME}]
    levels = np.random.default_rng(0)
    point = {node: constant(levels.uniform(0.5, 1, node.shape)) for node in variables}
    try:
        with np.errstate(all="ignore"):
            values = Substitution(point)(formula).evaluate(times)
    except ValueError:  # It is not defined at that point.
        values = np.full([1, 1], np.nan)
    return np.broadcast_to(values, [len(times), 1, *formula.shape])[:, 0]
