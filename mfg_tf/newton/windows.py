"""A game for ever on a finite window, from the start until the population has settled.

A nonlinear game is solved on that window. Its end is closed by the costate of the
`SteadyStateLinearisation`, whose
error fades going back, at the rate of the slowest unstable root. So the window has a *head*, which
is fitted and judged, and then a tail that is long enough for that error to die out.
"""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, apply, like, quadratic, rms, total
from mfg_tf.base.errors import InputError, NoEquilibrium, NumericalFailure
from mfg_tf.euler.best_response import Riccati
from mfg_tf.euler.discretisation import euler
from mfg_tf.euler.problem import Problem, Window, control
from mfg_tf.euler.slopes import MeanPaths
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.algebraic_clock import Steady
from mfg_tf.exact.algebraic_riccati import own_solution
from mfg_tf.exact.closed_loop_spectrum import round_up
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.newton.basins import BasinSearch
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.iteration import SETTLED
from mfg_tf.newton.steady_state import AnchorSearch, SteadyStateLinearisation
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Coupling, Policy


def stepped(form: Form, steps: Steps) -> Problem:
    """Any game on Euler's steps."""
    if not form.has_infinite_horizon or form.is_coupled:
        return euler(form, steps)
    if form.is_affine:
        return euler(form, steps, closing=_stationary_value(form))
    return Windows().closed(AnchorSearch()(form), form.horizon, steps)


def _stationary_value(form: Form) -> Array | None:
    """A player's stationary P. A game that is solved as a limit of other games may have none."""
    try:
        return own_solution(form, Steady(form.step, form.discount)).costate_slopes
    except NoEquilibrium:
        return None


@dataclass(frozen=True)
class Windows:
    """Lengths are in time constants."""

    shown: float = 4.0
    """The window of an exact answer, and the head of a learnt one."""
    along_path: float = 8.0
    tail: float = 5.0
    most_steps: int = 2000
    fewest_periods: int = 10
    most_trials: int = 8
    rough_step: float = 0.3
    longest_step: float = 0.9
    """Of the fastest mode. A head that would need longer steps is cut short."""
    plan_horizon: float = 6.0
    """The horizon on which a planner's other steady states are sought, times the discount rate."""
    fewest_plan_steps: int = 60
    most_plan_steps: int = 300
    control_gap: float = 1e-3
    """Of the control: how nearly the feedback that is held past a path's head must keep the
    population at its steady state. A smaller gap needs a longer window."""

    def on(self, form: Form) -> Form:
        """With a window. Rough solves show where a nonlinear game's mean goes, and how soon."""
        if form.is_affine:
            span = round_up(self.shown * (found := solve_stationary(form)).law.pace.relaxation)
            return replace(form, horizon=self._rounded(form, span), stationary=found)
        anchor, stretch = AnchorSearch()(form, form.initial.mean), 1
        if not anchor.problem.epsilon and anchor.pace.of_mean.settles:
            leads = self._where_plan_leads if anchor.problem.planner else self._where_play_leads
            anchor = leads(anchor)
        for _ in range(self.most_trials):
            span, is_longest = self._span(anchor, stretch)
            can_settle = anchor.pace.of_mean.settles and not is_longest
            reached = self._unsettled(anchor, span) if can_settle else None
            if reached is None:
                break
            other = _nearer_anchor(anchor, reached)
            anchor, stretch = (other, stretch) if other else (anchor, 2 * stretch)
        others = [basin.mean for basin in BasinSearch()(anchor) if basin.is_in_reach]
        near = np.stack([anchor.mean, *others]) if others else anchor.mean
        return replace(form, horizon=self._span(anchor, stretch)[0], settles_near=near)

    def fewest_steps(self, form: Form) -> int:
        return self._rough_steps(AnchorSearch()(form), form.horizon)

    def has_settled(self, problem: Problem, policy: Policy, paths: MeanPaths) -> bool:
        """Whether the mean is as near to the closing steady state as is due, at the head's end.

        The `paths` are those of the `policy`, on the steps of the `problem`.
        """
        assert problem.window is not None
        if problem.times[problem.head] < self.shown / 2 * problem.window.pace.of_mean.relaxation:
            return False
        means = paths.means
        centres = means[: problem.head + 1].mean(axis=1)
        due = math.exp(-0.7 * self._length(problem.form)) * rms(np.ptp(centres, axis=0))
        own, stepped = problem.window.steady_means
        due += 2 * rms(stepped - own) + rms(means[problem.head] - centres[-1])
        if rms(centres[-1] - own) > due + problem.resolution(means):
            return False
        return bool(problem.epsilon) or self._holds_steady_state(problem, policy, paths)

    def _holds_steady_state(self, problem: Problem, policy: Policy, paths: MeanPaths) -> bool:
        """Whether the feedback at the head's end, which holds ever after, is right at the limit.

        That feedback is affine. After a long way, a gap that is small beside the distance come may
        still be too large for it to be extended to the steady state.
        """
        assert problem.window is not None
        steady, step = problem.window.steady_means[1:], problem.head
        held, linear, limit = (
            control(gain[step], steady, intercept(step, steady))
            for gain, intercept in (policy, problem.window.linear, problem.window.limit)
        )
        # The steps move the steady state, and the linear feedback is right only to first order in
        # that move. So a share of their effect is allowed for.
        allowed = self.control_gap * (rms(paths.controls[:step]) + 100 * rms(linear - limit))
        rounding = problem.resolution(paths.means) * np.abs(policy.gain[step]).max()
        return bool(rms(held - linear) <= allowed + rounding)

    def _where_play_leads(self, anchor: SteadyStateLinearisation) -> SteadyStateLinearisation:
        """Newton's method may jump over a steady state, at which fictitious play would stop.

        Play starts from rest, where the window's closure may be far from true and can send the
        path anywhere. So for selfish players its end counts only if that is nearer to the start.
        """
        problem, span = anchor.problem, self._span(anchor, 1)[0]
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            window = self.closed(anchor, span, self._rough_steps(anchor, span))
            found = best_affine(Riccati.of(replace(window, window=None)))
            if found.last_step <= SETTLED:
                other = _nearer_anchor(anchor, found.path.means[window.head, 0])
                start = problem.initial.mean
                if other and rms(other.mean - start) < rms(anchor.mean - start):
                    return other
        return anchor

    def _where_plan_leads(self, anchor: SteadyStateLinearisation) -> SteadyStateLinearisation:
        """A planner may do better at a steady state that is further from the start.

        The closure at the `anchor` would hide that, so the search for a better plan is run on a
        long horizon with nothing after it. The plan is read well before that horizon.
        """
        form, span = anchor.problem.form, self._span(anchor, 1)[0]
        wanted = max(self.plan_horizon / form.discount, span) if form.discount else 4 * span
        step = form.step or self.longest_step / anchor.pace.fastest
        steps = int(np.clip(wanted / step, self.fewest_plan_steps, self.most_plan_steps))
        span = steps * step if form.step else min(wanted, steps * step)
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            found = best_affine(Riccati.of(euler(form.until(span), steps)))
            return _nearer_anchor(anchor, found.path.means[2 * steps // 3, 0]) or anchor
        return anchor

    def closed(self, anchor: SteadyStateLinearisation, span: float, steps: Steps) -> Problem:
        """The game on that window, with the `anchor`'s costate at its end."""
        form, grid = anchor.problem.form.until(span), TimeGrid.of(span, steps)
        here = replace(anchor, step=float(grid.widths[-1]))
        try:
            _ = here.own, here.solution
        except NoEquilibrium:
            raise InputError(
                f"the game cannot be solved on a window of {grid.steps:,} steps: it has a stable "
                f"path in continuous time, but none on Euler's steps of {here.step:.2g}, as when a "
                "cycle hardly decays; damp it, or give a larger discount or a finite horizon"
            ) from None
        problem = euler(form, grid, closing=here.own.costate_slopes)
        terminal, value = _closure(here)
        head = int(grid.steps_at(np.array(max(span - self._tail(anchor), 0))))
        head = min(max(head, math.ceil(grid.positions(np.array(span / 4)) - 1e-9)), grid.steps - 1)
        leak = math.exp(-_fading(anchor) * (span - grid.times[head]))
        steady = np.stack([anchor.mean, anchor.mean + here.move[0]])
        policies = here.policy(grid.steps), anchor.policy(grid.steps)
        planner = problem.planner and problem.planner._replace(
            own=problem.planner.own._replace(terminal=terminal)
        )
        return replace(
            problem,
            couplings=problem.couplings._replace(terminal=terminal),
            terminal_cost=value,
            planner=planner,
            rebuild=partial(self.closed, anchor, span),
            window=Window(head, leak, steady, anchor.pace, *policies),
        )

    def _length(self, form: Form) -> float:
        return self.shown if form.has_common_noise else self.along_path

    def _rounded(self, form: Form, span: float) -> float:
        periods = np.clip(math.ceil(span), self.fewest_periods, self.most_steps)
        return float(periods if form.is_discrete_time else f"{span:.2g}")

    def _span(self, anchor: SteadyStateLinearisation, stretch: int) -> tuple[float, bool]:
        """Also whether its head has been cut short."""
        form, pace, tail = anchor.problem.form, anchor.pace.of_mean, self._tail(anchor)
        head = pace.relaxation
        if form.discount and not pace.settles:
            head = max(head, 1 / form.discount)
        head *= stretch * self._length(form)
        most = self.most_steps * (form.step or self.longest_step / anchor.pace.fastest)
        longest = max(most - tail, tail)
        return self._rounded(form, min(head, longest) + tail), head > longest

    def _tail(self, anchor: SteadyStateLinearisation) -> float:
        roots, form = anchor.solution.roots, anchor.problem.form
        if roots.stable == roots.needed:
            return self.tail / _fading(anchor)
        if form.has_common_noise:
            raise InputError(
                f"linearised, this game has many stationary equilibria: {roots}. The learner "
                "cannot choose among them; weaken the couplings, or give a finite horizon"
            )
        return self.tail * anchor.pace.of_mean.relaxation

    def _rough_steps(self, anchor: SteadyStateLinearisation, span: float) -> int:
        form = anchor.problem.form
        # Euler's scheme makes a mode s grow faster by Δ |s|² / 2. That may take half of its margin.
        roots = anchor.pace.of_mean.roots
        cycles = roots[roots.imag != 0]
        rates = np.abs(cycles) ** 2 / (form.discount / 2 - cycles.real)
        rate = max(anchor.pace.fastest / self.rough_step, rates.max(initial=0))
        return min(math.ceil(span / form.step if form.step else span * rate), self.most_steps)

    def _unsettled(self, anchor: SteadyStateLinearisation, span: float) -> Array | None:
        """Where the head ends, unless it has settled. The real solve will explain a failure."""
        with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
            problem = self.closed(anchor, span, self._rough_steps(anchor, span))
            riccati = Riccati.of(problem)
            policy = best_affine(riccati).policy(riccati.full_gain)
            paths = paths_of(problem, policy)
            # The verdict is on other steps, so this keeps a margin.
            strict = replace(self, control_gap=self.control_gap / 4)
            if np.isfinite(paths.means).all() and not strict.has_settled(problem, policy, paths):
                return np.asarray(paths.means[problem.head].mean(axis=0))
        return None


def _nearer_anchor(
    anchor: SteadyStateLinearisation, reached: Array
) -> SteadyStateLinearisation | None:
    """A steady state that is much nearer than the `anchor` to a mean that has been `reached`."""
    with contextlib.suppress(InputError):
        other = AnchorSearch()(anchor.problem.form, reached)
        if 2 * rms(other.mean - reached) < rms(anchor.mean - reached):
            return other
    return None


def _fading(anchor: SteadyStateLinearisation) -> float:
    """The rate at which an error at the end fades, going back: by at most e in a period."""
    roots = anchor.solution.roots
    return float(min(roots.rates[roots.needed :].min(), 1 if anchor.step else math.inf))


def _closure(anchor: SteadyStateLinearisation) -> tuple[Coupling, Coupling]:
    """g, and the cost to go of a player at the mean, which only a planner's search relies on."""
    problem, slopes, centre = anchor.problem, anchor.solution.costate_slopes, anchor.mean
    P, Lambda, costate = anchor.own.costate_slopes, slopes[:, :-1], slopes[:, -1]
    rest = anchor.rate / anchor.clock.leak if anchor.clock.leak else 0.0

    def terminal(times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        return apply(Lambda - P, means - like(centre, means)) + like(costate - P @ centre, means)

    def value(times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        away = means - like(centre, means)
        moved = quadratic(away, Lambda, away) / 2 + total(like(costate, means) * away, -1)
        return like(np.array(rest), means) + bool(problem.planner) * moved

    return Coupling(problem.dim, terminal), Coupling(1, value)
