"""Richardson extrapolation of a feedback from Euler steps to continuous time.

Euler's scheme has an error of first order in the step. So if F(p) is the feedback on p steps,
2 F(2p) − F(p) has an error of second order. Solving a nonlinear game again would be costly, so the
correction 2 (F(2p) − F(p)) is computed for the game linearised about the solution's paths, and is
added to the solution. A stationary feedback needs no second grid, since its linearised game is
solved in continuous time directly.

The error that remains has two parts. That of the linearised game is estimated as a third of the gap
between the extrapolations from (p / 2, p) and from (p, 2p) steps. The nonlinear part that a model
has learnt is not corrected. Its error is estimated as its change over one step, and as no more than
the error of Euler's scheme in the linearised game.

Errors are relative to the control α, in the norm whose square is the sum over time of E[αᵀN α],
where N is the Hessian of the running cost in the control. That square is called the energy.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply, quadratic
from mfg_tf.base.errors import InputError
from mfg_tf.euler.best_response import Riccati, spread_terms, spreads
from mfg_tf.euler.problem import EVERY_STEP, MeanPaths, Problem, control
from mfg_tf.euler.walks import AffineIntercept, paths_of
from mfg_tf.feedbacks.extrapolation import Correction, Extrapolated
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.numerics.piecewise import interpolated
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.time_step import SOLVE_FAILURES, step_doubling_error


class _CentredFeedback(NamedTuple):
    """The control −(gain (x − m) + slope (m − centre) + level), for a state x and a mean m.

    Feedbacks from different grids are written about one centre, so that they can be subtracted.
    """

    gain: Array
    slope: Array
    level: Array

    @classmethod
    def of(cls, linear: Linearisation, times: Array, centre: Array) -> "_CentredFeedback":
        """Interpolates the linearised game's feedback at `times`, about the path `centre`."""
        path, slopes, *_ = linear.feedback
        gain = linear.riccati.full_gain
        positions = linear.riccati.problem.grid.positions(times)
        gain, slopes, means, controls = (
            interpolated(series, positions) for series in (gain, slopes, *path)
        )
        return cls(gain, slopes, apply(slopes, centre - means) - controls)

    def change_to(self, other: "_CentredFeedback", factor: float) -> "_CentredFeedback":
        """Returns `factor` × (`other` − this feedback)."""
        pairs = zip(self, other, strict=True)
        return _CentredFeedback(*(factor * (new - old) for old, new in pairs))


def extrapolated(stepped: LinearFeedback) -> LinearFeedback:
    """Extrapolates a solution on Euler steps to continuous time.

    The `stepped` solution is returned unchanged if the correction fails, or is not seen to help.
    """
    problem, policy = stepped.problem, stepped.policy
    with contextlib.suppress(InputError, *SOLVE_FAILURES), np.errstate(all="ignore"):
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
    """Returns the linearised game's feedback in continuous time, minus its feedback on the steps.

    The `truncation` of the infinite horizon holds both feedbacks, as its `limit` and its `linear`
    one. This returns None if a step is longer than that game's fastest time constant.
    """
    if problem.dt * problem.truncation.spectrum.fastest > 1:
        return None
    gain, linear = problem.truncation.linear
    limit_gain, limit = problem.truncation.limit
    assert isinstance(linear, AffineIntercept) and isinstance(limit, AffineIntercept)
    gain_change = limit_gain - gain
    change = AffineIntercept(
        linear.centre, limit.offset - linear.offset, limit.slope - linear.slope
    )
    means, controls = sample.means[:-1], sample.controls
    drift = problem.couplings.drift(problem.times[:-1], means, controls)
    learnt, learnt_next = (
        np.array([policy.intercept(0, m) - linear(0, m) for m in points])
        for points in (means, problem.advance(EVERY_STEP, means, controls, drift))
    )
    _, spread_energy = spread_terms(problem, gain)
    problem = problem.balanced(controls, spread_energy)
    energy = problem.energy(controls).mean() + spread_energy
    lag_energy = problem.energy(learnt_next - learnt).mean()
    intercept_change = change.offset + apply(change.slope, means - linear.centre)
    change_energy = problem.energy(control(gain_change, means, intercept_change)).mean()
    error = float(np.sqrt(min(lag_energy, change_energy) / (energy or 1)))
    return Correction(gain_change, change, error)


def _correction(
    linear: Linearisation, stepped: LinearFeedback, harmless: float = 1e-3
) -> Correction | None:
    """Returns Richardson's correction to a feedback that depends on time, with its error.

    It returns None if the correction leaves a larger error than it removes, unless that error is
    within the `harmless` fraction of the control.
    """
    problem, policy = stepped.problem, stepped.policy
    times = problem.times[:-1]
    means = linear.sample.means[:-1]
    centre = linear.sample.centre.means[:-1]
    coarser = linear.on_steps(problem.grid.coarsened())
    finer = linear.on_steps(problem.grid.halved())
    steps, coarse_steps = problem.steps, coarser.riccati.problem.steps
    covariances = spreads(problem, policy.gain)[:-1]
    coarse, middle, fine = (
        _CentredFeedback.of(on_grid, times, centre) for on_grid in (coarser, linear, finer)
    )
    # Both estimate the change from the solution's own grid to continuous time.
    change = middle.change_to(fine, 2)
    coarse_change = coarse.change_to(middle, coarse_steps / (steps - coarse_steps))
    problem = problem.balanced(linear.sample.controls, spread_terms(problem, policy.gain)[1])

    # A long horizon must not hide an error at the start, so errors are measured both without the
    # discount and with it, and the larger counts.
    weights = problem.grid.widths * np.exp(-np.outer([0, problem.form.discount], times))

    def energies(gain: Array, controls: Array) -> Array:
        """Returns the energy of mean `controls` and a `gain`, without the discount and with it."""
        from_spread = np.sum(problem.matrices.N @ gain @ covariances * gain, axis=(1, 2))
        return np.asarray(
            weights @ (quadratic(controls, problem.operators.N, controls).mean(1) + from_spread)
        )

    scale = energies(policy.gain, linear.sample.controls) + problem.least_energy(policy.gain, means)
    scale = np.where(scale, scale, 1)

    def relative_size(feedback: _CentredFeedback) -> float:
        controls = apply(feedback.slope, means - centre) + feedback.level
        return float(np.sqrt(energies(feedback.gain, controls) / scale).max())

    error = relative_size(change.change_to(coarse_change, 1 / 3))
    if not error <= max(relative_size(change), harmless):
        return None
    if problem.epsilon:
        affine = linear.feedback.intercept(linear.riccati.full_gain)
        next_steps = np.minimum(np.arange(steps) + 1, steps - 1)
        learnt, learnt_next = (
            np.array(
                [
                    policy.intercept(step, m) - affine(step, m)
                    for step, m in zip(at_steps, means, strict=True)
                ]
            )
            for at_steps in (range(steps), next_steps.tolist())
        )
        lag = np.sqrt(energies(0 * policy.gain, learnt_next - learnt) / scale).max()
        error = max(error, min(float(lag), step_doubling_error(linear, finer)))
    offset = change.level - apply(change.gain, centre)
    intercept = AffineIntercept(centre, offset, change.slope - change.gain)
    correction = Correction(change.gain, intercept, error, frame=centre)
    if problem.epsilon:
        return correction
    cost_error = _cost_error(linear, finer, Extrapolated(stepped, correction), float(scale[1]))
    if not cost_error <= max(step_doubling_error(linear, finer), harmless):
        return None
    return correction._replace(error=max(error, cost_error))


def _cost_error(
    linear: Linearisation, finer: Linearisation, solution: Extrapolated, energy: float
) -> float:
    """Compares two estimates of the cost in continuous time, in a game with no common noise.

    One plays the extrapolated feedback, and the other plays each grid's own equilibrium. Both are
    extrapolated from two grids. Their gap is relative to the larger of the cost and `energy`.
    """

    def cost(problem: Problem, policy: Policy) -> float:
        mean_cost = problem.mean_cost(*paths_of(problem, policy)).item()
        return float(mean_cost + spread_terms(problem, policy.gain)[0])

    played = [cost(on_grid.problem, on_grid.policy) for on_grid in (solution, solution.halved)]
    solved = [
        cost(on_grid.riccati.problem, on_grid.feedback.policy(on_grid.riccati.full_gain))
        for on_grid in (linear, finer)
    ]
    limit = 2 * solved[1] - solved[0]
    return abs(2 * played[1] - played[0] - limit) / max(abs(limit), energy)
