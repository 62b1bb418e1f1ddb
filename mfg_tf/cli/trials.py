"""Three small games with known answers, solved on the devices at hand."""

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

_STEPS, _INTERRUPTED_AFTER = 10, 5
_CENTRE, _SLOPES, _PULL = 100.0, np.array([[0.5, -0.8], [0.3, 0.2]]), np.array([1.0, -0.5])
_AFFINE = {
    "dim": 2,
    "sigma": 1,
    "epsilon": 1,
    "initial": {"value": _CENTRE},
    "parameters": {"C": _SLOPES, "b": _PULL, "centre": _CENTRE},
    "terminal_cost": {"state": 1, "mean_field": "C @ (m - centre) + b - centre"},
}
_NONLINEAR = {
    "dim": 2,
    "sigma": 1,
    "epsilon": 1,
    "terminal_cost": {"state": 1, "mean_field": ["cos(m[0]) * cos(m[1])", "sin(m[0] - m[1])"]},
}


class Trial(NamedTuple):
    name: str
    error: float
    """Relative, in root mean square. It is 1 for a feedback that does nothing."""
    bound: float
    rows_a_second: float
    """Steps × paths that go through Adam, in a typical iteration."""

    @property
    def is_right(self) -> bool:
        return self.error <= self.bound

    def __str__(self) -> str:
        error = f"error {self.error:.3%} (at most {self.bound:.1%})"
        rate = f"{self.rows_a_second:,.0f} steps × paths a second"
        return f"{'ok' if self.is_right else 'WRONG':<6}{self.name:<36}{error}, {rate}"


def run_trials(strategy: Any, workdir: Path) -> Iterator[Trial]:
    """Every worker must take them all. The `workdir` is for the run that is interrupted."""
    common = {"time_steps": _STEPS, "report": False}
    far = solve({"game": _AFFINE, "algorithm": 2, "iterations": 16} | common, strategy=strategy)
    yield _trial("affine, far from the origin", far, _affine_error(far), 0.002)

    nonlinear = {"game": _NONLINEAR} | common
    paper = {"algorithm": 2, "sampling": "weighted", "iterations": 8, "paths": 2**15}
    weighted = solve(nonlinear | paper | {"adam": {"steps": 128}}, strategy=strategy)
    grid_error = _error_against_grid(nonlinear)
    yield _trial("nonlinear, by the weighted loop", weighted, grid_error(weighted), 0.03)

    resumed = _interrupted_and_resumed(nonlinear, workdir, strategy)
    yield _trial("nonlinear, interrupted and resumed", resumed, grid_error(resumed), 0.03)


def _trial(name: str, found: Equilibrium, error: float, bound: float) -> Trial:
    adam, pace = found.config.adam, np.median(np.diff([one.seconds for one in found.history]))
    return Trial(name, error, bound, float(adam.steps * adam.batch * _STEPS / pace))


def _affine_error(found: Equilibrium) -> float:
    """Of the mean control, which is −(I + τ c)⁻¹ (c y + b) with τ left, c = I + C, y = m − 100."""
    rng, slopes = np.random.default_rng(0), np.eye(2) + _SLOPES
    gaps = np.zeros([1000, 2])
    exact, learnt = [], []
    for step in range(_STEPS):
        inverse = np.linalg.inv(np.eye(2) + (1 - step / _STEPS) * slopes)
        exact.append(-(gaps @ slopes.T + _PULL) @ inverse.T)
        learnt.append(found.control(step, _CENTRE + gaps, _CENTRE + gaps))
        gaps = gaps + exact[-1] / _STEPS + rng.standard_normal(gaps.shape) / _STEPS**0.5
    return _relative(np.array(learnt), np.array(exact))


def _error_against_grid(config: dict[str, Any]) -> Callable[[Equilibrium], float]:
    solution = solve_grid(config)
    means = list(enumerate(solution.sample_means(1000)[:-1]))

    def intercepts(feedback: Any) -> Array:
        return np.array([feedback.intercept(*pair) for pair in means])

    return lambda found: _relative(intercepts(found), intercepts(solution))


def _relative(learnt: Array, exact: Array) -> float:
    return rms(learnt - exact) / rms(exact)


def _interrupted_and_resumed(config: dict[str, Any], workdir: Path, strategy: Any) -> Equilibrium:
    from mfg_tf.learning.training.replicas import Replicas

    def interrupt(record: Iteration) -> None:
        if record.number == _INTERRUPTED_AFTER:
            signal.raise_signal(signal.SIGTERM)

    with contextlib.suppress(SystemExit):
        solve(config, workdir, callback=interrupt, strategy=strategy)
    Replicas(strategy).agree(0)  # The chief has saved the run.
    later: list[Iteration] = []
    resumed = solve(config, workdir, callback=later.append, strategy=strategy)
    if not later or later[0].number != _INTERRUPTED_AFTER + 1:
        raise RunError(
            f"the run did not go on from iteration {_INTERRUPTED_AFTER}, where it stopped"
        )
    return resumed
