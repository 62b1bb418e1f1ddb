"""The coupled algebraic Riccati equations of a feedback (Markov) Nash equilibrium.

They are the equations of `coupled.py` with an infinite horizon. The equilibrium is the constant
feedback α = −η (x − m) − D (m, 1), on a player's state x and the population's mean m. The equations
may have several solutions, and one is chosen in three stages.

1. Value iteration marches the equations backward in time from a terminal cost, until the feedback
   has nearly settled. In discrete time that is the Riccati recursion. In continuous time it is
   pseudo-transient continuation, by linearly implicit Euler steps of adaptive length.
2. The Newton–Krylov method finishes the solve.
3. The limit of long horizons with no terminal cost is preferred. Another stable solution is
   accepted only if it passes a transversality check, `_decider_with_better_path`.

The answer is a *law* (`Law`): the game, its feedback, and the moments of a population that plays
it. A *clock* is the kind of time in which a game is solved, which here makes equations algebraic.
The *closed loop* of a feedback is the drift matrix of the state under it. A *decider* is a player,
a team or a planner who minimises a cost. The *march* is the backward run of value iteration, and
a step of it is *regular* if it has no pole and everyone has a best response. A `GrowingOccupation`
is a law whose cost is finite although its discounted mean square is not.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.exact.affine_game import AffineGame, FeedbackGains
from mfg_tf.exact.algebraic_riccati import check_factor_growth, no_stationary_equilibrium
from mfg_tf.exact.clocks import Equation, StationaryClock, stationary_terms
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum
from mfg_tf.exact.coupled import CoupledRiccati, explain_breakdown, populations_of, split_jacobians
from mfg_tf.exact.coupled_lyapunov import MAX_JOINT_MOMENTS, moment_count
from mfg_tf.exact.deviations import BestReply, best_replies
from mfg_tf.exact.law_selection import stationary_law
from mfg_tf.exact.occupation import GrowingOccupation, OccupationMeasure
from mfg_tf.exact.riccati import Breakdown, Jacobians, regular_gain
from mfg_tf.numerics.collocation import Terms
from mfg_tf.numerics.linear_systems import spectral_radius
from mfg_tf.quadratic.convexity import concave_terms, is_bounded_below
from mfg_tf.quadratic.deciders import Decider
from mfg_tf.quadratic.form import Form

_NOT_FOUND = (
    "no stationary Markov equilibrium was found: as the horizon grows, the feedback does not "
    "settle on one that keeps the states stable in mean square",
    "let each state decay or be steered, weigh the controls more, weaken any multiplicative "
    "noise, or give a larger discount or a finite horizon",
)
"""The cause and the remedy that are reported if no more specific ones are found."""
_SETTLED = 0.02
"""A feedback has nearly settled once it changes by less than this distance. A smaller value makes
the march longer, and a larger one gives Newton's method a worse start."""
_NEAR = 0.1
"""The largest distance that Newton's method may move a settled feedback, and still count as having
found the same solution."""
_HORIZON_RATIO = 4
"""The feedback is compared between horizons that are this many times apart. A smaller ratio would
take slow change for convergence, and a larger one would march for longer than is needed."""
_MOST_CHANGE = 0.15
"""The most that one step in continuous time may change the feedback. Less would be slower, and
more might step over a pole."""
_MOST_STEPS, _MOST_PERIODS = 400, 4000
"""Limits on the march in continuous and in discrete time, as a value may oscillate or diverge."""
_LEAST_STEP = 1e-6
"""The least time step, as a share of the horizon so far. Steps shrink below it only at a pole."""
_LONGEST_HORIZON = 100
"""The horizon, in time constants of the slowest discounted mode, at which value iteration gives up.
A shorter one would save time, but might reject a best response that converges slowly."""
_SMALL_TERMINAL_COST = 1e-9
"""If a control is free, its best value against no terminal cost is undefined. This share of the
stationary value is then the terminal cost."""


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
        rate = natural_rate(self.riccati.game)
        self.iteration = ValueIteration(self.clock, stationary_terms(self.equation), rate)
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
                    failure = explain_breakdown(self.riccati, breakdown)
                continue
            if not law:
                # With no discount, the caller's vanishing discount tries the other weights.
                if not self.form.discount:
                    break
            elif isinstance(law, GrowingOccupation):  # A stable equilibrium is preferred to this.
                growing_law = growing_law or law
            elif is_limit and not weight:  # This limit of equilibria needs no transversality check.
                return law
            elif decider := _decider_with_better_path(law):
                failure = self._explain_better_path(decider)
                has_failed_transversality = True
            else:
                return law
        if growing_law:
            return growing_law
        # With no better explanation, an exogenous factor that outgrows the discount is blamed. That
        # check needs a single set of matrices, so it is skipped if there is a chain of regimes.
        if failure is _NOT_FOUND and self.form.discount and not self.form.chain:
            jacobians = self.riccati.game.mean_jacobians(self.at).constant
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
        cost = populations_of(self.form, decider)[0].running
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
        # There is one set of matrices for a player, one for the mean and one for large deciders.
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
        return regular_gain(self.riccati, self.clock, value[None], self.at)[0]

    def _from_terminal_cost(self, weight: float) -> tuple[OccupationMeasure | None, bool]:
        """Returns a solution, and whether it is the limit of long horizons with that terminal cost.

        Newton's method may instead converge to a solution that is not the limit.

        Raises:
            Breakdown: the first step from this terminal cost is not regular.
        """
        terminal = self.riccati.at_horizon(weight * self._terminal_units())
        self._gains(terminal)  # This raises `Breakdown` if the first step is not regular.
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
        """Whether the backward step from this `value` is regular."""
        with np.errstate(all="ignore"):
            return bool(self.riccati.gain(value[None], *self.coefficients)[1].all())

    def _solve_by_newton(self, start: Array) -> OccupationMeasure | None:
        """Returns the solution that Newton's method finds from `start`, if its costs are finite."""
        with contextlib.suppress(NumericalFailure, Breakdown, np.linalg.LinAlgError):
            value = self.clock.polish(self.equation, start)
            gains = self.riccati.feedback(self._gains(value))
            law = stationary_law(self.riccati.game, FeedbackGains.constant(*gains))
            if law.spectrum.is_stable or isinstance(law, GrowingOccupation):
                _ = law.curves  # This solves for the moments, and fails if they are infinite.
                self.value = value
                return law
            self._unstable_closed_loops.append(self.iteration.terms(value).right)
        return None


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
            A_bar, B_bar, _, B, M, _, _, N = jacobians.constant
            squared_rates = (B_bar[: form.dim] * _inverse_weights(N)) @ B.T @ M[:, : form.dim]
            rates += [
                float(spectral_radius(A_bar[: form.dim, : form.dim])),
                math.sqrt(spectral_radius(squared_rates)),
            ]
    return max(rates) or 1.0


def _inverse_weights(N: Array) -> Array:
    """Returns the reciprocal of the weight of each control's square, or 0 if it has none."""
    weights = np.abs(N.diagonal(axis1=-2, axis2=-1))
    return 1 / np.where(weights > 0, weights, np.inf)


class Iterate(NamedTuple):
    """The value function's Hessian after the march has covered some `horizon`."""

    value: Array
    horizon: float
    has_settled: bool


@dataclass(frozen=True)
class ValueIteration:
    """A march of a Riccati equation backward in time, from a terminal cost.

    The march is rough. It only has to show where the feedback settles, so that a caller can finish
    by Newton's method, or compare the limit with a known solution. Progress is measured by
    eigenvalues of closed loops and of their changes, which do not depend on any units.
    """

    clock: StationaryClock
    terms: Callable[[Array], Terms]
    """The equation's terms at a given value function. Their `right` matrix is the closed loop."""
    rate: float
    """A typical rate of the game. Its inverse is the first time step."""
    is_regular: Callable[[Array], bool] = lambda _: True
    """In discrete time, the march ends at a value for which this is false."""

    def is_near(self, iterate: Iterate, closed_loop: Array) -> bool:
        """Whether an iterate's feedback is near a stationary `closed_loop`, even in slow modes."""
        terms = self.finite_terms(iterate.value)
        if terms is None:
            return False
        # The horizon is lengthened, so that a slow mode is measured against its own rate.
        return self.distance(terms.right, closed_loop, iterate.horizon / _LEAST_STEP) <= _NEAR

    def distance(self, first: Array, second: Array, horizon: float) -> float:
        """Returns the largest change of a mode between two closed loops, relative to its own rate.

        That is the spectral radius of (s I − second)⁻¹ (second − first). The shift s is the
        boundary of stability, about half the discount rate, plus 1 / `horizon`. So a mode that is
        too slow to matter within the horizon is measured against the horizon instead.
        """
        half_discount = self.clock.discount / 2
        shift = (math.expm1(half_discount) if self.clock.step else half_discount) + 1 / horizon
        with contextlib.suppress(np.linalg.LinAlgError):
            change = np.linalg.solve(shift * np.eye(len(second)) - second, second - first)
            return float(spectral_radius(change))
        return math.inf

    def iterates(self, terminal: Array) -> Iterator[Iterate]:
        """Marches from a `terminal` value, and yields an iterate whenever it has nearly settled.

        The last iterate is where the march ended, and is marked as not settled.
        """
        value = terminal
        horizon = next_check = 1 / self.rate
        last_closed_loop = None
        last_change = 0.0
        for horizon, value, closed_loop in self._march(terminal):
            if horizon < next_check:
                continue
            if last_closed_loop is not None:
                change = self.distance(last_closed_loop, closed_loop, horizon)
                # A feedback that is still too weak to matter changes little, but ever faster. So
                # the change must also have stopped growing, unless it is negligible.
                if change <= _SETTLED and change <= max(last_change, _SETTLED**4):
                    yield Iterate(value, horizon, has_settled=True)
                last_change = change
            last_closed_loop = closed_loop
            next_check = _HORIZON_RATIO * horizon
        yield Iterate(value, horizon, has_settled=False)

    def finite_terms(self, value: Array) -> Terms | None:
        """Returns the terms at a `value`, or None if no best control against it is defined."""
        with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
            terms = self.terms(value)
            return terms if all(np.isfinite(part).all() for part in terms) else None
        return None

    def _march(self, value: Array) -> Iterator[tuple[float, Array, Array]]:
        """Yields ever longer horizons, each with its value and its closed loop.

        In continuous time, a step that changes the feedback too much is halved and tried again, and
        an accepted step makes the next one 1.5 times as long. In discrete time the step is fixed.
        """
        horizon = 0.0
        step = 1 / self.rate
        terms = self.finite_terms(value)
        for _ in range(_MOST_PERIODS if self.clock.step else _MOST_STEPS):
            if terms is None or step < _LEAST_STEP * horizon:
                return
            next_terms = None
            with np.errstate(all="ignore"), contextlib.suppress(NumericalFailure):
                next_value, step = self.clock.pseudo_time_step(terms, value, step)
                next_terms = self.finite_terms(next_value)
            if self.clock.step and (next_terms is None or not self.is_regular(value)):
                return
            if next_terms is not None and (
                self.clock.step or self.distance(terms.right, next_terms.right, step) < _MOST_CHANGE
            ):
                horizon = horizon + step
                value, terms = next_value, next_terms
                yield horizon, value, terms.right
                step = 1.5 * step
            else:
                step /= 2


def _decider_with_better_path(law: OccupationMeasure) -> Decider | None:
    """Returns a decider who gains by leaving the `law`'s feedback for an unstable path, if any.

    The algebraic equations compare only stable paths. A player may do better on an unstable one, as
    the adversary does past the breakdown point of robust control. So each decider's own problem,
    against the others' feedback, is solved by value iteration from no terminal cost. As the horizon
    grows, their best response must tend to the feedback that they play.

    An equilibrium that is itself the limit of long horizons with no terminal cost needs no such
    check, and need not pass it. In robust control, for example, the adversary's stationary feedback
    pays a penalty that grows with the state. Against that fixed feedback the controller might let
    the state grow, so that the adversary's penalty grows without bound and offsets its own cost.

    A decider whose running cost is bounded below is exempt. For them an unstable path can only be
    that of a state which their cost ignores, such as a debt. Keeping it stable is taken to be their
    constraint, as a no-Ponzi condition is.
    """
    for_mean_gain, for_gain = best_replies(law)
    for reply in dict.fromkeys(for_mean_gain + for_gain):
        if _has_cost_bounded_below(reply):
            continue
        if not _is_limit_of_long_horizons(reply, law.spectrum):
            return reply.decider
    return None


def _has_cost_bounded_below(reply: BestReply) -> bool:
    """Whether the running cost is bounded below in all the variables that this decider can move."""
    dim = reply.law.form.dim
    at = reply.law.game.end
    for problem in reply.regimes:
        # The third coefficient is the running cost's matrix.
        (cost,) = problem.coefficients(at, member_values=np.zeros([1, dim, dim]))[2]
        # The cost is on (x − m, m, 1, δ), for the state x, its mean m and the control's change δ.
        # No one moves the 1, and a mean field player does not move m.
        first_fixed = problem.size if reply.decider.mean_share else problem.n_deviations
        is_moved = np.ones(len(cost), bool)
        is_moved[first_fixed : problem.size + 1] = False
        rows = cost[is_moved]
        if not is_bounded_below(rows[:, is_moved], rows[:, ~is_moved]):
            return False
    return True


def _is_limit_of_long_horizons(reply: BestReply, spectrum: ClosedLoopSpectrum) -> bool:
    """Whether the decider's finite-horizon best responses approach the feedback that they play."""
    clock = reply.law.clock
    assert isinstance(clock, StationaryClock)
    best_terms = stationary_terms(reply.equation(is_best=True))
    played_terms = stationary_terms(reply.equation(is_best=False))
    iteration = ValueIteration(clock, best_terms, spectrum.fastest)
    terminal = reply.at_horizon()
    closed_loop = played_terms(terminal).right
    if iteration.finite_terms(terminal) is None:
        terminal = _SMALL_TERMINAL_COST * reply.value(reply.law.game.end)[0]
    for iterate in iteration.iterates(terminal):
        if iteration.is_near(iterate, closed_loop):
            return True
        if iterate.horizon * (clock.discount / 2 - spectrum.growth) > _LONGEST_HORIZON:
            break
    return False
