"""The exact equilibrium of an affine game with an infinite horizon, which is stationary.

It is the stabilising solution, which is not always the limit of long horizons, so it is found from
the roots where there are any to count. Two kinds of game have no stabilising solution, or a better
path than that one, and are solved as limits:

- a state that only pays in proportion to its size may grow: that is the limit of long horizons;
- with no discount, a mode may neither grow nor decay: that is the limit of a vanishing discount.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, Feedback, side_by_side
from mfg_tf.exact.algebraic_clock import Constant, Occupation, Steady
from mfg_tf.exact.algebraic_riccati import (
    GrowthPays,
    Stationary,
    check_factor_growth,
    mean_solution,
    own_solution,
    refusal,
)
from mfg_tf.exact.growth import GrowingOccupation
from mfg_tf.exact.law_selection import is_priced_by_moments, law_of, occupation_of, stationary_law
from mfg_tf.exact.markov import StationaryMarkov, natural_rate
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.numerics.spectra import second_moment_drift
from mfg_tf.numerics.vanishing import limit_of, vanishing_rates
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import components


def solve_stationary(form: Form) -> Stationary:
    """Raises `NoEquilibrium`, with the roots if there are any."""
    if form.discount:
        return _solved(form)
    try:
        return _solved(form)
    except NoEquilibrium as error:
        return Stationary(_VanishingDiscount(form, error).solve(), None)


def _solved(form: Form) -> Stationary:
    if form.is_coupled:
        return Stationary(StationaryMarkov(form).solve(), None)
    try:
        return _by_roots(form)
    except GrowthPays:
        if law := StationaryMarkov(form).with_no_terminal_cost():
            return Stationary(law, None)
        raise


def _by_roots(form: Form) -> Stationary:
    clock = Steady(form.step, form.discount)
    game, own = AffineGame(form, clock), own_solution(form, clock)
    jacobians = Jacobians(*(series[0] for series in game.mean_jacobians(game.end)))
    mean = mean_solution(form, jacobians, clock, "this affine game", factors_may_grow=True)
    law = stationary_law(game, Feedback(Constant(own.step.gain), Constant(mean.step.gain)))
    if form.discount and not (law.pace.is_stable or isinstance(law, GrowingOccupation)):
        check_factor_growth(form, jacobians, form.discount / 2)
    try:
        _ = law.covariance
    except NumericalFailure:
        check_factor_growth(form, jacobians, form.discount / 2)
        raise _outgrows_discount(law) from None
    return Stationary(law, mean.roots)


def _outgrows_discount(law: Occupation, most_coordinates: int = 40) -> NoEquilibrium:
    """With the rate of growth, unless the dense operator on the second moments is too large."""
    form, at = law.form, law.game.end
    cause = "no path is stable in mean square, under the common noise that multiplies the means"
    if form.dim <= most_coordinates and law.game.has_affine_noise:
        operator = second_moment_drift(law.closed(at)[0, :-1, :-1], form.step)
        operator += sum(np.kron(G, G) for G in law.game.noises(at).on_means[0, ..., :-1])
        roots, modes = np.linalg.eig(operator)
        fastest = roots.real.argmax()
        squares = np.abs(modes[:, fastest].reshape(form.dim, form.dim).diagonal())
        is_shaken = law.game.noises(at).on_means[0, ..., :-1].any(axis=(0, 2))
        name = components(form.names.states | form.names.factors)[(squares * is_shaken).argmax()]
        root = roots[fastest].real
        if form.is_discrete_time:
            how = f"by the factor {1 + root:.4g} a period, against a discount_factor of "
            how += f"{math.exp(-form.discount):.4g}"
        else:
            how = f"at the rate {root:.4g}, against a discount of {form.discount:.4g}"
        cause += f": the mean square of {name} grows {how}"
    return refusal(cause, "weaken that noise, or give a larger discount or a finite horizon")


class _VanishingDiscount:
    """The limit of the discounted equilibria, for a game with no discount and a `failure`."""

    pilots = (1e-5, 1e-3)
    """Discounts for a first solve, as shares of the game's rate. The smaller shows slower modes,
    and the larger is clear of the rounding in a multiple root."""
    slow = 30
    """A root under this many times the pilot's discount is taken to vanish with it."""
    growing = 1e-5
    """As a share of the game's rate: growth under this is the rounding of a double root."""

    def __init__(self, form: Form, failure: NoEquilibrium) -> None:
        self.form, self.failure = form, failure
        self.game = AffineGame(form, Steady(form.step, 0.0))
        self.rate = natural_rate(self.game)
        self._last_value: Array | None = None
        self._least = math.inf
        """The least discount rate that has been solved on the way to the limit."""

    def solve(self) -> Occupation:
        """Raises `NoEquilibrium`."""
        limit = limit_of(self._ladder(self._slowest_rate()))
        if not limit.exists_as_matrix():
            raise refusal(
                "with no discount, no stationary equilibrium was found: the feedback of the "
                f"discounted game was still changing at a discount rate of {self._least:.2g}, the "
                f"least that was solved beside the game's fastest rate of {self.rate:.4g}. Either "
                "it has no limit as the discount vanishes, or a part of the game moves so much "
                "more slowly than the rest that it cannot be told from one that stands still",
                "give a discount or a finite horizon, or solve any such slow part as its own game",
            )
        gains = np.hsplit(limit.value, [self.form.dim])
        law = occupation_of(law_of(self.game, Feedback(*map(Constant, gains))))
        if law.pace.growth > self.growing * self.rate:
            raise self.failure
        if not (law.pace.settles or is_priced_by_moments(self.form)):
            raise refusal(
                "with no discount the population never settles, and the long-run average of a cost "
                "that is not quadratic is then not solved",
                "make every state and factor decay, or give a discount or a finite horizon",
            )
        return law

    def _discounted(self, discount: float) -> Occupation:
        form = replace(self.form, discount=discount)
        if not form.is_coupled:
            return _solved(form).law
        solver = StationaryMarkov(form)
        law = solver.solve(near=self._last_value)
        self._last_value = solver.value
        return law

    def _slowest_rate(self) -> float:
        """That of the closed loop's slowest mode, of those that do not vanish with the discount."""
        for share in self.pilots:
            discount = share * self.rate
            try:
                rates = np.abs(self._discounted(discount).pace.roots)
            except NoEquilibrium as error:
                failure = error
            else:
                return float(rates[rates > self.slow * discount].min(initial=self.rate))
        if failure.cause.partition(":")[0] == self.failure.cause.partition(":")[0]:
            raise self.failure
        where = f"at a discount rate of {discount:.2g}, on the way to none"
        raise refusal(f"{failure.cause} ({where})", failure.remedy)

    def _ladder(self, rate: float) -> Iterator[Array]:
        """η and D side by side at each discount, until one is too small to be solved."""
        count = 0
        with contextlib.suppress(NoEquilibrium):
            for discount in vanishing_rates(rate):
                law, self._least = self._discounted(discount), discount
                yield side_by_side(*(curve(law.game.end) for curve in law.feedback))[0]
                count += 1
        if count < 3:
            raise self.failure
