"""Solves the coupled Riccati equations of `coupled.py` for a feedback (Markov) Nash equilibrium.

The equilibrium is the feedback α = −η (x − m) − D (m, 1), on a player's state x and its mean m.

With a finite horizon, the equations are integrated backward from the terminal cost. With an
infinite horizon they are algebraic, and may have several solutions. Value iteration then lengthens
the horizon until the feedback has nearly settled, and the Newton–Krylov method finishes the solve.
The limit of long horizons with no terminal cost is preferred. Another stable solution is accepted
only if it passes the check in `transversality.py`.
"""

import contextlib
import math
from dataclasses import replace
from itertools import islice

import numpy as np

from mfg_tf.base.arrays import Array, pick
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.algebraic_clock import ConstantCurve, OccupationMeasure, StationaryClock
from mfg_tf.exact.algebraic_riccati import check_factor_growth, no_stationary_equilibrium
from mfg_tf.exact.backward import Breakdown, regular_gain, solve_backward
from mfg_tf.exact.clocks import Curve, Equation
from mfg_tf.exact.coupled import CoupledRiccati, split_jacobians
from mfg_tf.exact.growing_occupation import GrowingOccupation
from mfg_tf.exact.joint_moments import MAX_JOINT_MOMENTS, moment_count
from mfg_tf.exact.law_selection import law_of, occupation_of
from mfg_tf.exact.riccati import Jacobians
from mfg_tf.exact.transversality import decider_with_better_path
from mfg_tf.exact.value_iteration import ValueIteration
from mfg_tf.numerics.spectra import spectral_radius
from mfg_tf.quadratic.convexity import concave_terms
from mfg_tf.quadratic.deciders import Decider
from mfg_tf.quadratic.form import Form

_NOT_FOUND = (
    "no stationary Markov equilibrium was found: as the horizon grows, the feedback does not "
    "settle on one that keeps the states stable in mean square",
    "let each state decay or be steered, weigh the controls more, weaken any multiplicative "
    "noise, or give a larger discount or a finite horizon",
)
"""The cause and the remedy that are reported if no more specific ones are found."""


def markov_feedback(game: AffineGame) -> FeedbackGains:
    """Solves a game with a finite horizon.

    Raises:
        NoEquilibrium: the Riccati equations break down before time 0 is reached.
    """
    riccati = CoupledRiccati(game)
    clock = game.clock
    try:
        if not clock.step:
            # In continuous time the value enters the controls' conditions only through the noise.
            # With no such noise every instant can be checked now, and otherwise only the horizon.
            at = np.zeros(1) if game.form.needs_joint_moments else clock.quadrature([])[0]
            regular_gain(riccati, riccati.at_horizon()[None].repeat(len(at), axis=0), at)
        gains = solve_backward(riccati, riccati.at_horizon())
    except Breakdown as breakdown:
        raise NoEquilibrium(*_explain_breakdown(riccati, breakdown), breakdown.time) from None

    def part(i: int) -> Curve:
        return clock.tabulate(lambda at: riccati.feedback(gains(at))[i], [gains])

    return FeedbackGains(part(0), part(1))


def _explain_breakdown(riccati: CoupledRiccati, breakdown: Breakdown) -> tuple[str, str]:
    """Returns the cause of a breakdown and a remedy, for the user."""
    form = riccati.game.form
    when = form.horizon.at(breakdown.time)
    if not breakdown.step:
        cause = f"this game has no affine Markov equilibrium: its Riccati equations blow up{when}"
        return cause, "weigh the controls more, weaken the couplings"
    value, *coefficients = breakdown.step
    population = riccati.population_without_best_response(value, *coefficients)
    if population is None:
        cause = (
            "this game has no Markov equilibrium, or infinitely many: the players' conditions "
            f"do not determine their controls{when}"
        )
        return cause, "weaken the couplings"
    cost = population.running
    shape, opposite = ("concave", "cost") if cost.is_reward else ("convex", "reward")
    cause = (
        f"{cost.key}: a player has no best response{when}, or many, since the cost-to-go is "
        f"not strictly {shape} in {', '.join(population.controls)}"
    )
    # The running cost may have the wrong sign if the step fails whatever the next value is. A value
    # of 0 tests that cost alone. Under multiplicative noise, a convex value may bound a control.
    trial_values = [0 * value]
    if form.needs_joint_moments:
        trial_values.append(riccati.at_horizon(1.0)[None])
    remedy = "weigh the control more"
    if all(
        riccati.population_without_best_response(trial, *coefficients) is population
        for trial in trial_values
    ):
        remedy = f"if this is a {opposite}, write it under running_{opposite}; otherwise {remedy}"
    return cause, remedy


def natural_rate(game: AffineGame) -> float:
    """Returns a typical rate of an infinite-horizon game, whatever the units of its variables.

    It is the largest of the discount rate, the spectral radius of the drift, and the rate
    √(B² M / N) at which a control with the effect B and the weight N corrects a state of cost M.
    """
    form = game.form
    if form.is_discrete_time:
        return 1.0
    rates = [form.discount]
    for regime in game.in_regimes:
        player = Jacobians.of_player(regime.matrices(game.end))
        for jacobians in (player, regime.mean_jacobians(game.end)):
            A_bar, B_bar, _, B, M, _, _, N = (series[0] for series in jacobians)
            squared_rates = (B_bar[: form.dim] * _inverse_weights(N)) @ B.T @ M[:, : form.dim]
            rates += [
                float(spectral_radius(A_bar[: form.dim, : form.dim])),
                math.sqrt(spectral_radius(squared_rates)),
            ]
    return max(rates) or 1.0


def _inverse_weights(N: Array) -> Array:
    """Returns the reciprocal of the weight of each control's square, or 0 if it has none."""
    weights = np.abs(N.diagonal(axis1=-2, axis2=-1))
    return np.asarray(1 / np.where(weights > 0, weights, np.inf))


class StationaryMarkov:
    """Solves the coupled algebraic Riccati equations, by value iteration and then Newton's method.

    No count of eigenvalues tells how many solutions they have, so uniqueness is not known.
    """

    terminal_weights = (0.0, 1e-6, 1.0, 1e3)
    """The terminal costs from which value iteration starts, in each coordinate's natural units. The
    first two select the limit with no terminal cost, and then the stable one nearest to it. The
    others get past a short horizon that has no equilibrium."""
    most_tries = 4
    """How often Newton's method is tried along one march. More tries would delay a refusal. With no
    discount it is half as often, since the limit of a vanishing discount is tried next."""

    def __init__(self, form: Form) -> None:
        count = moment_count(form.states, form.dim, len(form.in_regimes))
        if form.needs_joint_moments and count > MAX_JOINT_MOMENTS:
            raise InputError(
                f"game.horizon: with an infinite horizon, this game has {count:,} second moments "
                f"in one system, over the limit of {MAX_JOINT_MOMENTS:,}; give a finite horizon, "
                "which is another game"
            )
        self.form = form
        self.clock = StationaryClock(form.step, form.discount)
        self.riccati = CoupledRiccati(AffineGame(form, self.clock))
        self.at = self.riccati.game.end
        self.coefficients = self.riccati.coefficients(self.at)
        self.equation = Equation(lambda _: self.coefficients, self.riccati.terms)
        matrices = [pick(series, 0) for series in self.coefficients]
        self.iteration = ValueIteration(
            self.clock,
            lambda value: self.riccati.terms(value, *matrices),
            natural_rate(self.riccati.game),
        )
        self.value: Array | None = None
        """The value of the last solution with a finite cost that Newton's method found."""
        self._unstable_closed_loops: list[Array] = []
        """The closed loops of solutions whose cost is infinite, which need not be found again."""

    def solve(self, near: Array | None = None) -> OccupationMeasure:
        """Returns the equilibrium's law. A value that is `near` the answer is tried first.

        Raises:
            NoEquilibrium: no terminal cost leads to an acceptable solution.
        """
        if near is not None:
            law = self._solve_by_newton(near)
            if law:
                return law
        failure = _NOT_FOUND
        growing_law = None
        has_failed_transversality = False
        for weight in self.terminal_weights:
            try:
                law, is_limit = self._from_terminal_cost(weight)
            except Breakdown as breakdown:
                if not has_failed_transversality:
                    failure = _explain_breakdown(self.riccati, breakdown)
                continue
            if not law:
                if (
                    not self.form.discount
                ):  # The caller's vanishing discount tries the other weights.
                    break
            elif isinstance(law, GrowingOccupation):  # A stable equilibrium is preferred to this.
                growing_law = growing_law or law
            elif is_limit and not weight:  # This limit of equilibria needs no transversality check.
                return law
            elif decider := decider_with_better_path(law):
                failure = self._explain_better_path(decider)
                has_failed_transversality = True
            else:
                return law
        if growing_law:
            return growing_law
        if failure is _NOT_FOUND and self.form.discount and not self.form.chain:
            jacobians = Jacobians(
                *(series[0] for series in self.riccati.game.mean_jacobians(self.at))
            )
            check_factor_growth(self.form, jacobians, self.form.discount / 2)
        raise no_stationary_equilibrium(*failure)

    def with_no_terminal_cost(self) -> OccupationMeasure | None:
        """Returns the limit of long horizons, if it exists and has a finite cost."""
        with contextlib.suppress(Breakdown):
            law, is_limit = self._from_terminal_cost(0.0)
            return law if is_limit else None
        return None

    def _explain_better_path(self, decider: Decider) -> tuple[str, str]:
        """Returns the cause and a remedy, for a solution that fails the transversality check."""
        cost = next(
            population.running
            for population in self.form.populations
            if population.key in decider.keys
        )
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
        """Returns a typical size `[dim, 1]` of the value's second derivative in each coordinate.

        With the game's rate r, it is M / r for a coordinate of cost M. With no such cost it is
        r N / B², for a control of effect B and weight N. Any other coordinate gets the geometric
        mean of the rest.
        """
        dim = self.form.dim
        rate = self.iteration.rate
        state_cost, control_reach = np.zeros([2, dim])
        for _, B, _, _, M, _, _, N in split_jacobians(self.coefficients):
            squares = np.abs(M.diagonal(axis1=-2, axis2=-1)).reshape(-1, dim)
            reach = (B[..., :dim, :] ** 2 @ _inverse_weights(N)[..., None]).reshape(-1, dim)
            state_cost = np.maximum(state_cost, squares.max(axis=0, initial=0))
            control_reach = np.maximum(control_reach, reach.max(axis=0, initial=0))
        from_controls = rate / np.where(control_reach > 0, control_reach, np.inf)
        units = np.where(state_cost > 0, state_cost / rate, from_controls)
        typical = np.exp(np.log(units[units > 0]).mean()) if units.any() else 1.0
        return np.where(units > 0, units, typical)[:, None]

    def _gains(self, value: Array) -> Array:
        """Returns [η D] against a `value`, or raises `Breakdown` if that step is not regular."""
        return regular_gain(self.riccati, value[None], self.at)[0]

    def _from_terminal_cost(self, weight: float) -> tuple[OccupationMeasure | None, bool]:
        """Returns a solution, and whether it is the limit of long horizons with that terminal cost.

        Newton's method may instead converge to a solution that is not the limit.

        Raises:
            Breakdown: the first step from this terminal cost is not regular.
        """
        terminal = self.riccati.at_horizon(weight * self._terminal_units())
        self._gains(terminal)
        # With a terminal cost, the march may pass through horizons that have no equilibrium.
        iteration = (
            self.iteration if weight else replace(self.iteration, is_regular=self._is_regular)
        )
        tries = self.most_tries if self.form.discount else self.most_tries // 2
        other_solution = None
        for iterate in islice(iteration.iterates(terminal), tries):
            if any(
                iteration.is_near(iterate, unstable) for unstable in self._unstable_closed_loops
            ):
                continue
            if law := self._solve_by_newton(iterate.value):
                assert self.value is not None
                closed_loop = iteration.terms(self.value).right
                if iterate.has_settled and iteration.is_near(iterate, closed_loop):
                    return law, True
                other_solution = law
        return other_solution, False

    def _is_regular(self, value: Array) -> bool:
        with np.errstate(all="ignore"):
            return bool(self.riccati.gain(value[None], *self.coefficients)[1].all())

    def _solve_by_newton(self, start: Array) -> OccupationMeasure | None:
        """Returns the solution that Newton's method finds from `start`, if its costs are finite."""
        with contextlib.suppress(NumericalFailure, Breakdown, np.linalg.LinAlgError):
            value = self.clock.polish(self.equation, start)
            gains = self.riccati.feedback(self._gains(value))
            law = occupation_of(
                law_of(self.riccati.game, FeedbackGains(*map(ConstantCurve, gains)))
            )
            if law.pace.is_stable or isinstance(law, GrowingOccupation):
                _ = law.curves  # This solves for the moments, and fails if they are infinite.
                self.value = value
                return law
            self._unstable_closed_loops.append(self.iteration.terms(value).right)
        return None
