"""The exact Markov Nash equilibrium of a game with few players, major players or teams."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NoEquilibrium, NumericalFailure
from mfg_tf.game.affine import AffineGame, Feedback
from mfg_tf.game.clocks import Continuum, Curve, Equation, Grid
from mfg_tf.game.form import Form
from mfg_tf.game.steady import Constant, Occupation, Steady
from mfg_tf.numerics.piecewise import Piecewise
from mfg_tf.numerics.spectra import UNCERTAIN, growth
from mfg_tf.solvers.backward import Breakdown, regular_gain, solve_backward
from mfg_tf.solvers.coupled import CoupledRiccati

_NOT_FOUND = (
    "no stationary Markov equilibrium was found: as the horizon grows, the feedback does not "
    "settle on one that keeps the states stable",
    "let each state decay or be steered, weigh the controls more, or give a larger discount or a "
    "finite horizon",
)


def markov_feedback(game: AffineGame) -> Feedback:
    """To a horizon. Raises `NoEquilibrium`."""
    riccati, clock = CoupledRiccati(game), game.clock
    try:
        if not clock.step:  # No value can then mend a step, so the fault is the costs' own.
            at = clock.quadrature([game.spread] if game.spread else [])[0]
            regular_gain(riccati, riccati.at_horizon()[None].repeat(len(at), axis=0), at)
        gains = solve_backward(riccati, riccati.at_horizon())
    except Breakdown as end:
        raise NoEquilibrium(*_reason(riccati, end), end.time) from None

    def part(i: int) -> Curve:
        return clock.tabulate(lambda at: riccati.feedback(gains(at))[i], [gains])

    return Feedback(part(0), part(1))


def _reason(riccati: CoupledRiccati, end: Breakdown) -> tuple[str, str]:
    """The cause, and a remedy."""
    when = f" at t = {end.time:.4g}" * (not riccati.game.form.is_endless)
    if end.step and (population := riccati.not_convex(*end.step)):
        cost = population.running
        shape, other = ("concave", "cost") if cost.is_reward else ("convex", "reward")
        cause = (
            f"{cost.key}: a player has no best response{when}, since what is at stake is not "
            f"strictly {shape} in {', '.join(population.controls)}"
        )
        is_own_fault = riccati.not_convex(0 * end.step[0], *end.step[1:]) is population
        swap = f"if this is a {other}, write it under running_{other}; otherwise "
        remedy = swap * is_own_fault + "weigh the control more"
    elif end.step:
        cause = (
            f"this game has no Markov equilibrium, or infinitely many: the players' conditions "
            f"do not determine their controls{when}"
        )
        remedy = "weaken the couplings"
    else:
        cause = f"this game has no affine Markov equilibrium: its Riccati equations blow up{when}"
        remedy = "weigh the controls more, weaken the couplings"
    return cause, remedy


class StationaryMarkov:
    """For ever: the stable limit of long horizons. Nothing counts the equilibria of such a game.

    The horizon grows until the feedback has nearly settled, and Newton's method does the rest.
    """

    terminal_weights = (1e-6, 1.0, 1e3)
    """In the game's own units. The first selects the limit with no terminal cost, if that is
    stable. The others get past a short horizon that has no equilibrium."""
    stretch, most_stretches = 4, 10
    most_periods, most_panels = 2**10, 2**6
    """A stretch that has taken so many is the last, as when the values swing for ever."""
    rough = 1e-4
    """The tolerance of their integration, which has only to end near the answer."""
    settled = 0.02
    """The feedback's change over the last stretch, and then by Newton's method, over its size."""

    def __init__(self, form: Form) -> None:
        self.form, self.clock = form, Steady(form.step, form.discount)
        self.riccati = CoupledRiccati(AffineGame(form, self.clock))
        self.at = self.riccati.game.end
        self.coefficients = self.riccati.coefficients(self.at)
        self.equation = Equation(lambda _: self.coefficients, self.riccati.terms)
        self.rate, self.hessian = self._units()

    def solve(self) -> Occupation:
        """Raises `NoEquilibrium`."""
        failure = _NOT_FOUND
        for weight in self.terminal_weights:
            try:
                for near, must_stay in self._long_horizons(weight * self.hessian):
                    if law := self._polished(near, must_stay):
                        return law
            except Breakdown as end:
                failure = _reason(self.riccati, end)
        raise NoEquilibrium(*failure, math.inf, is_too_long=False)

    def _units(self) -> tuple[float, float]:
        """A rate and a value's Hessian that are neither small nor large in this game."""
        dim, sizes = self.form.dim, []
        for drift, push, _, _, M, _, _, N in self.riccati.families(self.coefficients):
            sizes.append([np.abs(one).max() for one in (drift[..., :dim], push, M[..., :dim], N)])
        A, B, M, N = np.max(sizes, axis=0)
        rate = self.form.step or max(A, self.form.discount, B * math.sqrt(M / (N or 1))) or 1.0
        return rate, M / rate or N * rate / (B or 1) ** 2

    def _gains(self, value: Array) -> Array:
        return regular_gain(self.riccati, value[None], self.at)[0]

    def _is_near(self, first: Array, second: Array) -> bool:
        first, second = (self._gains(one)[:, :-1] for one in (first, second))
        return bool(np.abs(first - second).max() <= self.settled * np.abs(second).max())

    def _long_horizons(self, weight: float) -> Iterator[tuple[Array, bool]]:
        """Values that have nearly settled, and lastly one that need not have."""
        value = self.riccati.at_horizon(weight)
        self._gains(value)
        for count in range(1, self.most_stretches + 1):
            span, before = self.stretch**count / self.rate, value
            clock = Grid(span, round(span)) if self.form.step else Continuum(np.array([0, span]))
            try:
                curve = clock.solve(
                    self.equation,
                    value,
                    is_backward=True,
                    discount=self.form.discount,
                    tolerance=self.rough,
                )
            except NumericalFailure:
                break
            if not np.isfinite(last := curve(clock.instants(np.zeros(1)))[0]).all():
                break
            value = last
            if self._is_near(before, value):
                yield value, True
            if (
                len(curve.edges) > self.most_panels and count > 1
                if isinstance(curve, Piecewise)
                else span > self.most_periods
            ):
                break
        yield value, False

    def _polished(self, near: Array, must_stay: bool) -> Occupation | None:
        """The equilibrium that Newton's method finds from there, if it is stable."""
        with contextlib.suppress(NumericalFailure, Breakdown):
            (sizes,) = self.riccati.source_sizes(near[None], *self.coefficients)
            value = self.clock.polish(self.equation, near, sizes / self.rate)
            gains = self.riccati.feedback(self._gains(value))
            law = Occupation(self.riccati.game, Feedback(*map(Constant, gains)))
            line = self.form.discount / 2 - UNCERTAIN * law.pace.fastest
            is_stable = growth(law.pace.roots, self.form.step).max() < line
            if is_stable and (self._is_near(near, value) or not must_stay):
                _ = law.covariance
                return law
        return None
