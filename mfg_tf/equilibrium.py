"""The `Equilibrium` that a run returns: its feedback, and the results that follow from it.

The methods here check their arguments, and leave the work to `mfg_tf.results` and `mfg_tf.views`.
"""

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
from mfg_tf.base.errors import InputError, NoEquilibrium, RunError, bad_value, public, suggestion
from mfg_tf.config.games import Equations
from mfg_tf.config.python_values import as_python, as_whole, is_labelled
from mfg_tf.config.references import Start
from mfg_tf.config.writing import config_files
from mfg_tf.euler.problem import control
from mfg_tf.feedbacks.keys import without_tag
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.model.reading import read_model
from mfg_tf.numerics.simulation import Noise
from mfg_tf.results import coefficients
from mfg_tf.results.labels import checked_times, in_order_of_coordinates, regime_index
from mfg_tf.results.simulation import Simulation, simulate
from mfg_tf.results.solution import Result, Solution
from mfg_tf.runs.driver import run_request
from mfg_tf.runs.folder import FORMAT_VERSION
from mfg_tf.runs.job import restored_plan
from mfg_tf.storage.files import json_bytes, save_arrays
from mfg_tf.views.report import verdict_html

if TYPE_CHECKING:  # Both are slow to import, so the methods that need them import them.
    from matplotlib.figure import Figure
    from pandas import DataFrame

Regime = str | int | None
"""A regime's name or its number. None stands for the regime in which the game starts."""


class Equilibrium:
    """The solution of a game, as returned by `mfg_tf.solve` and `mfg_tf.load`.

    Each player uses the feedback α = −(η x + h(m)). Here x is the player's state, m is the
    population's mean followed by any factors, η is the gain and h is the intercept.

    `gain`, `intercept`, `control` and `covariance` give NumPy arrays on the time steps. `act`,
    `policy`, `value_function`, `moments`, `impulse_response`, `steady_state` and `vary` give pandas
    tables that are labelled with the game's own names.

    Attributes:
        config: the config, with every automatic choice filled in.
        summary: the verdict on the run, as in `summary.json`. Its `status` says if it converged.
        history: one `Iteration` record for each iteration.
    """

    def __init__(self, result: Result) -> None:
        self.config, self._solution, self.summary, self.history, self._facts = result
        solution = result.solution
        # With the config and the facts, the arrays are enough to rebuild a pickled solution.
        self._arrays = solution.arrays()
        self._size = f"dim={solution.model.dim}, steps={len(solution.times) - 1}"

    def __getstate__(self) -> dict[str, Any]:
        """Returns plain data to pickle, without the solution or an equilibrium it started from."""
        config = self.config
        if isinstance(config.start_from, Start):
            config = config.model_copy(update={"start_from": None})
        state = {name: value for name, value in vars(self).items() if name != "_solution"}
        return state | {"config": config}

    @cached_property
    def _solution(self) -> Solution:
        """The solution, rebuilt on first use after unpickling. Otherwise `__init__` has set it."""
        with as_saved():
            plan = restored_plan(read_model(self.config.game), self.config, self._facts)
        return plan.method.load(plan, self._arrays)

    def __repr__(self) -> str:
        verdict = ", ".join(
            f"{key}={self.summary.get(key)}" for key in ("status", "cost", "control_error")
        )
        return f"Equilibrium({self._size}, {verdict})"

    def _repr_html_(self) -> str:
        return verdict_html(self.summary)

    @property
    def times(self) -> Array:
        """The time of each step, and then the horizon, as `[steps + 1]`. They may be uneven.

        With an infinite horizon, they span a window in which the population settles.
        """
        return self._solution.times.copy()

    @property
    @public
    def gain(self) -> Array:
        """η, as `[steps, controls, dim]`. With regimes, it is that of the initial regime."""
        gain = self._solution.require_linear("gain").policy.gain
        return gain[:, : self._solution.model.n_player_controls]

    @property
    @public
    def covariance(self) -> Array:
        """The covariance of the players' states about their mean, as `[steps + 1, dim, dim]`.

        If it differs between paths of the common noise, this is its average.
        """
        return self._solution.require_linear("covariance").spreads(self._solution.times)

    @public
    def intercept(self, step: int, means: ArrayLike, *, regime: Regime = None) -> Array:
        """Evaluates the intercept h of the feedback α = −(η x + h(m)).

        A nonlinear game with no common noise is solved along one path of its mean, and h is only a
        linearisation elsewhere. For a mean that is off that path, use `act`.

        Args:
            step: the index of a time step, from 0 to `steps − 1`.
            means: the population's means, `[n, dim]`. A flat array is n points if `dim` is 1, and
                otherwise one point. A pandas table with the game's names is matched by its labels.
            regime: a regime's name or number. The default is the initial regime.

        Returns:
            The intercepts, `[n, controls]`.

        Raises:
            InputError: the step or the regime does not exist, or the means have the wrong shape.
        """
        policy = self._in_regime("intercept", regime).policy
        step = _checked_integer("step", step, 0, len(policy.gain) - 1)
        intercepts = policy.intercept(step, self._as_points("means", means))
        return intercepts[..., : self.gain.shape[1]]

    @public
    def control(
        self, step: int, states: ArrayLike, means: ArrayLike, *, regime: Regime = None
    ) -> Array:
        """Evaluates the feedback α = −(η x + h(m)).

        Args:
            step: the index of a time step, from 0 to `steps − 1`.
            states: the players' states x, `[n, dim]` or one point, in the forms of `intercept`.
            means: the population's means m, `[n, dim]` or one point.
            regime: a regime's name or number. The default is the initial regime.

        Returns:
            The controls, `[n, controls]`.

        Raises:
            InputError: the step or the regime does not exist, or the shapes do not fit.
        """
        policy = self._in_regime("control", regime).policy
        step = _checked_integer("step", step, 0, len(policy.gain) - 1)
        intercepts = self.intercept(step, means, regime=regime)
        states = self._as_points("states", states)
        if len(intercepts) != len(states) and 1 not in (len(intercepts), len(states)):
            raise InputError(
                f"{len(states)} states need 1 or {len(states)} means, not {len(intercepts)}"
            )
        gain = policy.gain[step, : self.gain.shape[1]]
        return np.asarray(control(gain, states, intercepts))

    @public
    def act(self, points: "DataFrame | Mapping[str, Any]") -> "DataFrame":
        """Evaluates the controls and the prices at points that are given by name.

        A nonlinear game with no common noise is solved again from each distinct time and mean that
        is off its equilibrium path.

        Args:
            points: a DataFrame or a dict with the time `t`, each state `x`, its mean `E[x]`, the
                factors and any `regime`. What the feedback does not depend on may be left out, and
                other columns are ignored. In a dict, a number stands for a whole column, and an
                array `[n, size]` for the components of a vector.

        Returns:
            A table with a row for each point, and a column for each control and price.

        Raises:
            InputError: a column is missing or is not finite numbers, a time is outside the game, or
                the game cannot be solved from a mean that is off its path.
        """
        from mfg_tf.results import tables

        return tables.act(self._solution, points)

    @public
    def policy(self, t: float = 0, *, regime: Regime = None) -> "DataFrame":
        """Tabulates the coefficients of the feedback of an affine game.

        Args:
            t: a time from 0 to the horizon.
            regime: a regime's name or number. The default is the initial regime.

        Returns:
            A table with a row for each control and price. It has a column for each state, mean and
            factor, and the column `"1"` for the constant term.

        Raises:
            InputError: the game is not affine or was not solved exactly, or an argument is invalid.
        """
        return coefficients.policy(self._in_regime("policy", regime), t)

    @public
    def value_function(
        self, t: float = 0, *, population: str | None = None, regime: Regime = None
    ) -> "DataFrame":
        """Tabulates the quadratic value function of an affine game.

        Args:
            t: a time from 0 to the horizon. The costs are discounted to this time.
            population: the name of one population. The default is the sum over all of them.
            regime: a regime's name or number. The default is the initial regime.

        Returns:
            The symmetric matrix V for which a player's cost-to-go is ½ wᵀV w. The vector w holds
            the columns of `policy`: the states, the means, the factors and 1.

        Raises:
            InputError: the game is not affine or was not solved exactly, it has no value function
                of this form, or an argument is invalid.
        """
        linear = self._solution.require_linear("value_function")
        index = regime_index(self._solution.model, regime)
        return coefficients.value_function(linear, t, population, index)

    @public
    def moments(self, times: ArrayLike | None = None) -> "DataFrame":
        """Tabulates the moments of each state, control, factor, price and definition over time.

        They are exact for an affine quantity in an affine game that was solved exactly. Others are
        computed without simulation where possible, and else are simulated with a fixed seed.

        Args:
            times: one time or a list of times, from 0 to the horizon. The default is `self.times`.

        Returns:
            A table with a row for each time, and three columns for each name. `(name, "mean")` is
            the expectation. `(name, "std")` is the standard deviation of the population's average
            over the common noise. `(name, "spread")` is the players' root mean square distance
            from that average.

        Raises:
            InputError: a time is outside the game, or a definition depends on events that are too
                rare to simulate.
        """
        from mfg_tf.results import tables

        return tables.moments(self._solution, self._checked_times(times))

    @public
    def impulse_response(self, noise: str, times: ArrayLike | None = None) -> "DataFrame":
        """Tabulates the response to a common noise that gains 1, or jumps once, at time 0.

        Args:
            noise: the name of a common noise, such as `"W"`, or of a component, such as `"W[0]"`.
            times: one time or a list of times, from 0 to the horizon. The default is `self.times`.

        Returns:
            A table with a row for each time and a column for each name. An entry is the change in
            that quantity's expectation.

        Raises:
            InputError: the game has no such common noise, or a time is outside the game.
        """
        from mfg_tf.results import tables

        return tables.impulse_response(self._solution, noise, self._checked_times(times))

    @public
    def steady_state(self) -> "DataFrame":
        """Tabulates the limit of `moments` as time grows, in a game with an infinite horizon.

        Returns:
            A table with a row for each name, and the columns `mean`, `std` and `spread`. An entry
            is infinite if it grows without bound, and NaN if it keeps oscillating.

        Raises:
            InputError: the horizon is finite, or a limit cannot be found. The message says why.
        """
        from mfg_tf.results import tables

        return tables.steady_state(self._solution)

    @public
    def with_parameters(self, /, **values: Any) -> "Equilibrium":
        """Solves the same game again from scratch, with other parameters. Nothing is written.

        Args:
            **values: a new value for any of the game's parameters, or for the number of `players`.

        Returns:
            The new `Equilibrium`. This one is unchanged.

        Raises:
            InputError: a name is not a parameter, a value is invalid, or there is no equilibrium.
            Diverged: the new run blew up.
        """
        overrides = {
            key: value for name, value in values.items() for key in self._config_keys(name)
        }
        return Equilibrium(run_request(self.config, overrides, like=self._solution.model))

    @public
    def vary(self, name: str, values: Iterable[Any]) -> "DataFrame":
        """Tabulates comparative statics, by solving the game for each value of one parameter.

        Args:
            name: the name of a parameter, or `"players"`.
            values: the values to try. Each row of a DataFrame is one value.

        Returns:
            A table with a row for each value. It has the status, the costs, the moments at the
            horizon or in the steady state, and any advice. A value that fails raises no error, but
            gets the status `no_equilibrium`, `refused` or `diverged`, and the reason as its advice.

        Raises:
            InputError: `name` is not a parameter, or `values` is not a list.
        """
        from mfg_tf.results.tables import comparative_statics

        def outcome(value: Any) -> tuple[dict[str, Any], Solution | None]:
            try:
                equilibrium = self.with_parameters(**{name: value})
            except RunError as error:
                return {"status": _failure_status(error), "advice": [str(error)]}, None
            return equilibrium.summary, equilibrium._solution

        if not isinstance(name, str):
            advice = "to change several together, call with_parameters for each combination"
            raise bad_value("name", name, f"give the name of one parameter; {advice}")
        self._config_keys(name)  # An unknown name is an error of the call, and not of each row.
        values = as_python(values)
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise bad_value("values", values, "give a list, such as [0.5, 1, 2]")
        if is_labelled(values) and np.ndim(values) == 2:  # type: ignore[arg-type]
            values = [row for _, row in values.iterrows()]  # type: ignore[attr-defined]
        values = list(map(as_python, values))
        return comparative_statics(self._solution.model, name, values, map(outcome, values))

    @public
    def simulate(
        self, paths: int = 1000, seed: int = 0, *, players: int = 0, until: float | None = None
    ) -> Simulation:
        """Simulates the population playing this feedback, on new paths of the common noise.

        Args:
            paths: the number of paths.
            seed: the random seed. A NumPy `Generator` or `SeedSequence` is accepted too.
            players: how many individual players to simulate on each path. If this is not 0, a
                finite population of N players has exactly those N.
            until: with an infinite horizon, the time at which to stop. The default is the end of
                `self.times`.

        Returns:
            A `Simulation`, with the paths of the means and controls, and of any players.

        Raises:
            InputError: an argument is invalid, `until` is given for a finite horizon, or the
                simulation would need too much memory or too many steps.
        """
        return self._simulate(self._lasting_until(until), paths, seed, players)

    @public
    def plot(self, paths: int = 1000, seed: int = 0, *, until: float | None = None) -> "Figure":
        """Draws fan charts of the means, prices, factors and definitions, and the players' spread.

        Args:
            paths: the number of paths of the common noise to simulate.
            seed: the random seed.
            until: with an infinite horizon, the time at which to stop.

        Returns:
            A Matplotlib figure, which a notebook displays and `savefig` saves.

        Raises:
            InputError: in the same cases as `simulate`.
        """
        from mfg_tf.views.solution_charts import overview

        solution = self._lasting_until(until)
        return overview(solution, self._simulate(solution, paths, seed, 0))

    @public
    def export(self, directory: str | os.PathLike[str]) -> None:
        """Writes the feedback as a TensorFlow SavedModel, which can be loaded without mfg_tf.

        The model has the functions `intercept(step, means)` and `control(step, states, means)`.

        Args:
            directory: a new or empty folder. With regimes, each has a subfolder named by number.

        Raises:
            InputError: the folder already holds something.
        """
        linear = self._solution.require_linear("export")
        load_tensorflow()
        from mfg_tf.learning.models.export import export

        export(linear, self.config, Path(directory).expanduser())

    def _in_regime(self, caller: str, regime: Regime) -> LinearFeedback:
        """Returns the gain and the intercept in one regime, for a `caller` that needs them."""
        in_regimes = self._solution.require_linear(caller).in_regimes
        return in_regimes[regime_index(self._solution.model, regime)]

    def _checked_times(self, times: ArrayLike | None) -> Array:
        solution = self._solution
        return solution.times if times is None else checked_times(solution.model, "times", times)

    def _lasting_until(self, until: float | None) -> Solution:
        """Validates the argument `until`, and returns the solution with times that end then."""
        if until is None:
            return self._solution
        if not self._solution.model.horizon.is_infinite:
            raise bad_value("until", until, "is for an infinite horizon; leave it out")
        until = as_python(until)
        is_number = isinstance(until, int | float) and not isinstance(until, bool)
        if not (is_number and 0 < until < math.inf):
            raise bad_value("until", until, "must be a finite time above 0")
        return self._solution.until(float(until))

    def _config_keys(self, name: str) -> list[str]:
        """Returns the dotted config keys that a parameter's name stands for.

        `players` stands for the size of every population but the major players, or of every
        population if all are major players.
        """
        parameters = self.config.game.parameters
        populations = self._solution.model.populations
        if name in parameters:
            return [f"game.parameters.{name}"]
        if name in getattr(getattr(self.config.game, "regimes", None), "parameters", ()):
            return [f"game.regimes.parameters.{name}"]
        if name == "players" and isinstance(self.config.game, Equations):
            minor = [population for population in populations if population.players > 1]
            return [f"{population.key}.players" for population in minor or populations]
        advice = suggestion(str(name), parameters) if parameters else "it has no game.parameters"
        raise InputError(f"{name!r} is not a parameter of this game; {advice}")

    def _simulate(self, solution: Solution, paths: int, seed: int, players: int) -> Simulation:
        paths = _checked_integer("paths", paths, 1)
        players = _checked_integer("players", players, 0)
        is_numpy_seed = isinstance(seed, np.random.Generator | np.random.SeedSequence | None)
        if not (is_numpy_seed or np.ndim(seed)):
            seed = _checked_integer("seed", seed, 0)
        noise = Noise(np.random.default_rng(seed), paths)
        try:
            return simulate(solution, noise, players)
        except MemoryError as error:
            raise bad_value("paths", paths, f"{error}; lower paths or players") from None

    def _as_start(self) -> Start:
        """Packages this equilibrium as another run's `start_from`, with a saved run's files."""
        feedback = io.BytesIO()
        save_arrays(feedback, self._arrays)
        files = config_files(self.config.model_copy(update={"start_from": None}))
        files["run.json"] = json_bytes(self._facts | {"format_version": FORMAT_VERSION})
        files |= {"feedback.npz": feedback.getvalue(), "history.json": b"[]"}
        contents = b"".join(array.tobytes() for array in without_tag(self._arrays).values())
        return Start(self._solution.require_linear("start_from").policy, files, contents)

    def _as_points(self, argument: str, values: ArrayLike) -> Array:
        """Converts an argument to `[n, dim]`. A flat array is n points if `dim` is 1, else one."""
        dim = self._solution.model.dim
        values = in_order_of_coordinates(self._solution.model, argument, values)
        try:
            points = np.asarray(values, dtype=float)
        except (TypeError, ValueError):
            raise bad_value(argument, values, f"needs numbers, in the shape (n, {dim})") from None
        if points.ndim < 2 and dim in (1, points.size):
            return points.reshape(-1, dim)
        if points.ndim != 2 or points.shape[1] != dim:
            raise InputError(f"{argument} has the shape {points.shape}, not (n, {dim})")
        return points


def _failure_status(error: RunError) -> str:
    """Returns the status that `vary` reports for a solve that raised this error."""
    if isinstance(error, NoEquilibrium):
        return "no_equilibrium"
    return "refused" if isinstance(error, InputError) else "diverged"


def _checked_integer(argument: str, value: Any, minimum: int, maximum: float = math.inf) -> int:
    """Converts a whole number within a range, such as 3, `np.int32(3)` or 1e3, but not `True`."""
    integer = as_whole(value)
    if integer is None or not minimum <= integer <= maximum:
        span = f"from {minimum} " + ("up" if maximum == math.inf else f"to {maximum}")
        raise bad_value(argument, value, f"must be a whole number {span}")
    return integer
