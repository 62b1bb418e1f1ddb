"""Integrates a Riccati equation backward from the horizon, and detects where it ceases to exist.

At each step the control solves a linear condition, whose matrix is J = N + Δ BᵀU B̄ in the notation
of `riccati.py`. Here N is the control's weight in the running cost, Δ is the time step, and the
second term is the curvature that the next step's value U adds.

A Riccati equation may have a finite escape time. In continuous time the integrator meets that pole.
On a grid the recursion could step over it and return meaningless numbers, so each step is checked
to be *regular*: J must be positive definite in a minimisation, and otherwise pass `has_no_pole`.
"""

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
"""J counts as singular when its two terms cancel to within this share. A smaller value would accept
gains that are mostly rounding error, and a larger one would refuse games that are near a pole."""


class RiccatiEquation(Protocol):
    """A Riccati equation. Its steps take the next step's value, undiscounted, and coefficients."""

    game: AffineGame

    def coefficients(self, at: Array) -> Sequence[Array]:
        """Returns the coefficients at the instants `at`. The last must be J with Δ = 0."""

    def terms(self, next_value: Array, *coefficients: Array) -> Terms:
        """Returns the terms of one backward step."""

    def gain(self, next_value: Array, *coefficients: Array) -> tuple[Array, Array]:
        """Returns the feedback gain at each instant, and whether the step there is regular."""


class Breakdown(Exception):
    """The solution of a Riccati equation ceases to exist at `time`.

    If a step there is not regular, `step` holds its arguments: the next value, and then the
    coefficients. It is empty if the value blew up in continuous time.
    """

    def __init__(self, time: float, step: Sequence[Array] = ()) -> None:
        self.time = time
        self.step = step


def regular_gain(equation: RiccatiEquation, next_value: Array, at: Array) -> Array:
    """Returns the gain at the instants `at`.

    Raises:
        Breakdown: a step is not regular. The error has the latest such time.
        NumericalFailure: the value has overflowed at that time.
    """
    with np.errstate(all="ignore"):
        gain, is_regular = equation.gain(next_value, *equation.coefficients(at))
    if not is_regular.all():
        times = equation.game.clock.times(at)
        last = np.argmax(np.where(is_regular, -np.inf, times), keepdims=True)
        if not np.isfinite(next_value[last]).all():
            raise NumericalFailure("its Riccati equation overflows")
        raise Breakdown(times[last].item(), (next_value[last], *equation.coefficients(at[last])))
    return gain


def solve_backward(equation: RiccatiEquation, terminal: Array) -> Curve:
    """Solves the equation from the value `terminal` at the horizon, and returns its gain over time.

    Raises:
        Breakdown: the solution ceases to exist before time 0 is reached.
    """
    game = equation.game
    clock, form = game.clock, game.form
    if not clock.step:
        _check_bounded_at_horizon(equation, form.end_time)
    try:
        value = clock.solve(
            Equation(equation.coefficients, equation.terms, is_partial=form.is_coupled),
            terminal,
            is_backward=True,
            discount=form.discount,
            inputs=[game.spread] if game.spread and form.variances else [],
        )
    except Pole as pole:
        raise Breakdown(form.end_time - pole.point) from None
    return clock.tabulate(lambda at: regular_gain(equation, value(clock.after(at)), at), [value])


def _check_bounded_at_horizon(equation: RiccatiEquation, horizon: float) -> None:
    """Refuses a coefficient, or an inverse of N, that keeps growing as t nears the horizon T.

    Rounding would cut off a coefficient such as 1 / (T − t), and the answer would depend on where.
    """
    times_to_go = horizon * np.array([1e-6, 1e-9, 1e-12])
    with np.errstate(all="ignore"):
        *others, N = equation.coefficients(times_to_go)
        for sizes in map(np.abs, (*others, inverted(N))):
            if len(sizes) > 1 and (sizes[1:] > 3 * sizes[:-1]).all(axis=0).any():
                raise NumericalFailure("its coefficients are singular at the horizon")


def has_no_pole(J_inverse: Array, N: Array, may_cross: bool = False) -> Array:
    """Whether each J stays invertible as the time step grows from 0, where J = N, to its length Δ.

    J has passed through a singular matrix if J⁻¹N has a negative real eigenvalue. The sign of the
    determinant would miss two poles in one step, which identical populations have. With
    `may_cross`, only J itself must be invertible, as in a game that is set in discrete time.
    """
    ratios = J_inverse @ N
    is_finite = np.isfinite(ratios).all(axis=(1, 2))
    roots = np.linalg.eigvals(np.where(is_finite[:, None, None], ratios, 0))
    is_singular = _SINGULAR * np.abs(roots) > 1
    if not may_cross:
        # Rounding may split a double real eigenvalue into a complex pair.
        is_real = np.abs(roots.imag) < 1e-3 * np.abs(roots.real)
        is_singular |= is_real & (roots.real < -_SINGULAR)
    return np.asarray(is_finite & ~is_singular.any(axis=1))
