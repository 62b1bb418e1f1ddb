"""Reads single entries of a config's `game` as formulas, numbers, arrays and distributions.

An entry may be a number, an array, or the text of a formula of the game's parameters. Every shape
is checked here, and each error names the config's key.

YAML reads a formula whose lines begin with a minus sign as a list, so a list that was written with
dashes is marked as `Dashed`, and is checked with more care.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.cautions import refuse
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.config import games, limits
from mfg_tf.config.documents import DASH, Dashed
from mfg_tf.config.python_values import as_whole
from mfg_tf.language.formulas import Formula, constant
from mfg_tf.language.parsing import parse_formula
from mfg_tf.language.scopes import Scope
from mfg_tf.language.series import FiniteTimeline
from mfg_tf.language.spelling import spell_shape
from mfg_tf.language.syntax import Syntax
from mfg_tf.language.tensors import stack
from mfg_tf.model import initial
from mfg_tf.model.horizon import FiniteHorizon, Horizon, InfiniteHorizon

_LARGEST_SIZE = 1e30
"""A size, a rate or a horizon must be below this, which is far beyond any that is meant."""
_PERIOD_ROUNDING = 1e-9
"""A number of periods may differ from a whole number by this fraction, to allow for rounding."""
_EIGENVALUE_ROUNDING = 1e-10
"""A covariance's eigenvalue may be negative by this fraction of the matrix's largest entry."""
_INITIAL_KEYS = {
    "point": {"value"},
    "normal": {"mean", "std", "covariance"},
    "uniform": {"low", "high"},
    "samples": {"values"},
}
"""The keys that each kind of initial distribution takes."""


def _is_matlab(value: Any) -> bool:
    """Whether `value` is written as `[1 0; 0 1]`, in quotes or not."""
    entries = value if isinstance(value, list) else [value]
    is_flat = all(isinstance(entry, str | int | float) for entry in entries)
    return is_flat and any(";" in entry for entry in entries if isinstance(entry, str))


def forbid_dashes(key: str, value: Any) -> None:
    """Refuses a YAML list where no list can be meant, since its dashes were then minus signs."""
    if isinstance(value, Dashed):
        raise bad_value(key, value, f"is read as a list: {DASH}")


def read_formula(key: str, value: Any, scope: Scope, others: str = "{file: name}") -> Formula:
    """Reads a number, an array, the text of a formula, or nested lists of those.

    `others` says, for the error message, what else this key would take.
    """
    if isinstance(value, Dashed) and len(value) == 1:
        refuse(bad_value(key, value, f"is ambiguous: {DASH}, or put a list of one in [ ]"))
    if isinstance(value, list) and _is_matlab(value):
        value = f"[{', '.join(map(str, value))}]"  # YAML has taken its brackets and commas.
    if isinstance(value, str):
        return parse_formula(key, value, scope)
    if isinstance(value, list) and not all(type(entry) in (int, float) for entry in value):
        entries = [read_formula(f"{key}[{i}]", entry, scope) for i, entry in enumerate(value)]
        try:
            return stack(entries)
        except ValueError as error:
            raise bad_value(key, value, str(error)) from None
    array = np.asarray(value)
    if array.dtype.kind not in "iuf" or not array.size or array.ndim > 2:
        raise bad_value(key, value, f"write a number, a formula, a list, rows or {others}")
    if not np.isfinite(array).all():
        raise bad_value(key, value, "every number must be finite")
    return constant(array)


class Reader:
    """Evaluates the entries of a game that are constant. Each may be a formula of the parameters.

    `withheld` has the game's other names, each with the reason that such a formula cannot use it.
    `syntax` has the trees of the texts that an earlier reading has parsed.
    """

    def __init__(
        self,
        game: games.Game | games.Equations,
        withheld: Mapping[str, str],
        syntax: Mapping[str, Syntax],
    ) -> None:
        # A parameter may depend on T, and the horizon on the parameters above that one.
        self.scope = Scope(
            deferred={"T": lambda: constant(self._finite_end(game))},
            has_equations=isinstance(game, games.Equations),
            syntax=dict(syntax),
        )
        self._written_parameters = game.parameters
        is_infinite = game.horizon == games.INFINITE
        reasons = {"T": "is infinite, so no formula can read it"} if is_infinite else {}
        reasons |= withheld
        reasons |= dict.fromkeys(game.parameters, "is not defined above this; move it up")
        for name, reason in reasons.items():
            self.scope.withhold(name, reason)
        self.parameters: dict[str, Array] = {}
        for name, value in game.parameters.items():
            self.parameters[name] = self.array(f"game.parameters.{name}", value)
            self.scope.define(name, constant(self.parameters[name]))
        self.scope.deferred.clear()

        self.horizon: Horizon = InfiniteHorizon()
        if not is_infinite:
            end = self._finite_end(game)
            self.horizon = FiniteHorizon(end)
            is_given = "horizon" in game.model_fields_set
            self.scope.timeline = FiniteTimeline(end, game.is_discrete_time, is_given)
            if "T" not in reasons:
                self.scope.define("T", constant(end))
        elif not self.scope.has_equations:
            problem = "needs a game written as equations, which has states in place of dim"
            raise bad_value("game.horizon", game.horizon, problem)

    def _finite_end(self, game: games.Game | games.Equations) -> float:
        """Reads a finite horizon, which in discrete time is a whole number of periods."""
        end = self.size("game.horizon", game.horizon)
        if not end:
            raise bad_value("game.horizon", game.horizon, "must be above 0")
        if not game.is_discrete_time:
            return end
        if abs(end - round(end)) > _PERIOD_ROUNDING * end or end > limits.TIME_STEPS:
            problem = f"counts the periods, so it is a whole number up to {limits.TIME_STEPS:,}"
            raise bad_value("game.horizon", game.horizon, f"{problem}, or infinite")
        return float(round(end))

    def player_count(self, key: str, value: Any) -> float:
        """Reads a number of players, which is infinite for a continuum."""
        if isinstance(value, str) and value == games.INFINITE:
            return math.inf
        is_null_or_bool = value is None or isinstance(value, bool)  # These are refused as 0 is.
        count = np.zeros(1) if is_null_or_bool else self.array(key, value)
        whole = as_whole(count.item()) if count.size == 1 else None
        if whole is None or whole < 1:
            raise bad_value(key, value, "must be a whole number from 1 up, or infinite")
        return float(whole)

    def array(self, key: str, value: Any) -> Array:
        """Reads a constant of any shape."""
        return np.asarray(read_formula(key, value, self.scope).value)

    def size(self, key: str, value: Any) -> float:
        """Reads a single number that is not negative."""
        forbid_dashes(key, value)
        array = self.array(key, value)
        if array.size != 1 or not 0 <= array.item() < _LARGEST_SIZE:
            raise bad_value(key, value, "must be one number, and not negative")
        return float(array.item())

    def vector(self, key: str, value: Any, dim: int) -> Array:
        """Reads `dim` numbers, or one that stands for them all."""
        array = self.array(key, value)
        # A row or a column of the right length is accepted too.
        if array.ndim and array.squeeze().shape != np.empty(dim).squeeze().shape:
            forbid_dashes(key, value)
            problem = f"needs one number, or {dim} of them" if dim > 1 else "needs one number"
            raise bad_value(key, value, problem)
        return np.broadcast_to(array.ravel(), dim).copy()

    def matrix(self, key: str, value: Any, dim: int, rows: int = 0, columns: int = 0) -> Array:
        """Reads a matrix from its rows, from its diagonal, or as a multiple of the identity.

        The identity has the size `dim`. The shape must be `rows` × `columns`, where 0 allows any.
        """
        array = self.array(key, value)
        if array.ndim == 0:
            array = array * np.eye(dim) if array else np.zeros([rows or dim, dim])
        if array.ndim == 1:
            # A vector stands for a diagonal matrix, unless it is a MATLAB column such as [0; 1].
            written = (
                self._written_parameters.get(value.strip(), value)
                if isinstance(value, str)
                else value
            )
            array = array[:, None] if _is_matlab(written) else np.diag(array)
        if rows not in (0, array.shape[0]) or columns not in (0, array.shape[1]):
            wanted = f"{rows or 'any'} × {columns or 'any'}"
            shape = spell_shape(array.shape)
            raise bad_value(key, value, f"is {shape} but must be {wanted}; write it as rows")
        return array

    def initial_law(self, key: str, section: games.Initial, dim: int) -> initial.InitialLaw:
        """Reads the distribution of `dim` initial states from the section at `key`."""
        kind = section.distribution
        given = {name for name, value in section if value is not None} - {"distribution"}
        if stray := sorted(given - _INITIAL_KEYS[kind]):
            owner = next(name for name, keys in _INITIAL_KEYS.items() if stray[0] in keys)
            problem = f"is not a key of the {kind} law; remove it, or set distribution: {owner}"
            raise bad_value(f"{key}.{stray[0]}", getattr(section, stray[0]), problem)

        def vector(name: str) -> Array:
            return self.vector(f"{key}.{name}", getattr(section, name) if name in given else 0, dim)

        if kind == "point":
            return initial.point(vector("value"))
        if kind == "normal":
            if ("std" in given) == ("covariance" in given):
                raise InputError(f"{key}: a normal law needs either std or covariance")
            if "covariance" in given:
                covariance = self._covariance(f"{key}.covariance", section.covariance, dim)
                return initial.normal(vector("mean"), covariance)
            std = vector("std")
            if (std < 0).any():
                raise bad_value(f"{key}.std", section.std, "must not be negative")
            return initial.normal(vector("mean"), np.diag(std**2))
        if given != _INITIAL_KEYS[kind]:
            raise InputError(
                f"{key}: a {kind} law needs {' and '.join(sorted(_INITIAL_KEYS[kind]))}"
            )
        if kind == "uniform":
            low, high = vector("low"), vector("high")
            if (low > high).any():
                raise bad_value(f"{key}.low", section.low, "must not be above high")
            return initial.uniform(low, high)
        values = self.array(f"{key}.values", section.values)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.shape[1] != dim:
            raise InputError(f"{key}: states have {values.shape[1]} components, not {dim}")
        return initial.empirical(values)

    def _covariance(self, key: str, value: Any, dim: int) -> Array:
        matrix = self.matrix(key, value, dim, dim, dim)
        lowest = np.linalg.eigvalsh(matrix)[0]
        if (
            not np.allclose(matrix, matrix.T)
            or lowest < -_EIGENVALUE_ROUNDING * np.abs(matrix).max()
        ):
            raise bad_value(key, value, "must be symmetric and positive semidefinite")
        return matrix
