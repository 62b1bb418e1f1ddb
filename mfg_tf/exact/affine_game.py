"""The coefficient matrices of an affine game, evaluated at any instants of time.

A player has a state x and a control α, whose means over the population are m and ā. In the standard
form of `quadratic/form.py`, the drift and the running cost are

    A x + B α + b        and        ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c

and the terminal cost is ½ xᵀG x + gᵀx. The terms b, f, u and g may depend on the means, and are
called the *couplings*. The game is *affine* if they are affine in m and ā. This module turns their
formulas into the matrices that Riccati equations need. A matrix on the mean acts on y = (m, 1), so
its last column holds the constant term. `CostHessian` gives the matrix of a whole quadratic cost.

A *clock* is the kind of time in which the game is solved: time steps, continuous time, or an
infinite horizon. An argument `at` holds its instants, and a matrix is `[instants or 1, ·, ·]`.
The `dim` coordinates of m are the states and then the *factors*, which all players share.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import Clock, ConstantCurve, Curve, Equation, StationaryClock
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.language import tensors
from mfg_tf.language.algebra import NotPolynomial, Sorter
from mfg_tf.language.derivatives import Jump, gradients
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    STATES,
    VARIANCES,
    variable,
)
from mfg_tf.language.tensors import zeros
from mfg_tf.model.game import total_size
from mfg_tf.model.vectors import Vector
from mfg_tf.numerics.piecewise import TOLERANCE
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial, wide_difference_step
from mfg_tf.quadratic.deciders import affine_terms
from mfg_tf.quadratic.form import Cost, Form
from mfg_tf.quadratic.terms import Matrices

T = TypeVar("T")
_CACHE_SIZE = 2**20
"""About how many numbers the cache of coefficients holds. It trades memory for evaluations."""


class FeedbackGains(NamedTuple):
    """The feedback α = −η (x − m) − D y, under which the mean control is ā = −D y."""

    gain: Curve
    """η, the gain on a player's deviation from the mean."""
    mean_gain: Curve
    """D, the gain on y."""

    @classmethod
    def constant(cls, gain: Array, mean_gain: Array) -> "FeedbackGains":
        """Returns the feedback that has these two matrices at all times."""
        return cls(ConstantCurve(gain), ConstantCurve(mean_gain))

    def at(self, instants: Array) -> tuple[Array, Array]:
        """Evaluates η and D, as `[instants, controls, ·]`."""
        return self.gain(instants), self.mean_gain(instants)

    def at_first(self, instants: Array) -> tuple[Array, Array]:
        """Evaluates η and D at the first of the `instants`, as `[controls, ·]`."""
        return self.gain(instants)[0], self.mean_gain(instants)[0]


class AffineCoefficients(NamedTuple):
    """The coefficients of an affine vector on y, on ā, and on a player's own x and α."""

    means: Array
    mean_controls: Array
    states: Array
    controls: Array

    def under(self, mean_gain: Array) -> Array:
        """Returns the coefficient on y when the population plays ā = −D y, for D = `mean_gain`."""
        return self.means - self.mean_controls @ mean_gain


class Noises(NamedTuple):
    """The affine size of each scalar noise, as matrices `[instants or 1, noises, dim, ·]`.

    The private noises come first. In a player's dynamics, a noise is multiplied by

        on_deviation (x − m) + on_control (α − ā) + on_means y + on_mean_controls ā
    """

    on_deviation: Array
    on_control: Array
    on_means: Array
    on_mean_controls: Array
    is_common: Array
    """Whether each noise is common, as `[1, noises, 1, 1]`."""

    def under(self, gain: Array, mean_gain: Array) -> tuple[Array, Array]:
        """Returns the coefficients on x − m and on y, when everyone plays this feedback."""
        return (
            self.on_deviation - self.on_control @ gain[:, None],
            self.on_means - self.on_mean_controls @ mean_gain[:, None],
        )


class AffineGame:
    """An affine `form` on a `clock`, which evaluates and caches its coefficient matrices.

    The form must have no Python couplings. If its formulas use variances, the game needs the
    *spread*, which is the players' covariance about their mean, and `with_spread` supplies it.
    """

    def __init__(self, form: Form, clock: Clock) -> None:
        self.form = form
        self.clock = clock
        self.gamma = np.exp(-form.discount * clock.step)
        """The discount factor γ of one step."""
        self.spread: Curve | None = None
        """The covariance of the players about their mean."""
        self.end = clock.instants(np.array([form.end_time]))
        """The instant of the horizon, as an array of one entry."""
        self.conditions = affine_terms(form)
        """The couplings b, f, u and g, with a planner's externalities."""
        noise = form.common_noise
        self.has_noise = form.has_common_noise
        """Whether there is a common noise."""
        noise_ignores_means = noise.is_zero or MEANS not in noise.reads
        self.has_additive_noise = noise_ignores_means and not form.needs_joint_moments
        """Whether all noise is Brownian and independent of the states, the controls and the means.
        Regimes, jumps and multiplicative private noise make `needs_joint_moments` true."""
        self.has_affine_noise = is_polynomial(noise, 1)
        """Whether the size of the common noise is affine in the means."""
        self._evaluators: dict[Vector, Callable[..., AffineCoefficients]] = {}
        self._cache: dict[tuple[object, bytes], Any] = {}
        self._regime_games: list[AffineGame] | None = None

    @classmethod
    def stationary(cls, form: Form) -> "AffineGame":
        """Returns the game on the clock of an infinite horizon, whose equations are algebraic."""
        return cls(form, StationaryClock(form.step, form.discount))

    def with_spread(self, spread: Curve | None) -> "AffineGame":
        """Returns the game with `spread` as the players' covariance about their mean."""
        if spread is self.spread:
            return self
        game = copy.copy(self)
        game.spread = spread
        game._cache = {}
        game._regime_games = None
        return game

    @property
    def in_regimes(self) -> list["AffineGame"]:
        """The game as it is in each regime. A game with no regimes lists only itself."""
        if not self.form.chain:
            return [self]
        if self._regime_games is None:
            self._regime_games = [
                AffineGame(form, self.clock).with_spread(self.spread)
                for form in self.form.in_regimes
            ]
        return self._regime_games

    def cached(self, name: object, at: Array, compute: Callable[[], T]) -> T:
        """Returns `compute()`, cached under a `name` and the instants `at`.

        Successive equations ask for the same coefficients at the same instants.
        """
        key = (name, at.tobytes())
        if key not in self._cache:
            # This guesses that an entry has one matrix of about this size for each instant.
            numbers_per_entry = len(at) * (self.form.dim + 4) ** 2
            if len(self._cache) * numbers_per_entry > _CACHE_SIZE:
                self._cache.clear()
            self._cache[key] = compute()
        return self._cache[key]

    def matrices(self, at: Array) -> Matrices:
        """Returns the coefficients of a player's own state, control and private noise."""
        return self.cached("matrices", at, lambda: self.form.matrices(self.clock.times(at)))

    @property
    def terminal_hessian(self) -> Array:
        """G, as `[1, dim, dim]`. The `matrices` of any instant hold it, so instant 0 serves."""
        return self.matrices(0 * self.end).G

    def terminal_costate(self, g: Vector) -> Array:
        """Returns the matrix `[dim, dim + 1]` on y of the terminal cost's gradient G m + `g`."""
        return zero_padded(self.terminal_hessian[0], 0, 1) + self.slopes(g, None).means[0]

    def solve_backward(
        self,
        equation: Equation,
        terminal: Array,
        inputs: Sequence[Curve],
        tolerance: float = TOLERANCE,
    ) -> Curve:
        """Solves the `equation` of a discounted value from the horizon, as `Clock.solve` does."""
        return self.clock.solve(
            equation,
            terminal,
            is_backward=True,
            discount=self.form.discount,
            inputs=inputs,
            tolerance=tolerance,
        )

    def arguments(self, at: Array | None) -> tuple[Array, dict[str, Array]]:
        """Returns the times and variances with which to evaluate a formula at some instants.

        None stands for the horizon itself, where the terminal cost is evaluated.
        """
        times = np.array([self.form.end_time]) if at is None else self.clock.times(at)
        if not self.form.variances:
            return times, {}
        assert self.spread is not None
        spreads = self.spread(self.end if at is None else at)
        return times, {VARIANCES: self.form.variances_from(times, spreads)}

    def slopes(self, vector: Vector, at: Array | None) -> AffineCoefficients:
        """Returns the coefficients of an affine `vector`, with None for those at the horizon."""
        if vector not in self._evaluators:
            self._evaluators[vector] = _coefficient_evaluator(self.form, vector)
        evaluate = partial(self._evaluators[vector], lambda: self.arguments(at))
        return evaluate() if at is None else self.cached(vector, at, evaluate)

    def stacked_slopes(self, vectors: Sequence[Vector], size: int, at: Array) -> AffineCoefficients:
        """Returns the coefficients of several `vectors`, as `[instants or 1, vectors, size, ·]`.

        Each vector has `size` entries. The list may be empty.
        """
        dim, controls = self.form.dim, self.form.controls
        slopes = [self.slopes(vector, at) for vector in vectors]
        stacks = []
        for i, columns in enumerate([dim + 1, controls, dim, controls]):
            empty = np.zeros([1, 0, size, columns])
            stacks.append(join_blocks(empty, *(slope[i][:, None] for slope in slopes), axis=1))
        return AffineCoefficients(*stacks)

    def dynamics(self, at: Array) -> tuple[Array, Array]:
        """Returns the matrices Ā and B̄ of the mean's drift, which is Ā y + B̄ ā."""

        def compute() -> tuple[Array, Array]:
            A, B, *_ = self.matrices(at)
            b = self.slopes(self.form.couplings[0], at)
            A_bar = zero_padded(A, 0, 1) + b.means
            return zero_padded(A_bar, 1), zero_padded(B + b.mean_controls, 1)

        return self.cached("dynamics", at, compute)

    def deviation_drift(self, at: Array, gain: Curve) -> Array:
        """Returns A − B η, the drift matrix of x − m when everyone plays the `gain` η."""
        A, B, *_ = self.matrices(at)
        return A - B @ gain(at)

    def gap_noise_covariance(self, at: Array) -> Array:
        """Returns (1 − 1/N) Σ Σᵀ, the covariance per unit time of the additive noise in x − m.

        Σ is the matrix of a player's private noise, and N is the number of players.
        """
        Sigma = self.matrices(at).Sigma
        return (1 - self.form.shares) * Sigma @ Sigma.mT

    def mean_jacobians(self, at: Array) -> Jacobians:
        """Returns the matrices of the optimality conditions of the player with x = m and α = ā."""
        A, B, M, L, N, *_ = self.matrices(at)
        A_bar, B_bar = self.dynamics(at)
        f, u = (self.slopes(coupling, at) for coupling in self.conditions[1:3])
        if self.form.has_planner:  # A planner also counts the effect of the means on the drift.
            A, B = A_bar[:, :-1, :-1], B_bar[:, :-1]
        return Jacobians(
            A_bar,
            B_bar,
            A,
            B,
            state_by_mean=zero_padded(M, 0, 1) + f.means,
            state_by_control=L.mT + f.mean_controls,
            control_by_mean=zero_padded(L, 0, 1) + u.means,
            control_by_control=N + u.mean_controls,
        )

    def loading(self, at: Array, means: Array) -> Array:
        """Returns the transposed volatility of the common noise, as `[instants, noises, dim]`.

        It is evaluated at one mean for each instant, given as `means [instants, dim]`.
        """
        times, variances = self.arguments(at)
        # The noise is linear in its increments, so unit increments give its matrix.
        units = np.eye(total_size(self.form.symbols.common_noises) or 1)[None]
        points = np.broadcast_to(means[:, None], [len(at), units.shape[1], self.form.dim])
        return self.form.common_noise(times, points, **variances, **{COMMON_NOISE: units})

    @cached_property
    def _noise_columns(self) -> list[tuple[Vector, ...]]:
        """The volatility `[dim]` of each scalar private noise, and then of each common one."""
        return [self.form.channels(is_common) for is_common in (False, True)]

    def _stack_noises(
        self, at: Array, private: tuple[Vector, ...], common: tuple[Vector, ...]
    ) -> Noises:
        """Returns the coefficients of these `private` and `common` volatilities."""
        volatilities = private + common
        on_y, on_mean_controls, on_x, on_control = self.stacked_slopes(
            volatilities, self.form.dim, at
        )
        is_common = np.arange(len(volatilities)).reshape(1, -1, 1, 1) >= len(private)
        # Writing x as (x − m) + m, and α likewise, adds their coefficients to the means' own.
        on_y = on_y + zero_padded(on_x, 0, 1)
        return Noises(on_x, on_control, on_y, on_mean_controls + on_control, is_common)

    def noises(self, at: Array) -> Noises:
        """Returns the coefficients of the size of every noise. Those sizes must be affine."""
        return self.cached("noises", at, lambda: self._stack_noises(at, *self._noise_columns))

    @cached_property
    def _no_noises(self) -> Noises:
        return self._stack_noises(self.end, private=(), common=())

    def varying_noises(self, at: Array) -> Noises:
        """Returns the `noises`, or none of them if all are additive.

        By certainty equivalence, additive noise does not change the best control.
        """
        return self._no_noises if self.has_additive_noise else self.noises(at)


def _coefficient_evaluator(form: Form, vector: Vector) -> Callable[..., AffineCoefficients]:
    """Returns a function that gives the coefficients of an affine `vector`.

    If the formula can be split symbolically, its linear part is evaluated at the unit vectors and
    its constant part at 0. Otherwise the slopes are finite differences with a wide step.

    The function's argument is a callable that returns the times and variances. It is not called if
    the coefficients are constant.
    """
    sizes = {
        MEANS: form.dim,
        MEAN_CONTROLS: form.controls,
        STATES: form.states,
        CONTROLS: form.controls,
    }
    # A point has coordinates only for the kinds of variable that the vector depends on (`reads`).
    columns: dict[str, slice] = {}
    n_columns = 0
    for kind, size in sizes.items():
        if size and kind in vector.reads:
            columns[kind] = slice(n_columns, n_columns + size)
            n_columns += size
    try:
        # This sorts the terms by degree in the means and in a player's own state and control.
        terms = Sorter(MEAN_FIELD | OWN, 1)(vector.formula)
        linear, constant = (
            vector.like(terms.get(degree) or zeros((vector.size,))) for degree in (1, 0)
        )
        difference_step = 0.0
    except NotPolynomial:
        linear = constant = vector
        difference_step = wide_difference_step(form)

    def evaluate(term: Vector, points: Array, times: Array, variances: dict[str, Array]) -> Array:
        """Returns the values `[times or 1, size, points]` of a `term`."""
        times = times if term.depends_on_time else times[:1]
        arguments = {}
        for kind, size in sizes.items():
            values = points[:, columns[kind]] if kind in columns else np.zeros([len(points), size])
            arguments[kind] = np.broadcast_to(values, [len(times), *values.shape])
        return np.asarray(term(times, **arguments, **variances)).mT

    def coefficients(times: Array, variances: dict[str, Array]) -> AffineCoefficients:
        offset = evaluate(constant, np.zeros([1, n_columns]), times, variances)
        slopes = evaluate(linear, (difference_step or 1) * np.eye(n_columns or 1), times, variances)
        if difference_step:
            slopes = (slopes - offset) / difference_step
        on_m, on_mean_controls, on_x, on_controls = (
            slopes[..., columns[kind]] if kind in columns else np.zeros([1, vector.size, size])
            for kind, size in sizes.items()
        )
        on_x = zero_padded(on_x, 0, form.dim - form.states)  # A factor enters through m alone.
        return AffineCoefficients(join_blocks(on_m, offset), on_mean_controls, on_x, on_controls)

    if vector.depends_on_time:
        return lambda get_arguments: coefficients(*get_arguments())
    constant_coefficients = coefficients(np.zeros(1), {})
    return lambda _: constant_coefficients


class CostHessian:
    """The matrix H that writes a sum of `costs` as ½ zᵀH z, with z = (x, m, 1, α, ā), over time.

    Since z includes a 1, H holds the linear terms and the constant as well as the Hessian. The
    formula is differentiated symbolically, as the user wrote it, and the slopes of that affine
    gradient give H. The constructor raises `InputError` if the sum is not quadratic.
    """

    def __init__(self, game: AffineGame, costs: list[Cost]) -> None:
        self.game = game
        symbols = game.form.symbols
        key = " or ".join(cost.key for cost in costs)
        total = reduce(tensors.plus, (cost.formula for cost in costs))
        # A price is stored as one more mean control. The matching entries of α appear in no
        # formula, so an unnamed variable holds their place in z.
        price_controls = {"": variable("", CONTROLS, (game.form.prices,))} if symbols.prices else {}
        groups = (
            symbols.states,
            symbols.state_means | symbols.factors,
            symbols.controls,
            price_controls,
            symbols.control_means,
            symbols.prices,
        )
        try:
            derivatives = gradients(total, [name for group in groups for name in group.values()])
        except Jump:  # The cost is discontinuous, so it is not quadratic.
            derivatives = None
        self.cost = Vector([(key, total)])
        self.gradient = Vector([(key, formula) for formula in derivatives or [total]])
        if not (derivatives and is_polynomial(self.gradient, 1, MEAN_FIELD | OWN)):
            raise InputError(
                f"value_function: {key} is not quadratic in the means, so the value function is "
                "not quadratic either"
            )

    def __call__(self, at: Array | None) -> Array:
        """Returns H `[instants, z, z]` at some instants, or at the horizon if `at` is None."""
        form = self.game.form
        times, variances = self.game.arguments(at)
        slopes = self.game.slopes(self.gradient, at)
        # The gradient gives every row of H but that of the constant 1.
        on_states = slopes.states[..., : form.states]
        rows = join_blocks(on_states, slopes.means, slopes.controls, slopes.mean_controls)
        # That row follows from symmetry, and from the cost at the origin.
        zero_states = np.zeros([len(times), 1, form.dim])
        zero_controls = np.zeros([len(times), 1, form.controls])
        at_origin = self.cost(
            times,
            zero_states,
            states=zero_states,
            controls=zero_controls,
            mean_controls=zero_controls,
            **variances,
        )
        constant = form.states + form.dim  # The index of the 1 in z.
        linear = rows[..., constant, None].mT
        constant_row = join_blocks(linear[..., :constant], 2 * at_origin, linear[..., constant:])
        return join_blocks(rows[:, :constant], constant_row, rows[:, constant:], axis=-2)


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Builds a block-diagonal matrix from `blocks` whose leading axes broadcast."""
    if len(blocks) == 1:
        return blocks[0]
    corners = np.cumsum([(0, 0), *(block.shape[-2:] for block in blocks)], axis=0)
    leading = np.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    matrix = np.zeros([*leading, *corners[-1]])
    for block, (top, left), (bottom, right) in zip(blocks, corners, corners[1:], strict=False):
        matrix[..., top:bottom, left:right] = block
    return matrix


def zero_padded(matrix: Array, rows: int = 0, columns: int = 0) -> Array:
    """Appends so many `rows` and `columns` of zeros to a matrix, or to a batch of them."""
    *leading, height, width = matrix.shape
    padded = np.zeros([*leading, height + rows, width + columns])
    padded[..., :height, :width] = matrix
    return padded


def join_blocks(*blocks: Array, axis: int = -1) -> Array:
    """Concatenates `blocks` `[instants or 1, …]`, and repeats a constant one for every instant."""
    count = max(map(len, blocks))
    repeated = [block if len(block) == count else block.repeat(count, axis=0) for block in blocks]
    return np.concatenate(repeated, axis)


def ito_term(factors: Array, matrix: Array) -> Array:
    """Returns Σ_j G_j Y G_jᵀ, for the `factors` G `[…, noises, ·, ·]` and the `matrix` Y.

    By Itô's formula, noises G_j w dW_j add this term to the drift of the second moments Y of w.
    With each G_j transposed, it is what they add to the equation of a value's Hessian Y.
    """
    return np.sum(factors @ matrix[..., None, :, :] @ factors.mT, axis=-3)
