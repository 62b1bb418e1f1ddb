"""What a config refers to, brought in: files, Python functions, distributions and arrays."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array, matrix_root
from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import bad_value
from mfg_tf.config.data_files import DataFiles
from mfg_tf.config.documents import Dashed, Exponential
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import (
    DECLARATIONS,
    Initial,
    as_in_one_population,
    declared_names,
    is_name_table,
)
from mfg_tf.config.python_values import as_array, as_mapping, as_python, is_labelled
from mfg_tf.config.sections import Section, given
from mfg_tf.config.text import as_product

_PLAIN = int | float | str | UserFunction | None
_SECTIONS = re.compile(
    r"model|adam|game(\.(regimes|drift|\w+_cost|control_offset|populations\.[^.]+))?"
)


@dataclass(frozen=True)
class Resolver:
    """Files are in `folder`. The `game`, which need not be valid, shows what may be misread."""

    folder: Path
    trusted: bool
    game: Any

    @property
    def files(self) -> DataFiles:
        return DataFiles(self.folder, self.game)

    @cached_property
    def names(self) -> frozenset[str]:
        return declared_names(self.game)

    def __call__(self, value: Any, key: str) -> Any:
        """A copy of `value` with its files read, and its functions and distributions wrapped.

        A table that has labels keeps them, for `without_labels`.
        """
        value = given(value) if isinstance(value, Section) else as_python(value)
        if is_labelled(value) and _holds_names(value, key):
            value = as_mapping(value)
        if key == "start_from" and isinstance(value, str | os.PathLike):
            return os.path.abspath(self.files.locate(os.fspath(value)))
        if key == "model.network":
            is_file = isinstance(value, Mapping) and set(value) == {"file"}
            return self.files.locate(value["file"]) if is_file else value
        if isinstance(value, Mapping):
            if not is_name_table(key) and "file" in value and key not in ("", "game"):
                return self.files.read(value, key)
            if not is_name_table(key) and set(value) == {"python"}:
                name = str(value["python"]).replace(" ", "").replace(".py:", ":")
                if name.count(":") != 1:
                    raise bad_value(f"{key}.python", name, "write module:function")
                return UserFunction(name, self.folder, trusted=self.trusted)
            prefix = f"{key}." if key else ""
            return {str(k): self(v, f"{prefix}{k}") for k, v in value.items()}
        if isinstance(value, list | tuple):
            entries = [self(entry, key) for entry in value]
            return Dashed(entries) if isinstance(value, Dashed) else entries
        if isinstance(value, Exponential):
            return self._number(value, key)
        if as_in_one_population(key).startswith("game.initial") and _is_distribution(value, key):
            return {"distribution": "samples", "values": samples_of(key, value)}
        if callable(value):
            return UserFunction.wrap(value)
        if is_labelled(value):
            return value
        if hasattr(value, "__array__"):
            array = as_array(value, key)
            return array if hasattr(array, "__array__") else self(array, key)
        if key.startswith("game.") and not isinstance(value, _PLAIN):
            raise bad_value(key, value, "write a real number, a formula, a list or an array")
        return value

    def _number(self, number: Exponential, key: str) -> float:
        name, product = as_product(number.text) or ("", "")
        if key.startswith("game.") and name in self.names:
            fix = f"write {product} for the formula, or {number:g} for the number"
            if name[0] in "dD":
                raise bad_value(key, number.text, f"is ambiguous, since {name} is declared; {fix}")
            caution(f"{number.text!r} in {key} is read as the number {number:g}: {fix}")
        return float(number)


def _holds_names(table: Any, key: str) -> bool:
    """Whether a Series or DataFrame at `key` stands for a dict, and not for a list or an array."""
    if as_in_one_population(key).removeprefix("game.") in DECLARATIONS:
        return bool(table.to_numpy().dtype.kind in "iuf")  # It gives a size for each name.
    if as_in_one_population(key).rpartition(".")[0] == "game.initial":
        return set(table.keys()) <= set(Initial.model_fields)  # It is a law, and not a vector.
    return is_name_table(key) or bool(_SECTIONS.fullmatch(key))


def _is_distribution(value: Any, key: str) -> bool:
    """A table of pandas has `sample` too."""
    return hasattr(value, "sample") and (key == "game.initial" or not hasattr(value, "__array__"))


_SAMPLES = 2**15


def samples_of(key: str, distribution: Any) -> Array:
    """A TensorFlow Probability distribution as rows of samples, which a run folder can hold.

    They are shifted and stretched to have the distribution's exact mean and covariance wherever
    it knows them, so the equilibrium carries no sampling error.
    """
    values = np.array(distribution.sample(_SAMPLES, seed=(0, 1)), float).reshape(_SAMPLES, -1)
    dim, centre = values.shape[1], values.mean(0)
    sampled = np.atleast_2d(np.cov(values.T, bias=True))
    mean, variance, covariance = (
        _moment(key, distribution, name) for name in ("mean", "variance", "covariance")
    )
    if covariance is None or covariance.size != dim * dim:
        covariance = sampled
        if variance is not None:
            independent = not distribution.event_shape or "Independent" in distribution.name
            std = np.sqrt(np.diag(covariance))
            stretch = np.sqrt(variance.reshape(dim)) / np.where(std > 0, std, 1)
            covariance = covariance * np.outer(stretch, stretch)
            covariance = np.diag(variance.reshape(dim)) if independent else covariance
    values = (
        (values - centre) @ matrix_root(sampled, -0.5) @ matrix_root(covariance.reshape(dim, dim))
    )
    return np.asarray(values + (centre if mean is None else mean.reshape(dim)))


def _moment(key: str, distribution: Any, name: str) -> Array | None:
    """The distribution's `mean`, `variance` or `covariance`, or None if it does not know it."""
    try:
        value = np.array(getattr(distribution, name)(), float)
    except NotImplementedError:
        return None
    if not np.isfinite(value).all():
        raise bad_value(key, distribution, f"needs a law with a finite {name}")
    return value


FOLDER = "inputs/start"
"""Where a run folder keeps it, as a run folder of its own."""


class Start:
    """The `policy` of an earlier run, and the `files` of a run folder from which it loads.

    It leaves out the run from which that one started, so a chain of starts does not grow.
    """

    def __init__(self, policy: Any, files: dict[str, bytes], weights: bytes) -> None:
        self.policy, self.files = policy, files
        self.digest = hashlib.sha256(weights).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"Equilibrium {self.digest}"


_copies: ContextVar[Mapping[str, Path]] = ContextVar("copies")


def start_folder(start_from: str) -> Path:
    """The folder to read for this value of `start_from`."""
    return _copies.get({}).get(start_from, Path(start_from))


@contextlib.contextmanager
def starting_from_copies(copies: Mapping[str, Path]) -> Iterator[None]:
    """Within this block, each run folder that is a key of `copies` is read from its copy."""
    token = _copies.set(copies)
    try:
        yield
    finally:
        _copies.reset(token)
