"""The result of a run."""

import io
import math
import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mfg_tf.base.arrays import Array
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, NoEquilibrium, RunError, bad_value, suggestion
from mfg_tf.base.faults import public
from mfg_tf.config import limits
from mfg_tf.config.python_values import as_python, as_whole, is_labelled
from mfg_tf.config.starts import Start
from mfg_tf.config.writing import config_files
from mfg_tf.euler.problem import control
from mfg_tf.results.labels import checked_times, in_order_of_coordinates, regime_number
from mfg_tf.results.result import Result, restored, restored_problem
from mfg_tf.results.simulation import Simulation, simulate
from mfg_tf.runs.driver import run_request
from mfg_tf.runs.folder import grid_facts, start_manifest
from mfg_tf.solutions.affine_solution import extended
from mfg_tf.solutions.solution import Solution
from mfg_tf.storage.files import save_arrays
from mfg_tf.views.report import verdict_html

if TYPE_CHECKING:  # Both are slow to import, so each waits until it is used.
    from matplotlib.figure import Figure
    from pandas import DataFrame

Regime = str | int | None
"""By its name or its number. None is the one that the game starts in."""


class Equilibrium:
    """A feedback α = −(η x + h(m)). `mfg_tf.solve` and `mfg_tf.load` return one.

    Attributes:
        gain: η, as `[steps, controls, dim]`. With regimes, it is that of the first.
        config: the resolved config.
        summary: the verdict, as in `summary.json`.
        history: one record for each iteration.
    """

    def __init__(self, result: Result) -> None:
        self.config, self._solution, self.summary, self.history = result
        self.gain: Array = result.solution.policy.gain[:, : result.solution.form.n_player_controls]
        self._arrays, self._facts = result.solution.arrays, grid_facts(result.solution.problem)

    def __getstate__(self) -> dict[str, Any]:
        """Plain data. The game and the model are made again when they are first needed."""
        config = self.config
        if isinstance(config.start_from, Start):
            config = config.model_copy(update={"start_from": None})
        return {k: one for k, one in vars(self).items() if k != "_solution"} | {"config": config}

    @cached_property
    def _solution(self) -> Solution:
        with as_saved():
            config, problem = restored_problem(self.config, self._facts)
        return restored(config, problem, self._arrays)

    def __repr__(self) -> str:
        figures = ", ".join(
            f"{key}={self.summary.get(key)}" for key in ("status", "cost", "control_error")
        )
        return f"Equilibrium(dim={self.gain.shape[-1]}, steps={len(self.gain)}, {figures})"

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)

    @property
    def times(self) -> Array:
        """The time of each step of the arrays, and then the horizon. They may be uneven."""
        return self._solution.problem.times.copy()

    @property
    @public
    def covariance(self) -> Array:
        """Of the players' states about their mean, `[steps + 1, dim, dim]`, over all paths."""
        return self._solution.spreads(self._solution.problem.times)

    def _in(self, regime: Regime) -> Solution:
        return self._solution.in_regimes[regime_number(self._solution.form, regime)]

    @public
    def intercept(self, step: int, means: ArrayLike, *, regime: Regime = None) -> Array:
        """h `[n, controls]` at the population's `means [n, dim]`."""
        step = _whole("step", step, 0, len(self.gain) - 1)
        intercepts = self._in(regime).policy.intercept(step, self._points("means", means))
        return intercepts[..., : self.gain.shape[1]]

    @public
    def control(
        self, step: int, states: ArrayLike, means: ArrayLike, *, regime: Regime = None
    ) -> Array:
        """α `[n, controls]` for players at `states [n or 1, dim]`, facing `means [n or 1, dim]`."""
        step = _whole("step", step, 0, len(self.gain) - 1)
        intercepts = self.intercept(step, means, regime=regime)
        states = self._points("states", states)
        if len(intercepts) != len(states) and 1 not in (len(intercepts), len(states)):
            raise InputError(
                f"{len(states)} states need 1 or {len(states)} means, not {len(intercepts)}"
            )
        gain = self._in(regime).policy.gain[step, : self.gain.shape[1]]
        return np.asarray(control(gain, states, intercepts))

    @public
    def act(self, points: "DataFrame | Mapping[str, Any]") -> "DataFrame":
        """The controls and prices at `points`, which have `t`, the states, means and factors.

        A nonlinear game with no common noise is solved again from each mean that is off its path.
        """
        from mfg_tf.results import tables

        return tables.act(self._solution, points)

    @public
    def policy(self, t: float = 0, *, regime: Regime = None) -> "DataFrame":
        """In an affine game, each control's coefficients on the states, means, factors and 1."""
        from mfg_tf.results import tables

        return tables.policy(self._in(regime), t)

    @public
    def value_function(
        self, t: float = 0, *, population: str | None = None, regime: Regime = None
    ) -> "DataFrame":
        """In an affine game, the V for which the cost to go is ½ wᵀV w, over `policy`'s columns."""
        from mfg_tf.results import tables

        return tables.value_function(
            self._solution, t, population, regime_number(self._solution.form, regime)
        )

    @public
    def moments(self, times: ArrayLike | None = None) -> "DataFrame":
        """Each name's `mean`, its `std` over the common noise, and its `spread` among players."""
        from mfg_tf.results.moments import moments

        return moments(*self._over(times))

    @public
    def impulse_response(self, noise: str, times: ArrayLike | None = None) -> "DataFrame":
        """The change in each name's expected mean, when that common noise gains 1 at time 0."""
        from mfg_tf.results.moments import impulse_response

        solution, times = self._over(times)
        return impulse_response(solution, noise, times)

    @public
    def steady_state(self) -> "DataFrame":
        """For an infinite horizon, the limit of `moments`: a row a name, and inf where it grows."""
        from mfg_tf.results.steady_state import steady_state

        return steady_state(self._solution)

    def _over(self, times: ArrayLike | None) -> tuple[Solution, Array]:
        solution, problem = self._solution, self._solution.problem
        times = problem.times if times is None else checked_times(problem.form, "times", times)
        if problem.form.has_infinite_horizon and times.max(initial=0) >= problem.horizon:
            solution = self._window("times", float(times.max()), problem.dt)
        return solution, times

    def _until(self, until: float | None) -> Solution:
        if until is None:
            return self._solution
        if not self._solution.form.has_infinite_horizon:
            raise bad_value("until", until, "is for an infinite horizon; leave it out")
        until = as_python(until)
        if (
            isinstance(until, bool)
            or not isinstance(until, int | float)
            or not 0 < until < math.inf
        ):
            raise bad_value("until", until, "must be a finite time above 0")
        return self._window("until", float(until))

    def _window(self, name: str, time: float, margin: float = 0.0) -> Solution:
        solution = self._solution
        most = limits.TIME_STEPS * solution.problem.dt
        if time > most and not (solution.law and solution.is_continuous):
            raise bad_value(name, time, f"is past {most:.3g}; steady_state gives the limit")
        return extended(solution, time + margin)

    @public
    def with_parameters(self, /, **values: Any) -> "Equilibrium":
        """The same game solved with other parameters, or other `players`. Nothing is written."""
        overrides = {key: value for name, value in values.items() for key in self._keys_of(name)}
        return Equilibrium(run_request(self.config, overrides))

    @public
    def vary(self, name: str, values: Iterable[Any]) -> "DataFrame":
        """For each value of a parameter or of `players`: the status, costs and final moments."""
        from mfg_tf.results.comparison import comparison

        def outcome(value: Any) -> tuple[dict[str, Any], Solution | None]:
            try:
                found = self.with_parameters(**{name: value})
            except RunError as error:
                status = "refused" if isinstance(error, InputError) else "diverged"
                status = "no_equilibrium" if isinstance(error, NoEquilibrium) else status
                return {"status": status, "advice": [str(error)]}, None
            return found.summary, found._solution

        if not isinstance(name, str):
            advice = "to change several together, call with_parameters for each combination"
            raise bad_value("name", name, f"give the name of one parameter; {advice}")
        self._keys_of(name)
        values = as_python(values)
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise bad_value("values", values, "give a list, such as [0.5, 1, 2]")
        if is_labelled(values) and np.ndim(values) == 2:  # type: ignore[arg-type]
            values = [row for _, row in values.iterrows()]  # type: ignore[attr-defined]
        values = list(map(as_python, values))
        return comparison(self._solution.form, name, values, map(outcome, values))

    def _keys_of(self, name: str) -> list[str]:
        """Those of a parameter, or the `players` of each population that is not a major player."""
        known, form = self.config.game.parameters, self._solution.form
        if name in known:
            return [f"game.parameters.{name}"]
        if name in getattr(getattr(self.config.game, "regimes", None), "parameters", ()):
            return [f"game.regimes.parameters.{name}"]
        if name == "players" and form.has_names:
            several = [one for one in form.populations if one.players > 1]
            return [f"{one.key}.players" for one in several or form.populations]
        advice = suggestion(str(name), known) if known else "it has no game.parameters"
        raise InputError(f"{name!r} is not a parameter of this game; {advice}")

    @public
    def simulate(
        self, paths: int = 1000, seed: int = 0, *, players: int = 0, until: float | None = None
    ) -> Simulation:
        """The population playing this feedback on fresh common noise, and so many `players`.

        A population of N players has exactly those, if any are asked for.
        A game that lasts for ever is played `until` a time, or else until it has settled.
        """
        return self._simulate(self._until(until), paths, seed, players)

    def _simulate(self, solution: Solution, paths: int, seed: int, players: int) -> Simulation:
        paths, players = _whole("paths", paths, 1), _whole("players", players, 0)
        is_numpys = isinstance(seed, np.random.Generator | np.random.SeedSequence | None)
        rng = np.random.default_rng(seed if is_numpys or np.ndim(seed) else _whole("seed", seed, 0))
        try:
            return simulate(solution, rng, paths, players)
        except MemoryError as error:
            raise bad_value("paths", paths, f"{error}; lower paths or players") from None

    @public
    def plot(self, paths: int = 1000, seed: int = 0, *, until: float | None = None) -> "Figure":
        """Fan charts of the mean states, controls, factors and definitions, and the spread."""
        from mfg_tf.views.answers import overview

        solution = self._until(until)
        return overview(solution, self._simulate(solution, paths, seed, 0))

    @public
    def export(self, directory: str | os.PathLike[str]) -> None:
        """Writes a SavedModel with `intercept(step, means)` and `control(step, states, means)`."""
        load_tensorflow()
        from mfg_tf.learning.models.export import export

        export(self._solution, self.config, Path(directory).expanduser())

    def _as_start(self) -> Start:
        arrays = self._arrays
        save_arrays(buffer := io.BytesIO(), arrays)
        files = config_files(self.config.model_copy(update={"start_from": None}))
        files["run.json"] = start_manifest(self._solution.problem)
        files |= {"feedback.npz": buffer.getvalue(), "history.json": b"[]"}
        return Start(
            self._solution.policy, files, b"".join(one.tobytes() for one in arrays.values())
        )

    def _points(self, name: str, values: ArrayLike) -> Array:
        """A flat array is many points in one dimension, and one point in more."""
        dim = self.gain.shape[-1]
        values = in_order_of_coordinates(self._solution.form, name, values)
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
    whole = as_whole(value)
    if whole is None or not least <= whole <= most:
        span = f"from {least} " + ("up" if most == math.inf else f"to {most}")
        raise bad_value(name, value, f"must be a whole number {span}")
    return whole
