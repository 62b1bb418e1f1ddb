"""What a config refers to, brought in: files, Python functions, distributions and arrays."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.cautions import caution
from mfg_tf.config.data_files import DataFiles
from mfg_tf.config.distributions import samples_of
from mfg_tf.config.documents import Dashed, Exponential
from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import (
    Equations,
    as_in_one_population,
    declared_names,
    form_of,
    is_name_table,
)
from mfg_tf.config.sections import Section, given
from mfg_tf.config.text import as_product
from mfg_tf.errors import bad_value


@dataclass(frozen=True)
class Resolver:
    """Files are in `folder`. The `game`, which need not be valid, shows what may be misread."""

    folder: Path
    trusted: bool
    game: Any

    @property
    def is_strict(self) -> bool:
        """Whether what may be misread is refused, and not only named."""
        return form_of(self.game) is Equations

    @property
    def files(self) -> DataFiles:
        return DataFiles(self.folder, self.game)

    @cached_property
    def names(self) -> frozenset[str]:
        return declared_names(self.game)

    def __call__(self, value: Any, key: str) -> Any:
        """A copy of `value` with its files read, and its functions and distributions wrapped."""
        if isinstance(value, Section):
            value = given(value)
        if key == "start_from" and isinstance(value, str | os.PathLike):
            return os.path.abspath(self.files.locate(os.fspath(value)))
        if key == "model.network":
            is_file = isinstance(value, Mapping) and set(value) == {"file"}
            return self.files.locate(value["file"]) if is_file else value
        if isinstance(value, Mapping):
            if not is_name_table(key) and "file" in value and key not in ("", "game"):
                numbers = self.files.read(value, key)
                return numbers if isinstance(numbers, float) else np.array(numbers)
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
        if hasattr(value, "__array__"):
            array = np.array(value)
            return array if array.ndim and key.startswith("game.") else array.tolist()
        return value

    def _number(self, number: Exponential, key: str) -> float:
        name, product = as_product(number.text) or ("", "")
        if key.startswith("game.") and name in self.names:
            fix = f"write {product} for the formula, or {number:g} for the number"
            if self.is_strict and name[0] in "dD":
                raise bad_value(key, number.text, f"is ambiguous, since {name} is declared; {fix}")
            caution(f"{number.text!r} in {key} is read as the number {number:g}: {fix}")
        return float(number)


def _is_distribution(value: Any, key: str) -> bool:
    """A table of pandas has `sample` too."""
    return hasattr(value, "sample") and (key == "game.initial" or not hasattr(value, "__array__"))
