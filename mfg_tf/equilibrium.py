"""The result of a run."""

import io
import math
import os
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_tf.arrays import Array
from mfg_tf.backend import load_tensorflow
from mfg_tf.cautions import cautions_to
from mfg_tf.config.schema import Config
from mfg_tf.config.starts import Start
from mfg_tf.config.writing import config_files
from mfg_tf.errors import InputError, bad_value
from mfg_tf.game.problem import Problem, control
from mfg_tf.game.riccati import spreads
from mfg_tf.game.walks import Policy
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.records import Iteration
from mfg_tf.results.simulation import Simulation, simulate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mfg_tf.learning.models.model import Feedback


class Equilibrium:
    """A learnt feedback α = −(η x + h(m)). `mfg_tf.solve` and `mfg_tf.load` return one.

    Attributes:
        gain: η, as `[steps, controls, dim]`.
        config: the resolved config.
        summary: the verdict, as in `summary.json`.
        history: one record for each iteration.
    """

    def __init__(
        self,
        problem: Problem,
        model: "Feedback",
        config: Config,
        summary: dict[str, Any],
        history: list[Iteration],
    ) -> None:
        self._problem, self._model = problem, model
        self.gain: Array = self._policy.gain
        self.config, self.summary, self.history = config, summary, history
        self._arrays = model.arrays()

    def __getstate__(self) -> dict[str, Any]:
        """Plain data. The game and the model are made again when they are first needed."""
        config = self.config
        if isinstance(config.start_from, Start):
            config = config.model_copy(update={"start_from": None})
        kept = {name: vars(self)[name] for name in ("gain", "summary", "history", "_arrays")}
        return kept | {"config": config}

    @cached_property
    def _problem(self) -> Problem:
        with cautions_to():
            return configured_problem(self.config)[1]

    @cached_property
    def _model(self) -> "Feedback":
        load_tensorflow()
        from mfg_tf.learning.models.model import Feedback

        return Feedback.restored(self._problem, self.config, self._arrays)

    @cached_property
    def _policy(self) -> Policy:
        return self._model.policy()

    def __repr__(self) -> str:
        figures = ", ".join(
            f"{key}={self.summary.get(key)}" for key in ("status", "cost", "residual")
        )
        return f"Equilibrium(dim={self.gain.shape[-1]}, steps={len(self.gain)}, {figures})"

    def _repr_html_(self) -> str:
        from mfg_tf.views.report import verdict_html

        return verdict_html(self.summary)

    @property
    def covariance(self) -> Array:
        """Of the players' states about their mean, `[steps + 1, dim, dim]`, on any path."""
        return spreads(self._problem, self.gain)

    def intercept(self, step: int, means: ArrayLike) -> Array:
        """h `[n, controls]` at the population's `means [n, dim]`."""
        step = _whole("step", step, 0, len(self.gain) - 1)
        return self._policy.intercept(step, self._points("means", means))

    def control(self, step: int, states: ArrayLike, means: ArrayLike) -> Array:
        """α `[n, controls]` for players at `states [n or 1, dim]`, facing `means [n or 1, dim]`."""
        intercepts, states = self.intercept(step, means), self._points("states", states)
        if len(intercepts) != len(states) and 1 not in (len(intercepts), len(states)):
            raise InputError(
                f"{len(states)} states need 1 or {len(states)} means, not {len(intercepts)}"
            )
        return np.asarray(control(self.gain[int(step)], states, intercepts))

    def simulate(self, paths: int = 1000, seed: int = 0, *, players: int = 0) -> Simulation:
        """The population playing this feedback on fresh common noise, and so many `players`."""
        paths, players = _whole("paths", paths, 1), _whole("players", players, 0)
        rng = np.random.default_rng(_whole("seed", seed, 0) if np.isscalar(seed) else seed)
        try:
            return simulate(self._problem, self._policy, rng, paths, players)
        except MemoryError as error:
            raise bad_value("paths", paths, f"{error}; lower paths or players") from None

    def plot(self, paths: int = 1000, seed: int = 0) -> "Figure":
        """Fan charts of the mean states, controls, factors and definitions, and the spread."""
        from mfg_tf.views.answers import overview

        return overview(self._problem, self.gain, self.simulate(paths, seed))

    def export(self, directory: str | os.PathLike[str]) -> None:
        """Writes a SavedModel with `intercept(step, means)` and `control(step, states, means)`."""
        load_tensorflow()
        from mfg_tf.learning.models.export import export

        export(self._model, self.config.dtype, Path(directory).expanduser())

    def _as_start(self) -> Start:
        arrays = self._arrays
        np.savez(buffer := io.BytesIO(), allow_pickle=False, **arrays)
        files = config_files(self.config.model_copy(update={"start_from": None}))
        files |= {"feedback.npz": buffer.getvalue(), "history.json": b"[]"}
        return Start(self._policy, files, b"".join(one.tobytes() for one in arrays.values()))

    def _points(self, name: str, values: ArrayLike) -> Array:
        """A flat array is many points in one dimension, and one point in more."""
        dim = self.gain.shape[-1]
        try:
            points = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise bad_value(name, values, f"needs numbers, in the shape (n, {dim})") from None
        if points.ndim < 2 and dim in (1, points.size):
            return points.reshape(-1, dim)
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"{name} has the shape {points.shape}, not (n, {dim})")
        return points


def _whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    """Such as 3, `np.int32(3)` or 1e3, and not `True`."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not (is_number and least <= value <= most and value < math.inf and value % 1 == 0):
        span = f"from {least} " + ("up" if most == math.inf else f"to {most}")
        raise bad_value(name, value, f"must be a whole number {span}")
    return int(value)
