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

from mfg_tf.base.cautions import caution
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config import limits
from mfg_tf.config.data_files.binary import read_array, reader_of, text_of_sheet
from mfg_tf.config.python_values import is_labelled
from mfg_tf.config.text import check_file

_FILE_KEYS = ("file", "name", "column", "header", "index", "decimal")
_OTHER_SPELLINGS = dict.fromkeys(("sheet", "variable", "key"), "name") | dict.fromkeys(
    ("columns", "col", "usecols"), "column"
)
_TIME_HEADERS = ("t", "time", "year", "period", "hour")
_WORKBOOKS = (".xlsx", ".xlsm")
_NOT_READ = (".xls", ".ods", ".xlsb", ".h5", ".hdf5", ".parquet", ".pkl", ".rds")
_SQUARE_MATRICES = ("drift.state", ".covariance", "regimes.rates", "regimes.probabilities")


@dataclass(frozen=True)
class DataFiles:
    """The files in `folder`. The `game`, which need not be valid, shows how they are used."""

    folder: Path
    game: Any

    def locate(self, name: object) -> Path:
        """The file `name` as typed, or else with its slashes and accents spelt the other way."""
        typed = os.path.expanduser(str(name).strip())
        others = [unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD")]
        paths = [self.folder / spelling for spelling in (typed, *others)]
        return next((path for path in paths if os.path.exists(path)), paths[0])

    def read(self, entry: Mapping[str, Any], key: str) -> Any:
        """The numbers of the file that `entry` names, which is the value of `key` in a config.

        The result is a float or an array if the file has no labels. Otherwise it is a DataFrame,
        or a Series for a vector, whose labels are the file's row names and headers as strings.
        An axis without labels has a RangeIndex.
        """
        _check_entry(entry, key)
        path = self.locate(entry["file"])
        try:
            check_file(path, limits.TABLE_BYTES, "use a smaller matrix")
            try:
                values = self._read(path, entry, key)
            except ValueError as error:
                raise InputError(f"{path}: {error}") from None
        except (InputError, OSError) as error:
            raise InputError(f"{key}.file: {error}") from None

        # Only NumPy's files can say that they hold a vector or a number. For the others, the shape
        # of a parameter follows from `column`, or else from the number of rows and columns.
        if ".parameters." in key and path.suffix.lower() not in (".npy", ".npz"):
            if entry.get("column") is None:
                values = values.squeeze()
            elif not _is_list(entry["column"]):
                values = values.squeeze(axis=1)
        return values if values.ndim else float(values)

    def _read(self, path: Path, entry: Mapping[str, Any], key: str) -> Any:
        suffix, column = path.suffix.lower(), entry.get("column")
        name = None if entry.get("name") is None else str(entry["name"])
        if suffix in _NOT_READ:
            raise InputError(f"{suffix} files are not read; save it as .csv, .xlsx or .npy")
        reader = reader_of(path)
        if name is not None and suffix not in (".npz", ".mat", *_WORKBOOKS):
            advice = "remove name" if reader else f"to read a column, write column: {name}"
            raise InputError(f"it holds one array, with no name; {advice}")
        if reader and column is not None:
            raise InputError("it has no headers; remove column, and write A[:, 0] in a formula")
        if reader:
            return read_array(reader, path, name)

        # These modules import pandas, which is slow to load.
        from mfg_tf.config.data_files.cells import Cells, cells_of_text
        from mfg_tf.config.data_files.tables import Layout, read_table

        headers = [] if column is None else column if _is_list(column) else [column]
        layout = Layout(
            columns=[str(header) for header in headers],
            header=entry.get("header"),
            index=entry.get("index"),
            decimal=entry.get("decimal"),
            holds_samples=key.endswith(".values"),
            must_be_square=key.endswith(_SQUARE_MATRICES),
            has_row_per_period=any(re.search(r"\bt\b", row) for row, _ in self._subscripts(key)),
            skips_first_column=partial(self._skips_first_column, key),
            uses_last_column=partial(self._uses_last_column, key),
            warn=lambda text: caution(f"in {key}.file, {text}"),
        )
        if suffix in _WORKBOOKS:
            table = read_table(Cells(text_of_sheet(path, name), "\t", is_sheet=True), layout)
        else:
            table = read_table(cells_of_text(path, layout.decimal), layout)
        if is_labelled(table) and not headers:
            self._check_times_of_series(key, table)
        return table

    def _check_times_of_series(self, key: str, table: Any) -> None:
        """Refuses `interp(t, d[:, 0], d[:, 1])` if the column of values is headed `time`."""
        column = rf"{re.escape(key.rpartition('.')[2])} *\[ *: *, *(\d+) *\]"
        headers = [str(header) for header in table.columns]
        for places in re.findall(rf"interp\( *t\b[^,]*, *{column} *, *{column}", str(self.game)):
            if max(map(int, places)) >= len(headers):
                continue
            times, values = (headers[int(place)] for place in places)
            if values.lower() in _TIME_HEADERS and times.lower() not in _TIME_HEADERS:
                raise InputError(
                    f"interp takes the column {times!r} for the times, and {values!r} for the "
                    f"values; give their order, as {{file: …, column: [{values}, {times}]}}"
                )

    def _subscripts(self, key: str) -> list[tuple[str, str]]:
        """Each pair of indices that a formula gives the table. The second is empty unless it is
        a number or a slice of numbers.
        """
        name = re.escape(key.rpartition(".")[2])
        return re.findall(rf"(?<!\w){name} *\[([^,\]]*)(?:, *([-\d:]+) *\])?", str(self.game))

    def _skips_first_column(self, key: str, width: int) -> bool:
        """Whether the game's formulas use the last of a table's columns, and never the first."""
        columns = [column for _, column in self._subscripts(key) if column]
        uses_first = any(column[0] in "0:" for column in columns)
        return self._uses_last_column(key, width) and not uses_first

    def _uses_last_column(self, key: str, width: int) -> bool:
        columns = [column for _, column in self._subscripts(key)]
        return not {str(width - 1), "-1", "1:", f"1:{width}"}.isdisjoint(columns)


def _is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _check_entry(entry: Mapping[str, Any], key: str) -> None:
    for unknown in entry.keys() - set(_FILE_KEYS):
        meant = _OTHER_SPELLINGS.get(unknown)
        advice = f"write {meant}" if meant else suggestion(str(unknown), _FILE_KEYS)
        raise bad_value(f"{key}.{unknown}", entry[unknown], f"unknown key; {advice}")
    for switch in ("header", "index"):
        if not isinstance(entry.get(switch), bool | np.bool_ | None):
            raise bad_value(f"{key}.{switch}", entry[switch], "write true or false")
    if entry.get("decimal", ".") not in (".", ","):
        raise bad_value(f"{key}.decimal", entry["decimal"], 'write "." or ",", in quotes')
    if "column" in entry:
        column = entry["column"]
        headers = list(column) if _is_list(column) else [column]
        if not headers or any(header is None or not str(header).strip() for header in headers):
            raise bad_value(f"{key}.column", column, "write a header, or a list of headers")
        if entry.get("header") is not None and not entry["header"]:
            raise bad_value(f"{key}.header", False, "a column is found by its header; remove this")
