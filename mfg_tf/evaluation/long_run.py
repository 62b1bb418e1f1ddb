"""What a verdict adds for a game that lasts for ever: its roots, and whether the answer lasts."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.arrays import Array, rms
from mfg_tf.errors import InputError, NumericalFailure
from mfg_tf.evaluation.figures import Verdict
from mfg_tf.game.law import Law
from mfg_tf.game.laws import occupation_of
from mfg_tf.game.mixed import MixedOccupation
from mfg_tf.game.problem import control
from mfg_tf.game.saddle_path import Roots
from mfg_tf.game.terms import components
from mfg_tf.solvers.affine_solution import extended
from mfg_tf.solvers.anchor import Anchor, AnchorSearch
from mfg_tf.solvers.solutions import Solution
from mfg_tf.solvers.stationary import solve_stationary
from mfg_tf.solvers.windows import Windows

_MANY = "{} has many stationary equilibria: {}. This is the one that decays fastest"
_LEAKS = (
    "the players look further ahead than the longest window that is solved: give a finite horizon, "
    "which is another game"
)
_GROWS = "{} {} grows without bound"
_UNSETTLED = "the population has not settled by t = {:.3g}, and the answer holds only up to then"
_UNSTABLE = "this feedback does not stabilise the mean, and the game may have none that does"


def lasting(solution: Solution, memories: float = 16, most_steps: int = 20_000) -> Solution:
    """On a window whose later half stands for all that follows, in the cost."""
    problem, rate = solution.problem, solution.form.discount
    span = min(problem.horizon, memories / rate) if rate else problem.horizon
    span, has_steps = (
        max(span, memories * solution.pace.memory),
        not (solution.law and solution.is_continuous),
    )
    return extended(solution, min(span, most_steps * problem.dt) if has_steps else span)


def first_order(solution: Solution, means: Array) -> Anchor | None:
    """The game linearised, with no noise, at the steady state nearest to where the `means` go."""
    with contextlib.suppress(InputError, NumericalFailure):
        reached = means[solution.problem.head].mean(axis=0)
        return AnchorSearch(has_noise=False)(solution.form, reached)
    return None


def with_long_run(
    verdict: Verdict, solution: Solution, tolerance: float, paths: int = 256
) -> Verdict:
    if solution.law:
        form = solution.form
        if form.is_coupled or not (roots := (form.stationary or solve_stationary(form)).roots):
            return verdict.adding({"determinacy": "unknown", "roots": []}, _unbounded(solution.law))
        is_many = roots.stable > roots.needed
        figures = {"determinacy": "many" if is_many else "unique", "roots": _listed(roots)}
        return verdict.adding(figures, [_MANY.format("this game", roots)] * is_many)

    problem, rng, caveats = solution.problem, np.random.default_rng(0), list[str]()
    means, controls = solution.sample(problem.times, rng, paths if problem.epsilon else 1)
    figures = {"determinacy": "unknown", "roots": []}
    if solution.form.scaled_noises:
        caveats += _spreading(solution)
    if anchor := first_order(solution, means):
        figures["roots"] = _listed(roots := anchor.solution.roots)
        caveats += [_MANY.format("linearised, this game", roots)] * (roots.stable > roots.needed)
        figures["linearisation_gap"] = _gap(solution, anchor, means, controls)
    assert problem.window is not None
    objections = [] if _is_stable(solution, rng, means.shape[1]) else [_UNSTABLE]
    can_settle, unsettled = (
        solution.pace.of_mean.settles,
        _UNSETTLED.format(problem.times[problem.head]),
    )
    if not (has_settled := can_settle and Windows().has_settled(problem, means)):
        (objections if can_settle else caveats).append(unsettled)
    if problem.window.leak > tolerance and (problem.epsilon or not has_settled):
        objections.append(_LEAKS)
    return replace(verdict.adding(figures, caveats), objections=verdict.objections + objections)


def _unbounded(law: Law) -> list[str]:
    """A caveat, if a noise that multiplies or switches lets a second moment grow for ever."""
    if not isinstance(steady := occupation_of(law), MixedOccupation):
        return []
    form, names = law.form, components(law.form.names.states | law.form.names.factors)
    units = np.tile(np.eye(form.states + form.dim + 1)[:-1], [len(law.cases), 1, 1])
    apart, of_mean = np.split(np.isinf(steady.limit(units, units)), [form.states])
    found = {"the players' spread in": apart, "the mean square of the mean of": of_mean}
    return [_GROWS.format(what, names[one.argmax()]) for what, one in found.items() if one.any()]


def _spreading(solution: Solution, most: float = 1.5) -> list[str]:
    """The same where only the spread is known, if it grows by over `most` late in a long window."""
    later, names = lasting(solution), components(solution.form.names.states)
    middle, end = np.einsum("kii->ki", later.spreads(later.problem.horizon * np.array([0.5, 1])))
    grows = ~(end <= most * middle)
    return [_GROWS.format("the players' spread in", names[grows.argmax()])] if grows.any() else []


def _listed(roots: Roots) -> Any:
    """JSON has no complex numbers, so those are text that `complex` reads."""
    return [f"{one:.12g}" if one.imag else one.real for one in roots.shown]


def _gap(solution: Solution, anchor: Anchor, means: Array, controls: Array) -> float:
    """The mean control's distance from the linearised one, over its own size, on the head."""
    (gain,), intercept = anchor.policy(1)
    head = slice(solution.problem.head)
    linear = control(gain, means[head], intercept(0, means[head]))
    return rms(controls[head] - linear) / (rms(controls[head]) or 1)


def _is_stable(solution: Solution, rng: np.random.Generator, paths: int, most: float = 4) -> bool:
    """Whether the discounted mean square grows under `most` times, late in a long window."""
    later = lasting(solution)
    times = later.problem.horizon * np.array([0.5, 1])
    with np.errstate(all="ignore"):
        means = later.sample(times, rng, paths)[0]
        middle, end = (rms(one - solution.form.initial.mean) ** 2 for one in means)
    floor = solution.problem.resolution(means[0]) ** 2
    return end * math.exp(-solution.form.discount * times[0]) <= most * middle + floor
