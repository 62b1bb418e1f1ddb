"""Turning a config's labelled tables into plain arrays, without losing what their labels say.

A labelled table is a pandas Series or DataFrame, which the user passed or which came from a file
with headers or row names. Formulas use arrays by position, so labels in another order would be
ignored in silence. There are two rules against that:

- A table under `game.regimes`, which describes a Markov chain, is reordered by its labels to
  follow `game.regimes.names`.
- Any other table is refused if its labels are in another order than the names that the game
  declares, or than the same labels on another table.
"""

import re
from collections.abc import Mapping
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config import limits
from mfg_tf.config.games import names_in
from mfg_tf.config.python_values import as_array, is_labelled
from mfg_tf.config.text import counts_from

_REGIMES = "game.regimes"
_MOST_SHOWN = 8
"""A message lists at most this many labels."""


def without_labels(config: dict[str, Any]) -> dict[str, Any]:
    """Copies `config`, which need not be valid, with an array for each Series and DataFrame."""
    game = config.get("game")
    checker = _LabelChecker(game if isinstance(game, dict) else {})
    return {key: checker.as_arrays(value, key) for key, value in config.items()}


class _LabelChecker:
    """Visits the tables of one config, and remembers the order in which it has seen labels."""

    def __init__(self, game: dict[str, Any]) -> None:
        self._game = game
        regimes = game.get("regimes")
        self._regimes = _names(regimes.get("names")) if isinstance(regimes, dict) else []
        self._orders: dict[frozenset[str], tuple[str, list[str]]] = {}
        """For each set of labels, where it was first seen, and its order there."""
        self._check_order(f"{_REGIMES}.names", self._regimes, must_agree=False)
        for kind in ("states", "controls", "factors"):
            self._check_order(f"game.{kind}", _names(game.get(kind)), must_agree=False)

    def as_arrays(self, value: Any, key: str) -> Any:
        """Returns the `value` at a dotted `key`, with each table in it checked and converted."""
        if key.startswith(f"{_REGIMES}.parameters.") and isinstance(value, dict):
            values = list(value.values())
            positions = self._regime_positions(list(value), key, must_match=True)
            return [values[position] for position in positions]
        if isinstance(value, dict):
            return {name: self.as_arrays(entry, f"{key}.{name}") for name, entry in value.items()}
        if isinstance(value, list) and any(map(is_labelled, value)):
            return [self.as_arrays(entry, key) for entry in value]
        if not is_labelled(value):
            return value
        table = self._in_order_of_regimes(value, key)
        axis_names = ["entries"] if table.ndim == 1 else ["rows", "columns"]
        for axis_name, index in zip(axis_names, table.axes, strict=True):
            where = f"the {axis_name} of {key}"
            _check_rising(where, index)
            labels = _labels_of(index)
            if labels and not (axis_name == "columns" and self._are_columns_indexed(key)):
                self._check_order(where, labels)
        return as_array(table, key)

    def _in_order_of_regimes(self, table: Any, key: str) -> Any:
        """Reorders a table under `game.regimes` by its labels, and leaves any other as it is.

        A transition matrix that names the regimes on only one axis has that order on both.
        """
        if key in (f"{_REGIMES}.probabilities", f"{_REGIMES}.rates") and table.ndim == 2:
            rows, columns = (self._regime_positions(_labels_of(index), key) for index in table.axes)
            if (rows or columns) and table.shape == (len(self._regimes),) * 2:
                return table.iloc[rows or columns, columns or rows]
        elif key.startswith(f"{_REGIMES}.parameters."):
            positions = self._regime_positions(_labels_of(table.index), key)
            return table.iloc[positions] if positions else table
        return table

    def _are_columns_indexed(self, key: str) -> bool:
        """Whether formulas take single columns, as in `data[:, 1]`, so that any order will do."""
        column = rf"(?<!\w){re.escape(key.rpartition('.')[2])} *\[[^\],]*, *\d+ *\]"
        return any(re.search(column, text) for text in texts_in(self._game))

    def _regime_positions(self, labels: list[Any], key: str, must_match: bool = False) -> list[int]:
        """The position among `labels` of each regime, in the order of `game.regimes.names`.

        Labels that name only some of the regimes are refused. Labels that name no regime, or that
        count from 1, are taken to say nothing of the order. The result is then [], unless
        `must_match` is set, in which case they are refused too.
        """
        names = [_comparable(name) for name in self._regimes]
        matches = [_name_in(_comparable(label), names) for label in labels]
        if labels and sorted(matches) == sorted(set(names)):
            return [matches.index(name) for name in names]
        if must_match or (any(matches) and not counts_from(1, labels)):
            raise InputError(
                f"{key} is labelled {_shown(labels)}, and the regimes are "
                f"{_shown(self._regimes)}; give it one label for each, spelt as in {_REGIMES}.names"
            )
        return []

    def _check_order(self, where: str, labels: list[str], must_agree: bool = True) -> None:
        """Records the order of new `labels`, and refuses ones that were seen in another order.

        `where` names their place for a message. Without `must_agree`, nothing is refused.
        """
        comparable = list(map(_comparable, labels))
        earlier, order = self._orders.setdefault(frozenset(comparable), (where, labels))
        if must_agree and len(order) == len(labels) and list(map(_comparable, order)) != comparable:
            raise InputError(
                f"{where} are labelled {_shown(labels)}, and {earlier} are in the order "
                f"{_shown(order)}; an array is used by position, so put them in one order"
            )


def _check_rising(where: str, index: Any) -> None:
    """Refuses an index of dates, or of components such as `x[1]`, that is not in rising order."""
    if index.inferred_type in ("datetime64", "datetime", "date", "period"):
        is_rising = index.is_monotonic_increasing
    else:
        components = [re.fullmatch(r"\w+\[(\d+)\]", label) for label in _labels_of(index)]
        numbers = [int(component[1]) for component in components if component]
        # The labels are one vector's components if each has a number, and no number is repeated.
        is_one_vector = len(set(numbers)) == len(components)
        is_rising = not is_one_vector or numbers == sorted(numbers)
    if not is_rising:
        raise InputError(
            f"{where} are labelled {_shown(index)}, which are not in rising order; an "
            "array is used by position, so sort it, as with sort_index()"
        )


def texts_in(value: Any) -> list[str]:
    """Every string among the values of nested dicts and lists."""
    if isinstance(value, Mapping | list):
        entries = value.values() if isinstance(value, Mapping) else value
        return [text for entry in entries for text in texts_in(entry)]
    return [value] if isinstance(value, str) else []


def _labels_of(index: Any) -> list[str]:
    """The labels of a pandas index, or [] if it counts from 0 or is too long to name a state."""
    labels = [str(label) for label in index] if len(index) <= limits.DIMENSION else []
    return [] if counts_from(0, labels) else labels


def _names(declaration: Any) -> list[str]:
    """The names in a declaration such as `states`, which may still be an array."""
    if hasattr(declaration, "tolist"):
        declaration = declaration.tolist()
    return [str(name) for name, _ in names_in(declaration)]


def _comparable(label: Any) -> str:
    """Spells a label for comparison, without the spaces around it, and 2.0 as 2."""
    return re.sub(r"^(\d+)\.0$", r"\1", str(label).strip())


def _name_in(label: str, names: list[str]) -> str:
    """The one of `names` that a label stands for, as `To_Crisis` does for `crisis`, or else ""."""
    if label in names:
        return label
    words = [label.casefold(), *re.split(r"[\W_]+", label.casefold())]
    contained = [name for name in names if name.casefold() in words]
    return contained[0] if len(contained) == 1 else ""


def _shown(labels: Any) -> str:
    """Lists for a message the first few `labels`, which are a list or a pandas index."""
    ending = ", …]" if len(labels) > _MOST_SHOWN else "]"
    return "[" + ", ".join(map(str, labels[:_MOST_SHOWN])) + ending
