"""Prepares the equations that clear a game's markets for the solvers.

A price is treated as one more mean control: that of a Walrasian auctioneer with no state, whose
optimality condition is that the excess demand is 0. So every solver takes a price as it takes a
control. This module checks that the clearing equations determine the prices. It scales the
auctioneer's cost so that a best response to it is a Newton step on those equations.

It also rewrites an equation so that it is defined at every price. A learner tries prices that are
a little wrong, and under common noise it tries them far out in the tails. An equation such as
`q = log(1 + p)` would be undefined at some of them, although a price always clears. Solved for the
argument of its logarithm, it is `1 + p = exp(q)`, which has the same solutions.

In the standard form, a player with the state x and the control α has the drift A x + B α + b, and
the marginal running cost L x + N α + u. The vectors b and u depend on the means and prices. A
`Market` holds the excess demand as `gap`, the auctioneer's `weights` and `scales`, and a `start` at
which the game is defined.
"""

import contextlib
import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mfg_tf.base.arrays import Array, invert
from mfg_tf.base.errors import InputError, Undefined, bad_value
from mfg_tf.language.algebra import Sorter
from mfg_tf.language.formulas import (
    CONTROLS,
    MEAN_CONTROLS,
    OWN,
    STATES,
    VARIANCES,
    Formula,
    constant,
    walk,
)
from mfg_tf.language.tensors import concatenate, elementwise, zeros
from mfg_tf.model import rules
from mfg_tf.model.game import components
from mfg_tf.model.vectors import Vector
from mfg_tf.quadratic.convexity import check_controls
from mfg_tf.quadratic.form import Form, Market
from mfg_tf.quadratic.terms import Matrices

_KEY = "game.clearing"
_ARITHMETIC = frozenset({"add", "subtract", "multiply", "divide", "negative"})
_CHECKED_TIMES = 8
"""How many times the equations are checked at. Each costs a Jacobian."""
_RELATIVE_STEP = 1e-4
"""The relative step of the central differences. Newton's method stops at a step this small too."""
_SINGULAR = 1e-8
"""A scaled singular value under this means that the equations do not determine the prices."""
_MOST_STEPS = 700
"""Newton's method on exp(x) lowers x by 1 a step, and float64 spans about 700."""
_MOST_HALVINGS = 30
"""How often the line search halves a step before it gives up."""


def with_markets(form: Form) -> Form:
    """Scales the market of each regime, and refuses a price that is undetermined."""
    if not all(term.source.trusted for term in form.python_terms):
        return form  # It is a saved run whose code may not be called, so nothing will be solved.
    markets = [_calibrated(regime) for regime in form.in_regimes]
    regimes = tuple(
        regime._replace(market=market)
        for regime, market in zip(form.regimes, markets, strict=False)
    )
    return replace(form, market=markets[form.first_regime], regimes=regimes)


def _calibrated(form: Form) -> Market:
    """Scales the market at t = 0, so that the auctioneer's best response is a Newton step."""
    for population in form.populations:
        if population.players < math.inf:
            raise bad_value(
                f"{population.key}.players", int(population.players), rules.PRICE_TAKERS
            )
    # The equations are checked at times from 0 to just before the horizon, or in discrete time to
    # the last period. A stationary game is checked at 0 alone.
    end = max(form.horizon.varying_until - form.step, 0)
    times = np.unique(np.linspace(0, 0.999 * end, _CHECKED_TIMES))
    times = np.unique(np.ceil(times)) if form.is_discrete_time else times
    check_controls(form, form.matrices(times), times)
    # With no common noise, the solver is Newton's method on a single path. That steps back from a
    # price at which an equation is undefined, so the equations are left as they are.
    if form.has_common_noise:
        assert form.market is not None
        prices = form.symbols.prices.values()
        excesses = [_defined_at_every_price(excess, prices) for _, excess in form.market.equations]
        form = replace(form, market=form.market._replace(gap=concatenate(excesses)))
    market = _first_market(form)
    for time in times[1:]:  # This refuses a price that is undetermined at a later time.
        with contextlib.suppress(Undefined):
            _StaticMarket(form, time).linearised(market.start)
    return market


def _first_market(form: Form) -> Market:
    """Calibrates from the first guess at which the prices are determined.

    A guess sets all the mean controls to one of 0, 1 and −1, and all the prices likewise.
    """
    static = _StaticMarket(form, 0.0)
    failures: list[InputError] = []
    for guess in itertools.product((0.0, 1.0, -1.0), repeat=2):
        try:
            return static.cleared_from(np.repeat(guess, [form.n_player_controls, form.prices]))
        except InputError as error:
            failures.append(error)
    # An undetermined price says more than a formula that is undefined at a guess.
    raise min(failures, key=lambda error: isinstance(error, Undefined))


@dataclass(frozen=True)
class _StaticMarket:
    """The market at one `time` and at the initial mean, as if there were no future.

    Its unknowns are the mean controls and the prices. Its equations are the players' first-order
    conditions with a costate of 0, and the clearing equations. It is solved by Newton's method,
    with a Jacobian J from central differences.
    """

    form: Form
    time: float

    @property
    def market(self) -> Market:
        assert self.form.market is not None
        return self.form.market

    @cached_property
    def _matrices(self) -> Matrices:
        """The standard form's matrices at this time, with no axis for time."""
        return Matrices(*(series[0] for series in self.form.matrices(np.array([self.time]))))

    def _values(self, points: Array) -> Array:
        """Evaluates the residuals, and then the drift, at `points [n, controls + prices]`."""
        form = self.form
        times = np.array([self.time])
        _, B, _, L, N, *_ = self._matrices
        means = np.tile(form.initial.mean, [1, len(points), 1])
        given = {MEAN_CONTROLS: points[None]}
        if form.variances:
            spread = form.initial.covariance
            # If all players start alike, a covariance of ones stands in for that of zeros.
            given[VARIANCES] = form.variances_from(times, (spread + (not spread.any()))[None])
        b, _, u = (coupling(times, means, **given)[0] for coupling in form.couplings[:3])
        first_order = (L @ form.initial.mean + points @ N + u)[:, : form.n_player_controls]
        excesses = Vector([(_KEY, self.market.gap)])(times, means, **given)[0]
        return np.hstack([first_order, excesses, points @ B.T + b])

    def _jacobian(self, point: Array) -> Array:
        """Computes the Jacobian J of the residuals at `point`.

        A control may have no running cost, and be bounded only by its effect on later states. So in
        discrete time J includes a cost ½ |x|² of the next state, and it always includes `_risk`.
        """
        moves = np.diag(_RELATIVE_STEP * np.where(point, np.abs(point), 1))
        slopes = (
            (self._values(point + moves) - self._values(point - moves)).T / moves.diagonal() / 2
        )
        B = self._matrices.B
        count = len(point)
        return np.asarray(slopes[:count] + self.form.step * B.T @ slopes[count:] + self._risk)

    @cached_property
    def _risk(self) -> Array:
        """The matrix DᵀD, where D is the slope of the volatilities in the free controls.

        A control is free if it has no quadratic running cost. Only the variance that such a control
        adds bounds it, as in a portfolio choice.
        """
        form = self.form
        free = self._matrices.N.diagonal() == 0
        risk = np.zeros_like(self._matrices.N)
        if not free.any():
            return risk
        sort = Sorter(OWN, 1)
        columns = {STATES: form.states, CONTROLS: form.controls}
        for volatility in form.channels(is_common=False) + form.channels(is_common=True):
            if linear := sort(volatility.formula).get(1):
                slopes = volatility.like(linear).matrix(columns, np.array([self.time]))
                D = slopes[0, :, form.states :] * free
                risk += D.T @ D
        return risk

    def linearised(self, start: Array) -> tuple[Market, Array]:
        """Returns the market as scaled at the point `start`, and J⁻¹ there.

        The Schur complement of the players' block of J is the slope of the excess demand in the
        prices, once the players have responded. The market's scales are its inverse, weighted.
        """
        n = self.form.n_player_controls
        J = self._jacobian(start)
        inverse = np.linalg.pinv(J[:n, :n])
        complement = J[n:, n:] - J[n:, :n] @ inverse @ J[:n, n:]
        # The complement is scaled by the sizes of its terms before they cancel, so that the test
        # for singularity depends on no units, and does not mistake rounding error for a slope.
        sizes = np.abs(J[n:, n:]) + np.abs(J[n:, :n]) @ np.abs(inverse) @ np.abs(J[:n, n:])
        rows = sizes.max(axis=1, keepdims=True).clip(1e-300)
        columns = (sizes / rows).max(axis=0).clip(1e-300)
        _, values, vectors = np.linalg.svd(complement / rows / columns)
        if not values[-1] > _SINGULAR:
            name = components(self.form.names.prices)[np.abs(vectors[-1]).argmax()]
            what = f"the price {name} at t = {self.time:.4g}" if self.time else f"the price {name}"
            raise InputError(f"{_KEY} does not determine {what}: {rules.ANSWERS_ITS_PRICE}")
        # A price's weight is twice the cost of the players' response to a unit change in it.
        weights = np.diag(J[:n, n:].T @ np.linalg.pinv(self._matrices.N[:n, :n]) @ J[:n, n:])
        weights = np.where(weights > 0, weights, 1)
        scales = weights[:, None] * np.linalg.inv(complement)
        return self.market._replace(weights=weights, scales=scales, start=start), invert(J)

    def cleared_from(self, point: Array) -> Market:
        """Scales the market where damped Newton steps from `point` converge, or stall."""
        market, inverse = self.linearised(point)

        def step_at(point: Array) -> Array:
            return np.asarray(-inverse @ self._values(point[None])[0, : len(point)])

        for _ in range(_MOST_STEPS):
            point = market.start
            step = step_at(point)
            size = np.abs(step).max()
            if not size > _RELATIVE_STEP * np.abs(point).max():
                break
            # Halve the step until the next Newton step, with the same J, is shorter by enough.
            for fraction in 0.5 ** np.arange(_MOST_HALVINGS):
                with contextlib.suppress(InputError), np.errstate(all="ignore"):
                    if np.abs(step_at(point + fraction * step)).max() < (1 - fraction / 2) * size:
                        market, inverse = self.linearised(point + fraction * step)
                        break
            else:
                break
        return market


def _defined_at_every_price(excess: Formula, prices: Iterable[Formula]) -> Formula:
    """Solves the equation `excess` = 0 for the argument of a logarithm, root or power of a price.

    The `excess` is returned unchanged unless it has exactly one such function, which occurs once
    and is combined with the rest by arithmetic alone. A node's `parts` are its operands.
    """
    depends_on_price = set(prices)
    for node in walk(excess):
        if not depends_on_price.isdisjoint(node.parts):
            depends_on_price.add(node)
    restricted = [
        node for node in walk(excess) if node in depends_on_price and _is_restricted(node)
    ]
    if len(restricted) != 1 or restricted[0].size != excess.size:
        return excess
    function = restricted[0]

    # Undo the arithmetic from the outside in, keeping the equation `node` = `target`.
    node, target = excess, zeros(excess.shape)
    while node is not function:
        sides = [side for side, part in enumerate(node.parts) if function in walk(part)]
        if node.operation not in _ARITHMETIC or len(sides) != 1:
            return excess
        side = sides[0]
        # Only a product or a quotient by something free of the prices is undone.
        if node.operation in ("multiply", "divide") and node.parts[1 - side] in depends_on_price:
            return excess
        if node.operation == "divide" and side == 1:
            return excess
        node, target = node.parts[side], _undone(node, side, target)
    return _inverted(function, target) or excess


def _is_restricted(node: Formula) -> bool:
    """Whether the operation is undefined for some negative values of its first argument."""
    if node.operation == "pow":
        exponent = node.parts[1].value
        return exponent is not None and bool((exponent % 1).all())
    return node.operation in ("log", "log1p", "sqrt")


def _undone(node: Formula, side: int, target: Formula) -> Formula:
    """Solves the equation `node` = `target` for the operand at `side` of that arithmetic."""
    if node.operation == "negative":
        return elementwise("negative", target)
    other = node.parts[1 - side]
    if node.operation == "subtract" and side == 1:
        return elementwise("subtract", other, target)
    inverses = {"add": "subtract", "subtract": "add", "multiply": "divide", "divide": "multiply"}
    return elementwise(inverses[node.operation], target, other)


def _inverted(function: Formula, target: Formula) -> Formula | None:
    """Rewrites `function` = `target` in terms of its argument, as left side less right side."""
    argument = function.parts[0]
    if function.operation in ("log", "log1p"):
        inverse = "exp" if function.operation == "log" else "expm1"
        return elementwise("subtract", argument, elementwise(inverse, target))
    exponent = np.array(0.5) if function.operation == "sqrt" else function.parts[1].value
    assert exponent is not None
    # The power keeps the sign of a negative target. No price clears there, and the final check,
    # which uses the equation as it was written, says so.
    size = elementwise("pow", elementwise("abs", target), constant(1 / abs(exponent)))
    power = elementwise("multiply", elementwise("sign", target), size)
    if np.all(exponent > 0):
        return elementwise("subtract", argument, power)
    if np.all(exponent < 0):
        return elementwise("subtract", elementwise("multiply", argument, power), constant(1))
    return None
