"""The gap between the game in p steps and the game in continuous time.

Euler's scheme is of first order, so that gap is about twice the one between p and 2p steps. Both
are solved by the backbone, and played on the same Brownian paths.
"""

import math

import numpy as np

from mfg_tf.errors import InputError
from mfg_tf.game.problem import control
from mfg_tf.game.riccati import Riccati, spread_terms, spreads
from mfg_tf.game.slopes import average_field
from mfg_tf.game.walks import Policy, paired_increments, walk
from mfg_tf.solvers.linearisation import Linearisation
from mfg_tf.solvers.newton import AffineFeedback

_MARGIN = 1.2
"""How many more steps to name than first order calls for."""
_MOST_STEPS, _MOST_NUMBERS = 2000, 2**17
"""Up to so many steps, and steps × dim², a number of steps is tried before it is named."""
_NEGLIGIBLE = 1e-3
"""A cost under this share of the control's energy is measured against that."""


def time_step_error(coarse: Linearisation) -> float | None:
    """The larger of the relative gaps in the cost and in the control.

    It is None if the couplings fail, or the numbers overflow, on the way.
    """
    try:
        with np.errstate(all="ignore"):
            error = _gap(coarse, _with_steps(coarse, 2 * coarse.riccati.problem.steps))
    except (InputError, np.linalg.LinAlgError):
        return None
    return error if math.isfinite(error) else None


def steps_needed(coarse: Linearisation, error: float, tolerance: float) -> int:
    """A round number of steps whose error is under `tolerance`.

    First order may not hold yet at the `error` seen, so the steps are raised a little at a time.
    """
    problem = coarse.riccati.problem
    steps, most = problem.steps, min(_MOST_STEPS, _MOST_NUMBERS // problem.dim**2)
    while error > tolerance:
        wanted = _round_up(_MARGIN * steps * error / tolerance)
        steps = min(wanted, _round_up(4 * steps))
        try:
            found = time_step_error(_with_steps(coarse, steps)) if steps <= most else None
        except InputError:
            found = None
        if found is None:
            return wanted
        error = found
    return steps


def _round_up(number: float) -> int:
    """To two significant digits."""
    unit = 10 ** max(int(math.log10(number)) - 1, 0)
    return int(math.ceil(number / unit) * unit)


def _with_steps(coarse: Linearisation, steps: int) -> Linearisation:
    return coarse.on_grid(Riccati.of(coarse.riccati.problem.with_steps(steps)))


def _policy(one: Linearisation) -> Policy:
    problem, path = one.riccati.problem, one.sample.centre
    move = one.backbone.newton_step(problem, path, average_field(problem, one.sample))
    feedback = AffineFeedback(path.plus(move), one.backbone.control_slopes)
    return feedback.policy(one.riccati.full_gain)


def _gap(coarse: Linearisation, fine: Linearisation) -> float:
    problem, finer = coarse.riccati.problem, fine.riccati.problem
    policy, refined, increments = _policy(coarse), _policy(fine), paired_increments(finer)
    paths, close = (
        walk(problem, policy, increments[::2] + increments[1::2]),
        walk(finer, refined, increments),
    )
    spread_cost, spread_energy = spread_terms(finer, refined.gain)
    cost = (
        problem.mean_cost(paths.means, paths.controls).mean()
        + spread_terms(problem, policy.gain)[0]
    )
    fine_cost = finer.mean_cost(close.means, close.controls).mean() + spread_cost

    # Both feedbacks are asked about the same players: those of the finer game, at the shared times.
    means, gain_gap = close.means[:-1:2], policy.gain - refined.gain[::2]
    intercepts = np.array([policy.intercept(*pair) for pair in enumerate(means)])
    squares = problem.energy(control(policy.gain, means, intercepts) - close.controls[::2]).mean()
    weighed = problem.matrices.N @ gain_gap @ spreads(finer, refined.gain)[:-1:2]
    squares += problem.dt * np.sum(weighed * gain_gap)
    energy = finer.energy(close.controls).mean() + spread_energy
    energy += problem.least_energy(policy.gain, means)

    cost_gap = abs(cost - fine_cost) / (max(abs(fine_cost), _NEGLIGIBLE * energy) or 1)
    return float(2 * np.max([cost_gap, np.sqrt(squares / (energy or 1))]))
