"""Prices, and the equations that clear their markets.

A price is lowered as one more mean control. It is that of an auctioneer with no state, whose
condition is the clearing equation, so every solver and verdict takes it as it takes a control.
"""

import contextlib
import itertools
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, Undefined, bad_value
from mfg_tf.exact.riccati import inverted
from mfg_tf.language.algebra import Sorter
from mfg_tf.language.formulas import (
    CONTROLS,
    DIFFERENTIALS,
    MEAN_CONTROLS,
    OWN,
    STATES,
    VARIANCES,
    Formula,
)
from mfg_tf.language.tensors import elementwise
from mfg_tf.lowering.inversion import defined_at_every_price
from mfg_tf.quadratic import rules
from mfg_tf.quadratic.convexity import check_controls
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Market, Variables, total_size
from mfg_tf.quadratic.terms import components
from mfg_tf.quadratic.vectors import Vector

KEY = "game.clearing"
_EXAMPLE = 'one equation for each price, as ["E[buy] = supply"]'


def sides_of(equation: str) -> list[str]:
    """
    >>> sides_of("E[u] = where(t == 1, 2, 0)"), sides_of("E[u]==1"), sides_of("E[u] <= 1")
    (['E[u]', 'where(t == 1, 2, 0)'], ['E[u]', '1'], ['E[u] <= 1'])
    """
    sides = re.split(r"(?<![<>=!])=(?!=)", equation)
    return [one.strip() for one in (sides if len(sides) > 1 else equation.split("=="))]


def equations_in(clearing: Any) -> list[Any]:
    return clearing if isinstance(clearing, list) else [clearing] * (clearing is not None)


def market_of(
    clearing: Any, prices: Variables, controls: int, read: Callable[[str, Any], Formula]
) -> Market | None:
    """With a scale and a start that `with_markets` has yet to choose."""
    gaps, count = [(one, _gap(one, read)) for one in equations_in(clearing)], total_size(prices)
    if not prices:
        if gaps:
            raise InputError(f"{KEY} needs game.prices, the unknowns that it determines")
        return None
    if (found := sum(one.size for _, one in gaps)) != count:
        raise InputError(
            f"{KEY} has {found} equation(s) for {count} price(s); write {_EXAMPLE}. A price that a "
            "formula gives goes under game.definitions"
        )
    return Market(gaps, np.ones(count), np.eye(count), np.zeros(controls + count))


def _gap(equation: Any, read: Callable[[str, Any], Formula]) -> Formula:
    """Its left side less its right."""
    if not isinstance(equation, str) or len(sides := sides_of(equation)) != 2 or not all(sides):
        raise bad_value(KEY, equation, f"needs one = sign, and no inequality; write {_EXAMPLE}")
    left, right = (read(KEY, one) for one in sides)
    shapes = {one.shape for one in (left, right) if one.size > 1}
    if len(shapes) > 1 or max(len(left.shape), len(right.shape)) > 1:
        found = f"{list(left.shape)} and {list(right.shape)}"
        raise bad_value(KEY, equation, f"its sides have the shapes {found}; write them as vectors")
    gap = elementwise("subtract", left, right)
    rules.forbid(KEY, gap, OWN | DIFFERENTIALS, rules.COMMON_CLEARING)
    if gap.is_zero or MEAN_CONTROLS not in gap.reads:
        raise bad_value(KEY, equation, f"does not determine a price: {rules.CLEARS_A_FLOW}")
    return gap


def with_markets(form: Form) -> Form:
    """With each regime's market calibrated. Refuses one that leaves a price open."""
    markets = [_calibrated(one) for one in form.in_regimes]
    regimes = tuple(one._replace(market=x) for one, x in zip(form.regimes, markets, strict=False))
    return replace(form, market=markets[form.first_regime], regimes=regimes)


def _calibrated(form: Form) -> Market:
    """One whose first step is Newton's."""
    if few := next((one for one in form.populations if one.players < math.inf), None):
        raise bad_value(f"{few.key}.players", int(few.players), rules.PRICE_TAKERS)
    end = form.horizon - form.step if form.horizon < math.inf else 0
    times = np.unique(np.linspace(0, 0.999 * end, 8))
    times = np.unique(np.ceil(times)) if form.is_discrete_time else times
    check_controls(form, form.matrices(times), times)
    if form.has_common_noise:  # On a single path, Newton's method steps back into the domain.
        form = replace(form, market=_without_restricted_prices(form))
    market = _first_market(_StaticMarket(form, 0.0))
    for time in times[1:]:
        with contextlib.suppress(Undefined):
            _StaticMarket(form, time).linearised(market.start)
    return market


def _without_restricted_prices(form: Form) -> Market:
    """The market with equations that are defined at every price, where algebra can make them so."""
    assert form.market is not None
    prices = list(form.symbols.prices.values())
    gaps = (defined_at_every_price(gap, prices) for _, gap in form.market.equations)
    return form.market._replace(rewritten=tuple(gaps))


def _first_market(static: "_StaticMarket") -> Market:
    """From the first of a few guesses at which the game is defined, and determines its prices."""
    failures: list[InputError] = []
    for guess in itertools.product((0.0, 1.0, -1.0), repeat=2):
        try:
            return static.cleared_from(
                np.repeat(guess, [static.form.n_player_controls, static.form.prices])
            )
        except InputError as error:
            failures.append(error)
    raise min(failures, key=lambda error: isinstance(error, Undefined))


@dataclass(frozen=True)
class _StaticMarket:
    """The conditions on ā and the prices at one `time` and the first mean, with no future."""

    form: Form
    time: float
    width: float = 1e-4
    singular: float = 1e-8
    most_steps: int = 700
    """Down an exponential each gains one e, of which a float has about so many."""
    halvings: int = 30

    @property
    def market(self) -> Market:
        assert self.form.market is not None
        return self.form.market

    def _values(self, points: Array) -> Array:
        """The conditions, and then the drift, at `[points, controls]`."""
        form, times = self.form, np.array([self.time])
        _, B, _, L, N, *_ = (one[0] for one in form.matrices(times))
        means, given = (
            np.tile(form.initial.mean, [1, len(points), 1]),
            {MEAN_CONTROLS: points[None]},
        )
        if form.variances:
            spread = form.initial.covariance
            given[VARIANCES] = form.variances_from(times, (spread + (not spread.any()))[None])
        b, _, u = (one(times, means, **given)[0] for one in form.couplings[:3])
        own = (L @ form.initial.mean + points @ N + u)[:, : form.n_player_controls]
        gaps = Vector([(KEY, self.market.gap)])(times, means, **given)[0]
        return np.hstack([own, gaps, points @ B.T + b])

    def _jacobian(self, point: Array) -> Array:
        """In periods the conditions also feel the drift, through a value that is taken for 1."""
        moves = np.diag(self.width * np.where(point, np.abs(point), 1))
        slopes = (
            (self._values(point + moves) - self._values(point - moves)).T / moves.diagonal() / 2
        )
        B, count = self.form.matrices(np.array([self.time])).B[0], len(point)
        return np.asarray(slopes[:count] + self.form.step * B.T @ slopes[count:] + self._risk)

    @cached_property
    def _risk(self) -> Array:
        """DᵀD, on the controls that cost nothing: their noise bounds them, through that value."""
        form, times, sort = self.form, np.array([self.time]), Sorter(OWN, 1)
        N, own = form.matrices(times).N[0], {STATES: form.states, CONTROLS: form.controls}
        free, risk = N.diagonal() == 0, np.zeros_like(N)
        if not free.any():
            return risk
        for size in form.channels(is_common=False) + form.channels(is_common=True):
            if linear := sort(size.formula).get(1):
                D = size.like(linear).matrix(own, times)[0, :, form.states :] * free
                risk += D.T @ D
        return risk

    def linearised(self, start: Array) -> tuple[Market, Array]:
        """With J⁻¹. The scales turn J's Schur complement, the gaps' slope, into the weights."""
        form, n, J = self.form, self.form.n_player_controls, self._jacobian(start)
        inverse, N = np.linalg.pinv(J[:n, :n]), form.matrices(np.array([self.time])).N[0, :n, :n]
        answers = J[n:, n:] - J[n:, :n] @ inverse @ J[:n, n:]
        sizes = np.abs(J[n:, n:]) + np.abs(J[n:, :n]) @ np.abs(inverse) @ np.abs(J[:n, n:])
        rows = sizes.max(axis=1, keepdims=True).clip(1e-300)
        columns = (sizes / rows).max(axis=0).clip(1e-300)
        _, values, vectors = np.linalg.svd(answers / rows / columns)
        if not values[-1] > self.singular:
            name = components(form.names.prices)[np.abs(vectors[-1]).argmax()]
            what = f"the price {name}" + f" at t = {self.time:.4g}" * bool(self.time)
            raise InputError(f"{KEY} does not determine {what}: {rules.ANSWERS_ITS_PRICE}")
        weights = np.diag(J[:n, n:].T @ np.linalg.pinv(N) @ J[:n, n:])
        weights = np.where(weights > 0, weights, 1)
        scales = weights[:, None] * np.linalg.inv(answers)
        return self.market._replace(weights=weights, scales=scales, start=start), inverted(J)

    def cleared_from(self, point: Array) -> Market:
        """By damped Newton steps, as far as they go."""
        market, inverse = self.linearised(point)

        def step_at(point: Array) -> Array:
            return np.asarray(-inverse @ self._values(point[None])[0, : len(point)])

        for _ in range(self.most_steps):
            size = np.abs(step := step_at(point := market.start)).max()
            if not size > self.width * np.abs(point).max():
                break
            for share in 0.5 ** np.arange(self.halvings):
                with contextlib.suppress(InputError), np.errstate(all="ignore"):
                    if np.abs(step_at(point + share * step)).max() < (1 - share / 2) * size:
                        market, inverse = self.linearised(point + share * step)
                        break
            else:
                break
        return market
