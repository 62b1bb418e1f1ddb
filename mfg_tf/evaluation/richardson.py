"""The correction that takes Euler's answer to continuous time, and the error that it leaves.

That error has two parts. The backbone's is of second order, and is a third of the gap between the
extrapolations from (p / 2, p) and (p, 2p) steps. What a model has learnt beyond the backbone is not
corrected. It is off by about what it changes in one step, and by no more than Euler's own gap.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, apply
from mfg_tf.errors import InputError
from mfg_tf.evaluation.time_step import FAILURES, euler_gap
from mfg_tf.game.problem import EVERY_STEP, Problem, control
from mfg_tf.game.riccati import Riccati, spread_terms, spreads
from mfg_tf.game.slopes import MeanPaths
from mfg_tf.game.terms import Policy
from mfg_tf.game.walks import AffineIntercept, paths_of
from mfg_tf.numerics.interpolation import interpolated
from mfg_tf.solvers.extrapolation import Correction, Extrapolated
from mfg_tf.solvers.linearisation import Linearisation
from mfg_tf.solvers.solutions import Solution


class _Table(NamedTuple):
    """The control −(gain (x − m) + slope (m − centre) + level), about the centre of some paths."""

    gain: Array
    slope: Array
    level: Array

    @classmethod
    def of(cls, linear: Linearisation, centre: Array) -> "_Table":
        """The linearised game's feedback, at the steps of the `centre`."""
        (path, slopes, *_), gain = linear.feedback, linear.riccati.full_gain
        positions = np.arange(len(centre)) * len(gain) / len(centre)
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
            correction = _correction(Linearisation.of(Riccati.of(problem), sample), policy)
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


def _correction(linear: Linearisation, policy: Policy, harmless: float = 1e-3) -> Correction | None:
    """None if it leaves more than it removes, unless that is `harmless`."""
    problem, means = linear.riccati.problem, linear.sample.means[:-1]
    steps, half, centre = problem.steps, (problem.steps + 1) // 2, linear.sample.centre.means[:-1]
    finer, spread = linear.on_steps(2 * steps), spreads(problem, policy.gain)[:-1]
    coarse, own, fine = (_Table.of(one, centre) for one in (linear.on_steps(half), linear, finer))
    change, rough = own.towards(fine, 2), coarse.towards(own, half / (steps - half))
    problem = problem.balanced(linear.sample.controls, spread_terms(problem, policy.gain)[1])

    def energy(gain: Array, controls: Array) -> float:
        apart = problem.dt * np.sum(problem.matrices.N @ gain @ spread * gain)
        return float(problem.energy(controls).mean() + apart)

    whole = energy(policy.gain, linear.sample.controls) + problem.least_energy(policy.gain, means)

    def size(table: _Table) -> float:
        controls = apply(table.slope, means - centre) + table.level
        return float(np.sqrt(energy(table.gain, controls) / (whole or 1)))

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
        lag = np.sqrt(problem.energy(then - now).mean() / (whole or 1))
        left = max(left, min(float(lag), euler_gap(linear, finer)))
    offset = change.level - apply(change.gain, centre)
    return Correction(
        change.gain, AffineIntercept(centre, offset, change.slope - change.gain), left
    )
