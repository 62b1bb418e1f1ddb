"""Truncates an infinite horizon to a finite window, with an asymptotic boundary condition.

The window runs from time 0 until the population has settled. At its end, the costate of a nonlinear
game is set to that of the game linearised at its steady state, which puts the path on the tangent
to the stable manifold. This is the usual way to compute a transition path to a steady state.

The error of that terminal condition decays backward in time, at the rate of the slowest unstable
root. So the window has a *head*, on which a feedback is fitted and judged, followed by a *tail*
that is long enough for the error to die out.

Throughout, `steady` is the game linearised at the steady state that closes the window. A
`policy` is a feedback on the steps. Its *gain* multiplies a player's state, and its *intercept* is
a function of the population's mean.

`steady.spectrum` holds the closed-loop eigenvalues, and its part `of_mean` those of the mean alone.
A spectrum `settles` if every mode decays. Its `relaxation` time is the time constant of the slowest
mode that decays, and `fastest` is its largest rate. `problem.head` counts the steps of the head,
`problem.epsilon` is the size of the common noise, and `form.step` is 0 in continuous time.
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
from mfg_tf.euler.problem import MeanPaths, Problem, control
from mfg_tf.euler.time_grid import Steps, TimeGrid, Truncation
from mfg_tf.euler.walks import paths_of
from mfg_tf.exact.algebraic_riccati import solve_player_riccati
from mfg_tf.exact.clocks import StationaryClock
from mfg_tf.exact.closed_loop_spectrum import round_up
from mfg_tf.exact.infinite_horizon import solve_stationary
from mfg_tf.newton.descent import best_affine
from mfg_tf.newton.iteration import SETTLED, solve_path
from mfg_tf.newton.steady_state import BasinSearch, SteadyStateLinearisation, SteadyStateSearch
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Coupling, Policy

_SHOWN_RELAXATIONS = 4.0
"""The window of an exact solution, and the head with common noise, in relaxation times."""
_NOISE_FREE_HEAD = 8.0
"""The head with no common noise, in relaxation times. A single path is cheap to extend."""
_TAIL = 5.0
"""The tail, in time constants of the terminal error. That error decays by exp(−`_TAIL`)."""
_MOST_STEPS = 2000
"""The most steps in a window, which bounds the time and the memory of a solve."""
_FEWEST_PERIODS = 10
"""The shortest window in discrete time."""
_MOST_TRIALS = 8
"""The most trial solves. Each that fails doubles the head or changes the steady state."""
_TRIAL_STEP = 0.3
"""The step of a trial solve, in time constants of the fastest mode."""
_LONGEST_STEP = 0.9
"""The longest step, in the same unit. A head that would need longer steps is cut short."""
_PLAN_HORIZON = 6.0
"""The horizon on which a planner's other steady states are sought, times the discount rate."""
_FEWEST_PLAN_STEPS = 60
_MOST_PLAN_STEPS = 300
"""The limits on the steps of that plan. More steps cover a longer horizon, and take longer."""
_CONTROL_GAP = 1e-3
"""The error that the feedback held after the head may have at the steady state, relative to the
size of the control. A smaller gap needs a longer window."""


def discretise(form: Form, steps: Steps) -> Problem:
    """Discretises any game on Euler steps, with the terminal condition that its horizon needs."""
    # A game whose Riccati equations are coupled is solved exactly, so its steps need no boundary.
    if not form.horizon.is_infinite or form.is_coupled:
        return euler(form, steps)
    if form.is_affine:
        return euler(form, steps, closing=_stationary_value(form))
    return truncate(SteadyStateSearch()(form), form.end_time, steps)


def _stationary_value(form: Form) -> Array | None:
    """Returns the Hessian of a player's stationary value function.

    A game that is solved as a limit of other games may have none.
    """
    try:
        return solve_player_riccati(form, StationaryClock(form.step, form.discount)).costate_slopes
    except NoEquilibrium:
        return None


@dataclass(frozen=True)
class HorizonTruncation:
    """Chooses a window, and checks its length. A longer window is more accurate, and slower."""

    control_gap: float = _CONTROL_GAP
    """The tolerance of `has_settled`, which a trial solve tightens."""
    most_steps = _MOST_STEPS

    def on(self, form: Form) -> Form:
        """Returns `form` with the length of its window as the horizon.

        An affine game is solved outright. For a nonlinear game, trial solves on coarse steps show
        which steady state the mean approaches and how soon. That steady state, followed by any
        others that the noise can reach, is recorded in `Form.settles_near`.
        """
        if form.is_affine:
            span = round_up(_SHOWN_RELAXATIONS * solve_stationary(form).law.spectrum.relaxation)
            return form.until(_rounded(form, span))
        steady = SteadyStateSearch()(form, form.initial.mean)
        # With no common noise, the start decides which of several steady states is reached.
        if not steady.problem.epsilon and steady.spectrum.of_mean.settles:
            if steady.problem.objective.has_merit_function:  # A social planner.
                steady = _steady_state_of_best_plan(steady)
            else:
                steady = _steady_state_of_play(steady)
        stretch = 1
        for _ in range(_MOST_TRIALS):
            span, is_cut_short = _span(steady, stretch)
            can_settle = steady.spectrum.of_mean.settles and not is_cut_short
            reached = _unsettled_mean(steady, span) if can_settle else None
            if reached is None:
                break
            if nearer := _nearer_steady_state(steady, reached):
                steady = nearer
            else:
                stretch *= 2
        others = [basin.mean for basin in BasinSearch()(steady) if basin.is_in_reach]
        steady_means = np.stack([steady.mean, *others]) if others else steady.mean
        return replace(form, end_time=_span(steady, stretch)[0], settles_near=steady_means)

    def fewest_steps(self, form: Form) -> int:
        """Returns the fewest steps that roughly resolve the dynamics on the window of `form`."""
        return _trial_steps(SteadyStateSearch()(form), form.end_time)

    def has_settled(self, problem: Problem, policy: Policy, paths: MeanPaths) -> bool:
        """Whether the mean is close to the window's steady state by the end of the head.

        The `paths` are those of the `policy`, on the steps of the `problem`.
        """
        truncation = problem.truncation
        # A head of under half the usual length is too short to show that the mean has settled.
        shortest_head = _SHOWN_RELAXATIONS / 2 * truncation.spectrum.of_mean.relaxation
        if problem.times[problem.head] < shortest_head:
            return False
        means = paths.means
        centres = means[: problem.head + 1].mean(axis=1)
        # Allow for decay at 0.7 of the linearised rate, for the shift of the steady state that the
        # steps cause, and for the spread of the paths.
        allowed = math.exp(-0.7 * _head_length(problem.form)) * rms(np.ptp(centres, axis=0))
        steady_mean, on_steps = truncation.steady_means
        allowed += 2 * rms(on_steps - steady_mean) + rms(means[problem.head] - centres[-1])
        if rms(centres[-1] - steady_mean) > allowed + problem.resolution(means):  # Plus rounding.
            return False
        return bool(problem.epsilon) or self._holds_steady_state(problem, policy, paths)

    def _holds_steady_state(self, problem: Problem, policy: Policy, paths: MeanPaths) -> bool:
        """Whether the feedback at the end of the head is also right at the steady state.

        That feedback is affine, and is used at all later times. After a long transition, a gap
        that is small beside the distance travelled may still be too large to extrapolate over.
        """
        truncation = problem.truncation
        steady_mean = truncation.steady_means[1:]
        step = problem.head
        # The controls there under the policy, and under the linearised game with and without steps.
        held, linear, limit = (
            control(gain[step], steady_mean, intercept(step, steady_mean))
            for gain, intercept in (policy, truncation.linear, truncation.limit)
        )
        # The steps move the steady state, and the linear feedback is right only to first order in
        # that move. So a fraction of their effect is allowed for.
        allowed = self.control_gap * (rms(paths.controls[:step]) + 100 * rms(linear - limit))
        rounding = problem.resolution(paths.means) * np.abs(policy.gain[step]).max()
        return bool(rms(held - linear) <= allowed + rounding)


def _steady_state_of_play(steady: SteadyStateLinearisation) -> SteadyStateLinearisation:
    """Returns the steady state at which fictitious play stops, if Newton's method passed it.

    Play starts from a first guess, on which the terminal condition may be far from true and
    can send the path anywhere. So its end counts only if that is nearer to the initial mean.
    """
    problem = steady.problem
    span, _ = _span(steady, 1)
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        truncated = _trial_problem(steady, span)
        feedback = solve_path(Riccati.of(truncated))
        if feedback.last_step <= SETTLED:
            other = _nearer_steady_state(steady, feedback.path.means[truncated.head, 0])
            start = problem.initial.mean
            if other and rms(other.mean - start) < rms(steady.mean - start):
                return other
    return steady


def _steady_state_of_best_plan(steady: SteadyStateLinearisation) -> SteadyStateLinearisation:
    """Returns the steady state that a planner prefers, which may be further from the start.

    The terminal condition at `steady` would hide a better one, so the planner's problem is
    solved on a long horizon with no terminal cost. By the turnpike property, its path is near
    the best steady state well before that horizon.
    """
    form = steady.problem.form
    span, _ = _span(steady, 1)
    # With no discount to set the horizon, it is four windows long.
    wanted = max(_PLAN_HORIZON / form.discount, span) if form.discount else 4 * span
    step = form.step or _LONGEST_STEP / steady.spectrum.fastest
    steps = int(np.clip(wanted / step, _FEWEST_PLAN_STEPS, _MOST_PLAN_STEPS))
    span = steps * step if form.step else min(wanted, steps * step)
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        plan = best_affine(Riccati.of(euler(form.until(span), steps)))
        return _nearer_steady_state(steady, plan.path.means[2 * steps // 3, 0]) or steady
    return steady


def truncate(steady: SteadyStateLinearisation, span: float, steps: Steps) -> Problem:
    """Builds the game on a window of length `span`, which ends with the costate of `steady`."""
    form = steady.problem.form.until(span)
    grid = TimeGrid.of(span, steps)
    on_steps = replace(steady, step=float(grid.widths[-1]))
    try:
        _ = on_steps.player_solution, on_steps.solution
    except NoEquilibrium:
        raise InputError(
            f"the game cannot be solved on a window of {grid.steps:,} steps: it has a stable "
            f"path in continuous time, but none on Euler's steps of {on_steps.step:.2g}, as "
            "when a cycle hardly decays; damp it, or give a larger discount or a finite horizon"
        ) from None
    problem = euler(form, grid, closing=on_steps.player_solution.costate_slopes)
    terminal, terminal_cost = _terminal_condition(on_steps)
    # The head ends where the tail begins, but it covers at least a quarter of the window.
    head = int(grid.steps_at(np.array(max(span - _tail(steady), 0))))
    head = min(max(head, math.ceil(grid.positions(np.array(span / 4)) - 1e-9)), grid.steps - 1)
    error_at_head = math.exp(-_error_decay_rate(steady) * (span - grid.times[head]))
    # Euler's steps move the steady state, by about one Newton step of the game on those steps.
    steady_means = np.stack([steady.mean, steady.mean + on_steps.newton_step[0]])
    policies = on_steps.policy(grid.steps), steady.policy(grid.steps)
    # A problem's `ending` stands for all that follows its last step.
    ending = Truncation(form, grid, head, error_at_head, steady_means, steady.spectrum, *policies)
    return replace(
        problem,
        couplings=problem.couplings._replace(terminal=terminal),
        terminal_cost=terminal_cost,
        objective=problem.objective.with_terminal(terminal),
        rebuild=partial(truncate, steady, span),
        ending=ending,
    )


def _head_length(form: Form) -> float:
    """Returns the usual length of the head, in relaxation times."""
    return _SHOWN_RELAXATIONS if form.has_common_noise else _NOISE_FREE_HEAD


def _rounded(form: Form, span: float) -> float:
    """Rounds a length to whole periods in discrete time, and otherwise to two digits."""
    periods = np.clip(math.ceil(span), _FEWEST_PERIODS, _MOST_STEPS)
    return float(periods if form.is_discrete_time else f"{span:.2g}")


def _span(steady: SteadyStateLinearisation, stretch: int) -> tuple[float, bool]:
    """Returns the length of a window whose head is `stretch` times the usual one.

    It also returns whether that head had to be cut short, to fit within `_MOST_STEPS`.
    """
    form = steady.problem.form
    spectrum = steady.spectrum.of_mean
    tail = _tail(steady)
    head = spectrum.relaxation
    if form.discount and not spectrum.settles:
        head = max(head, 1 / form.discount)
    head *= stretch * _head_length(form)
    longest_span = _MOST_STEPS * (form.step or _LONGEST_STEP / steady.spectrum.fastest)
    longest_head = max(longest_span - tail, tail)
    return _rounded(form, min(head, longest_head) + tail), head > longest_head


def _tail(steady: SteadyStateLinearisation) -> float:
    """Returns the tail's duration. It depends on the Blanchard–Kahn count of stable roots."""
    roots = steady.solution.roots
    if roots.stable == roots.needed:  # The stable path is unique.
        return _TAIL / _error_decay_rate(steady)
    if steady.problem.form.has_common_noise:
        raise InputError(
            f"linearised, this game has many stationary equilibria: {roots}. The learner "
            "cannot choose among them; weaken the couplings, or give a finite horizon"
        )
    return _TAIL * steady.spectrum.of_mean.relaxation


def _trial_steps(steady: SteadyStateLinearisation, span: float) -> int:
    """Returns a number of steps that resolves the fastest mode and keeps every cycle stable."""
    form = steady.problem.form
    # On steps of length Δ, Euler's scheme adds about Δ |s|² / 2 to the growth rate of a mode
    # with the eigenvalue s. That may use up half of the mode's margin of stability.
    roots = steady.spectrum.of_mean.roots
    cycles = roots[roots.imag != 0]
    rates = np.abs(cycles) ** 2 / (form.discount / 2 - cycles.real)
    rate = max(steady.spectrum.fastest / _TRIAL_STEP, rates.max(initial=0))
    return min(math.ceil(span / form.step if form.step else span * rate), _MOST_STEPS)


def _trial_problem(steady: SteadyStateLinearisation, span: float) -> Problem:
    """Builds the game on a window of length `span`, with the coarse steps of a trial solve."""
    return truncate(steady, span, _trial_steps(steady, span))


def _unsettled_mean(steady: SteadyStateLinearisation, span: float) -> Array | None:
    """Runs a trial solve, and returns the mean at the end of the head if it has not settled.

    A trial that fails also gives None, since the real solve will report the failure.
    """
    with contextlib.suppress(InputError, NumericalFailure), np.errstate(all="ignore"):
        problem = _trial_problem(steady, span)
        riccati = Riccati.of(problem)
        policy = best_affine(riccati).policy(riccati.full_gain)
        paths = paths_of(problem, policy)
        # The final solution is judged on other steps, so the trial keeps a margin.
        strict = HorizonTruncation(_CONTROL_GAP / 4)
        if np.isfinite(paths.means).all() and not strict.has_settled(problem, policy, paths):
            return paths.means[problem.head].mean(axis=0)
    return None


def _nearer_steady_state(
    steady: SteadyStateLinearisation, reached: Array
) -> SteadyStateLinearisation | None:
    """Seeks a steady state that is less than half as far from the mean `reached` as `steady` is."""
    with contextlib.suppress(InputError):
        other = SteadyStateSearch()(steady.problem.form, reached)
        if 2 * rms(other.mean - reached) < rms(steady.mean - reached):
            return other
    return None


def _error_decay_rate(steady: SteadyStateLinearisation) -> float:
    """Returns the rate at which a terminal error decays backward, at most 1 in discrete time."""
    roots = steady.solution.roots
    # The rates are sorted, and the first `needed` of them belong to the stable path.
    return float(min(roots.rates[roots.needed :].min(), 1 if steady.step else math.inf))


def _terminal_condition(steady: SteadyStateLinearisation) -> tuple[Coupling, Coupling]:
    """Returns the term g(m) of the terminal cost, and the cost-to-go of a player at the mean m.

    The linearised costate is λ* + Λ (m − m*), where m* is the steady mean. The terminal cost
    ½ xᵀP x + g(m)ᵀx has the player's stationary Hessian P, and g makes its gradient at x = m equal
    to that costate. Only a planner's line search needs the cost-to-go to vary with m.
    """
    problem = steady.problem
    centre = steady.mean
    P = steady.player_solution.costate_slopes
    slopes = steady.solution.costate_slopes
    Lambda, costate = slopes[:, :-1], slopes[:, -1]
    # The `clock` holds the steady state's time step and discount rate.
    discount_rate = steady.clock.discrete_discount_rate
    steady_value = steady.running_cost / discount_rate if discount_rate else 0.0

    def terminal(times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        return apply(Lambda - P, means - like(centre, means)) + like(costate - P @ centre, means)

    def value(times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        gap = means - like(centre, means)
        change = quadratic(gap, Lambda, gap) / 2 + total(like(costate, means) * gap, -1)
        # In a Nash game the factor is 0, and the product only gives the value its shape.
        return like(np.array(steady_value), means) + problem.objective.has_merit_function * change

    return Coupling(problem.dim, terminal), Coupling(1, value)
