"""A Riccati equation, integrated back from the horizon for as long as its steps are regular."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.affine_game import AffineGame
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.riccati import inverted
from mfg_tf.numerics.collocation import Pole, Terms

_SINGULAR = 1e-9
"""J is singular when it is under this share of one of its two terms."""


class RiccatiEquation(Protocol):
    """Each step takes the value one step on, undiscounted, and the coefficients."""

    game: AffineGame

    def coefficients(self, at: Array) -> Sequence[Array]:
        """The last is J with Δ = 0."""

    def terms(self, later: Array, *coefficients: Array) -> Terms: ...

    def gain(self, later: Array, *coefficients: Array) -> tuple[Array, Array]:
        """With whether each step is regular."""


class Breakdown(Exception):
    """At `time`. If a step there is not regular, `step` has its arguments."""

    def __init__(self, time: float, step: Sequence[Array] = ()) -> None:
        self.time, self.step = time, step


def regular_gain(equation: RiccatiEquation, later: Array, at: Array) -> Array:
    """Raises `Breakdown` for the last of the instants at which it is not."""
    with np.errstate(all="ignore"):
        gain, is_regular = equation.gain(later, *equation.coefficients(at))
    if not is_regular.all():
        times = equation.game.clock.times(at)
        last = np.argmax(np.where(is_regular, -np.inf, times), keepdims=True)
        if not np.isfinite(later[last]).all():
            raise NumericalFailure("its Riccati equation overflows")
        raise Breakdown(times[last].item(), (later[last], *equation.coefficients(at[last])))
    return gain


def solve_backward(equation: RiccatiEquation, terminal: Array) -> Curve:
    """The gain, from a value that ends at `terminal`. Raises `Breakdown`."""
    game, clock, form = equation.game, equation.game.clock, equation.game.form
    if not clock.step:
        _check_bounded(equation, form.horizon)
    try:
        value = clock.solve(
            Equation(equation.coefficients, equation.terms, is_partial=form.is_coupled),
            terminal,
            is_backward=True,
            discount=form.discount,
            inputs=[game.spread] if game.spread and form.variances else [],
        )
    except Pole as pole:
        raise Breakdown(form.horizon - pole.point) from None
    return clock.tabulate(lambda at: regular_gain(equation, value(clock.after(at)), at), [value])


def _check_bounded(equation: RiccatiEquation, horizon: float) -> None:
    """A coefficient such as 1 / (T − t) would be cut off by rounding, and the answer with it."""
    with np.errstate(all="ignore"):
        *others, weight = equation.coefficients(horizon * np.array([1e-6, 1e-9, 1e-12]))
        for sizes in map(np.abs, (*others, inverted(weight))):
            if len(sizes) > 1 and (sizes[1:] > 3 * sizes[:-1]).all(axis=0).any():
                raise NumericalFailure("its coefficients are singular at the horizon")


def has_no_pole(inverse: Array, instant: Array, may_cross: bool = False) -> Array:
    """Whether J, with this `inverse`, stays regular while Δ grows from 0, where it is `instant`.

    A determinant would miss two poles in one step, as identical populations have.
    """
    shares = inverse @ instant
    is_finite = np.isfinite(shares).all(axis=(1, 2))
    roots = np.linalg.eigvals(np.where(is_finite[:, None, None], shares, 0))
    has_crossed = (roots.real < -_SINGULAR) & (np.abs(roots.imag) < 1e-3 * np.abs(roots.real))
    is_singular = (has_crossed & (not may_cross)) | (_SINGULAR * np.abs(roots) > 1)
    return np.asarray(is_finite & ~is_singular.any(axis=1))
