"""The exact equilibrium of an affine game with an infinite horizon, which is stationary.

The equilibrium is a constant feedback α = −η (x − m) − D (m, 1), on a player's state x and the
population's mean m. The gains η and D come from the stabilising solutions of two algebraic Riccati
equations, by Blanchard and Kahn's method in `algebraic_riccati.py`. That solution is not always the
limit of long horizons. If the two equations are coupled, `stationary_markov.py` solves them.

Two kinds of game have no stabilising solution, or have a better path than it:

- A state whose cost is only linear may grow. The answer is then the limit of long horizons, which
  value iteration finds.
- With no discount, a mode may neither grow nor decay. The answer is then the limit of the
  discounted equilibria as the discount rate vanishes, which Ridders' extrapolation finds.

The answer is a *law* (`Law`): the game, its feedback, and the moments of a population that plays
it. Here those are averages over all time, weighted by the discount, so it is an
`OccupationMeasure`. A *clock* is the kind of time in which a game is solved, which here makes
equations algebraic.
"""

import contextlib
import math
import weakref
from collections.abc import Iterator
from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NoEquilibrium, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.algebraic_riccati import (
    GrowthPays,
    check_factor_growth,
    coordinate_name,
    no_stationary_equilibrium,
    solve_mean_riccati,
    solve_player_riccati,
)
from mfg_tf.exact.clocks import StationaryClock
from mfg_tf.exact.law_selection import (
    has_cost_from_two_moments,
    stationary_law,
)
from mfg_tf.exact.occupation import GrowingOccupation, OccupationMeasure
from mfg_tf.exact.saddle_path import SaddlePathRoots
from mfg_tf.exact.stationary_markov import StationaryMarkov, natural_rate
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit, vanishing_rates
from mfg_tf.numerics.linear_systems import second_moment_drift
from mfg_tf.quadratic.form import Form

_MOST_EXPLAINED = 40
"""The most coordinates for which an error message names the one whose mean square grows."""
_SOLVED: dict[tuple[int, ...], tuple[FeedbackGains, SaddlePathRoots | None, list[object]]] = {}
"""The answers of `solve_stationary`, by the identities of the parts of their games. An entry holds
those parts, so that no other object can take their identities. The exception is the initial
distribution, whose deletion removes the entry."""


class Stationary(NamedTuple):
    """The equilibrium of an infinite-horizon game."""

    law: OccupationMeasure
    roots: SaddlePathRoots | None
    """The roots whose count says whether it is unique, or None if no such count applies."""


def solve_stationary(form: Form) -> Stationary:
    """Solves an affine game with an infinite horizon.

    The answer is remembered for as long as the game exists. It serves every copy of the `form` that
    differs only in its `end_time`, so a run solves the Riccati equations once.

    Raises:
        NoEquilibrium: there is none. The message lists the roots of the conditions, if they apply.
    """
    # The `model`, which is the game as the user wrote it, is left out because the other parts are
    # derived from it, and it holds the `initial`.
    names = [
        part.name for part in fields(form) if part.name not in ("end_time", "initial", "model")
    ]
    parts = [getattr(form, name) for name in names]
    key = (id(form.initial), *map(id, parts))
    if key in _SOLVED:
        feedback, roots, _ = _SOLVED[key]
        return Stationary(stationary_law(AffineGame.stationary(form), feedback), roots)
    stationary = _solve(form)
    _SOLVED[key] = stationary.law.feedback, stationary.roots, parts
    weakref.finalize(form.initial, _SOLVED.pop, key, None)
    return stationary


def _solve(form: Form) -> Stationary:
    """Solves the game, and tries the vanishing discount method if an undiscounted solve fails."""
    try:
        return _solve_at_own_discount(form)
    except NoEquilibrium as error:
        if form.discount:
            raise
        return Stationary(_VanishingDiscount(form, error).solve(), None)


def _solve_at_own_discount(form: Form) -> Stationary:
    """Solves the game at its own discount rate, with no limit in that rate."""
    if form.is_coupled:  # The two Riccati equations must be solved together.
        return Stationary(StationaryMarkov(form).solve(), None)
    try:
        return _solve_by_saddle_path(form)
    except GrowthPays:  # An unstable state has only a linear cost, so it may be best left to grow.
        if law := StationaryMarkov(form).with_no_terminal_cost():
            return Stationary(law, None)
        raise


def _solve_by_saddle_path(form: Form) -> Stationary:
    """Solves the two algebraic Riccati equations, and checks that the second moments are finite."""
    clock = StationaryClock(form.step, form.discount)
    game = AffineGame(form, clock)
    player = solve_player_riccati(form, clock)
    jacobians = game.mean_jacobians(game.end).constant
    mean = solve_mean_riccati(form, jacobians, clock, "this affine game", factors_may_grow=True)
    law = stationary_law(game, FeedbackGains.constant(player.step.gain, mean.step.gain))
    # An unstable law has a finite cost only if it is a `GrowingOccupation`. Otherwise the cause may
    # be an exogenous factor whose square outgrows the discount, and the error should name it.
    if form.discount and not (law.spectrum.is_stable or isinstance(law, GrowingOccupation)):
        check_factor_growth(form, jacobians, form.discount / 2)
    try:
        _ = law.covariance  # This solves for the second moments, and fails if they are infinite.
    except NumericalFailure:
        check_factor_growth(form, jacobians, form.discount / 2)
        raise _explain_mean_square_growth(law) from None
    return Stationary(law, mean.roots)


def _explain_mean_square_growth(law: OccupationMeasure) -> NoEquilibrium:
    """Returns the error for a mean whose second moments outgrow the discount.

    The message names the coordinate and its rate of growth, from the leading eigenvalue of the
    Lyapunov operator on the second moments. That dense matrix has dim⁴ entries, so these details
    are left out above `_MOST_EXPLAINED` coordinates.
    """
    form = law.form
    at = law.game.end
    cause = "no path is stable in mean square, under the common noise that multiplies the means"
    if form.dim <= _MOST_EXPLAINED and law.game.has_affine_noise:
        operator = second_moment_drift(law.mean_drift(at)[0], form.step)
        noise_slopes = law.game.noises(at).on_means[0, ..., :-1]
        operator += sum(np.kron(slopes, slopes) for slopes in noise_slopes)
        roots, modes = np.linalg.eig(operator)
        fastest = roots.real.argmax()
        squares = np.abs(modes[:, fastest].reshape(form.dim, form.dim).diagonal())
        has_noise = noise_slopes.any(axis=(0, 2))
        name = coordinate_name(form, (squares * has_noise).argmax())
        root = roots[fastest].real
        if form.is_discrete_time:
            how_fast = f"by the factor {1 + root:.4g} a period, against a discount_factor of "
            how_fast += f"{math.exp(-form.discount):.4g}"
        else:
            how_fast = f"at the rate {root:.4g}, against a discount of {form.discount:.4g}"
        cause += f": the mean square of {name} grows {how_fast}"
    return no_stationary_equilibrium(
        cause, "weaken that noise, or give a larger discount or a finite horizon"
    )


class _VanishingDiscount:
    """The vanishing discount method, for an undiscounted game that has no stabilising solution.

    The game is solved at a falling sequence of discount rates, and its gains are extrapolated to
    the rate 0. If that does not help, the error `failure` of the undiscounted solve is raised
    again.
    """

    trial_discounts = (1e-5, 1e-3)
    """Discount rates for a first solve, as shares of the game's rate. The smaller one reveals
    slower modes. The larger one is tried if that fails, and is clear of the rounding in a multiple
    root."""
    vanishing_ratio = 30
    """A root under this many times that first discount rate is taken to vanish with that rate. A
    larger ratio would mistake more of the game's own slow modes for such roots."""
    growth_tolerance = 1e-5
    """Growth under this share of the game's rate is taken for the rounding of a double root."""

    def __init__(self, form: Form, failure: NoEquilibrium) -> None:
        self.form = form
        self.failure = failure
        self.game = AffineGame.stationary(form)
        self.rate = natural_rate(self.game)
        """The game's rate: a typical speed of its drift and of its control."""
        self._last_value: Array | None = None
        """The last solution of coupled equations, from which the next solve starts."""
        self._least_discount = math.inf
        """The least discount rate that has been solved on the way to the limit."""

    def solve(self) -> OccupationMeasure:
        """Returns the law under the limit of the feedbacks, or raises `NoEquilibrium`."""
        limit = extrapolated_limit(self._discounted_gains(self._slowest_rate()))
        if not limit.exists_as_matrix():  # The extrapolated gains did not converge.
            raise no_stationary_equilibrium(
                "with no discount, no stationary equilibrium was found: the feedback of the "
                f"discounted game was still changing at a discount rate of "
                f"{self._least_discount:.2g}, the least that could be solved beside the game's "
                f"fastest rate of {self.rate:.4g}. Either "
                "it has no limit as the discount vanishes, or a part of the game moves so much "
                "more slowly than the rest that it cannot be told from one that stands still",
                "give a discount or a finite horizon, or solve any such slow part as its own game",
            )
        gains = np.hsplit(limit.value, [self.form.dim])
        law = stationary_law(self.game, FeedbackGains.constant(*gains))
        if law.spectrum.growth > self.growth_tolerance * self.rate:
            raise self.failure
        # With no steady state, the average cost is known only if two moments determine it.
        if not (law.spectrum.settles or has_cost_from_two_moments(self.form)):
            raise no_stationary_equilibrium(
                "with no discount the population never settles, and the long-run average of a cost "
                "that is not quadratic is then not solved",
                "make every state and factor decay, or give a discount or a finite horizon",
            )
        return law

    def _solve_discounted(self, discount: float) -> OccupationMeasure:
        """Solves the game with this `discount` rate in place of none."""
        form = replace(self.form, discount=discount)
        if not form.is_coupled:
            return _solve_at_own_discount(form).law
        solver = StationaryMarkov(form)
        law = solver.solve(near=self._last_value)
        self._last_value = solver.value
        return law

    def _slowest_rate(self) -> float:
        """Returns the rate of the slowest closed-loop mode that does not vanish with the discount.

        The discount rates of the extrapolation must be small beside it.
        """
        for share in self.trial_discounts:
            discount = share * self.rate
            try:
                rates = np.abs(self._solve_discounted(discount).spectrum.roots)
            except NoEquilibrium as error:
                failure = error
            else:
                return float(rates[rates > self.vanishing_ratio * discount].min(initial=self.rate))
        # If the trial fails for the same reason as the user's game, that error is the clearer.
        if failure.cause.partition(":")[0] == self.failure.cause.partition(":")[0]:
            raise self.failure
        where = f"at a discount rate of {discount:.2g}, which was tried on the way to no discount"
        raise no_stationary_equilibrium(f"{failure.cause} ({where})", failure.remedy)

    def _discounted_gains(self, rate: float) -> Iterator[Array]:
        """Yields [η D] at ever smaller discount rates, until one is too small to be solved."""
        count = 0
        with contextlib.suppress(NoEquilibrium):
            for discount in vanishing_rates(rate):
                law = self._solve_discounted(discount)
                self._least_discount = discount
                yield np.hstack(law.feedback.at_first(law.game.end))
                count += 1
        if count < 3:  # That is too few to extrapolate and to estimate the error.
            raise self.failure
