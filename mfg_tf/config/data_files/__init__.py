"""Reading a user's data file, which a config names as `{file: …}`, into numbers.

A file is read as people and their programs really save it. Where it has two readings, it is refused
with a message that says how to choose, so that no number is misread in silence.

    binary    NumPy, MATLAB and Matrix Market files, and the sheets of Excel workbooks.
    cells     The punctuation of a table: what separates its cells, and what marks decimals.
    tables    Which cells are data, and which are titles, headers, row names or notes.
    dates     Dates and other columns of times, and the checks of their order and gaps.

The last three import pandas, which is slow to load, so they are imported only for a table.
"""

import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config import limits
from mfg_tf.config.data_files.binary import read_array, reader_of, text_of_sheet
from mfg_tf.config.python_values import is_labelled
from mfg_tf.config.text import check_file

_ENTRY_KEYS = ("file", "name", "column", "header", "index", "decimal")
_SYNONYMS = {
    **dict.fromkeys(("sheet", "variable", "key"), "name"),
    **dict.fromkeys(("columns", "col", "usecols"), "column"),
}
_WORKBOOKS = (".xlsx", ".xlsm")
_UNSUPPORTED = (".xls", ".ods", ".xlsb", ".h5", ".hdf5", ".parquet", ".pkl", ".rds")


def locate(name: object, folder: Path) -> Path:
    """The path `name` in `folder` as typed, or else with another system's slashes and accents.

    Windows writes backslashes, and macOS may store a letter and its accent as two characters.
    """
    typed = os.path.expanduser(str(name).strip())
    others = [unicodedata.normalize(form, typed.replace("\\", "/")) for form in ("NFC", "NFD")]
    paths = [folder / spelling for spelling in (typed, *others)]
    return next(filter(os.path.exists, paths), paths[0])


def read_data_file(entry: Mapping[str, Any], key: str, folder: Path, game: Any) -> Any:
    """Reads the file that `entry` names, which is the value of the dotted `key` in a config.

    The file's path is relative to `folder`. `game` is the config's game, which need not be valid.
    Its formulas show how a table is used, and so which misreadings would matter.

    The result is a float or an array if the file has no labels. Otherwise it is a DataFrame,
    or a Series for a vector, whose labels are the file's row names and headers as strings.
    An axis without labels has a RangeIndex.
    """
    _check_entry(entry, key)
    path = locate(entry["file"], folder)
    try:
        check_file(path, limits.TABLE_BYTES, "use a smaller matrix")
        try:
            values = _read_any_format(path, entry, key, game)
        except ValueError as error:
            raise InputError(f"{path}: {error}") from None
    except (InputError, OSError) as error:
        raise InputError(f"{key}.file: {error}") from None

    # Only NumPy's files can say that they hold a vector or a number. For the others, the shape
    # of a parameter follows from `column`, or else from the number of rows and columns.
    if ".parameters." in key and path.suffix.lower() not in (".npy", ".npz"):
        if "column" not in entry:
            values = values.squeeze()
        elif not _is_list(entry["column"]):
            values = values.squeeze(axis=1)
    return values if values.ndim else float(values)


def _read_any_format(path: Path, entry: Mapping[str, Any], key: str, game: Any) -> Any:
    """Reads the file with the reader of its format, or else as a table of text."""
    suffix = path.suffix.lower()
    name = None if entry.get("name") is None else str(entry["name"])
    if suffix in _UNSUPPORTED:
        raise InputError(f"{suffix} files are not read; save it as .csv, .xlsx or .npy")
    reader = reader_of(path)
    if name is not None and suffix not in (".npz", ".mat", *_WORKBOOKS):
        advice = "remove name" if reader else f"to read a column, write column: {name}"
        raise InputError(f"it holds one array, with no name; {advice}")
    if reader and "column" in entry:
        raise InputError("it has no headers; remove column, and write A[:, 0] in a formula")
    if reader:
        return read_array(reader, path, name)

    from mfg_tf.config.data_files.cells import Cells, cells_of_text
    from mfg_tf.config.data_files.dates import check_times_and_values
    from mfg_tf.config.data_files.tables import Layout, read_table

    parameter = re.escape(key.rpartition(".")[2])
    formulas = str(game)  # This text has every formula of the game in it.
    layout = Layout(
        key,
        columns=[str(header) for header in _wanted_headers(entry)],
        header=entry.get("header"),
        index=entry.get("index"),
        decimal=entry.get("decimal"),
        subscripts=re.findall(rf"(?<!\w){parameter} *\[([^,\]]*)(?:, *([-\d:]+) *\])?", formulas),
    )
    if suffix in _WORKBOOKS:
        cells = Cells(text_of_sheet(path, name), "\t", is_sheet=True)
    else:
        cells = cells_of_text(path, layout.decimal)
    table: Any = read_table(cells, layout)
    if is_labelled(table) and not layout.columns:
        # Find the two column numbers in each call such as interp(t, d[:, 0], d[:, 1]).
        column = rf"{parameter} *\[ *: *, *(\d+) *\]"
        for pair in re.findall(rf"interp\( *t\b[^,]*, *{column} *, *{column}", formulas):
            if max(map(int, pair)) < table.shape[1]:
                check_times_and_values(*(str(table.columns[int(number)]) for number in pair))
    return table


def _is_list(value: Any) -> bool:
    """Whether `value` is a list, a tuple or an array, and not a single value."""
    return isinstance(value, list | tuple) or np.ndim(value) > 0


def _wanted_headers(entry: Mapping[str, Any]) -> list[Any]:
    """The headers that `column` names, which is one header or a list. It may be left out."""
    column = entry.get("column", [])
    return list(column) if _is_list(column) else [column]


def _check_entry(entry: Mapping[str, Any], key: str) -> None:
    """Refuses an unknown key or a wrong value in `{file: …}`."""
    for unknown in entry.keys() - set(_ENTRY_KEYS):
        meant = _SYNONYMS.get(unknown)
        advice = f"write {meant}" if meant else suggestion(str(unknown), _ENTRY_KEYS)
        raise bad_value(f"{key}.{unknown}", entry[unknown], f"unknown key; {advice}")
    for switch in ("header", "index"):
        if not isinstance(entry.get(switch), bool | np.bool_ | None):
            raise bad_value(f"{key}.{switch}", entry[switch], "write true or false")
    if entry.get("decimal", ".") not in (".", ","):
        raise bad_value(f"{key}.decimal", entry["decimal"], 'write "." or ",", in quotes')
    if "column" in entry:
        headers = _wanted_headers(entry)
        if not headers or any(header is None or not str(header).strip() for header in headers):
            raise bad_value(
                f"{key}.column", entry["column"], "write a header, or a list of headers"
            )
        if entry.get("header") is not None and not entry["header"]:
            raise bad_value(f"{key}.header", False, "a column is found by its header; remove this")
