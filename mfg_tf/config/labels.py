"""Tables with labels, from pandas or from a file, as arrays whose order agrees with those labels.

A table of the regimes is read by its labels. Any other array is used by position, so it is refused
if its labels are in another order than the game's names, or than the same labels elsewhere.
"""

import re
from collections.abc import Mapping
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config import limits
from mfg_tf.config.games import names_in
from mfg_tf.config.python_values import as_array, is_labelled

_REGIMES = "game.regimes"
_DECLARED = ("states", "controls", "factors")


def without_labels(config: dict[str, Any]) -> dict[str, Any]:
    """A copy of `config`, which need not be valid, with an array for each Series and DataFrame."""
    game = config.get("game")
    labels = _Labels(game if isinstance(game, dict) else {})
    return {key: labels.as_arrays(value, key) for key, value in config.items()}


class _Labels:
    def __init__(self, game: dict[str, Any]) -> None:
        self._game = game
        regimes = game.get("regimes")
        self._regimes = _listed(regimes.get("names")) if isinstance(regimes, dict) else []
        self._orders: dict[frozenset[str], tuple[str, list[str]]] = {}
        """For each set of labels: where it was first seen, and its order there."""
        self._note_order(f"{_REGIMES}.names", self._regimes)
        for kind in _DECLARED:
            self._note_order(f"game.{kind}", _listed(game.get(kind)))

    def as_arrays(self, value: Any, key: str) -> Any:
        """The `value` at a dotted `key`, with each labelled table in it checked and made plain."""
        if key.startswith(f"{_REGIMES}.parameters.") and isinstance(value, dict):
            values = list(value.values())
            return [values[place] for place in self._places(list(value), key, must_match=True)]
        if isinstance(value, dict):
            return {name: self.as_arrays(entry, f"{key}.{name}") for name, entry in value.items()}
        if isinstance(value, list) and any(map(is_labelled, value)):
            return [self.as_arrays(entry, key) for entry in value]
        if not is_labelled(value):
            return value
        table = self._in_order_of_regimes(value, key)
        for axis, index in enumerate(table.axes):
            where = f"the {'entries' if table.ndim == 1 else ('rows', 'columns')[axis]} of {key}"
            _check_rising(where, index)
            labels = _labels_of(index)
            if labels and not self._are_columns_picked(key, axis):
                self._check_order(where, labels)
        return as_array(table, key)

    def _in_order_of_regimes(self, table: Any, key: str) -> Any:
        """A transition matrix that names the regimes on one axis has that order on both."""
        if key in (f"{_REGIMES}.probabilities", f"{_REGIMES}.rates") and table.ndim == 2:
            rows, columns = (self._places(_labels_of(index), key) for index in table.axes)
            if (rows or columns) and table.shape == (len(self._regimes),) * 2:
                return table.iloc[rows or columns, columns or rows]
        elif key.startswith(f"{_REGIMES}.parameters."):
            places = self._places(_labels_of(table.index), key)
            return table.iloc[places] if places else table
        return table

    def _are_columns_picked(self, key: str, axis: int) -> bool:
        """Whether formulas pick the columns of a parameter, as in `data[:, 1]`, in any order."""
        column = rf"(?<!\w){re.escape(key.rpartition('.')[2])} *\[[^\],]*, *\d+ *\]"
        return axis == 1 and any(re.search(column, text) for text in texts_in(self._game))

    def _places(self, labels: list[Any], key: str, must_match: bool = False) -> list[int]:
        """Where each regime is among `labels`. It is empty if they name no regime at all."""
        names = [_comparable(name) for name in self._regimes]
        meant = [_name_in(_comparable(label), names) for label in labels]
        if labels and sorted(meant) == sorted(set(names)):
            return [meant.index(name) for name in names]
        if must_match or (any(meant) and not _counts_from(1, labels)):
            raise InputError(
                f"{key} is labelled {_shown(labels)}, and the regimes are "
                f"{_shown(self._regimes)}; give it one label for each, spelt as in {_REGIMES}.names"
            )
        return []

    def _note_order(self, where: str, labels: list[str]) -> tuple[str, list[str]]:
        return self._orders.setdefault(frozenset(map(_comparable, labels)), (where, labels))

    def _check_order(self, where: str, labels: list[str]) -> None:
        other, order = self._note_order(where, labels)
        is_same = list(map(_comparable, order)) == list(map(_comparable, labels))
        if not is_same and len(order) == len(labels):
            raise InputError(
                f"{where} are labelled {_shown(labels)}, and {other} are in the order "
                f"{_shown(order)}; an array is used by position, so put them in one order"
            )


def _check_rising(where: str, index: Any) -> None:
    """Refuses dates, and components such as `x[1]`, that are out of their own order."""
    if index.inferred_type in ("datetime64", "datetime", "date", "period"):
        is_rising = index.is_monotonic_increasing
    else:
        components = [re.fullmatch(r"\w+\[(\d+)\]", label) for label in _labels_of(index)]
        numbers = [int(component[1]) for component in components if component]
        is_rising = len(set(numbers)) < len(components) or numbers == sorted(numbers)
    if not is_rising:
        raise InputError(
            f"{where} are labelled {_shown(list(index[:9]))}, which are not in rising order; an "
            "array is used by position, so sort it, as with sort_index()"
        )


def texts_in(value: Any) -> list[str]:
    """Every string among the values of nested dicts and lists."""
    if isinstance(value, Mapping | list):
        entries = value.values() if isinstance(value, Mapping) else value
        return [text for entry in entries for text in texts_in(entry)]
    return [value] if isinstance(value, str) else []


def _labels_of(index: Any) -> list[str]:
    """It is empty if the index only counts from 0, or is too long to name the parts of a game."""
    labels = [str(label) for label in index] if len(index) <= limits.DIMENSION else []
    return [] if _counts_from(0, labels) else labels


def _counts_from(start: int, labels: list[Any]) -> bool:
    return all(str(label) == str(number) for number, label in enumerate(labels, start))


def _listed(names: Any) -> list[str]:
    return [
        str(name) for name, _ in names_in(names.tolist() if hasattr(names, "tolist") else names)
    ]


def _comparable(label: Any) -> str:
    """A label as text, without the spaces round it, and 2.0 as 2."""
    return re.sub(r"^(\d+)\.0$", r"\1", str(label).strip())


def _name_in(label: str, names: list[str]) -> str:
    """Which of the `names` a label stands for, if any: `To_Crisis` stands for `crisis`."""
    words = [label.casefold(), *re.split(r"[\W_]+", label.casefold())]
    contained = [name for name in names if name.casefold() in words]
    return label if label in names else contained[0] if len(contained) == 1 else ""


def _shown(labels: list[Any]) -> str:
    return "[" + ", ".join(map(str, labels[:8])) + (", …]" if len(labels) > 8 else "]")
