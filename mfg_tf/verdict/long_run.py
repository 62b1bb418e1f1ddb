"""What a verdict adds for a game that lasts for ever: its roots, and whether the answer lasts."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, rms
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.problem import control
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.exact.joint_moments import MixedOccupation
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import occupation_of
from mfg_tf.exact.saddle_path import Roots
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.newton.steady_state import AnchorSearch, SteadyStateLinearisation
from mfg_tf.newton.windows import Windows, stepped
from mfg_tf.quadratic.terms import components
from mfg_tf.solutions.affine_solution import extended
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.verdict.sampled import control_error
from mfg_tf.verdict.settling import (
    CouplingTest,
    Settling,
    objection_to_feedback,
    obstacle_to_limit,
    settling_of,
)

_MANY = "{} has many stationary equilibria: {}. This is the one that decays fastest"
_LEAKS = (
    "the players look further ahead than the longest window that is solved: give a finite horizon, "
    "which is another game"
)
_GROWS = "{} {} grows without bound"
_UNSETTLED = (
    "the population has not settled by t = {:.3g}, and the answer holds only up to then; give a "
    "finite horizon, which is another game"
)
_NO_LIMIT = "a mode of the population's mean does not decay, so there is no steady state"
NO_AVERAGE = "the long-run average cost cannot be found: {}; give a discount, or a finite horizon"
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


def first_order(solution: Solution, means: Array) -> SteadyStateLinearisation | None:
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
    has_settled = not problem.epsilon and steady_state_of_path(solution) is not None
    if not (objections or has_settled):
        check = _beyond_window if problem.epsilon else _beyond_path
        objections = list(filter(None, [check(solution, tolerance)]))
        can_settle = solution.pace.of_mean.settles
        if problem.epsilon and not can_settle:
            can_settle = AnchorSearch()(solution.form).is_confined
        if not (objections or can_settle):
            caveats.append(_NO_LIMIT)
    if problem.window.leak > tolerance and not has_settled:
        objections.append(_LEAKS)
    objections = list(dict.fromkeys(objections + verdict.objections))
    return replace(verdict.adding(figures, caveats), objections=objections)


def steady_state_of_path(
    solution: Solution, at_rest: float = 1e-3
) -> SteadyStateLinearisation | None:
    """With no common noise: the game linearised where the path comes to rest, if it does.

    A mode that does not decay may be at rest all the same, as a constant factor is. The mean must
    then move by under `at_rest` of its whole travel, over the last quarter of the head.
    """
    problem, policy = solution.problem, solution.stepped.policy
    paths = paths_of(problem, policy)
    if solution.pace.of_mean.settles:
        has_settled = Windows().has_settled(problem, policy, paths)
    else:
        means = paths.means[: problem.head + 1]
        late = means[problem.times[: len(means)] >= 0.75 * problem.times[problem.head]]
        allowed = at_rest * np.ptp(means, axis=0) + problem.resolution(means)
        has_settled = bool((np.ptp(late, axis=0) <= allowed).all())
    return first_order(solution, paths.means) if has_settled else None


def _beyond_path(solution: Solution, tolerance: float, stretch: int = 3) -> str:
    """An objection to a path that has not come to rest, unless its last feedback stays right.

    That feedback is held for all later times. If the mean has a trend or a cycle, it is judged on a
    window `stretch` times as long.
    """
    problem, own = solution.problem, solution.stepped
    unsettled = _UNSETTLED.format(problem.times[problem.head])
    if solution.pace.of_mean.settles:
        return unsettled
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        later = own.held_until(stretch * problem.horizon)
        longer = stepped(later.form, later.problem.grid)
        linear = Linearisation.of(Riccati.of(longer), paths_of(longer, later.policy))
        if control_error(linear, later.policy, np.random.default_rng(0)) < tolerance:
            return ""
    return unsettled


def _beyond_window(solution: Solution, tolerance: float, covered: float = 3.0) -> str:
    """An objection to a learnt feedback, where the population goes after the window's head.

    With no discount, that is the long-run law. With one, it is where the population is at a random
    time with the discount's density, unless the head has `covered` so many of its time constants.
    """
    problem, discount = solution.problem, solution.form.discount
    if not discount:
        obstacle = obstacle_to_limit(solution, tolerance)
        return obstacle and NO_AVERAGE.format(obstacle)
    if discount * problem.times[problem.head] >= covered:
        return ""
    settling = settling_for_cost(solution)
    if settling.is_prompt:
        return ""
    rng, paths = np.random.default_rng(0), 127
    longest = min(2 * settling.time, 2 * covered / discount, CouplingTest.most_steps * problem.dt)
    times = np.minimum(np.sort(rng.exponential(1 / discount, paths)), longest)
    means = extended(solution, longest).sample(times, rng, paths)[0]
    return objection_to_feedback(solution, np.einsum("kki->ki", means), tolerance)


def settling_for_cost(solution: Solution, memories: float = 8.0) -> Settling:
    """The coupling test, which need not go on for over so many time constants of a discount."""
    discount = solution.form.discount
    return settling_of(solution, memories / discount if discount else math.inf)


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


def _gap(
    solution: Solution, anchor: SteadyStateLinearisation, means: Array, controls: Array
) -> float:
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
