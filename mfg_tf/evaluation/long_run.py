"""What a verdict adds for a game that lasts for ever: its roots, and whether the answer lasts."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.arrays import Array, rms
from mfg_tf.errors import InputError, NumericalFailure
from mfg_tf.evaluation.figures import Verdict
from mfg_tf.game.problem import control
from mfg_tf.game.saddle_path import Roots
from mfg_tf.solvers.anchor import Anchor, AnchorSearch
from mfg_tf.solvers.solutions import Solution
from mfg_tf.solvers.stationary import solve_stationary
from mfg_tf.solvers.windows import Windows

_MANY = "{} has many stationary equilibria: {}. This is the one that decays fastest"


def lasting(solution: Solution, memories: float = 16, most_steps: int = 20_000) -> Solution:
    """On a window whose later half stands for all that follows, in the cost."""
    problem, rate = solution.problem, solution.form.discount
    span = max(
        memories * solution.pace.memory, min(problem.horizon, memories / rate if rate else math.inf)
    )
    return solution.until(
        span if solution.law and solution.is_continuous else min(span, most_steps * problem.dt)
    )


def first_order(solution: Solution, means: Array) -> Anchor | None:
    """The game linearised, with no noise, at the steady state nearest to where the `means` go."""
    with contextlib.suppress(InputError, NumericalFailure):
        return AnchorSearch(has_noise=False)(
            solution.form, means[solution.problem.head].mean(axis=0)
        )
    return None


def with_long_run(
    verdict: Verdict, solution: Solution, tolerance: float, paths: int = 256
) -> Verdict:
    if solution.law:
        roots = solve_stationary(solution.form).roots
        is_many = roots.stable > roots.needed
        figures = {"determinacy": "many" if is_many else "unique", "roots": _listed(roots)}
        return replace(
            verdict, long_run=figures, caveats=[_MANY.format("this game", roots)] * is_many
        )

    problem, rng, caveats = solution.problem, np.random.default_rng(0), list(verdict.caveats)
    means, controls = solution.sample(problem.times, rng, paths if problem.epsilon else 1)
    figures = {"determinacy": "unknown", "roots": []}
    if anchor := first_order(solution, means):
        figures["roots"] = _listed(roots := anchor.solution.roots)
        caveats += [_MANY.format("linearised, this game", roots)] * (roots.stable > roots.needed)
        figures["linearisation_gap"] = _gap(solution, anchor, means, controls)
    if not (solution.pace.of_mean.settles and Windows().has_settled(problem, means)):
        caveats.append(
            f"the population has not settled by t = {problem.times[problem.head]:.3g}, and the "
            "answer was checked only up to then"
        )
    objections = _objections(solution, tolerance, rng, means.shape[1])
    return replace(verdict, long_run=figures, caveats=caveats, objections=objections)


def _listed(roots: Roots) -> Any:
    """JSON has no complex numbers, so those are text that `complex` reads."""
    return [f"{one:.12g}" if one.imag else one.real for one in roots.shown]


def _gap(solution: Solution, anchor: Anchor, means: Array, controls: Array) -> float:
    """The mean control's distance from the linearised one, over its own size, on the head."""
    (gain,), intercept = anchor.policy(1)
    head = slice(solution.problem.head)
    linear = control(gain, means[head], intercept(0, means[head]))
    return rms(controls[head] - linear) / (rms(controls[head]) or 1)


def _objections(
    solution: Solution, tolerance: float, rng: np.random.Generator, paths: int, most: float = 4
) -> list[str]:
    """A stable path's discounted mean square does not grow `most` times in the later half."""
    window, found = solution.problem.window, []
    if window and window.leak > tolerance:
        found.append(
            "the game looks further ahead than the longest window that is trained on: give a "
            "finite horizon, which is another game"
        )
    later = lasting(solution)
    times = later.problem.horizon * np.array([0.5, 1])
    with np.errstate(all="ignore"):
        means = later.sample(times, rng, paths)[0]
        middle, end = (rms(one - solution.form.initial.mean) ** 2 for one in means)
    floor = solution.problem.resolution(means[0]) ** 2
    if not end * math.exp(-solution.form.discount * times[0]) <= most * middle + floor:
        found.append(
            "this feedback does not stabilise the mean, and the game may have none that does"
        )
    return found
