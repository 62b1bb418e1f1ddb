"""What a config refers to, brought in: files, Python functions, distributions and arrays."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import bad_value
from mfg_tf.config.data_files import DataFiles
from mfg_tf.config.distributions import samples_of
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
