"""Sample paths on time steps by the Euler–Maruyama scheme, in NumPy, and their common noise.

Each player uses the control α = −(η x + h(m)), where x is their state, m is the population's mean,
η is the *gain* and h is the *intercept*. The feedback is affine in x, so the private noise averages
out, and the mean can be simulated with no individual players: the mean control is −(η m + h(m)).
A *walk* is such a simulation of the mean.

A walk runs on Brownian increments that are passed to it. They may be drawn plainly, in antithetic
pairs, from normals that a caller has fixed, or by importance sampling so as to reach the tails.
"""

import contextlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, compact, like, operate, pick, scaled, total
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.problem import MeanPaths, Problem, control
from mfg_tf.language.formulas import COMMON_NOISE
from mfg_tf.numerics.linear_systems import fastest_growth
from mfg_tf.numerics.simulation import Noise, simulate_paths
from mfg_tf.quadratic.terms import Policy

_FEWEST_PAIRS = 16
_MOST_PAIRS = 128
_PAIR_BUDGET = 2**19
"""`paired_increments` keeps pairs × steps × dim within this budget, between the two limits above.
More pairs give better averages, and make every iteration that uses them slower."""
_DOMAIN_MARGIN = 2.5
"""A whole run is assumed to go this many times as far from the centre as a small sample does."""


@dataclass(frozen=True)
class AffineIntercept:
    """The intercept h[k](m) = offset[k] + slope[k] (m − centre[k]) at each step k.

    The names of the fields are also keys in saved runs.
    """

    centre: Array
    """`[steps, 1, dim]`"""
    offset: Array
    """`[steps, 1, controls]`"""
    slope: Array
    """`[steps, controls, dim]`"""

    def __call__(self, step: int, means: Array) -> Array:
        return self.offset[step] + (means - self.centre[step]) @ self.slope[step].T


class Walk(NamedTuple):
    """Simulated paths of the population's mean."""

    means: Array
    """m, as `[steps + 1, paths, dim]`."""
    intercepts: Array
    """h(m), as `[steps, paths, controls]`."""
    controls: Array
    """The mean control, as `[steps, paths, controls]`."""
    shocks: Array
    """What the common noise added to m in each step, as `[steps, paths, dim]`."""

    @property
    def mean_paths(self) -> MeanPaths:
        """The means and the mean controls alone."""
        return MeanPaths(self.means, self.controls)


def draw_increments(
    problem: Problem, rng: np.random.Generator, paths: int, first: int = 0
) -> Array:
    """Draws the common noise's Brownian increments `[steps, paths, sources]`, from step `first`."""
    shape = [problem.steps - first, paths, problem.noise.sources]
    return problem.increments(rng.standard_normal(shape))


def increments_from(problem: Problem, noise: Noise) -> Array:
    """Returns the increments `[steps, paths, sources]` that give the shocks of this `noise`.

    New increments are drawn unless the caller has fixed the standard normals `noise.common`, which
    are `[steps, paths, count]`. There is one for each of the Brownian motions that the user wrote,
    and the loading matrix E turns those into shocks to the state. If E is constant, the problem may
    simulate with another matrix R for which R Rᵀ = E Eᵀ. The normals are then mapped by R⁺ E, with
    R⁺ a pseudo-inverse, so that they give the same shocks.
    """
    if noise.common is None:
        return draw_increments(problem, noise.rng, noise.paths)
    sources, count = problem.noise.sources, noise.common.shape[2]
    mixing = np.eye(sources, count)
    if problem.noise.is_constant:
        time = problem.times[:1]
        # E is read from the game's formulas, at the one time. The columns of R are the shocks that
        # the problem makes from each unit increment.
        (E,) = problem.form.common_noise.matrix({COMMON_NOISE: count}, time)
        R = problem.noise.shocks(time, None, np.eye(sources), problem.epsilon).T
        mixing = np.linalg.pinv(R) @ E
    return problem.increments(noise.common @ mixing.T)


def paired_increments(problem: Problem) -> Array:
    """Returns a small sample of increments in antithetic pairs, which is the same at every call.

    A large game gets fewer pairs, to bound the work. With no common noise there is one zero path.
    """
    if not problem.epsilon:  # The size of the common noise.
        return np.zeros([problem.steps, 1, problem.noise.sources])
    pairs = int(np.clip(_PAIR_BUDGET // (problem.steps * problem.dim), _FEWEST_PAIRS, _MOST_PAIRS))
    increments = draw_increments(problem, np.random.default_rng(0), pairs)
    return np.concatenate([increments, -increments], axis=1)


def walk(
    problem: Problem,
    policy: Policy,
    increments: Array,
    start: Array | None = None,
    first_shock: Array | float = 0.0,
) -> Walk:
    """Simulates the mean under `policy` over the last steps, as many as there are `increments`.

    The paths begin at `start`, which by default is the problem's initial mean. `first_shock` is
    added to the mean at the end of the first step, for an impulse response.
    """
    steps, paths, _ = increments.shape
    first_step = problem.steps - steps
    gain = compact(policy.gain)

    def transition(row: int, state: tuple[Array, ...], increments: Array) -> tuple[Array, ...]:
        step, means = first_step + row, state[0]
        intercepts = policy.intercept(step, means)
        controls = control(gain[step], means, intercepts)
        next_means, shocks = problem.advance_mean(
            step, means, controls, increments[row], problem.epsilon
        )
        return next_means if row else next_means + first_shock, intercepts, controls, shocks

    # A state has the means, and the h, controls and shocks of the step that led to them.
    means = np.empty([paths, problem.dim])
    # If the problem has several `starts`, `first_means` gives them to the paths in turn.
    means[:] = problem.first_means(paths) if start is None else start
    no_controls = np.zeros([paths, problem.controls])
    initial_state: tuple[Array, ...] = means, no_controls, no_controls, np.zeros_like(means)
    means, *of_steps = simulate_paths(initial_state, transition, increments, range(steps + 1))
    return Walk(means, *(values[1:] for values in of_steps))


def advance_players(
    problem: Problem,
    step: int,
    states: Array,
    controls: Array,
    drift: Array | float,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    """Takes one step of individual players, under private noise but without the common one.

    `drift` is the part b of the drift that depends on the population's means. The result is the
    next `states [..., dim]`, and the private shocks that they include.
    """
    # The private shock is √Δ Σ ζ, for a step of length Δ and standard normals ζ. `operators` has
    # the same Σ as `matrices`, but stores a multiple of the identity as one number.
    normals = rng.standard_normal([*states.shape[:-1], problem.matrices.Sigma.shape[-1]])
    shocks = apply(problem.grid.widths[step] ** 0.5 * pick(problem.operators.Sigma, step), normals)
    return problem.advance(step, states, controls, drift) + shocks, shocks


def resting_policy(problem: Problem, gain: Array) -> Policy:
    """Returns the first guess α = a₀ − η (x − m[0]), which is stable wherever the origin lies.

    a₀ is `Form.resting_controls`, which is 0 unless the game has a *market*. The prices that clear
    a market are the last entries of the control, and a₀ then holds their starting guess. The
    market's formulas may be defined only near a₀. So if such a game's uncontrolled dynamics are
    stable, the guess is α = a₀ − η (x − m), which keeps the mean control at a₀.
    """
    form = problem.form
    resting = form.resting_controls
    # The drift is A x + B α + b. This is A, averaged over time, for the players' own states.
    drift = problem.matrices.A.mean(axis=0)[: form.states, : form.states]
    # The growth rate is that of the uncontrolled states, under Euler's scheme on the longest step.
    if form.market and fastest_growth(drift, float(problem.widths.max())) <= 0:
        return Policy(gain, lambda step, means: -means @ gain[step].T - resting)
    return Policy(gain, lambda step, _: -gain[step] @ problem.initial.mean - resting)


def carried_over(earlier: Policy, gain: Array, origin: Array | float) -> Policy:
    """Transfers an `earlier` feedback to a new `gain` and its steps, as a warm start.

    The intercept is adjusted so that a player whose state is `origin` keeps the same control.
    """
    origin = origin + np.zeros(gain.shape[-1])

    def intercept(step: int, means: Array) -> Array:
        old_step = step * len(earlier.gain) // len(gain)
        return earlier.intercept(old_step, means) + (earlier.gain[old_step] - gain[step]) @ origin

    return Policy(gain, intercept)


def paths_of(problem: Problem, policy: Policy) -> MeanPaths:
    """Simulates `policy` on the fixed sample of noise that `paired_increments` gives."""
    return walk(problem, policy, paired_increments(problem)).mean_paths


class TailSampler(NamedTuple):
    """Defensive importance sampling of the common noise, so that sampled paths reach the tails.

    Half of the paths are left as drawn. On each of the others, the total increment w of one
    Brownian motion over one span of time is multiplied by the `stretch` s, and the Brownian bridge
    is kept. The span is the whole horizon, or one part of it if an infinite horizon was truncated.
    For a span of duration T, the stretched density over the true one is

        exp((1 − 1 / s²) w² / (2 T)) / s

    A path's weight is the true density over that of the whole mixture (the balance heuristic of
    multiple importance sampling), which is at most 2. So a weighted mean is unbiased, and is never
    much noisier than a plain one, however many noises there are. With s = 1 nothing changes.
    """

    stretch: Tensor = 2.0
    """With 2 and a single noise, one path in 30 ends over three standard deviations out on a given
    side, in place of one in 740. More reaches further, and spends more paths on rare events."""

    @classmethod
    def within_domain(cls, problem: Problem, sample: MeanPaths) -> "TailSampler":
        """Chooses the largest of three stretches at which the game's formulas are still defined.

        A logarithm of the mean, for example, may not be. The formulas are evaluated on the paths of
        `sample`, moved away from their centre by the stretch times `_DOMAIN_MARGIN`.
        """
        unit_increments = np.ones([sample.means.shape[1], problem.noise.sources])
        for stretch in (cls().stretch, 1.5):
            far = sample.plus(sample.deviations, _DOMAIN_MARGIN * stretch - 1)
            with contextlib.suppress(Undefined), np.errstate(all="ignore"):
                # Evaluating the game's terms and its noise raises `Undefined` outside their domain.
                problem.field(*far)
                problem.noise.shocks(problem.times[-2:-1], far.means[-1], unit_increments, 1.0)
                return cls(stretch)
        return cls(1.0)

    def reach(self, problem: Problem, increments: Tensor) -> tuple[Tensor, Tensor]:
        """Stretches `increments [steps, paths, sources]`, and returns them with their weights."""
        _, paths, sources = increments.shape
        stretch = self.stretch
        spans = _spans(problem)
        # Any further sources are the noise that continuation adds, which is not stretched.
        noises = problem.noise.own_sources
        # The odd-numbered paths cycle through the game's noises, and then through the spans.
        is_stretched = np.zeros([len(spans), paths, sources])
        turns = np.arange(paths // 2)
        is_stretched[turns // noises % len(spans), 2 * turns + 1, turns % noises] = 1
        widths = spans * problem.grid.widths
        duration = float(widths[0].sum())
        totals = operate("tensordot", like(spans, increments), increments, axes=1)
        added = (stretch - 1) * like(is_stretched, totals) * totals
        # The mixture's density over the true one is the share of plain paths, plus each stretched
        # kind's share times the density ratio of the class's docstring.
        exponents = (1 - stretch**-2) * scaled(0.5 / duration, (totals + added) ** 2)
        proportions = like(is_stretched.mean(axis=1, keepdims=True), totals)
        ratios = proportions / stretch * operate("exp", exponents)
        mixture = like(1 - is_stretched.sum() / paths, totals) + total(ratios, (0, 2))
        # Spreading the addition evenly over its span leaves the Brownian bridge unchanged.
        shifts = operate("tensordot", like(widths.T / duration, added), added, axes=1)
        return increments + shifts, 1 / mixture


def _spans(problem: Problem) -> Array:
    """Returns the indicator `[spans, steps]` of each span of time.

    A population that settles would forget a shift of the noise that was spread over a long time. So
    an infinite horizon that was truncated to a finite one has several spans, whose number is
    `forgetting_spans`. They divide equally the first `problem.head` steps, which are those that the
    truncation hardly affects. The steps left over belong to no span. Any other game has a single
    span.
    """
    count = min(problem.ending.forgetting_spans, problem.head)
    span_of_step = np.arange(problem.steps) // (problem.head // count)
    return np.asarray(span_of_step == np.arange(count)[:, None], float)
