"""The entries of a config's `game` as arrays, laws and functions, with every shape checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config import schema
from mfg_tf.config.functions import UserFunction
from mfg_tf.errors import InputError, bad_value
from mfg_tf.game import initial
from mfg_tf.game.mean_fields import MeanField
from mfg_tf.language import formulas
from mfg_tf.language.formulas import Formula

_INITIAL_KEYS = {
    "point": {"value"},
    "normal": {"mean", "std", "covariance"},
    "uniform": {"low", "high"},
    "samples": {"values"},
}


class Reader:
    """Evaluates the entries of a game, any of which may be a formula of its parameters."""

    def __init__(self, game: schema.Game) -> None:
        self.game, self.dim = game, game.dim
        self.parameters: Mapping[str, Array] = {}
        for name, value in game.parameters.items():
            if not name.isidentifier() or name in formulas.RESERVED:
                problem = "name it with letters, digits and _, and not m, t or pi"
                raise bad_value(f"game.parameters.{name}", value, problem)
        self.parameters = {
            name: self.array(f"game.parameters.{name}", value)
            for name, value in game.parameters.items()
        }

    def formula(self, key: str, value: Any, dim: int = 0) -> Formula:
        if isinstance(value, str):
            return formulas.parse_formula(key, value, self.parameters, dim)
        if isinstance(value, list) and not all(type(entry) in (int, float) for entry in value):
            entries = [self.formula(f"{key}[{i}]", entry, dim) for i, entry in enumerate(value)]
            try:
                return formulas.stack(entries)
            except ValueError as error:
                raise bad_value(key, value, str(error)) from None
        array = np.asarray(value)
        if array.dtype.kind not in "iuf" or not array.size or array.ndim > 2:
            forms = '{python: "module:function"}' if dim else "{file: name}"
            raise bad_value(key, value, f"write a number, a formula, a list, rows or {forms}")
        if not np.isfinite(array).all():
            raise bad_value(key, value, "every number must be finite")
        return formulas.constant(array)

    def array(self, key: str, value: Any) -> Array:
        return np.asarray(self.formula(key, value).value)

    def size(self, name: str) -> float:
        array = self.array(f"game.{name}", value := getattr(self.game, name))
        if array.size != 1 or not 0 <= array.item() < 1e30:
            raise bad_value(f"game.{name}", value, "must be one number, and not negative")
        return float(array.item())

    def vector(self, key: str, value: Any) -> Array:
        array = self.array(key, value)
        if array.ndim and array.squeeze().shape != np.empty(self.dim).squeeze().shape:
            raise bad_value(key, value, f"needs one number, or game.dim = {self.dim} of them")
        return np.broadcast_to(array.ravel(), self.dim).copy()

    def matrix(self, key: str, value: Any, rows: int = 0, columns: int = 0) -> Array:
        """A number times the identity, a diagonal, or rows. A size of 0 is left free."""
        array = self.array(key, value)
        if array.ndim == 0:
            array = array * np.eye(self.dim) if array else np.zeros([rows or self.dim, self.dim])
        matrix = np.diag(array) if array.ndim == 1 else array
        if rows not in (0, matrix.shape[0]) or columns not in (0, matrix.shape[1]):
            wanted = f"{rows or 'any'} × {columns or 'any'}"
            found = " × ".join(map(str, matrix.shape))
            raise bad_value(key, value, f"is {found} but must be {wanted}; write it as rows")
        return matrix

    def term(self, name: str, rows: int = 0) -> tuple[Array, MeanField]:
        """The matrix and coupling of a term, whose size is `rows` if the dynamics fix it."""
        term, key = getattr(self.game, name), f"game.{name}.mean_field"
        matrix = self.matrix(f"game.{name}.state", term.state, rows, self.dim)
        if isinstance(term.mean_field, UserFunction):
            return matrix, MeanField(key, len(matrix), term.mean_field)
        formula = self.formula(key, term.mean_field, self.dim)
        if len(formula.shape) == 1 and not rows and not matrix.any():
            matrix = np.zeros([formula.shape[0], self.dim])
        if formula.shape not in ((), (len(matrix),)):
            problem = f"has the shape {list(formula.shape)}; give it {len(matrix)} component(s)"
            raise bad_value(key, term.mean_field, problem)
        return matrix, MeanField(key, len(matrix), formula)

    def initial_law(self, law: schema.Initial) -> initial.InitialLaw:
        kind, key = law.distribution, "game.initial"
        given = {name for name, value in law if value is not None} - {"distribution"}
        if stray := sorted(given - _INITIAL_KEYS[kind]):
            owner = next(name for name, keys in _INITIAL_KEYS.items() if stray[0] in keys)
            problem = f"is not a key of the {kind} law; remove it, or set distribution: {owner}"
            raise bad_value(f"{key}.{stray[0]}", getattr(law, stray[0]), problem)

        def vector(name: str) -> Array:
            return self.vector(f"{key}.{name}", getattr(law, name) if name in given else 0)

        if kind == "point":
            return initial.normal(vector("value"), np.zeros([self.dim, self.dim]))
        if kind == "normal":
            if ("std" in given) == ("covariance" in given):
                raise InputError(f"{key}: a normal law needs either std or covariance")
            if (vector("std") < 0).any():
                raise bad_value(f"{key}.std", law.std, "must not be negative")
            covariance = np.diag(vector("std") ** 2) if "std" in given else self.covariance(law)
            return initial.normal(vector("mean"), covariance)
        if given != _INITIAL_KEYS[kind]:
            raise InputError(
                f"{key}: a {kind} law needs {' and '.join(sorted(_INITIAL_KEYS[kind]))}"
            )
        if kind == "uniform":
            if (vector("low") > vector("high")).any():
                raise bad_value(f"{key}.low", law.low, "must not be above high")
            return initial.uniform(vector("low"), vector("high"))
        values = self.array(f"{key}.values", law.values)
        values = values.reshape(-1, 1) if values.ndim < 2 else values
        if values.shape[1] != self.dim:
            raise InputError(f"{key}: states have {values.shape[1]} components, not {self.dim}")
        return initial.empirical(values)

    def covariance(self, law: schema.Initial) -> Array:
        key = "game.initial.covariance"
        matrix = self.matrix(key, law.covariance, self.dim, self.dim)
        lowest = np.linalg.eigvalsh(matrix)[0]
        if not np.allclose(matrix, matrix.T) or lowest < -1e-10 * np.abs(matrix).max():
            raise bad_value(key, law.covariance, "must be symmetric and positive semidefinite")
        return matrix
