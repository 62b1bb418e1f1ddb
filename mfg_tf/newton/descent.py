"""A social planner's optimum, by Newton's method with a backtracking line search.

The unknown is an affine feedback for the population's mean control. Each step comes from a backward
Riccati sweep of the linearised game, called the *backbone*, much as in iterative LQR. The cost need
not be convex, so the descent runs from several starting points and keeps the cheapest result. With
no common noise that is a local optimum. With common noise it is where learning starts.

Newton's method also stops at a saddle point. The Hessian of the cost in the whole path of controls
is positive definite exactly when each pivot J of the sweep is. The pivots are positive if the
*couplings*, the game's terms in the means, have their slopes scaled to 0. So bisection on that
scale finds where the first pivot becomes singular, and its null vector is a direction of negative
curvature along which to escape.

`best_affine` is the entry point for any objective. A Nash equilibrium minimises nothing, and is
passed on to the root finder in `newton.iteration`.

Throughout, `riccati` holds the game (`problem`) and the solution of one player's own Riccati
equation, whose *gain* multiplies a player's state in their feedback. `problem.epsilon` is the size
of the common noise. A feedback whose `last_step` is below `iteration.SETTLED` has converged.
"""

import contextlib
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, apply
from mfg_tf.base.errors import Undefined
from mfg_tf.euler.best_response import Riccati, spread_terms
from mfg_tf.euler.conditions import Gradients
from mfg_tf.euler.problem import MeanPaths
from mfg_tf.euler.walks import paired_increments, paths_of, resting_policy, walk
from mfg_tf.newton import iteration
from mfg_tf.newton.backbone import Backbone, guarded_backbone, regularised, slopes_on
from mfg_tf.newton.iteration import AffineFeedback, Heartbeat
from mfg_tf.newton.plan_search import PlanSearch, check_bounded_below

_LINE_SEARCH_TRIALS = 24
"""The number of step lengths that the line search tries, each half of the one before."""
_NOISY_LINE_SEARCH_TRIALS = 5
"""The number with common noise, where a trial simulates many paths and only a start is needed."""
_ROUNDING = 1e-13
"""The relative rise in cost that is accepted. Near the optimum, rounding hides a step's gain."""
_SAME_COST = 1e-9
"""A cost that is lower by less than this fraction is the same minimum, or its mirror image."""
_MOST_SEARCHES = 4
"""The most searches for other basins. Each begins at the better plan that the last one found."""
_TRIAL_STEPS = 20
"""A descent in another basin is abandoned if it has not beaten the best plan in this many steps."""

_SADDLE_BISECTIONS = 14
"""Each bisection costs a Riccati sweep, and brings the critical pivot closer to being singular."""
_ESCAPE_LENGTHS = 4.0 ** np.arange(-6, 4)
"""The lengths of the moves that are tried, relative to the size of the control."""
_STANDARD_ERRORS = 4
"""A fall in cost must exceed this many standard errors. Fewer would mistake noise for a saddle."""
_LEAST_FALL = 1e-12
"""A fall must also exceed this fraction of the cost, so that it is not rounding error."""


class _Iterate(NamedTuple):
    """A feedback, with its simulated paths and their average cost."""

    cost: float
    feedback: AffineFeedback
    sample: MeanPaths
    shocks: Array
    """The common shocks that moved the `sample`."""


def best_affine(
    riccati: Riccati, start: MeanPaths | None = None, heartbeat: Heartbeat = lambda: None
) -> AffineFeedback:
    """Finds the best affine feedback for the problem's objective, whether Nash or social.

    A game with no common noise may be given a path to `start` from. Without one, a planner descends
    from the `resting_policy`, a first guess, and also from the Nash equilibrium so as to do no
    worse than selfish players. It then descends in any other basins that a search finds.
    `heartbeat` is called before Newton's steps, which lets the caller interrupt a long search.
    """
    if riccati.problem.objective.has_merit_function:  # There is a cost to minimise.
        return _social_optimum(riccati, start, heartbeat)
    return _nash_equilibrium(riccati, start, heartbeat)


def _nash_equilibrium(
    riccati: Riccati, start: MeanPaths | None, heartbeat: Heartbeat
) -> AffineFeedback:
    """Finds a Nash equilibrium, or with common noise that of the statistically linearised game."""
    problem = riccati.problem
    if problem.epsilon:
        return iteration.solve_averaged_game(riccati)
    # A truncated infinite horizon suggests the feedback of the game linearised at its steady state.
    if problem.ending.first_guess and not start:
        with contextlib.suppress(Undefined):
            guessed_path = paths_of(problem, problem.ending.first_guess)
            feedback = iteration.solve_path(riccati, guessed_path, heartbeat)
            if feedback.last_step <= iteration.SETTLED:
                return feedback
    return iteration.solve_path(riccati, start, heartbeat)


def _social_optimum(
    riccati: Riccati, start: MeanPaths | None, heartbeat: Heartbeat
) -> AffineFeedback:
    """Returns the cheapest of the descents from the starts that `best_affine` describes."""
    problem = riccati.problem
    gain = riccati.full_gain
    check_bounded_below(riccati)
    first_path = start or paths_of(problem, resting_policy(problem, gain)).centre
    best = _descend(riccati, AffineFeedback(first_path, gain), heartbeat)
    if not start:
        with contextlib.suppress(Undefined):
            nash = _nash_equilibrium(Riccati.of(problem.selfish), None, heartbeat)
            best = min(best, _descend(riccati, nash, heartbeat), key=lambda end: end.cost)
        best = _best_basin(riccati, best, heartbeat)
    if not best.feedback.last_step < iteration.SETTLED:
        # The descent may have failed to converge because the cost is unbounded in its direction.
        check_bounded_below(riccati, best.sample)
    return best.feedback


def _best_basin(riccati: Riccati, best: _Iterate, heartbeat: Heartbeat) -> _Iterate:
    """Searches for other basins around the `best` plan, and again around each better one."""
    noise_free = riccati.problem.with_noise_level(0)
    gain = riccati.full_gain
    for _ in range(_MOST_SEARCHES):
        searched = best
        with contextlib.suppress(Undefined):
            known = paths_of(noise_free, searched.feedback.policy(gain))
            for start in PlanSearch(noise_free, gain, known).starts():
                with contextlib.suppress(Undefined):
                    to_beat = best.cost - _SAME_COST * abs(best.cost)
                    end = _descend(riccati, AffineFeedback(start, gain), heartbeat, to_beat)
                    if end.cost < to_beat:
                        best = end
        if best is searched:
            break
    return best


def _descend(
    riccati: Riccati, start: AffineFeedback, heartbeat: Heartbeat, to_beat: float = np.inf
) -> _Iterate:
    """Descends from `start` to a local minimum, or gives up if the cost stays above `to_beat`."""
    tolerance, most_steps = iteration.stopping_rule(riccati.problem)
    current = _simulate(riccati, start)
    step_size = np.inf
    for count in range(1, most_steps + 1):
        heartbeat()
        previous_size = step_size
        improved, step_size = _line_search(riccati, current)
        current = improved or current
        if count >= _TRIAL_STEPS and current.cost > to_beat:
            break
        # Once only rounding error is left, the steps stop shrinking.
        is_stalled = previous_size <= step_size < iteration.SETTLED
        if not improved or step_size <= tolerance or is_stalled:
            # Newton's method has stopped, perhaps at a saddle point and not at a minimum.
            way_out = escape_saddle(riccati, current.sample)
            if not way_out:
                break
            feedback = way_out.feedback._replace(path=way_out.feedback.path.centre)
            improved = _simulate(riccati, feedback)
            if not improved.cost < current.cost:
                break
            current = improved
            step_size = np.inf
    return current._replace(feedback=current.feedback._replace(steps=count, last_step=step_size))


def _simulate(riccati: Riccati, feedback: AffineFeedback) -> _Iterate:
    """Plays `feedback` on a fixed sample of noise, so that all iterates' costs are comparable."""
    problem = riccati.problem
    with np.errstate(all="ignore"):
        paths = walk(problem, feedback.policy(riccati.full_gain), paired_increments(problem))
        cost = float(problem.mean_cost(*paths.mean_paths).mean())
    return _Iterate(cost if np.isfinite(cost) else np.inf, feedback, paths.mean_paths, paths.shocks)


def _line_search(riccati: Riccati, current: _Iterate) -> tuple[_Iterate | None, float]:
    """Halves Newton's step until it does not raise the cost.

    Returns the new iterate, or None if every length fails, and the relative size of the full step.
    """
    problem = riccati.problem
    sample = current.sample
    old_slopes = current.feedback.control_slopes
    with np.errstate(all="ignore"):
        _, backbone = guarded_backbone(riccati, slopes_on(riccati, sample))
        gradients = Gradients.along(problem, *sample, problem.field(*sample))
        # The next costate's linear response to the shock is subtracted, as a control variate.
        martingale = apply(backbone.costate_slopes[1:], current.shocks)
        corrections = backbone.corrections(problem, sample, gradients, martingale)
        move = backbone.follow(corrections.mean(axis=1, keepdims=True))
        step_size = iteration.relative_size(problem, move, sample, backbone)
    trials = _NOISY_LINE_SEARCH_TRIALS if problem.epsilon else _LINE_SEARCH_TRIALS
    for length in 0.5 ** np.arange(trials):
        # The feedback's slopes affect the cost only through the noise, so without noise they
        # need no damping.
        slope_share = length if problem.epsilon else 1
        slopes = old_slopes + slope_share * (backbone.control_slopes - old_slopes)
        with contextlib.suppress(Undefined):
            trial = _simulate(riccati, AffineFeedback(sample.centre.plus(move, length), slopes))
            is_no_worse = trial.cost <= current.cost + _ROUNDING * abs(current.cost)
            if is_no_worse or step_size < iteration.SETTLED:
                return trial, step_size
    return None, step_size


class Escape(NamedTuple):
    """A feedback that is cheaper than a saddle point."""

    gain: float
    """How much the cost falls, on the same sample of noise."""
    feedback: AffineFeedback


def escape_saddle(riccati: Riccati, sample: MeanPaths) -> Escape | None:
    """Returns the best move along a direction of negative curvature, or None if there is none.

    `sample` must be the `paths_of` a feedback, so that all costs are compared on the same noise. A
    move counts only if it and its opposite lower the simulated cost on average. So neither a
    remaining gradient nor an error in the linearisation can pass for a saddle.
    """
    problem = riccati.problem
    gain = riccati.full_gain
    direction = _negative_curvature(riccati, sample)
    if not direction:
        return None
    move, control_slopes = direction
    costs_before = problem.mean_cost(*sample)
    energy = problem.energy(sample.controls).mean() + spread_terms(problem, gain)[1]
    # At this length, the move has the same squared norm (`energy`) as the players' controls.
    unit = np.sqrt((energy or 1) / problem.energy(move.controls).item())
    best = None
    for length in unit * _ESCAPE_LENGTHS:
        with contextlib.suppress(Undefined), np.errstate(all="ignore"):
            sides = [
                AffineFeedback(sample.plus(move, signed_length), control_slopes)
                for signed_length in (length, -length)
            ]
            costs = [problem.mean_cost(*paths_of(problem, side.policy(gain))) for side in sides]
            falls = costs_before - np.array(costs)
            sampling_error = (
                _STANDARD_ERRORS * falls.mean(axis=0).std() / np.sqrt(len(costs_before))
            )
            if falls.mean() > sampling_error + _LEAST_FALL * np.abs(costs_before).max():
                better = falls.mean(axis=1).argmax()
                if best is None or falls[better].mean() > best.gain:
                    best = Escape(float(falls[better].mean()), sides[better])
    return best


def _negative_curvature(riccati: Riccati, sample: MeanPaths) -> tuple[MeanPaths, Array] | None:
    """Returns the move along which the cost first stops being convex as the slopes are scaled up.

    It also returns feedback slopes that are safe to play. If the cost is convex, it returns None.
    """
    problem = riccati.problem
    slopes = slopes_on(riccati, sample)
    # Bisect on the share of the slopes. The pivots are positive definite at `low`, but not `high`.
    low, safe = guarded_backbone(riccati, slopes, growth=np.inf)
    high = 1.0
    if low == high:
        return None
    critical = safe
    for _ in range(_SADDLE_BISECTIONS):
        middle = (low + high) / 2
        with contextlib.suppress(np.linalg.LinAlgError):
            backbone = Backbone.of(problem, regularised(problem, slopes, middle))
            if backbone.is_regular(problem):
                low = middle
                critical = backbone
                continue
        high = middle
    # The nearly singular J is the one that is smallest beside a player's own curvature.
    values, vectors = np.linalg.eig(critical.inverse @ riccati.full_curvature)
    step, axis = np.unravel_index(values.real.argmax(), values.shape)
    # The move is a pulse of the control at that step, followed by the feedback's response to it.
    pulse = np.zeros([problem.steps, 1, problem.controls])
    pulse[step] = vectors[step, :, axis].real
    return critical.follow(pulse), safe.control_slopes
