"""Resolving what a config refers to outside itself, so that only plain data is left to validate.

    in a config                               becomes
    {file: data.csv}                          the file's numbers
    {python: module:function}, or a callable  a `UserFunction`
    a TensorFlow Probability distribution     samples with its mean and covariance
    a value of NumPy or pandas                a Python value, or an array of numbers
    start_from: a run folder                  its absolute path

`start_from` names an earlier run, whose feedback is the starting point of this one. It may also be
an `Equilibrium` in memory, which the config holds as a `Start`.
"""

import contextlib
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
from mfg_tf.config.data_files import locate, read_data_file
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
from mfg_tf.config.text import as_product, sha256

_PLAIN_VALUE = int | float | str | UserFunction | None
_SECTION_KEY = re.compile(
    r"model|adam|game(\.(regimes|drift|\w+_cost|control_offset|populations\.[^.]+))?"
)
"""The dotted keys whose values are sections of the schema, with keys of their own."""
_SAMPLE_COUNT = 2**15
"""More samples follow a distribution's shape better, and make the run folder larger."""
_start_copies: ContextVar[Mapping[str, Path]] = ContextVar("start_copies")
"""In a sweep's worker, the copy of each run folder that `start_from` names, by its own path."""


@dataclass(frozen=True)
class Resolver:
    """Resolves the references in the values of one config."""

    folder: Path
    """The folder that the paths of data files and Python modules are relative to."""
    trusted: bool
    """Whether the Python functions that the config names may be imported."""
    game: Any
    """The config's game, which need not be valid. Its names and formulas show where a number or a
    data file could be read in two ways."""

    @cached_property
    def _declared_names(self) -> frozenset[str]:
        return declared_names(self.game)

    def resolve(self, value: Any, key: str) -> Any:
        """Returns a copy of the `value` at the dotted `key`, with every reference in it resolved.

        A table with labels keeps them, since `without_labels` checks them after the overrides.
        """
        value = given(value) if isinstance(value, Section) else as_python(value)
        if is_labelled(value) and _stands_for_dict(value, key):
            value = as_mapping(value)
        if key == "start_from" and isinstance(value, str | os.PathLike):
            return os.path.abspath(locate(os.fspath(value), self.folder))
        if key == "model.network":
            is_file = isinstance(value, Mapping) and set(value) == {"file"}
            return locate(value["file"], self.folder) if is_file else value
        if isinstance(value, Mapping):
            return self._resolve_mapping(value, key)
        if isinstance(value, list | tuple):
            # A `Dashed` list keeps its type, which records that its dashes may be minus signs.
            entries = [self.resolve(entry, key) for entry in value]
            return Dashed(entries) if isinstance(value, Dashed) else entries
        if isinstance(value, Exponential):
            return self._checked_number(value, key)
        if as_in_one_population(key).startswith("game.initial") and _is_distribution(value, key):
            return {"distribution": "samples", "values": _moment_matched_samples(value, key)}
        if callable(value):
            return UserFunction.wrap(value)
        if is_labelled(value):
            return value
        if hasattr(value, "__array__"):
            array = as_array(value, key)
            return array if hasattr(array, "__array__") else self.resolve(array, key)
        if key.startswith("game.") and not isinstance(value, _PLAIN_VALUE):
            raise bad_value(key, value, "write a real number, a formula, a list or an array")
        return value

    def _resolve_mapping(self, mapping: Mapping[Any, Any], key: str) -> Any:
        """Reads `{file: …}` or `{python: …}`, or else resolves each value of the `mapping`."""
        if not is_name_table(key):  # A user may have a parameter called `file` or `python`.
            if "file" in mapping and key not in ("", "game"):
                return read_data_file(mapping, key, self.folder, self.game)
            if set(mapping) == {"python"}:
                return self._function(mapping["python"], key)
            if set(mapping) == {"python", "size"}:  # The function has several components.
                size = self.resolve(mapping["size"], f"{key}.size")
                return {"python": self._function(mapping["python"], key), "size": size}
        prefix = f"{key}." if key else ""
        return {
            str(name): self.resolve(value, f"{prefix}{name}") for name, value in mapping.items()
        }

    def _function(self, reference: Any, key: str) -> UserFunction:
        """The function under the key `python`, which is `module:function` or a callable."""
        if isinstance(reference, UserFunction):
            return reference
        if callable(reference):
            return UserFunction.wrap(reference)
        name = str(reference).replace(" ", "").replace(".py:", ":")
        if name.count(":") != 1:
            raise bad_value(f"{key}.python", name, "write module:function")
        return UserFunction(name, self.folder, trusted=self.trusted)

    def _checked_number(self, number: Exponential, key: str) -> float:
        """Refuses a number such as `2d-1` if the game declares d, and warns about `2e-1` and e."""
        name, product = as_product(number.text) or ("", "")
        if key.startswith("game.") and name in self._declared_names:
            fix = f"write {product} for the formula, or {number:g} for the number"
            if name[0] in "dD":
                raise bad_value(key, number.text, f"is ambiguous, since {name} is declared; {fix}")
            caution(f"{number.text!r} in {key} is read as the number {number:g}: {fix}")
        return float(number)


def _stands_for_dict(table: Any, key: str) -> bool:
    """Whether a Series or DataFrame at `key` stands for a dict, and not for a list or an array."""
    if as_in_one_population(key).removeprefix("game.") in DECLARATIONS:
        return bool(table.to_numpy().dtype.kind in "iuf")  # It gives a size for each name.
    if as_in_one_population(key).rpartition(".")[0] == "game.initial":
        return set(table.keys()) <= set(Initial.model_fields)  # It describes a distribution.
    return is_name_table(key) or bool(_SECTION_KEY.fullmatch(key))


def _is_distribution(value: Any, key: str) -> bool:
    """Whether `value` can be sampled, and is not a table of pandas, which has `sample` too."""
    return hasattr(value, "sample") and (key == "game.initial" or not hasattr(value, "__array__"))


def _moment_matched_samples(distribution: Any, key: str) -> Array:
    """Replaces a TensorFlow Probability distribution by samples, which a run folder can hold.

    This is moment matching. With m and S the mean and covariance of the draws, and μ and Σ the
    distribution's, each draw x becomes μ + (x − m) S^−½ Σ^½. The first two moments then carry no
    sampling error. A moment that the distribution cannot compute is left as it was drawn. The
    result has the shape `[samples, dim]`.
    """
    draws = np.array(distribution.sample(_SAMPLE_COUNT, seed=(0, 1)), float)
    draws = draws.reshape(_SAMPLE_COUNT, -1)
    dim = draws.shape[1]
    sample_mean = draws.mean(0)
    sample_covariance = np.atleast_2d(np.cov(draws.T, bias=True))
    mean, variance, covariance = (
        _exact_moment(distribution, name, key) for name in ("mean", "variance", "covariance")
    )
    if covariance is None or covariance.size != dim * dim:
        if variance is None:
            covariance = sample_covariance
        elif not distribution.event_shape or "Independent" in distribution.name:
            # The components of a batch of scalar distributions, or of an `Independent` one, are
            # uncorrelated.
            covariance = np.diag(variance.reshape(dim))
        else:  # Only the variances are known, so the sample keeps its correlations.
            std = np.sqrt(np.diag(sample_covariance))
            scale = np.sqrt(variance.reshape(dim)) / np.where(std > 0, std, 1)
            covariance = sample_covariance * np.outer(scale, scale)
    whitened = (draws - sample_mean) @ matrix_root(sample_covariance, -0.5)
    deviations = whitened @ matrix_root(covariance.reshape(dim, dim))
    return deviations + (sample_mean if mean is None else mean.reshape(dim))


def _exact_moment(distribution: Any, name: str, key: str) -> Array | None:
    """The distribution's `mean`, `variance` or `covariance`, or None if it cannot compute it."""
    try:
        value = np.array(getattr(distribution, name)(), float)
    except NotImplementedError:
        return None
    if not np.isfinite(value).all():
        raise bad_value(key, distribution, f"needs a distribution with a finite {name}")
    return value


class Start:
    """An `Equilibrium` in memory, as the value of `start_from`.

    `policy` is the equilibrium's feedback, and `files` are the contents of a run folder from which
    it can be loaded. `digest` identifies it, by the bytes of its arrays. The files leave out any
    run that the equilibrium itself started from, so they do not grow along a chain of warm starts.
    """

    FOLDER = "inputs/start"
    """Where the new run keeps the `files`, as a run folder inside its own."""

    def __init__(self, policy: Any, files: dict[str, bytes], array_bytes: bytes) -> None:
        self.policy = policy
        self.files = files
        self.digest = sha256(array_bytes)[:16]

    def __repr__(self) -> str:
        """The text that stands for this start when two runs' configs are compared."""
        return f"Equilibrium {self.digest}"


def start_folder(start_from: str) -> Path:
    """The folder to read for this value of `start_from`: the run's own, or a sweep's copy of it.

    The config keeps the original path in both cases, because that path identifies the run.
    """
    return _start_copies.get({}).get(start_from, Path(start_from))


@contextlib.contextmanager
def starting_from_copies(copies: Mapping[str, Path]) -> Iterator[None]:
    """Within this block, each run folder that is a key of `copies` is read from its copy."""
    token = _start_copies.set(copies)
    try:
        yield
    finally:
        _start_copies.reset(token)
