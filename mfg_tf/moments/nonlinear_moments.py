"""Moments of a nonlinear quantity in an affine game, found without simulation.

The quantity is decomposed as an outer function f of affine arguments z = P (m, 1) + Q (x − m),
where x is a player's state and m is the population's mean. For example, exp(2 x + E[x]) is
f(z) = exp(z) with z = 2 x + E[x]. The code calls P `on_mean` and Q `on_deviation`, or joins them
into `coefficients` on w = (x − m, m, 1). `CompositeFunction` finds the decomposition, expands f if
it is a polynomial, and bounds its range and its growth by interval arithmetic.

The moments of z are known exactly, and those of f(z) follow by one of three methods:

- `by_quadrature` integrates any f, if z is Gaussian.
- `by_higher_moments` solves the closed linear equations of the moments, if f is a polynomial.
- `quadratic_means` finds the mean of a quadratic f from sigma points, however z is distributed.

A quantity's *std* is the standard deviation of its average over the players, and its *spread* is
the standard deviation among the players.

Each method takes a *law* (`Law`), which is an affine game, a feedback, and the moments of a
population that plays it. The law's `covariance` is that of m, and its `spread` is the covariance of
x − m. A method also takes the quantity's function in each regime, and P and Q at some *instants*.
Those are times as the law's *clock* counts them, in steps or in continuous time. An `impulse` is a
shock to the population at time 0.

The *form* is the game in linear-quadratic standard form. The first `form.states` of the `form.dim`
coordinates of m are the means of the players' states, and the rest are exogenous factors.
`form.shares` is one player's weight in each coordinate of m: 1/N among N players, which is 0 in a
continuum and 1 for a major player.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, clipped_sqrt
from mfg_tf.exact.affine_game import join_blocks
from mfg_tf.exact.clocks import Equation, batches
from mfg_tf.exact.coupled_lyapunov import JointMomentLaw
from mfg_tf.exact.higher_moments import HigherMoments, linear_forms
from mfg_tf.exact.law import Law
from mfg_tf.exact.sampling import Impulse, step_points, transition_matrices
from mfg_tf.language import tensors
from mfg_tf.language.algebra import REARRANGEMENTS, NotPolynomial, Sorter, Substitution
from mfg_tf.language.formulas import OWN, VARIANCES, Formula, variable, walk
from mfg_tf.language.tensors import COMPARISONS, compare
from mfg_tf.model.vectors import UncheckedVector, Vector
from mfg_tf.moments.monte_carlo_moments import UnreliableSample
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.gaussian_quadrature import GaussianLaw, gaussian_statistics, sigma_offsets
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.numerics.polynomials import Polynomial, TooManyTerms
from mfg_tf.quadratic.affinity import MEAN_FIELD
from mfg_tf.quadratic.form import Form

_ARGUMENTS = "arguments"
"""The kind of variable that stands for z in the outer function."""
_RANGES = dict.fromkeys(("sin", "cos", "tanh", "erf", "sign"), (-1.0, 1.0))
_RANGES |= dict.fromkeys(("sigmoid", *COMPARISONS), (0.0, 1.0))
_RANGES |= dict.fromkeys(("asin", "acos", "atan", "atan2"), (-math.pi, math.pi))
"""An interval that holds the values of each bounded operation."""
_DISCONTINUOUS = COMPARISONS | {"sign", "floor", "ceil", "where", "atan2", "divide", "pow", "log"}
"""The operations that may jump, or be undefined, at a single point."""
AffineCoefficients = list[tuple[Array, Array]]
"""The matrices P `[instants, rows, dim + 1]` and Q `[instants, rows, dim]` in each regime."""
_QUADRATURE_POINTS = 2**14
"""More points are more accurate, but the quadrature is repeated at every time of a table."""
_MAX_HIGHER_MOMENTS = 150
"""Integrating a larger system of moments through time would take longer than a simulation."""


class CompositeFunction:
    """A quantity as f(z), where z stacks the largest affine subexpressions of its formula.

    If `variances_are_outer`, no argument depends on `Var` or `Std`, and f takes their values as a
    second input.

    Attributes:
        name: the quantity's name, for messages.
        size: the number of its components.
        arguments: the vector z, which is a single 0 if the formula has no affine part.
    """

    def __init__(self, quantity: Vector, variances_are_outer: bool = False) -> None:
        # This raises `NotPolynomial` unless a node is affine in the means and a player's variables.
        sort_by_degree = Sorter(MEAN_FIELD | OWN, max_degree=1)
        affine_parts: dict[Formula, None] = {}  # A set that keeps its order.

        def collect_if_affine(node: Formula) -> bool:
            # `reads` is the set of the kinds of variable in a node. It is empty for a constant.
            if not node.reads or (variances_are_outer and VARIANCES in node.reads):
                return False
            try:
                sort_by_degree(node)
            except NotPolynomial:
                return False
            affine_parts[node] = None
            return True

        formula = _with_differences_compared(quantity.formula)
        list(walk(formula, collect_if_affine))  # The walk does not enter a node that is collected.
        # Each affine part is flattened into z, and f gets those entries of z in the part's shape.
        flattened, placeholders = [], {}
        offset = 0
        for part in affine_parts:
            positions = np.arange(1, part.size + 1)  # `gathered` counts entries from 1.
            flattened.append(tensors.gathered(part, positions))
            placeholder = variable("", _ARGUMENTS, (part.size,), offset)
            placeholders[part] = tensors.gathered(placeholder, positions.reshape(part.shape))
            offset += part.size
        self.name = quantity.keys[0]
        self.size = quantity.size
        self.arguments: Vector = UncheckedVector(
            [("", tensors.concatenate(flattened or [tensors.zeros((1,))]))]
        )
        self._outer = Substitution(placeholders)(formula)

    def __call__(self, arguments: Array, variances: Array | None = None) -> Array:
        """Evaluates f, from `[points, arguments]` to `[points, components]`."""
        sources = {_ARGUMENTS: arguments[None]}
        if variances is not None:
            sources[VARIANCES] = variances[None, None]
        with np.errstate(all="ignore"):
            values = self._outer.evaluate(np.zeros(1), **sources)
        return np.broadcast_to(values[0], [len(arguments), self.size])

    def expanded(
        self, arguments: list[Polynomial], variances: Array | None = None
    ) -> list[Polynomial] | None:
        """Expands each component of f, by evaluating it on symbolic arguments.

        Returns None if f uses an operation that `Polynomial` lacks, or has too many terms.
        """
        try:
            values = self(np.array([arguments], object), variances)
        except (TypeError, AttributeError, ValueError, ZeroDivisionError, TooManyTerms):
            return None
        return [Polynomial.of(value) for value in values[0]]

    @cached_property
    def bounds(self) -> "Enclosure":
        """The range of f, and a power p such that f grows no faster than |z|ᵖ."""
        return _enclosure_of(self._outer)

    @property
    def is_superpolynomial(self) -> bool:
        """Whether f may grow faster than any power, so that far tails may decide its moments."""
        return self.bounds.growth_order == math.inf

    @cached_property
    def is_continuous(self) -> bool:
        """Whether f is free of operations that may jump or be undefined at a point."""
        return not any(node.operation in _DISCONTINUOUS for node in walk(self._outer))

    @cached_property
    def may_have_poles(self) -> bool:
        """Whether f may be unbounded near a finite point, as 1 / z is."""

        def is_singular(node: Formula) -> bool:
            """Whether a node is a negative power, a division by what may be 0, or the like."""
            if node.operation == "pow":
                return _enclosure_of(node.parts[1]).low < 0
            if node.operation == "divide":
                low, high, _ = _enclosure_of(node.parts[1])
                # The enclosure of an exponential may include 0, but its value is never 0.
                return low <= 0 <= high and node.parts[1].operation != "exp"
            return node.operation in ("tan", "inv")

        return not self.bounds.is_bounded and any(map(is_singular, walk(self._outer)))


def by_quadrature(
    law: Law,
    impulse: Impulse | None,
    functions: list[CompositeFunction],
    instants: Array,
    coefficients: AffineCoefficients,
) -> Array | None:
    """Returns the mean, std and spread `[instants, components, 3]`, or None if z is not Gaussian.

    The game's noise must be additive. The std and the spread are NaN where they do not exist, as
    beside a pole. Raises `UnreliableSample` if f grows so fast that the quadrature does not resolve
    its tails.
    """
    form = law.form
    function = functions[0]  # A game with additive noise has only one regime.
    on_mean, on_deviation = coefficients[0]
    initial_covariance = form.initial.covariance
    if not (on_deviation * (form.shares.T < 1)).any():
        # No argument depends on a player's deviation. So the initial distribution matters only
        # through the mean of finitely many players.
        initial_covariance = form.shares * initial_covariance
    has_normal_start = form.initial.is_normal or not initial_covariance.any()
    if not (has_normal_start and has_independent_deviations(form, on_deviation)):
        return None
    means, common, private = _argument_law(law, instants, on_mean, on_deviation)
    if impulse:
        shift = law.propagate_mean(np.append(impulse.shift, 0), form.is_discrete_time)
        means = means + (on_mean @ shift(instants))[..., 0]
    per_instant = []
    for time, *moments in zip(law.clock.times(instants), means, common, private, strict=True):
        statistics, is_resolved = gaussian_statistics(
            function, GaussianLaw(*moments), _QUADRATURE_POINTS
        )
        if function.may_have_poles:  # A std or spread that is exactly 0 stays 0.
            statistics[~is_resolved, 1:] = np.where(statistics[~is_resolved, 1:], np.nan, 0)
        elif function.is_superpolynomial and not is_resolved.all():
            raise UnreliableSample(function.name, time)
        per_instant.append(statistics)
    return np.array(per_instant)


def _argument_law(law: Law, instants: Array, on_mean: Array, on_deviation: Array) -> GaussianLaw:
    """Returns the mean of z, and its covariances from m and from x − m, at each instant."""
    return GaussianLaw(
        mean=(on_mean @ law.mean(instants))[..., 0],
        common=on_mean[..., :-1] @ law.covariance(instants) @ on_mean[..., :-1].mT,
        private=on_deviation @ law.spread(instants) @ on_deviation.mT,
    )


def affine_moments(law: Law, instants: Array, on_mean: Array, on_deviation: Array) -> list[Array]:
    """Returns the mean, std² and spread² of z, each as `[instants, arguments]`."""
    pairs = (on_mean[..., :-1], law.covariance(instants)), (on_deviation, law.spread(instants))
    variances = (np.sum(rows @ covariance * rows, -1) for rows, covariance in pairs)
    return [(on_mean @ law.mean(instants))[..., 0], *variances]


def by_higher_moments(
    law: Law,
    impulse: Impulse | None,
    functions: list[CompositeFunction],
    instants: Array,
    coefficients: AffineCoefficients,
) -> Array | None:
    """Returns the mean, std and spread `[instants, components, 3]` of a polynomial f.

    This serves games with jumps, regimes or multiplicative noise. It returns None if f is not a
    polynomial of few terms, or if there is an impulse in discrete time.
    """
    if impulse and law.form.is_discrete_time:
        return None
    joint = law if isinstance(law, JointMomentLaw) else JointMomentLaw(law.game, law.feedback)
    form = law.form
    centre = joint.mean(instants)
    # These matrices act on w = (x − m, m − E[m], 1).
    centred = [
        join_blocks(on_deviation[..., : form.states], on_mean[..., :-1], on_mean @ centre)
        for on_mean, on_deviation in coefficients
    ]
    try:
        components = as_polynomial(form, functions, centred)
        if components is None:
            return None
        # The dynamics at up to 2,000 instants show which moments depend on which others.
        nodes = law.clock.quadrature(law.curves)[0]
        sparsity = _centred_dynamics(joint, nodes[:: len(nodes) // 2000 + 1])
        system = HigherMoments(
            form, law.clock.step, *sparsity, needed_polynomials(components), _MAX_HIGHER_MOMENTS
        )
    except TooManyTerms:
        return None
    moments = _solve_moments(joint, system, system.start(form.initial.mean, impulse), instants)
    per_component = []
    for constant, *products in components:
        mean, cross_product, square = (
            np.sum(system.row(product, instants.shape) * moments, -1) for product in products
        )
        std = clipped_sqrt(cross_product - mean**2) * form.has_random_mean
        per_component.append([mean + constant, std, clipped_sqrt(square - cross_product)])
    return np.transpose(per_component, (2, 0, 1))


def _solve_moments(
    law: JointMomentLaw, system: HigherMoments, start: Array, instants: Array
) -> Array:
    """Integrates the linear equations of the moments from `start`, giving `[instants, moments]`.

    Continuous time uses a Magnus integrator. The moments are scaled to similar sizes for it, since
    moments of different orders may differ by many powers of ten.
    """
    zero = np.zeros([1, 1, 1])

    def operator(nodes: Array) -> Array:
        return system.operator(*_centred_dynamics(law, nodes), law.switching.rates)

    if law.clock.step:  # On time steps, the clock runs the exact recursion.
        equation = Equation(lambda nodes: Terms(zero, operator(nodes), zero))
        return law.clock.solve(equation, start[:, None])(instants)[..., 0]
    # The grid resolves the law's own curves, and no further density of steps is asked for.
    grid = step_points(law, instants, density=np.zeros_like, size=1)
    # About 64 instants are enough to find the scales.
    scales = system.units(_typical_sizes(law, grid[:: len(grid) // 64 + 1]))
    trajectory = [start / scales]
    for batch in batches(len(grid) - 1, 4 * len(start) ** 2):
        edges = grid[batch.start : batch.stop + 1]
        for flow in transition_matrices(
            law, lambda nodes: operator(nodes) * scales / scales[:, None], edges
        ):
            trajectory.append(flow @ trajectory[-1])
    # Instants of a continuous clock count down to the horizon, so the grid is in decreasing order.
    indices = (-grid).searchsorted(-instants).clip(max=len(grid) - 1)
    return np.asarray(np.array(trajectory)[indices] * scales)


def _typical_sizes(law: JointMomentLaw, instants: Array) -> Array:
    """Returns a scale for each coordinate of w: its largest root mean square at the `instants`.

    A scale is raised to 0.1% of what the other coordinates feed into it, so that no entry of the
    scaled drift is very large.
    """
    squares = np.abs(np.einsum("kii->ki", law.second_moments(instants)))
    squares = squares.reshape(len(instants), len(law.regime_laws), -1)
    sizes = np.sqrt(squares.max(axis=(0, 1)))
    sizes = np.where(sizes > 1e-30, sizes, 1)  # A coordinate that stays at 0 may have any scale.
    drifts, _ = _centred_dynamics(law, instants)
    fastest_rate = spectral_radius(drifts).max() + 1 / law.form.end_time
    couplings = np.abs(drifts).max(axis=(0, 1)) / fastest_rate
    for _ in range(len(sizes)):  # Each pass follows a chain of couplings one link further.
        sizes = np.maximum(sizes, 1e-3 * np.max(couplings * sizes, axis=1))
    return np.asarray(sizes)


def _centred_dynamics(law: JointMomentLaw, instants: Array) -> tuple[Array, Array]:
    """Returns the drift and noise matrices of (x − m, m − E[m], 1), as `[regimes, instants, …]`."""
    per_regime = (law.centred_dynamics(regime, instants) for regime in law.regime_laws)
    drifts, noises = map(np.array, zip(*per_regime, strict=True))
    # With no chain of regimes, E[m] follows the same drift as m, so the constant is only rounding.
    if not law.form.chain:
        drifts[..., -1] = 0
    return drifts, noises


def quadratic_means(
    law: Law, functions: list[CompositeFunction], instants: Array, coefficients: AffineCoefficients
) -> Array:
    """Returns the mean `[instants, components]` of a quadratic f, by the unscented transform.

    The sigma points have the mean and covariance of z, so the average of f over them is exact.
    """
    total = np.zeros([len(instants), functions[0].size])
    for regime, function, matrices in zip(
        law.conditional_laws, functions, coefficients, strict=True
    ):
        means, common, private = _argument_law(regime, instants, *matrices)
        points = means[:, None] + sigma_offsets(common + private)
        values = function(points.reshape(-1, points.shape[-1])).reshape(*points.shape[:2], -1)
        total += regime.probability(instants)[:, None] * values.mean(axis=1)
    return total


def _with_differences_compared(formula: Formula) -> Formula:
    """Rewrites a > b as a − b > 0, since the difference may converge where neither side does."""
    rewritten = {
        node: compare(
            node.operation, tensors.elementwise("subtract", *node.parts), tensors.zeros(())
        )
        for node in walk(formula)
        if node.operation in COMPARISONS
        and all(part.reads & (MEAN_FIELD | OWN) for part in node.parts)
    }
    return Substitution(rewritten)(formula)


class PolynomialComponent(NamedTuple):
    """One component of a polynomial quantity, written as `constant` + p.

    Each list has one polynomial for each regime. With p′ the same polynomial for a second player,
    std² = E[p p′] − E[p]² and spread² = E[p²] − E[p p′].
    """

    constant: Array
    """This is taken out of p, so that a small variance is not lost to rounding beside it."""
    value: list[Polynomial]
    """The polynomial p."""
    cross_product: list[Polynomial]
    """The product p p′, whose mean is the mean square of the population's average of p."""
    square: list[Polynomial]
    """The square p²."""


def needed_polynomials(components: list[PolynomialComponent]) -> list[Polynomial]:
    """Lists every polynomial whose expectation is needed for the mean, std and spread."""
    return [
        p for _, value, cross_product, square in components for p in value + cross_product + square
    ]


def has_independent_deviations(form: Form, coefficients: Array) -> bool:
    """Whether the deviations x − m that these coefficients use are independent between players.

    The deviations are independent in a continuum. Among N players they are not, as they sum to 0.
    """
    shares = form.shares[: form.states, 0]
    return not coefficients[..., : form.states][..., (shares > 0) & (shares < 1)].any()


def as_polynomial(
    form: Form,
    functions: list[CompositeFunction],
    coefficients: list[Array],
    variances: Array | None = None,
) -> list[PolynomialComponent] | None:
    """Expands a quantity as a polynomial in the mean and in two players' deviations.

    `functions` has the quantity in each regime, and `coefficients` has the matrices
    `[…, arguments, w]` of their arguments. Returns None if the quantity is not a polynomial, or if
    the deviations are not independent. Raises `TooManyTerms` if its square is too long.
    """
    per_regime = []
    for function, matrix in zip(functions, coefficients, strict=True):
        first, second = (
            function.expanded(linear_forms(form, matrix, player), variances) for player in (0, 1)
        )
        if first is None or second is None or not has_independent_deviations(form, matrix):
            return None
        if any(polynomial.has_exponentials for polynomial in first):
            return None
        per_regime.append(list(zip(first, second, strict=True)))
    components = []
    for pairs in zip(*per_regime, strict=True):
        constant = np.asarray(pairs[form.first_regime][0].constant)
        first, second = (
            [polynomial - constant for polynomial in player] for player in zip(*pairs, strict=True)
        )
        cross_products = [p * other for p, other in zip(first, second, strict=True)]
        squares = [p * p for p in first]
        components.append(PolynomialComponent(constant, first, cross_products, squares))
    return components


class Enclosure(NamedTuple):
    """An interval that holds all components of a formula, and its order of growth in z.

    The formula grows no faster than |z| to that power. The defaults say that nothing is known.
    """

    low: float = -math.inf
    high: float = math.inf
    growth_order: float = math.inf

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)


def _enclosure_of(formula: Formula) -> Enclosure:
    """Bounds a formula by interval arithmetic, from its leaves up to its root."""
    enclosures: dict[Formula, Enclosure] = {}
    for node in walk(formula):
        with np.errstate(all="ignore"):
            enclosure = _enclose_operation(node, [enclosures[part] for part in node.parts])
        if enclosure.is_bounded:
            enclosure = enclosure._replace(growth_order=0.0)
        enclosures[node] = enclosure
    return enclosures[formula]


def _enclose_operation(node: Formula, operands: list[Enclosure]) -> Enclosure:
    """Bounds one operation, given bounds on its operands. An unknown operation is unbounded."""
    operation = node.operation
    if node.value is not None:
        return Enclosure(float(node.value.min()), float(node.value.max()))
    if operation in _RANGES:
        return Enclosure(*_RANGES[operation])
    if not operands:  # A leaf that is not a constant is a variable.
        return Enclosure(growth_order=1.0)
    # The first operand of `where` is its condition, which is not among its values.
    lows, highs, orders = zip(*operands[1:] if operation == "where" else operands, strict=True)
    low, high, order = operands[0]
    max_order = max(orders)
    min_abs, max_abs = max(low, -high, 0.0), max(-low, high)
    if operation in REARRANGEMENTS | {"stack", "concatenate", "where"}:
        return Enclosure(min(lows), max(highs), max_order)
    if operation in ("add", "sum"):
        n_terms = node.parts[0].size // node.size if operation == "sum" else 1
        return Enclosure(n_terms * sum(lows), n_terms * sum(highs), max_order)
    if operation == "subtract":
        return Enclosure(low - highs[1], high - lows[1], max_order)
    if operation == "negative":
        return Enclosure(-high, -low, order)
    if operation in ("minimum", "maximum"):
        pick = min if operation == "minimum" else max
        return Enclosure(pick(lows), pick(highs), max_order)
    if operation in ("multiply", "matmul"):
        n_terms = node.parts[0].shape[-1] if operation == "matmul" else 1
        return Enclosure(*_product_range(operands[0][:2], operands[1][:2], n_terms), sum(orders))
    if operation == "divide":
        if lows[1] <= 0 <= highs[1]:
            return Enclosure(growth_order=math.inf if orders[1] == math.inf else order)
        return Enclosure(*_product_range((low, high), (1 / highs[1], 1 / lows[1])), order)
    if operation in ("abs", "norm", "floor", "ceil", "softplus", "asinh", "log", "log1p", "sqrt"):
        # None of these grows faster than its operand. But for the logarithms, each is at most 1
        # more than the sum of the absolute values of the operand's components.
        is_positive = operation in ("abs", "norm", "softplus", "sqrt")
        bound = math.inf if operation.startswith("log") else max_abs * node.parts[0].size + 1
        return Enclosure(
            0.0 if is_positive else -bound, bound, order / (2 if operation == "sqrt" else 1)
        )
    if operation == "square" or (operation == "pow" and lows[1] == highs[1] > 0):
        power = 2 if operation == "square" else lows[1]
        least, bound = (float(np.power(size, power)) for size in (min_abs, max_abs))
        return Enclosure(least if low >= 0 or power % 2 == 0 else -bound, bound, power * order)
    if operation == "exp":
        return Enclosure(float(np.exp(low)), float(np.exp(high)))
    if operation == "interp":  # Interpolation in a table stays within the table's values.
        bound = float(np.abs(node.function.keywords["values"]).max())  # type: ignore[attr-defined]
        return Enclosure(-bound, bound)
    return Enclosure()


def _product_range(
    left: tuple[float, ...], right: tuple[float, ...], n_terms: int = 1
) -> tuple[float, float]:
    """Bounds a sum of `n_terms` products of two intervals, taking 0 × inf as 0."""
    corners = [n_terms * a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)
