"""Reads `game.regimes`: a Markov chain that all players see, and the parameters that it switches.

The chain is given by its generator in continuous time, whose rows sum to 0, and by its transition
matrix in discrete time, whose rows sum to 1. Row i describes leaving regime i.
"""

from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config.games import Equations
from mfg_tf.language.formulas import constant
from mfg_tf.language.spelling import spell_numbers
from mfg_tf.model.entries import Reader
from mfg_tf.model.game import Chain, Variables

KEY = "game.regimes"
SWITCHED = "differs between regimes, so only equations, costs, definitions and jumps can read it"
"""Why a constant entry, such as an initial value, cannot use a parameter that is switched."""
_ROUNDING = 1e-6
"""How far a row's sum may be off. It admits float32, and numbers printed with seven digits."""
_MOST_SHOWN = 6
"""The most regimes whose whole matrix a message spells out."""


def switched_parameters(game: Equations, reader: Reader) -> tuple[Chain | None, list[Variables]]:
    """Returns the game's chain, and the values of the switched parameters in each regime.

    A game with no chain has one regime, in which nothing is switched.
    """
    section = game.regimes
    if section is None:
        return None, [{}]
    names = _names(section.names)
    first = names[0] if section.initial is None else str(section.initial).strip()
    if first not in names:
        problem = f"is not one of the regimes' names; {suggestion(first, names)}"
        raise bad_value(f"{KEY}.initial", section.initial, problem)
    tables = {
        name: _values(f"{KEY}.parameters.{name}", value, len(names), reader)
        for name, value in section.parameters.items()
    }
    values = [
        {name: constant(table[i]) for name, table in tables.items()} for i in range(len(names))
    ]
    return Chain(names, _generator(game, names, reader), names.index(first)), values


def _names(value: Any) -> list[str]:
    """Reads the regimes' names, from a list or from one text."""
    entries = value.replace(",", " ").split() if isinstance(value, str) else value
    is_flat = isinstance(entries, list) and all(type(entry) in (str, int) for entry in entries)
    names = [str(entry).strip() for entry in entries] if is_flat else []
    if not names or not all(name and name.isprintable() for name in names):
        raise bad_value(f"{KEY}.names", value, "list them, as [calm, storm]")
    # Results show a regime by its name if that is a number, and otherwise by its index.
    numbers = Chain(names, generator=np.zeros(0), first=0).numbers
    if len(set(names)) < len(names) or len(set(numbers)) < len(names):
        raise bad_value(f"{KEY}.names", value, "two have the same name or number; rename one")
    return names


def _values(key: str, value: Any, count: int, reader: Reader) -> list[Array]:
    """Reads the value of one parameter in each of `count` regimes."""
    entries = (
        value if isinstance(value, list | np.ndarray) else np.atleast_1d(reader.array(key, value))
    )
    if len(entries) != count:
        problem = f"has {len(entries)} value(s) for {count} regimes; list one for each, in order"
        raise bad_value(key, value, problem)
    arrays = [reader.array(key, entry) for entry in entries]
    if len({array.shape for array in arrays}) > 1:
        raise bad_value(key, value, "its values must all have one shape")
    return arrays


def _generator(game: Equations, names: list[str], reader: Reader) -> Array:
    """Reads the generator. In discrete time it is the transition matrix less the identity."""
    assert game.regimes is not None
    wanted = "probabilities" if game.is_discrete_time else "rates"
    other = "rates" if game.is_discrete_time else "probabilities"
    key = f"{KEY}.{wanted}"
    value = getattr(game.regimes, wanted)
    count = len(names)
    if getattr(game.regimes, other) is not None:
        when = "in discrete time" if game.is_discrete_time else "in continuous time"
        raise InputError(f"{KEY}.{other}: a chain {when} has {wanted}, which are other numbers")
    if value is None:
        raise InputError(f"{key} is missing; give a row for each regime that the chain leaves")
    matrix = reader.array(key, value)
    if matrix.shape != (count, count):
        raise bad_value(key, value, f"must have {count} rows of {count} numbers")
    is_move = ~np.eye(count, dtype=bool)
    for name, row, moves in zip(names, matrix, is_move, strict=True):
        # Only the diagonal of a matrix of rates may be negative.
        is_negative = (row < 0) & (moves | game.is_discrete_time)
        if is_negative.any():
            to = names[is_negative.argmax()]
            raise bad_value(key, value, f"the entry from {name} to {to} is negative")
    if problem := _wrong_sums(matrix, names, total=int(game.is_discrete_time)):
        raise bad_value(key, value, problem)
    if game.is_discrete_time:
        matrix = matrix / matrix.sum(axis=1, keepdims=True)
    # The diagonal is computed again, so that the rows sum to 0 however the input was rounded.
    return np.asarray(matrix * is_move - np.diag(np.sum(matrix * is_move, axis=1)))


def _wrong_sums(matrix: Array, names: list[str], total: int) -> str | None:
    """Says what is wrong if a row does not sum to `total`, which is 1 or, for rates, 0."""

    def is_off(rows: Array) -> Array:
        return np.abs(rows.sum(axis=1) - total) > _ROUNDING * np.abs(rows).sum(axis=1)

    if not is_off(matrix).any():
        return None
    if not is_off(matrix.T).any():
        transposed = (
            spell_numbers(matrix.T) if len(names) <= _MOST_SHOWN else "P.T, of a parameter P"
        )
        return (
            f"its columns sum to {total}, and its rows do not. Each row is for leaving a regime, "
            f"so transpose it: {transposed}"
        )
    first_wrong = is_off(matrix).argmax()
    row_sum = matrix[first_wrong].sum()
    advice = "write a third as 1/3" if total else "its own entry is minus the others' sum"
    if total and not is_off(matrix / 100).any():
        advice = "a percentage is written as a decimal, 0.9 for 90%"
    return (
        f"the row of {names[first_wrong]} sums to {row_sum:.9g}, and not to {total}, a gap of "
        f"{abs(row_sum - total):.2g}; each row is for leaving a regime, and {advice}"
    )
