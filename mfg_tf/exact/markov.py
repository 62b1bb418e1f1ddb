"""The exact Markov Nash equilibrium of a game whose Riccati equations are coupled."""

import contextlib
import math
from dataclasses import replace
from itertools import islice

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, Feedback
from mfg_tf.exact.algebraic_clock import Constant, Occupation, Steady
from mfg_tf.exact.algebraic_riccati import check_factor_growth, refusal
from mfg_tf.exact.backward import Breakdown, regular_gain, solve_backward
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.coupled import CoupledRiccati, families
from mfg_tf.exact.growth import GrowingOccupation
from mfg_tf.exact.horizons import LongHorizons
from mfg_tf.exact.joint_moments import MOST_MOMENTS, moment_count
from mfg_tf.exact.law_selection import law_of, occupation_of
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.exact.transversality import decider_with_better_path
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.convexity import concave_terms
from mfg_tf.quadratic.deciders import Decider
from mfg_tf.quadratic.form import Form

_NOT_FOUND = (
    "no stationary Markov equilibrium was found: as the horizon grows, the feedback does not "
    "settle on one that keeps the states stable in mean square",
    "let each state decay or be steered, weigh the controls more, weaken any noise that "
    "multiplies, or give a larger discount or a finite horizon",
)


def markov_feedback(game: AffineGame) -> Feedback:
    """To a horizon. Raises `NoEquilibrium`."""
    riccati, clock = CoupledRiccati(game), game.clock
    try:
        if not clock.step:  # Only a noise then lets a value mend a step.
            at = np.zeros(1) if game.form.needs_joint_moments else clock.quadrature([])[0]
            regular_gain(riccati, riccati.at_horizon()[None].repeat(len(at), axis=0), at)
        gains = solve_backward(riccati, riccati.at_horizon())
    except Breakdown as end:
        raise NoEquilibrium(*_reason(riccati, end), end.time) from None

    def part(i: int) -> Curve:
        return clock.tabulate(lambda at: riccati.feedback(gains(at))[i], [gains])

    return Feedback(part(0), part(1))


def _reason(riccati: CoupledRiccati, end: Breakdown) -> tuple[str, str]:
    """The cause, and a remedy."""
    when = f" at t = {end.time:.4g}" * (not riccati.game.form.has_infinite_horizon)
    if end.step and (population := riccati.not_convex(*end.step)):
        cost = population.running
        shape, other = ("concave", "cost") if cost.is_reward else ("convex", "reward")
        cause = (
            f"{cost.key}: a player has no best response{when}, or many, since the cost-to-go is "
            f"not strictly {shape} in {', '.join(population.controls)}"
        )
        # A cost of the right sign is mended by some value, or by none if the control is free.
        trials = (0 * end.step[0], riccati.at_horizon(1.0)[None])[
            : 1 + riccati.game.form.needs_joint_moments
        ]
        is_own_fault = all(riccati.not_convex(one, *end.step[1:]) is population for one in trials)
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


def natural_rate(game: AffineGame) -> float:
    """A rate that is neither small nor large in an infinite-horizon game, whatever its units.

    It is the fastest of the drifts' roots, and of those that a cost and a control make together.
    """
    form = game.form
    if form.is_discrete_time:
        return 1.0
    rates = [form.discount]
    for regime in game.in_regimes:
        own = Jacobians.of_player(regime.matrices(game.end))
        for jacobians in (own, regime.mean_jacobians(game.end)):
            drift, push, _, own_push, M, _, _, N = (series[0] for series in jacobians)
            pulled = (push[: form.dim] * _inverse_weights(N)) @ own_push.T @ M[:, : form.dim]
            rates += [
                float(spectral_radius(drift[: form.dim, : form.dim])),
                math.sqrt(spectral_radius(pulled)),
            ]
    return max(rates) or 1.0


def _inverse_weights(N: Array) -> Array:
    """One over the weight of each control's square, or 0 if it has none."""
    weights = np.abs(N.diagonal(axis1=-2, axis2=-1))
    return np.asarray(1 / np.where(weights > 0, weights, np.inf))


class StationaryMarkov:
    """With an infinite horizon: the limit of long horizons. Nothing counts such equilibria.

    The horizon grows until the feedback has nearly settled, and Newton's method does the rest.
    """

    terminal_weights = (0.0, 1e-6, 1.0, 1e3)
    """In each coordinate's own units. The first two select the limit with no terminal cost, and
    then the stable one nearest to it. The others get past a short horizon with no equilibrium."""
    most_tries = 4
    """How often Newton's method is tried along one march. With no discount it is half as often,
    since a vanishing discount comes next."""

    def __init__(self, form: Form) -> None:
        count = moment_count(form.states, form.dim, len(form.in_regimes))
        if form.needs_joint_moments and count > MOST_MOMENTS:
            raise InputError(
                f"game.horizon: for ever, this game has {count:,} second moments in one system, "
                f"over the limit of {MOST_MOMENTS:,}; give a finite horizon, which is another game"
            )
        self.form, self.clock = form, Steady(form.step, form.discount)
        self.riccati = CoupledRiccati(AffineGame(form, self.clock))
        self.at = self.riccati.game.end
        self.coefficients = self.riccati.coefficients(self.at)
        self.equation = Equation(lambda _: self.coefficients, self.riccati.terms)
        given = [pick(series, 0) for series in self.coefficients]
        self.horizons = LongHorizons(
            self.clock,
            lambda value: self.riccati.terms(value, *given),
            natural_rate(self.riccati.game),
        )
        self.value: Array | None = None
        """That of the last solution that Newton's method found."""
        self._unstable: list[Array] = []
        """The closed loops of solutions whose cost is infinite, which need not be found again."""

    def solve(self, near: Array | None = None) -> Occupation:
        """From a value that is `near` the answer, if one is known. Raises `NoEquilibrium`."""
        if near is not None and (law := self._polished(near)):
            return law
        failure, growing, is_refuted = _NOT_FOUND, None, False
        for weight in self.terminal_weights:
            try:
                law, is_limit = self._from_terminal_cost(weight)
            except Breakdown as end:
                failure = failure if is_refuted else _reason(self.riccati, end)
                continue
            if isinstance(law, GrowingOccupation):  # A stable equilibrium is preferred to this.
                growing = growing or law
            elif law and is_limit and not weight:  # Every finite horizon vouches for this one.
                return law
            elif law and (decider := decider_with_better_path(law)):
                failure, is_refuted = self._better_path(decider), True
            elif law:
                return law
            elif not self.form.discount:  # The caller's vanishing discount tries the other weights.
                break
        if growing:
            return growing
        if failure is _NOT_FOUND and self.form.discount and not self.form.chain:
            jacobians = Jacobians(*(x[0] for x in self.riccati.game.mean_jacobians(self.at)))
            check_factor_growth(self.form, jacobians, self.form.discount / 2)
        raise refusal(*failure)

    def with_no_terminal_cost(self) -> Occupation | None:
        """The limit of long horizons, if it has a finite cost."""
        with contextlib.suppress(Breakdown):
            law, is_limit = self._from_terminal_cost(0.0)
            return law if is_limit else None
        return None

    def _better_path(self, decider: Decider) -> tuple[str, str]:
        """The cause, and a remedy."""
        (cost, *_) = (kind.running for kind in self.form.populations if kind.key in decider.keys)
        cause = (
            f"{cost.key}: no stationary Markov equilibrium was found: the Riccati equations have a "
            "stable solution, but against it this player does better over a long horizon by "
            "letting the state grow. A growing path is solved only if the discount outweighs its "
            "growth, no cost is quadratic in it, and the game has no Var or Std"
        )
        remedy = "add a cost on the square of that state"
        if any(concave_terms(regime, np.zeros(1)) for regime in self.form.in_regimes):
            remedy = "weigh their control more"
        elif not self.riccati.game.has_additive_noise:
            cause += ". A noise that multiplies a state adds to the growth of its square"
        return cause, f"{remedy}, or give a larger discount or a finite horizon"

    def _terminal_units(self) -> Array:
        """`[dim, 1]`: a value's Hessian in each coordinate that is neither small nor large."""
        dim, rate = self.form.dim, self.horizons.rate
        paid, steered = np.zeros([2, dim])
        for _, push, _, _, M, _, _, N in families(self.coefficients):
            squares = np.abs(M.diagonal(axis1=-2, axis2=-1)).reshape(-1, dim)
            reach = (push[..., :dim, :] ** 2 @ _inverse_weights(N)[..., None]).reshape(-1, dim)
            paid = np.maximum(paid, squares.max(axis=0, initial=0))
            steered = np.maximum(steered, reach.max(axis=0, initial=0))
        units = np.where(paid > 0, paid / rate, rate / np.where(steered > 0, steered, np.inf))
        typical = np.exp(np.log(units[units > 0]).mean()) if units.any() else 1.0
        return np.where(units > 0, units, typical)[:, None]

    def _gains(self, value: Array) -> Array:
        return regular_gain(self.riccati, value[None], self.at)[0]

    def _from_terminal_cost(self, weight: float) -> tuple[Occupation | None, bool]:
        """A solution, and whether it is the limit of long horizons with that terminal cost.

        Newton's method may also stray to one that is not. Raises `Breakdown` if it cannot start.
        """
        terminal, stray = self.riccati.at_horizon(weight * self._terminal_units()), None
        self._gains(terminal)
        # With a terminal cost, the march may pass through horizons that have no equilibrium.
        horizons = self.horizons if weight else replace(self.horizons, is_regular=self._is_regular)
        tries = self.most_tries if self.form.discount else self.most_tries // 2
        for reached in islice(horizons.values(terminal), tries):
            if any(horizons.is_near(reached, closed) for closed in self._unstable):
                continue
            if law := self._polished(reached.value):
                assert self.value is not None
                closed = horizons.terms(self.value).right
                if reached.has_settled and horizons.is_near(reached, closed):
                    return law, True
                stray = law
        return stray, False

    def _is_regular(self, value: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool(self.riccati.gain(value[None], *self.coefficients)[1].all())

    def _polished(self, near: Array) -> Occupation | None:
        """The solution that Newton's method finds from there, if its costs are finite."""
        with contextlib.suppress(NumericalFailure, Breakdown, np.linalg.LinAlgError):
            value = self.clock.polish(self.equation, near)
            gains = self.riccati.feedback(self._gains(value))
            law = occupation_of(law_of(self.riccati.game, Feedback(*map(Constant, gains))))
            if law.pace.is_stable or isinstance(law, GrowingOccupation):
                _ = law.curves
                self.value = value
                return law
            self._unstable.append(self.horizons.terms(value).right)
        return None
