"""The exact Markov Nash equilibrium of a game whose Riccati equations are coupled."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from mfg_tf.arrays import Array, pick
from mfg_tf.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.game.affine import AffineGame, Feedback
from mfg_tf.game.clocks import Curve, Equation
from mfg_tf.game.form import Form
from mfg_tf.game.laws import law_of, occupation_of
from mfg_tf.game.mixed import MOST_MOMENTS, moment_count
from mfg_tf.game.steady import Constant, Occupation, Steady
from mfg_tf.numerics.spectra import UNCERTAIN, growth
from mfg_tf.solvers.backward import Breakdown, regular_gain, solve_backward
from mfg_tf.solvers.coupled import CoupledRiccati, families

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
            at = np.zeros(1) if game.form.is_mixed else clock.quadrature([])[0]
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
        # A cost of the right sign is mended by some value, or by none if the control is free.
        trials = (0 * end.step[0], riccati.at_horizon(1.0)[None])[: 1 + riccati.game.form.is_mixed]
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


class StationaryMarkov:
    """For ever: the stable limit of long horizons. Nothing counts the equilibria of such a game.

    The horizon grows until the feedback has nearly settled, and Newton's method does the rest.
    """

    terminal_weights = (1e-6, 1.0, 1e3)
    """In the game's own units. The first selects the limit with no terminal cost, if that is
    stable. The others get past a short horizon that has no equilibrium."""
    stretch, most_tries = 4, 2
    most_steps, most_periods = 400, 4000
    """Back from one terminal cost. The values may swing or grow for ever."""
    stride = 0.1
    """The most that a step in continuous time may change the feedback, over its size."""
    settled = 0.02
    """The feedback's change over the last stretch, and then by Newton's method, over its size."""

    def __init__(self, form: Form) -> None:
        count = moment_count(form.states, form.dim, len(form.in_regimes))
        if form.is_mixed and count > MOST_MOMENTS:
            raise InputError(
                f"game.horizon: for ever, this game has {count:,} second moments in one system, "
                f"over the limit of {MOST_MOMENTS:,}; give a finite horizon, which is another game"
            )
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
        for drift, push, _, _, M, _, _, N in families(self.coefficients):
            sizes.append(
                [np.abs(one).max(initial=0) for one in (drift[..., :dim], push, M[..., :dim], N)]
            )
        A, B, M, N = np.max(sizes, axis=0)
        rate = self.form.step or max(A, self.form.discount, B * math.sqrt(M / (N or 1))) or 1.0
        return rate, M / rate or N * rate / (B or 1) ** 2 or 1.0

    def _gains(self, value: Array) -> Array:
        return regular_gain(self.riccati, value[None], self.at)[0]

    def _change(self, first: Array, second: Array) -> float:
        """From one value's feedback to another's, but for its constant."""
        with np.errstate(all="ignore"):
            both = self.riccati.unchecked_gain(np.stack([first, second]), *self.coefficients)
        first, second = both[..., :-1]
        return float(np.abs(first - second).max() / (np.abs(second).max() or 1))

    def _march(self, value: Array) -> Iterator[tuple[float, Array]]:
        """Ever longer horizons, and their values. It follows them only roughly."""
        horizon, time, given = 0.0, 1 / self.rate, [pick(one, 0) for one in self.coefficients]
        for _ in range(self.most_periods if self.form.has_periods else self.most_steps):
            with np.errstate(all="ignore"), contextlib.suppress(NumericalFailure):
                found, time = self.clock.relaxed(self.riccati.terms(value, *given), value, time)
                # While the feedback is too weak to matter, it may change as fast as it likes.
                is_weak = np.abs(found).max() < self.stride * self.hessian
                if self.form.has_periods or is_weak or self._change(value, found) < self.stride:
                    if not np.isfinite(found).all():
                        return
                    yield (horizon := horizon + time), (value := found)
                    time = min(1.5 * time, horizon)
                    continue
            time /= 2

    def _long_horizons(self, weight: float) -> Iterator[tuple[Array, bool]]:
        """Values that have nearly settled, and lastly one that need not have."""
        before = value = self.riccati.at_horizon(weight)
        self._gains(value)
        mark, tries = self.stretch / self.rate, self.most_tries
        for horizon, value in self._march(before):
            if horizon >= mark:
                if self._change(before, value) <= self.settled:
                    yield value, True
                    if not (tries := tries - 1):
                        return
                before, mark = value, self.stretch * horizon
        yield value, False

    def _polished(self, near: Array, must_stay: bool) -> Occupation | None:
        """The equilibrium that Newton's method finds from there, if it is stable."""
        with contextlib.suppress(NumericalFailure, Breakdown):
            value = self.clock.polish(self.equation, near)
            gains = self.riccati.feedback(self._gains(value))
            law = occupation_of(law_of(self.riccati.game, Feedback(*map(Constant, gains))))
            line = self.form.discount / 2 - UNCERTAIN * law.pace.fastest
            is_stable = growth(law.pace.roots, self.form.step).max() < line
            if is_stable and (self._change(near, value) <= self.settled or not must_stay):
                _ = law.curves
                return law
        return None
