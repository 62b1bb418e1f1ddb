"""The exact equilibrium of an affine game with a finite horizon, by Riccati equations.

Let x be a player's state, m the population's mean, and y = (m, 1). The equilibrium feedback is

    α = −η (x − m) − D y

The gain η comes from the Riccati equation of a player's own linear-quadratic regulator. The mean
gain D comes from a second Riccati equation, for the slope Λ of the mean's costate λ = Λ y, which
decouples the mean's forward-backward system. Both are integrated backward from the horizon.
`riccati.py` gives one step of either. If the two cannot be solved one after the other, the coupled
equations of `coupled.py` are integrated instead.

If the second equation has a pole and there is no common noise, the path of the mean may still
exist, though no feedback on the mean describes it at all times. It is then found as a linear
two-point boundary value problem, by multiple shooting.

The answer is a *law* (`Law`): the game, its feedback, and the moments of a population that plays
it. The game's *clock* is the kind of time in which it is solved, here time steps or continuous
time, and an argument `at` holds instants of that clock.

The *couplings* are the terms of the game that depend on the means, and the *spread* is the
covariance of the players' gaps x − m.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains, join_blocks
from mfg_tf.exact.breakpoints import continuous_clock
from mfg_tf.exact.clocks import (
    ContinuousClock,
    Curve,
    Equation,
    GridClock,
    Table,
)
from mfg_tf.exact.coupled import CoupledRiccati, explain_breakdown
from mfg_tf.exact.law import Law, solve_gap_covariance
from mfg_tf.exact.law_selection import law_of
from mfg_tf.exact.riccati import (
    Breakdown,
    Elimination,
    Jacobians,
    RiccatiEquation,
    eliminate,
    has_no_pole,
    inverted,
    regular_gain,
)
from mfg_tf.numerics.collocation import Pole, RadauCollocation, Terms
from mfg_tf.numerics.piecewise import PiecewiseChebyshev
from mfg_tf.quadratic.affinity import without_python
from mfg_tf.quadratic.convexity import is_positive, no_best_response
from mfg_tf.quadratic.deciders import per_control
from mfg_tf.quadratic.form import Form

_POLE_CAVEAT = (
    "the mean's Riccati equation blows up at t = {:.4g}: this equilibrium solves a boundary value "
    "problem, may be unstable, and would not exist with any common noise"
)
_PERTURBATION = 1e-9
"""The relative size of a random change to the system, which tests its conditioning. A larger one
would refuse more systems that are merely ill-conditioned."""
_MOST_RESPONSE = 0.01
"""The system counts as singular if that change moves its solution by this share or more."""


class Solved(NamedTuple):
    """The population's law under the equilibrium feedback, and any caveats for the user."""

    law: Law
    caveats: list[str]


def solve_affine(form: Form, steps: int | None) -> Solved:
    """Solves the game's Euler scheme on so many `steps`, or with None the game in continuous time.

    Raises:
        NoEquilibrium: the horizon is too long for the game to have one.
        NumericalFailure: the equations could not be integrated.
    """
    form = without_python(form)  # This replaces each Python function by its affine fit.
    game = AffineGame(form, GridClock(form.end_time, steps) if steps else continuous_clock(form))
    if form.is_coupled:  # The two Riccati equations must be solved together.
        if form.variances:  # Some formula uses Var or Std, so the spread is needed first.
            game = game.with_spread(solve_gap_covariance(game, _player_gain(game)))
        return Solved(law_of(AffineGame(form, game.clock), _markov_feedback(game)), [])
    gain = _player_gain(game)
    spread = solve_gap_covariance(game, gain)
    game = game.with_spread(spread)

    is_planner = form.objective == "social"
    terminal_slope = game.conditions[3]  # This is g in the terminal cost ½ xᵀG x + gᵀx.
    terminal = game.terminal_costate(terminal_slope)
    caveats = []
    try:
        mean_gain = _integrate(
            game, _SingleRiccati(game, game.mean_jacobians, is_planner), terminal
        )
    except Breakdown as breakdown:
        if is_planner:
            raise _no_optimum(breakdown.time) from None
        # Past a pole, only a Nash game with no common noise may still have a solution.
        path = None if game.has_noise else _solve_boundary_value(game, terminal)
        if path is None:
            raise _no_equilibrium(breakdown.time) from None
        mean_gain = _mean_gain_along(game, gain, path)
        caveats.append(_POLE_CAVEAT.format(breakdown.time))
    return Solved(Law(game, FeedbackGains(gain, mean_gain), spread), caveats)


@dataclass
class _SingleRiccati:
    """The `RiccatiEquation` of one set of linear optimality conditions."""

    game: AffineGame
    coefficients: Callable[[Array], Jacobians]
    """Returns the matrices of the conditions at some instants."""
    is_minimum: bool
    """Whether the conditions are those of a minimisation, so that their curvature must be positive
    definite. Those of a Nash equilibrium need only have no pole."""

    def _step(self, next_value: Array, *coefficients: Array) -> Elimination:
        return eliminate(
            Jacobians(*coefficients), self.game.gamma * next_value, self.game.clock.step
        )

    def terms(self, next_value: Array, *coefficients: Array) -> Terms:
        """Returns the terms of one backward step from the undiscounted `next_value`."""
        return self._step(next_value, *coefficients).terms

    def gain(self, next_value: Array, *coefficients: Array) -> tuple[Array, Array]:
        """Returns the gain at each instant, and whether the step there is regular."""
        step = self._step(next_value, *coefficients)
        if self.is_minimum:
            return step.gain, is_positive(step.curvature)
        return step.gain, has_no_pole(step.inverse, coefficients[-1])


def _player_gain(game: AffineGame) -> Curve:
    """Solves a player's own Riccati equation for the gain η, taking the means as given.

    In a coupled game this serves only to find the variances that its formulas use. A population
    whose gain does not follow from its own matrices is given a trivial problem, with η = 0.
    """
    form = game.form
    is_included = [form.has_known_spread(population) for population in form.populations]
    control_mask = per_control(form, is_included)
    control_mask[form.n_player_controls :] = 1  # The remaining entries are market prices.
    state_mask = np.ones([form.dim, 1])
    for (states, _), flag in zip(form.blocks, is_included, strict=True):
        state_mask[states] = flag

    def jacobians(at: Array) -> Jacobians:
        A, B, M, L, N, *_ = game.matrices(at)
        if not control_mask.all():
            B = state_mask * B
            M = state_mask * M
            L = control_mask * L
            N = control_mask * N + np.diag(1 - control_mask[:, 0])
        return Jacobians.of_player((A, B, M, L, N))

    terminal = state_mask * game.terminal_hessian[0]
    try:
        return _integrate(game, _SingleRiccati(game, jacobians, is_minimum=True), terminal)
    except Breakdown as breakdown:
        # The message looks for a concave cost at each step, or at 100 times in continuous time.
        # The horizon's instant is the number of steps on a grid, and 0 in continuous time.
        count = int(game.end[0]) or 100
        times = np.linspace(0, form.end_time, count, endpoint=False)
        raise no_best_response(form, times, breakdown.time) from None


def _markov_feedback(game: AffineGame) -> FeedbackGains:
    """Integrates the coupled Riccati equations, for a feedback (Markov) Nash equilibrium.

    Raises:
        NoEquilibrium: the Riccati equations break down before time 0 is reached.
    """
    riccati = CoupledRiccati(game, zeroes_idle_controls=game.form.has_free_controls)
    clock = game.clock
    try:
        if not clock.step:
            # In continuous time the value enters the controls' conditions only through the noise.
            # With no such noise every instant can be checked now, and otherwise only the horizon.
            at = np.zeros(1) if game.form.needs_joint_moments else clock.quadrature([])[0]
            regular_gain(riccati, clock, riccati.at_horizon()[None].repeat(len(at), axis=0), at)
        gains = _integrate(game, riccati, riccati.at_horizon())
    except Breakdown as breakdown:
        raise NoEquilibrium(*explain_breakdown(riccati, breakdown), breakdown.time) from None

    def part(i: int) -> Curve:
        """Tabulates η for i = 0, and D for i = 1."""
        return clock.tabulate(lambda at: riccati.feedback(gains(at))[i], [gains])

    return FeedbackGains(part(0), part(1))


def _integrate(game: AffineGame, equation: RiccatiEquation, terminal: Array) -> Curve:
    """Solves the equation from the value `terminal` at the horizon, and returns its gain over time.

    Raises:
        Breakdown: the solution ceases to exist before time 0 is reached.
    """
    clock, form = game.clock, game.form
    if not clock.step:
        _check_bounded_at_horizon(equation, form.end_time)
    try:
        value = game.solve_backward(
            Equation(equation.coefficients, equation.terms, is_partial=form.is_coupled),
            terminal,
            [game.spread] if game.spread and form.variances else [],
        )
    except Pole as pole:
        raise Breakdown(form.end_time - pole.point) from None
    return clock.tabulate(
        lambda at: regular_gain(equation, clock, value(clock.after(at)), at), [value]
    )


def _check_bounded_at_horizon(equation: RiccatiEquation, horizon: float) -> None:
    """Refuses a coefficient, or an inverse of N, that keeps growing as t nears the horizon T.

    Rounding would cut off a coefficient such as 1 / (T − t), and the answer would depend on where.
    N is the weight of the control in the running cost. An entry counts as unbounded if it triples
    each time that T − t shrinks a thousandfold, which a logarithm does not.
    """
    times_to_go = horizon * np.array([1e-6, 1e-9, 1e-12])
    with np.errstate(all="ignore"):
        *others, N = equation.coefficients(times_to_go)
        for sizes in map(np.abs, (*others, inverted(N))):
            if len(sizes) > 1 and (sizes[1:] > 3 * sizes[:-1]).all(axis=0).any():
                raise NumericalFailure("its coefficients are singular at the horizon")


def _mean_gain_along(game: AffineGame, gain: Curve, path: tuple[Curve, Curve]) -> Curve:
    """Returns the D of players who best respond to a fixed `path` of m and of the mean control ā.

    They play α = ā(t) − η (x − m(t)), so D has the columns η and −ā(t) − η m(t).
    """
    means, controls = path

    def mean_gain(at: Array) -> Array:
        return join_blocks(gain(at), -controls(at) - gain(at) @ means(at))

    return game.clock.tabulate(mean_gain, [gain, means])


def _no_optimum(time: float) -> NoEquilibrium:
    """Returns the error for a planner's Riccati equation that breaks down at `time`."""
    return NoEquilibrium(
        "game.objective = 'social': the planner's cost has no lower bound, or no single "
        f"minimum, since it is not strictly convex in the mean control at t = {time:.4g}",
        "weigh the controls more, or bound what the means can earn",
        time,
    )


def _no_equilibrium(time: float) -> NoEquilibrium:
    """Returns the error for a Nash game whose mean's Riccati equation blows up at `time`."""
    return NoEquilibrium(
        "this affine game has no equilibrium, or infinitely many: the mean's Riccati equation "
        f"blows up at t = {time:.4g}, since the couplings reinforce the mean's moves too strongly",
        "weaken the couplings",
        time,
    )


def _solve_boundary_value(game: AffineGame, terminal: Array) -> tuple[Curve, Curve] | None:
    """Returns the paths of m and ā as column vectors, or None if there is no unique solution.

    Once the mean control ā is eliminated, z = (y, λ) solves a linear system, with y given at time 0
    and λ = Λ y at the horizon, where Λ `[dim, dim + 1]` is the `terminal` matrix. Each time step,
    or each collocation panel in continuous time, relates the z at its two ends. One sparse LU
    factorisation then finds them all.
    """
    clock, dim = game.clock, game.form.dim
    size = 2 * dim + 1

    def hamiltonian_system(at: Array) -> tuple[Array, Array]:
        """Returns the matrices that map z to (y′, ρ λ − λ′) and to ā, for the discount rate ρ."""
        # y′ = Ā y + B̄ ā, ρ λ − λ′ = M y + W ā + Aᵀλ, and 0 = L y + N ā + Bᵀλ.
        A_bar, B_bar, A, B, M, W, L, N = game.mean_jacobians(at)
        control = -inverted(N) @ join_blocks(L, B.mT)
        mean_rows = join_blocks(A_bar, np.zeros([1, dim + 1, dim])) + B_bar @ control
        costate_rows = join_blocks(M, A.mT) + W @ control
        return join_blocks(mean_rows, costate_rows, axis=-2), control

    # Each interval k contributes the equations on_start[k] z[k] + on_end[k] z[k+1] = 0.
    is_costate = np.arange(size) > dim
    if isinstance(clock, ContinuousClock):

        def terms(at: Array) -> Callable[[Array], Terms]:
            rates = np.where(is_costate[:, None], -1, 1) * hamiltonian_system(at)[0]
            rates += game.form.discount * np.diag(is_costate)
            zero = np.zeros([1, size, size])
            return lambda _: Terms(zero, rates, zero)

        # The fundamental matrix starts again from I on each panel. The panels are stored in the
        # order of the time to go, so in calendar time each ends at −1 of its Chebyshev series.
        mesh = clock.mesh([game.spread] if game.spread else [])[::-1]
        flows = RadauCollocation(clock.one_sided(terms), np.eye(size), restarts=True).run(mesh)
        series = flows.series[::-1].swapaxes(0, 1)
        on_start = np.asarray(np.polynomial.chebyshev.chebval(-1, series))
        on_end = np.broadcast_to(-np.eye(size), on_start.shape)
    else:
        # A step maps y[k] and γ λ[k+1] to y[k+1] and λ[k], where γ is its discount factor.
        steps = np.arange(game.end[0])
        rates = hamiltonian_system(steps)[0]
        transitions = np.eye(size) + clock.step * rates + np.zeros([len(steps), 1, 1])
        on_start = transitions * ~is_costate - np.diag(is_costate)
        on_end = game.gamma * transitions * is_costate - np.diag(~is_costate)

    first = np.eye(dim + 1, size)
    last = np.hstack([terminal, -np.eye(dim)])
    z = _solve_block_bidiagonal(first, on_start, on_end, last, np.append(game.form.initial.mean, 1))
    if z is None:
        return None
    if isinstance(clock, ContinuousClock):
        path_series = flows.series @ z[-2::-1, None]
        path: Curve = PiecewiseChebyshev(flows.edges, path_series)
        means: Curve = PiecewiseChebyshev(flows.edges, path_series[..., :dim, :])
    else:
        path = Table(np.where(is_costate[:, None], game.gamma * z[1:], z[:-1]))
        means = Table(z[:, :dim])
    return means, lambda at: hamiltonian_system(at)[1] @ path(at)


def _solve_block_bidiagonal(
    first: Array, on_start: Array, on_end: Array, last: Array, initial: Array
) -> Array | None:
    """Returns the z `[intervals + 1, size, 1]` that solve these equations, or None if singular.

    first z[0] = initial        on_start[k] z[k] + on_end[k] z[k+1] = 0        last z[-1] = 0
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    if not np.isfinite([on_start, on_end]).all():
        return None
    offset = sparse.csr_array((len(first), 0))  # A block with no columns shifts the rest down.
    lower = sparse.block_diag([offset, *on_start, last])
    upper = sparse.block_diag([first, *on_end, offset[:-1]])
    matrix = sparse.csc_array(lower + upper)
    right_side = np.pad(initial, (0, matrix.shape[0] - len(initial)))
    # Rounding hides a singular system, so it is solved again with slightly different entries.
    solutions = []
    for perturbation in (0, _PERTURBATION):
        matrix.data *= 1 + perturbation * np.random.default_rng(0).standard_normal(matrix.nnz)
        try:
            solutions.append(splu(matrix).solve(right_side))
        except RuntimeError:  # The matrix is exactly singular.
            return None
    z, perturbed = (solution.reshape(-1, first.shape[1], 1) for solution in solutions)
    return z if np.abs(z - perturbed).max() < _MOST_RESPONSE * np.abs(z).max() else None
