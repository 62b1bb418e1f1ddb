"""The correction that takes Euler's answer to continuous time, and the error that it leaves.

That error has two parts. The backbone's is of second order, and is a third of the gap between the
extrapolations from (p / 2, p) and (p, 2p) steps. What a model has learnt beyond the backbone is not
corrected. It is off by about what it changes in one step, and by no more than Euler's own gap.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, quadratic
from mfg_tf.base.errors import InputError
from mfg_tf.euler.best_response import Riccati, spread_terms, spreads
from mfg_tf.euler.problem import EVERY_STEP, Problem, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.walks import AffineIntercept, paths_of
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.numerics.interpolation import interpolated
from mfg_tf.quadratic.terms import Policy
from mfg_tf.solutions.extrapolation import Correction, Extrapolated
from mfg_tf.solutions.solution import Solution
from mfg_tf.verdict.time_step import FAILURES, euler_gap


class _Table(NamedTuple):
    """The control −(gain (x − m) + slope (m − centre) + level), about the centre of some paths."""

    gain: Array
    slope: Array
    level: Array

    @classmethod
    def of(cls, linear: Linearisation, times: Array, centre: Array) -> "_Table":
        """The linearised game's feedback, at the `times` of the `centre`."""
        (path, slopes, *_), gain = linear.feedback, linear.riccati.full_gain
        positions = linear.riccati.problem.grid.positions(times)
        gain, slopes, means, controls = (interpolated(x, positions) for x in (gain, slopes, *path))
        return cls(gain, slopes, apply(slopes, centre - means) - controls)

    def towards(self, other: "_Table", factor: float) -> "_Table":
        return _Table(*(factor * (new - old) for old, new in zip(self, other, strict=True)))


def extrapolated(stepped: Solution) -> Solution:
    """The answer in continuous time, or else the `stepped` one if that is not seen to be nearer."""
    problem, policy = stepped.problem, stepped.policy
    with contextlib.suppress(InputError, *FAILURES), np.errstate(all="ignore"):
        sample = paths_of(problem, policy)
        if problem.form.is_stationary:
            correction = _stationary_correction(problem, policy, sample)
        else:
            correction = _correction(Linearisation.of(Riccati.of(problem), sample), stepped)
        if correction:
            return Extrapolated(stepped, correction)
    return stepped


def _stationary_correction(
    problem: Problem, policy: Policy, sample: MeanPaths
) -> Correction | None:
    """For ever, the linearised game is known in continuous time itself.

    None if a step is longer than that game's fastest time constant.
    """
    assert problem.window is not None
    if problem.dt * problem.window.pace.fastest > 1:
        return None
    (gain, own), (other_gain, limit) = problem.window.linear, problem.window.limit
    assert isinstance(own, AffineIntercept) and isinstance(limit, AffineIntercept)
    change = AffineIntercept(own.centre, limit.offset - own.offset, limit.slope - own.slope)
    means, controls = sample.means[:-1], sample.controls
    drift = problem.couplings.drift(problem.times[:-1], means, controls)
    now, then = (
        np.array([policy.intercept(0, m) - own(0, m) for m in points])
        for points in (means, problem.advance(EVERY_STEP, means, controls, drift))
    )
    problem = problem.balanced(controls, apart := spread_terms(problem, gain)[1])
    whole = problem.energy(controls).mean() + apart
    lag = problem.energy(then - now).mean()
    moved = control(
        other_gain - gain, means, change.offset + apply(change.slope, means - own.centre)
    )
    gap = problem.energy(moved).mean()
    return Correction(other_gain - gain, change, float(np.sqrt(min(lag, gap) / (whole or 1))))


def _correction(
    linear: Linearisation, stepped: Solution, harmless: float = 1e-3
) -> Correction | None:
    """None if it leaves more than it removes, unless that is `harmless`."""
    problem, policy, means = stepped.problem, stepped.policy, linear.sample.means[:-1]
    times, centre = problem.times[:-1], linear.sample.centre.means[:-1]
    coarser, finer = (linear.on_steps(x) for x in (problem.grid.coarsened(), problem.grid.halved()))
    steps, half = problem.steps, coarser.riccati.problem.steps
    spread = spreads(problem, policy.gain)[:-1]
    coarse, own, fine = (_Table.of(each, times, centre) for each in (coarser, linear, finer))
    change, rough = own.towards(fine, 2), coarse.towards(own, half / (steps - half))
    problem = problem.balanced(linear.sample.controls, spread_terms(problem, policy.gain)[1])

    # A long horizon must not hide an error at the start, so the larger of two norms counts.
    weights = problem.grid.widths * np.exp(-np.outer([0, problem.form.discount], times))

    def energy(gain: Array, controls: Array) -> Array:
        """Without the discount, and with it."""
        apart = np.sum(problem.matrices.N @ gain @ spread * gain, axis=(1, 2))
        return np.asarray(
            weights @ (quadratic(controls, problem.operators.N, controls).mean(1) + apart)
        )

    whole = energy(policy.gain, linear.sample.controls) + problem.least_energy(policy.gain, means)
    whole = np.where(whole, whole, 1)

    def size(table: _Table) -> float:
        controls = apply(table.slope, means - centre) + table.level
        return float(np.sqrt(energy(table.gain, controls) / whole).max())

    left = size(change.towards(rough, 1 / 3))
    if not left <= max(size(change), harmless):
        return None
    if problem.epsilon:
        backbone = linear.feedback.intercept(linear.riccati.full_gain)
        later = np.minimum(np.arange(steps) + 1, steps - 1)
        now, then = (
            np.array(
                [policy.intercept(k, m) - backbone(k, m) for k, m in zip(at, means, strict=True)]
            )
            for at in (range(steps), later.tolist())
        )
        lag = np.sqrt(energy(0 * policy.gain, then - now) / whole).max()
        left = max(left, min(float(lag), euler_gap(linear, finer)))
    offset = change.level - apply(change.gain, centre)
    intercept = AffineIntercept(centre, offset, change.slope - change.gain)
    correction = Correction(change.gain, intercept, left, frame=centre)
    if problem.epsilon:
        return correction
    cost_error = _cost_error(linear, finer, Extrapolated(stepped, correction), float(whole[1]))
    if not cost_error <= max(euler_gap(linear, finer), harmless):
        return None
    return correction._replace(error=max(left, cost_error))


def _cost_error(
    linear: Linearisation, finer: Linearisation, solution: Extrapolated, energy: float
) -> float:
    """With no common noise: the relative gap between two ways to the cost in continuous time.

    One plays the extrapolated feedback, and the other extrapolates the costs of the two grids.
    """

    def cost(problem: Problem, policy: Policy) -> float:
        paid = problem.mean_cost(*paths_of(problem, policy)).item()
        return float(paid + spread_terms(problem, policy.gain)[0])

    played = [cost(each.problem, each.policy) for each in (solution, solution.halved)]
    solved = [
        cost(each.riccati.problem, each.feedback.policy(each.riccati.full_gain))
        for each in (linear, finer)
    ]
    limit = 2 * solved[1] - solved[0]
    return abs(2 * played[1] - played[0] - limit) / max(abs(limit), energy)
