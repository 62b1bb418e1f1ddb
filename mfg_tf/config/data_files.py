"""The entries `{file: …}` of a config, each read as the numbers of the file that it names."""

import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.cautions import caution
from mfg_tf.config.array_files import read_array
from mfg_tf.config.games import Equations, form_of
from mfg_tf.config.tables import HEADER_FIX, Layout
from mfg_tf.errors import InputError, bad_value, suggestion

_FILE_KEYS = ("file", "name", "header", "index", "decimal")


@dataclass(frozen=True)
class DataFiles:
    """Files are in `folder`. The `game`, which need not be valid, shows what may be misread."""

    folder: Path
    game: Any

    @property
    def is_strict(self) -> bool:
        """Whether what may be misread is refused, and not only named."""
        return form_of(self.game) is Equations

    def locate(self, name: object) -> Path:
        """The file `name` as typed, or else with its slashes and accents spelt the other way."""
        typed = os.path.expanduser(str(name).strip())
        others = [unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD")]
        paths = [self.folder / spelling for spelling in (typed, *others)]
        return next((path for path in paths if os.path.exists(path)), paths[0])

    def read(self, entry: Mapping[str, Any], key: str) -> Any:
        for other in entry.keys() - set(_FILE_KEYS):
            advice = "write name" if other in ("sheet", "variable", "key") else None
            problem = f"unknown key; {advice or suggestion(str(other), _FILE_KEYS)}"
            raise bad_value(f"{key}.{other}", entry[other], problem)
        for switch in ("header", "index"):
            if not isinstance(entry.get(switch), bool | None):
                raise bad_value(f"{key}.{switch}", entry[switch], "write true or false")
        if entry.get("decimal", ".") not in (".", ","):
            raise bad_value(f"{key}.decimal", entry["decimal"], 'write "." or ",", in quotes')
        path, name = self.locate(entry["file"]), entry.get("name")
        layout = Layout(
            entry.get("header"),
            entry.get("index"),
            entry.get("decimal"),
            warn=lambda text: caution(f"in {key}.file, {text}"),
            doubt_header=partial(self._doubt_header, key),
            doubt_index=partial(self._doubt_index, key),
        )
        try:
            array = read_array(path, None if name is None else str(name), layout)
        except (InputError, OSError) as error:
            raise InputError(f"{key}.file: {error}") from None
        # A table cannot say that it is a vector or a number, so a parameter's shape is guessed.
        is_table = path.suffix.lower() not in (".npy", ".npz")
        array = array.squeeze() if is_table and ".parameters." in key else array
        return array if array.ndim else float(array)

    def _doubt_index(self, key: str, sign: str) -> None:
        """A game that reads only the other columns has allowed for it."""
        problem = f"may only number the rows, since {sign}"
        fix = "drop it with {file: …, index: true}, or keep it with index: false"
        column = rf"(?<!\w){re.escape(key.rpartition('.')[2])} *\[ *: *, *0 *\]"
        if re.search(column, str(self.game)):
            raise InputError(f"its first column {problem}; {fix}")
        caution(f"the first column of {key}.file is read as data: it {problem}; {fix}")

    def _doubt_header(self, key: str, table: Array) -> None:
        """For a `table` whose first row counts its columns, as pandas writes for an array."""
        (rows, columns), rest = table.shape, table[1:]
        is_whole, is_sample = not (rest % 1).any(), key.endswith(".values")
        if table[0, 0]:  # 1, 2 begins too many matrices to be suspect.
            is_likely = columns > 2 and not is_whole
        elif columns == 1:  # So does 0 a column of times.
            is_likely = is_sample or not (is_whole or (np.diff(table[:, 0]) > 0).all())
        else:
            is_likely = is_sample or rows != columns or not is_whole
        if not is_likely or (rows == columns and key.endswith(("drift.state", ".covariance"))):
            return
        problem = "may be a header of column numbers, or data"
        if self.is_strict:
            raise InputError(f"its first row {problem}; {HEADER_FIX}")
        caution(f"the first row of {key}.file is read as data: it {problem}; {HEADER_FIX}")
