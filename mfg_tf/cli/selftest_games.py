"""The trials of `mfg-tf selftest`: small games are learnt and compared with known answers.

Each game has two states, private and common noise of volatility 1, and the horizon 1. A player with
the state x and the control α pays ½ |α|² per unit of time and ½ |x + g(m)|² at the end, where m is
the population's mean.

- An affine g far from the origin tests precision, against a closed form.
- A nonlinear g tests importance-weighted sampling, against the solution on a grid of means.
- The same game, stopped by a signal and resumed, tests checkpoints.
"""

import contextlib
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.api import solve
from mfg_tf.base.arrays import Array, rms
from mfg_tf.base.errors import RunError
from mfg_tf.base.records import Iteration
from mfg_tf.equilibrium import Equilibrium
from mfg_tf.reference import solve_grid

_STEPS = 10
_INTERRUPTED_AFTER = 5
_CENTRE = 100.0
_SLOPES = np.array([[0.5, -0.8], [0.3, 0.2]])
_OFFSET = np.array([1.0, -0.5])
_AFFINE = {
    "dim": 2,
    "sigma": 1,
    "epsilon": 1,
    "initial": {"value": _CENTRE},
    "parameters": {"C": _SLOPES, "b": _OFFSET, "centre": _CENTRE},
    "terminal_cost": {"state": 1, "mean_field": "C @ (m - centre) + b - centre"},
}
_NONLINEAR = {
    "dim": 2,
    "sigma": 1,
    "epsilon": 1,
    "terminal_cost": {"state": 1, "mean_field": ["cos(m[0]) * cos(m[1])", "sin(m[0] - m[1])"]},
}


class Trial(NamedTuple):
    """The outcome of one trial, which passes if its `error` is at most its `bound`."""

    name: str
    error: float
    """The relative root-mean-square error, which is 1 for a feedback that is always zero."""
    bound: float
    rows_per_second: float
    """The time steps × paths that Adam trains on in a second."""

    @property
    def is_right(self) -> bool:
        return self.error <= self.bound

    def __str__(self) -> str:
        error = f"error {self.error:.3%} (at most {self.bound:.1%})"
        rate = f"{self.rows_per_second:,.0f} steps × paths a second"
        return f"{'ok' if self.is_right else 'WRONG':<6}{self.name:<36}{error}, {rate}"


def run_trials(strategy: Any, workdir: Path) -> Iterator[Trial]:
    """Solves the games under the `tf.distribute` `strategy`, and yields each outcome in turn.

    Every worker must exhaust this iterator, since they train together. `workdir` is the folder of
    the run that is interrupted.
    """
    common = {"time_steps": _STEPS, "report": False}
    affine = solve({"game": _AFFINE, "algorithm": 2, "iterations": 16} | common, strategy=strategy)
    yield _trial("affine, far from the origin", affine, _affine_error(affine), 0.002)

    nonlinear = {"game": _NONLINEAR} | common
    weighted_settings = {"algorithm": 2, "sampling": "weighted", "iterations": 8, "paths": 2**15}
    weighted = solve(nonlinear | weighted_settings | {"adam": {"steps": 128}}, strategy=strategy)
    grid_error = _error_against_grid(nonlinear)
    yield _trial("nonlinear, by the weighted loop", weighted, grid_error(weighted), 0.03)

    resumed = _interrupted_and_resumed(nonlinear, workdir, strategy)
    yield _trial("nonlinear, interrupted and resumed", resumed, grid_error(resumed), 0.03)


def _trial(name: str, equilibrium: Equilibrium, error: float, bound: float) -> Trial:
    """Records an outcome, with the speed of training in the run's median iteration."""
    adam = equilibrium.config.adam
    seconds_per_iteration = np.median(np.diff([record.seconds for record in equilibrium.history]))
    return Trial(
        name, error, bound, float(adam.steps * adam.batch * _STEPS / seconds_per_iteration)
    )


def _affine_error(equilibrium: Equilibrium) -> float:
    """The relative error of the population's mean control in the affine game.

    Here g(m) = C y + b − centre, with y = m − centre. When the time τ is left, the exact mean
    control is

        −(I + τ c)⁻¹ (c y + b),   where c = I + C.

    The two are compared along 1000 simulated paths of the exact equilibrium's mean.
    """
    rng = np.random.default_rng(0)
    slopes = np.eye(2) + _SLOPES
    centred_means = np.zeros([1000, 2])
    exact, learnt = [], []
    for step in range(_STEPS):
        inverse = np.linalg.inv(np.eye(2) + (1 - step / _STEPS) * slopes)
        exact.append(-(centred_means @ slopes.T + _OFFSET) @ inverse.T)
        learnt.append(equilibrium.control(step, _CENTRE + centred_means, _CENTRE + centred_means))
        centred_means = (
            centred_means
            + exact[-1] / _STEPS
            + rng.standard_normal(centred_means.shape) / _STEPS**0.5
        )
    return _relative_error(np.array(learnt), np.array(exact))


def _error_against_grid(config: dict[str, Any]) -> Callable[[Equilibrium], float]:
    """Solves the game on a grid, and returns a function that measures an answer against it.

    That function gives the relative error of the feedback's intercept, along 1000 sampled paths of
    the mean.
    """
    solution = solve_grid(config)
    means = list(enumerate(solution.sample_means(1000)[:-1]))

    def intercepts(feedback: Any) -> Array:
        return np.array([feedback.intercept(*pair) for pair in means])

    return lambda equilibrium: _relative_error(intercepts(equilibrium), intercepts(solution))


def _relative_error(learnt: Array, exact: Array) -> float:
    return rms(learnt - exact) / rms(exact)


def _interrupted_and_resumed(config: dict[str, Any], workdir: Path, strategy: Any) -> Equilibrium:
    """Stops a run with SIGTERM, solves again, and checks that it went on where it stopped."""
    from mfg_tf.learning.training.replicas import Replicas

    def interrupt(record: Iteration) -> None:
        if record.number == _INTERRUPTED_AFTER:
            signal.raise_signal(signal.SIGTERM)

    with contextlib.suppress(SystemExit):
        solve(config, workdir, callback=interrupt, strategy=strategy)
    Replicas(strategy).agree(0)  # This is a barrier: all wait until the chief has saved the run.
    resumed_records: list[Iteration] = []
    resumed = solve(config, workdir, callback=resumed_records.append, strategy=strategy)
    if not resumed_records or resumed_records[0].number != _INTERRUPTED_AFTER + 1:
        raise RunError(
            f"the run did not go on from iteration {_INTERRUPTED_AFTER}, where it stopped"
        )
    return resumed
