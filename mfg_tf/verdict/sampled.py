"""The verdict on any feedback on a time grid, by nested Monte Carlo simulation on fresh noise.

The *verdict* is the record of a feedback's errors, and of any reasons to reject it.

A player with the state x plays α = −(η x + H(m)), where m is the population's mean, η is the gain
and H the intercept. The best response is −(η̂ x + E[Z | m]), and Newton's step towards the
equilibrium's mean control is E[δ | m], where Z and δ can be sampled on any path. By completing the
square,

    exploitability   = ½ Σ γ^k Δ E |(η − η̂) x + H(m) − E[Z | m]|²_K
    squared error    = Σ Δ E |(η − η̂)(x − m) + E[δ | m]|².

The sums are over the time steps k, of length Δ and with the discount factor γ. They cover only the
*head*: all steps but the last ones of a truncated infinite horizon, which its end distorts. The
norm's matrix K is the Hessian of the cost-to-go in the control. If the term of the player at the
mean has the planner's Hessian instead, the first sum is what a planner could gain, to second order.

The terms in x − m are known exactly. For the rest, inner paths continue from branch points on outer
paths, and their average stands in for the conditional expectation. The variance of that average is
subtracted from its square, which removes the usual bias of nesting. So an estimate can be negative.
More passes are added while a confidence interval is wide or contains the tolerance.

The verdict then gains the error of the mean, the error of the time step, and a test of whether the
population splits in two. A *verdict* is the record of all these figures.

A `Problem` is the game on its time grid, and its `epsilon` is the size of its common noise. If
`problem.form.box` is set, the costs come from a *black box*: a user's function that can only be
called, within a budget of trajectories. The *spread* is the covariance of x − m.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply
from mfg_tf.base.records import Estimate
from mfg_tf.euler.best_response import Riccati, spreads
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import TailSampler, Walk, draw_increments, paths_of, walk
from mfg_tf.newton.descent import escape_saddle
from mfg_tf.newton.linearisation import Linearisation
from mfg_tf.numerics.simulation import simulate_paths
from mfg_tf.quadratic.terms import Policy
from mfg_tf.verdict.best_responses import (
    BLACK_BOX_INNER_PATHS,
    BestResponse,
    BlackBoxResponse,
    PlannerResponse,
    PlayerResponse,
    response_to,
)
from mfg_tf.verdict.bimodality import BimodalityTest
from mfg_tf.verdict.figures import (
    NEGLIGIBLE_ENERGY,
    Verdict,
    control_blocks,
    control_norms,
    relative_mean_errors,
    root_of_estimate,
)
from mfg_tf.verdict.outer_paths import BranchPoints, OuterPaths, OuterSampler
from mfg_tf.verdict.sampled_cost import sample_costs
from mfg_tf.verdict.time_step import add_unresolved_error, linearised_step_error

_BLACK_BOX_CAVEAT = (
    "cost is null: the box plays fixed actions with no common noise, so it cannot price a "
    "feedback; exploitability takes the probed gain as exact, and neither the distance to the "
    "equilibrium nor the time step's error is measured"
)

MAX_PASSES = 4
"""The most samples that are drawn while the verdict is undecided, which limits its time."""
BLACK_BOX_CHECK_PATHS = 32
"""The paths on which a black box is checked to be quadratic and repeatable, in five calls."""

_PRECISION = 0.005
"""A control error smaller than this is not worth more passes to measure precisely."""
_QUICK_PRECISION = 0.015
"""The same limit for the quick estimate in `control_error`."""
_MAX_INNER_FACTOR = 16
"""Inner paths are multiplied up to this factor. Each increase halves the branch points."""
_LENGTH_RATIO = 2
"""Branch points are simulated in one batch if their remaining steps are within this factor. A
larger factor makes fewer batches, in which the shorter paths waste more steps."""
_BATCH_ENTRIES = 2**19
"""The limit on a batch's steps × paths × dimension, for the sake of memory."""
_CUBIC_AXES = 8
"""The principal axes that get cubic terms. More of them fit more curvature, and add noise."""
_PATHS_PER_FEATURE = 4
"""Features are dropped until each has this many paths, which prevents overfitting."""


def judge_by_sampling(
    problem: Problem,
    policy: Policy,
    seed: int,
    *,
    tolerance: float = math.inf,
    effort: int = 1,
    curvature: Array | None = None,
    step_error: float | None = None,
    heartbeat: Callable[[], None] = lambda: None,
) -> Verdict:
    """Judges `policy` by Monte Carlo, on samples of `effort` times the usual size.

    More are drawn, up to a limit, while the control error's interval is wide or contains the
    `tolerance`. A black box needs the `curvature` K that was measured from it. The error of the
    time step is estimated, unless a known `step_error` is given. The `heartbeat` is called between
    the slow stages, so that a signal can stop the run.
    """
    rng = np.random.default_rng([seed, effort])
    costs = sample_costs(problem, policy, rng, effort)

    def sample_verdicts(
        response: BestResponse,
        sampler: OuterSampler,
        outer: OuterPaths,
        max_passes: int = MAX_PASSES,
    ) -> list[Verdict]:
        """Repeats passes of nested Monte Carlo, the first on the `outer` paths, until they decide.

        The result is the game's verdict, and then each population's.
        """
        least_energy = NEGLIGIBLE_ENERGY * costs[0].energy
        estimator = NestedMonteCarlo(policy, response)
        for passes in count(1):
            heartbeat()
            estimates = estimator.sample(outer, rng, sampler)
            verdicts = [
                Verdict(
                    sample.cost, *nested, max(sample.energy, least_energy), response.trajectories
                )
                for sample, nested in zip(costs, estimates, strict=True)
            ]
            intervals = (verdict.bounds for verdict in verdicts)
            is_undecided = any(low < tolerance < high for low, high in intervals)
            can_deepen = sampler.inner_factor < _MAX_INNER_FACTOR
            should_deepen = can_deepen and _is_imprecise(estimates, _PRECISION)
            # Each unit of effort asks for a pass, even if the figures are already precise.
            wanted_passes = max(effort, max_passes if is_undecided or should_deepen else 1)
            if estimator.is_exact or passes >= wanted_passes:
                break
            if should_deepen:
                sampler = sampler.deeper()
            outer = sampler.draw_paths(policy, response, rng)
        return verdicts

    if problem.form.box:
        assert curvature is not None
        observed = BlackBoxResponse(problem, policy.gain, curvature)
        sampler = OuterSampler(TailSampler(stretch=1.0))  # The noise is left as it is drawn.
        outer = sampler.draw_paths(policy, observed, rng)
        # The verdict fails if the box is not repeatable, or is not quadratic in the actions.
        objections = observed.box.doubts(outer.paths.means[:, :BLACK_BOX_CHECK_PATHS], tolerance)
        (verdict,) = sample_verdicts(observed, sampler, outer)
        verdict = replace(verdict, cost=None, caveats=[_BLACK_BOX_CAVEAT], objections=objections)
        return _with_split(verdict, problem, costs[0].terminal_means)
    linear = Linearisation.of(Riccati.of(problem), paths_of(problem, policy))
    response = response_to(linear, policy)
    sampler = OuterSampler(linear.tails)
    outer = sampler.draw_paths(policy, response, rng, effort)
    verdicts = sample_verdicts(response, sampler, outer)
    if isinstance(response, PlannerResponse):
        # The planner's Newton steps say nothing of where a selfish player gains.
        selfish = sample_verdicts(
            response.defector(), sampler, outer._replace(newton_steps=None), max_passes=1
        )
        verdicts = _planner_verdicts(verdicts, selfish, linear)
    verdict, *by_population = (
        replace(verdict, mean_error=error)
        for verdict, error in zip(verdicts, mean_errors(response, outer), strict=True)
    )
    heartbeat()
    error, caveats = (
        linearised_step_error(linear, tolerance) if step_error is None else (step_error, [])
    )
    error, caveats = add_unresolved_error(error, caveats, problem, linear.sample, tolerance)
    names = [population.name for population in problem.populations]
    populations = dict(zip(names, by_population, strict=True))
    verdict = replace(verdict, time_step_error=error, caveats=caveats, populations=populations)
    return _with_split(verdict, problem, costs[0].terminal_means)


def _with_split(verdict: Verdict, problem: Problem, terminal_means: Array) -> Verdict:
    """Records the share of paths on the upper side, if the terminal mean is bimodal."""
    # The last mean of a truncated infinite horizon is not an outcome of the game.
    split = BimodalityTest().split(terminal_means) if problem.ending.has_final_mean else None
    if split is None:
        return verdict
    low, high = split.bounds(problem, control_error=verdict.bounds[1])
    return replace(verdict, split={"share": split.share, "low": low, "high": high})


def _planner_verdicts(
    social: list[Verdict], selfish: list[Verdict], linear: Linearisation
) -> list[Verdict]:
    """Adds to the planner's verdicts what a selfish player gains, and a second-order check.

    The gradient also vanishes at a saddle point. So if the linearised game had to be regularised,
    by using only a `share` of its Jacobians, a direction of negative curvature is sought.
    """
    verdicts = [
        replace(
            verdict,
            defection=player.exploitability,
            without_common_noise=player.without_common_noise,
        )
        for verdict, player in zip(social, selfish, strict=True)
    ]
    was_regularised = linear.share < 1
    descent = escape_saddle(linear.riccati, linear.sample) if was_regularised else None
    if descent:
        value, stderr = verdicts[0].exploitability
        exploitability = Estimate(max(value, descent.gain), stderr)
        verdicts[0] = replace(verdicts[0], exploitability=exploitability, saddle_gain=descent.gain)
    return verdicts


def control_error(linear: Linearisation, policy: Policy, rng: np.random.Generator) -> float:
    """A quick estimate of the control's relative error: the largest of the game or any population.

    It makes one pass on few paths, and a second if the first is imprecise. The game is given as
    `linear`, its linearisation about the paths of the `policy`.
    """
    response = response_to(linear, policy)
    sampler = OuterSampler(
        linear.tails,
        n_branch_points=OuterSampler.n_branch_points // 2,
        inner_factor=2,
        outer_size=OuterSampler.outer_size // 2,
        max_entries=2**19,
    )
    estimator = NestedMonteCarlo(policy, response)
    outer = sampler.draw_paths(policy, response, rng)
    estimates = estimator.sample(outer, rng, sampler)
    if _is_imprecise(estimates, _QUICK_PRECISION):
        estimates = estimator.sample(outer, rng, sampler.deeper())
    errors = [root_of_estimate(block.control_gap) for block in estimates if block.control_gap]
    return float(np.max(errors))


def black_box_reserve(problem: Problem) -> int:
    """The number of trajectories of a black box's budget that training leaves for the verdict."""
    inner_paths = MAX_PASSES * OuterSampler.n_branch_points * BLACK_BOX_INNER_PATHS
    # Each inner path takes a central difference along every coordinate.
    return inner_paths * 2 * problem.dim + 5 * BLACK_BOX_CHECK_PATHS


class NestedEstimates(NamedTuple):
    """The figures of a `Verdict` that nested Monte Carlo gives, for one block of controls."""

    exploitability: Estimate
    control_gap: Estimate | None
    """The square of the control's relative error. A black box has none."""
    without_common_noise: Estimate
    """The exploitability in the game with no common noise, for a noise added only to explore."""
    undiscounted: Estimate
    """The exploitability with equal weight on every step, so that late errors count too."""


def _is_imprecise(estimates: list[NestedEstimates], precision: float) -> bool:
    """Whether some control error is known neither to a quarter of itself nor to `precision`.

    The estimates are of squares, whose relative standard error is twice that of the error itself.
    """
    squares = (block.control_gap for block in estimates)
    return any(square.stderr > max(square.value / 2, precision**2) for square in squares if square)


class _InnerAverages(NamedTuple):
    """Averages `[points, controls]` over inner paths, and the covariances of their noise."""

    values: Array
    covariances: Array

    def squares(self, norm: Array, block: slice = slice(None)) -> tuple[Array, Array]:
        """Unbiased estimates of the squared `norm`s, and the variance that noise alone gives them.

        That variance is a floor for the sample variance. The squares are skewed, so when they fall
        low by chance, their sample variance falls with them.
        """
        norm = norm[..., block, block]
        values = self.values[:, None, block]
        noise = norm @ self.covariances[:, block, block]
        squares = np.sum(values @ norm * values, axis=(1, 2)) - np.trace(noise, axis1=1, axis2=2)
        return squares, 2 * np.sum(noise * noise.mT, axis=(1, 2))


def _averaged(samples: Array) -> _InnerAverages:
    """Averages `samples [points, inner paths, controls]`. A single sample counts as exact."""
    n_inner = samples.shape[1]
    averages = samples.mean(axis=1)
    centred = samples - averages[:, None]
    return _InnerAverages(averages, centred.mT @ centred / (n_inner * max(n_inner - 1, 1)))


def _concatenated(batches: Iterable[_InnerAverages]) -> _InnerAverages:
    return _InnerAverages(*map(np.concatenate, zip(*batches, strict=True)))


class NestedMonteCarlo:
    """Accumulates samples of the exploitability of `policy` and of its control's error.

    A *gap* is the difference (η − η̂) m + H(m) − E[Z | m] between the best response and the control
    that is played, at the mean. The estimator `is_exact` if nothing is random.
    """

    def __init__(self, policy: Policy, response: BestResponse) -> None:
        self.problem = problem = response.problem
        self.policy = policy
        self.response = response
        self.is_exact = not (problem.epsilon or problem.form.box)
        self._gain_gap = policy.gain - response.gain
        self._spreads = spreads(problem, policy.gain)[:-1]
        self._points: BranchPoints | None = None
        self._gaps: list[_InnerAverages] = []
        self._gaps_without_noise: list[_InnerAverages] = []
        self._newton_steps: list[_InnerAverages] = []

    def sample(
        self, outer: OuterPaths, rng: np.random.Generator, sampler: OuterSampler
    ) -> list[NestedEstimates]:
        """Adds one pass, and returns the estimates so far: the game's, then each population's."""
        problem = self.problem
        if self.is_exact:  # There is one path, and every step of its head is a branch point.
            steps = np.arange(problem.head)
            points = BranchPoints(steps, np.zeros_like(steps), np.ones(len(steps)))
        else:
            points = sampler.draw_branch_points(problem, outer, rng)
        batches = self._inner_averages(outer, points, sampler.inner_factor, rng)
        best, *newton_steps = map(_concatenated, zip(*batches, strict=True))
        rows = points.steps, points.path_numbers
        means, intercepts, _, shocks = outer.paths
        gaps = (apply(self._gain_gap, means[:-1]) + intercepts)[rows] - best.values
        # Without the common noise, the state would lack its displacement, and so would the best
        # response's reaction to that.
        reaction_to_noise = apply(self.response.gain, self._displacements(shocks))[rows]
        self._gaps.append(best._replace(values=gaps))
        self._gaps_without_noise.append(best._replace(values=gaps + reaction_to_noise))
        self._newton_steps += newton_steps
        self._points = self._points.followed_by(points) if self._points else points
        blocks = control_blocks(problem.form)
        return [self._estimates(self._points, outer, block) for block in blocks]

    def _estimates(self, points: BranchPoints, outer: OuterPaths, block: slice) -> NestedEstimates:
        """Combines the samples with the exact terms in x − m, for one `block` of controls.

        Only the first `head` steps count, which on a finite horizon are all of them.
        """
        problem, response, head = self.problem, self.response, self.problem.head
        gain_gap, covariances = self._gain_gap[:head], self._spreads[:head]
        by_control = np.sum(response.curvature[:head] @ gain_gap @ covariances * gain_gap, axis=2)
        spread_terms = by_control[:, block].sum(axis=1)

        def exploitability(gaps: list[_InnerAverages], discounts: Array) -> Estimate:
            curvatures = response.mean_curvature[points.steps]
            squares, variances = _concatenated(gaps).squares(curvatures, block)
            weights = problem.grid.widths[:head] * discounts / 2
            factors = head * weights[points.steps]  # A sum over the steps is `head` times a mean.
            return points.estimate(factors, squares, variances, weights @ spread_terms)

        def control_gap(first: int, norm: Array) -> Estimate:
            """The squared error in a diagonal `norm`, averaged over the steps from `first` on."""
            spread_errors = np.sum(gain_gap @ covariances * gain_gap, axis=2)
            exact_part = spread_errors[first:].mean(axis=0) @ norm
            squares, variances = _concatenated(self._newton_steps).squares(np.diag(norm))
            factors = (points.steps >= first) * head / (head - first)
            return points.estimate(factors, squares, variances, exact_part)

        # The worst of several measures counts. A stationary game is also measured on its later
        # steps alone, so that a long transition cannot hide an error near the steady state.
        control_gaps = (
            control_gap(first, norm)
            for first in problem.ending.error_starts
            for norm in self._control_norms(outer, block, slice(first, head))
        )
        return NestedEstimates(
            exploitability(self._gaps, problem.ending.head_discounts),
            max(control_gaps) if self._newton_steps else None,
            exploitability(self._gaps_without_noise, problem.ending.head_discounts),
            exploitability(self._gaps, np.full(head, problem.horizon / problem.times[head])),
        )

    def _control_norms(self, outer: OuterPaths, block: slice, steps: slice) -> list[Array]:
        """The `control_norms`, relative to the controls' mean squares over the given `steps`."""
        problem, gain = self.problem, self.policy.gain
        sizes = outer.average(outer.paths.controls**2) + np.sum(gain @ self._spreads * gain, 2)
        # The rounding error of η m is a floor for a control that is otherwise 0. The problem's
        # `resolution` is that of m.
        sizes += np.sum((problem.resolution(outer.paths.means) * gain) ** 2, axis=2)
        cost_weights = problem.matrices.N.mean(axis=0).diagonal()
        return control_norms(sizes[steps].mean(axis=0), cost_weights, block, problem.form)

    def _displacements(self, shocks: Array) -> Array:
        """How far the common noise's `shocks` alone have moved an uncontrolled state, by step."""
        no_control = np.zeros([1, self.problem.controls])

        def transition(step: int, states: Array, shocks: Array) -> Array:
            return self.problem.advance(step, states, no_control, 0.0) + shocks[step]

        start = np.zeros_like(shocks[0])
        return simulate_paths(start, transition, shocks, range(len(shocks)))

    def _inner_averages(
        self, outer: OuterPaths, points: BranchPoints, inner_factor: int, rng: np.random.Generator
    ) -> Iterator[list[_InnerAverages]]:
        """Yields estimates of E[Z | m] and E[δ | m], for one batch of branch points at a time.

        A black box gives only the first of the two.
        """
        problem, response = self.problem, self.response

        def averages(paths: Walk, rows: tuple[Array, Array], n_inner: int) -> list[_InnerAverages]:
            samples = response.sample_at(paths, rows, rng)
            return [_averaged(values.reshape(-1, n_inner, problem.controls)) for values in samples]

        if self.is_exact:
            yield averages(outer.paths, (points.steps, points.path_numbers), 1)
            return
        steps_left = problem.steps - points.steps
        done = 0
        while done < len(steps_left):
            first = 0 if response.needs_whole_paths else int(points.steps[done])
            length = problem.steps - first
            n_inner = inner_factor * response.n_inner_paths(length)
            n_similar = np.sum(_LENGTH_RATIO * steps_left[done:] > steps_left[done])
            n_affordable = _BATCH_ENTRIES // (n_inner * length * problem.dim)
            batch = slice(done, done + int(np.clip(n_affordable, 1, n_similar)))
            branch_steps = np.repeat(points.steps[batch], n_inner)
            parents = np.repeat(points.path_numbers[batch], n_inner)
            # An inner path has its outer path's noise up to the branch point, and then fresh noise.
            is_shared = np.arange(first, problem.steps)[:, None, None] < branch_steps[:, None]
            fresh = draw_increments(problem, rng, len(branch_steps), first)
            increments = np.where(is_shared, outer.increments[first:, parents], fresh)
            paths = walk(problem, self.policy, increments, outer.paths.means[first, parents])
            yield averages(paths, (branch_steps - first, np.arange(len(branch_steps))), n_inner)
            done = batch.stop


def mean_errors(response: PlayerResponse, outer: OuterPaths) -> list[float]:
    """Estimates the distance δm from the mean's path to the equilibrium's, by regression.

    When the best response map barely contracts, a population far from the equilibrium has almost
    nothing to gain by deviating, so a small exploitability says little. Newton's step δ does
    measure the distance. In the linearised game, with the closed loop C, it moves the mean by

        δm[k+1] = C[k] δm[k] + B[k] E[δ[k] | m[k]],        δm[0] = 0,

    where B is the effect of the mean control. The conditional expectation is fitted once on each
    half of the paths. The fits have independent noise, so their product estimates |δm|² unbiased.

    The error is the largest root mean square of δm, relative to how far the corrected mean moves.
    The first result is the whole game's, and the rest are each population's.
    """
    problem = response.problem
    means = outer.paths.means
    assert outer.newton_steps is not None
    if problem.epsilon:  # With no common noise, δ is not random and needs no regression.
        fits = _split_sample_regression(means[:-1], outer.newton_steps, outer.weights)
    else:
        fits = [outer.newton_steps] * 2
    head = slice(problem.head + 1)
    # The `backbone` is the linearised game, and `follow` runs the recursion for δm.
    first, second = (response.backbone.follow(fit).means[head] for fit in fits)
    corrected = means[head] + (first + second) / 2
    expectations = outer.average(corrected)
    return relative_mean_errors(
        problem.form,
        squared_errors=outer.average(first * second),
        expectations=expectations,
        variances=outer.average((corrected - expectations[:, None]) ** 2),
        spreads=np.einsum("kii->ki", spreads(problem, response.policy.gain)),
        rounding=problem.resolution(corrected),
    )


def _split_sample_regression(means: Array, values: Array, weights: Array) -> list[Array]:
    """Two weighted least-squares fits of E[values | means] at each step, one from each half.

    The features are the standardised principal components of the means, with the squares and cubes
    of the leading ones. Both fits are evaluated on all paths, as `[steps, paths, components]`.
    """
    half = means.shape[1] // 2
    centred = means - means.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.mT @ centred / (2 * half))
    variances, axes = variances[..., ::-1], axes[..., ::-1]
    # An axis is left out if its variance is only the rounding of the means or of the eigenvalues.
    rounding = (1e-13 * np.abs(means).max(axis=(1, 2))[:, None]) ** 2
    has_spread = variances > np.maximum(1e-12 * variances[:, :1], rounding)
    scores = centred @ (axes / np.sqrt(np.where(has_spread, variances, np.inf))[:, None])
    clipped = np.clip(scores[..., :_CUBIC_AXES], -3, 3)  # A few far paths must not set a cubic.
    features = np.concatenate([1 + 0 * scores[..., :1], scores, clipped**2, clipped**3], axis=-1)
    features = features[..., : half // _PATHS_PER_FEATURE]

    def fit(rows: slice) -> Array:
        weighted = features[:, rows].mT * weights[rows]
        gram = weighted @ features[:, rows] + 1e-9 * np.eye(features.shape[-1])
        return features @ np.linalg.solve(gram, weighted @ values[:, rows])

    return [fit(slice(half)), fit(slice(half, None))]
