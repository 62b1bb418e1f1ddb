"""Finds by bisection the longest horizon for which a game has an equilibrium.

A Riccati equation that runs back from the horizon may blow up before it reaches time 0. The game
then has no equilibrium, though it would have one if it were shorter. Its refusal says how short.
"""

import bisect
import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.config.reading import read_config
from mfg_tf.config.schema import Config
from mfg_tf.exact.finite_horizon import solve_affine
from mfg_tf.learning.planning.configuring import given_steps
from mfg_tf.lowering.games import lower
from mfg_tf.model.reading import rebound
from mfg_tf.quadratic.form import Form

_HORIZON_PRECISION = 2e-5
"""The relative width at which bisection stops. Four digits are shown, and each trial is a solve."""
_SHORTEST_SHARE = 1e-9
"""If even this share of the game's horizon has no equilibrium, the horizon is not the cause."""


def with_longest_horizon(error: NoEquilibrium, config: Config, form: Form) -> NoEquilibrium:
    """Adds to the `error` the longest horizon for which the game has an equilibrium.

    The coefficients may depend on the time and on the horizon, so the game is bound and solved anew
    for each horizon that is tried. One on time steps is also tried in continuous time.
    """

    def has_equilibrium(steps: int | None, horizon: float) -> bool:
        with as_saved():
            shorter = read_config(config, {"game.horizon": horizon})
            _, shorter_game = lower(shorter, rebound(form.model, shorter.game))
        try:
            solve_affine(replace(shorter_game, is_affine=True), steps)
        except NoEquilibrium:
            return False
        return True

    if form.is_discrete_time and form.is_affine:
        counts = range(1, round(form.end_time))
        periods = bisect.bisect(counts, False, key=lambda count: not has_equilibrium(count, count))
        if periods:
            finding = f"the most periods that have one are {periods:,}"
        else:
            finding = "nor has one period"
        return NoEquilibrium(f"{error.cause}; {finding}", error.remedy, error.time, bool(periods))

    users_steps = given_steps(config, form)
    step_counts = dict.fromkeys([users_steps, None] if form.is_affine else [])
    time_to_blow_up = form.end_time - error.time  # The Riccati equation runs back from the horizon.
    findings = []
    is_too_long = True
    for steps in step_counts:
        with contextlib.suppress(InputError, NumericalFailure):
            if steps != users_steps and has_equilibrium(None, form.end_time):
                findings.append("the steps are at fault: with time_steps left out, it has one")
                continue
            is_solvable = partial(has_equilibrium, steps)
            if longest := _longest_horizon(is_solvable, form.end_time, time_to_blow_up, steps):
                where = f"with {steps:,} time steps" if steps else "in continuous time"
                findings.append(f"the longest horizon that has one {where} is {longest:.4g}")
            else:
                findings = ["no shorter horizon has one either"]
                is_too_long = False
    return NoEquilibrium("; ".join([error.cause, *findings]), error.remedy, error.time, is_too_long)


def _longest_horizon(
    has_equilibrium: Callable[[float], bool], horizon: float, guess: float, steps: int | None
) -> float | None:
    """Finds by bisection the longest horizon with an equilibrium, or None if there is none.

    The first two trials bracket the `guess`, which is right if no coefficient depends on time.
    Until some horizon has an equilibrium, each later trial is an eighth of the shortest failure.
    """
    low, high = 0.0, horizon
    margin = 2 * horizon / steps if steps else _HORIZON_PRECISION * guess / 3
    first_trials = [guess - margin, guess + margin]
    while high - low > _HORIZON_PRECISION * high:
        if not low and high < _SHORTEST_SHARE * horizon:
            return None
        if first_trials:
            trial = first_trials.pop(0)
        elif low:
            trial = (low + high) / 2
        else:
            trial = high / 8
        if low < trial < high:
            if has_equilibrium(trial):
                low = trial
            else:
                high = trial
    return (low + high) / 2
