"""Translation between the user's names and the coordinates of a solution.

This module labels the rows and columns of a feedback, finds the formula behind each named quantity,
and validates the times and regimes that users ask about.
"""

from collections.abc import Callable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, bad_value, suggestion
from mfg_tf.config.python_values import as_python, is_labelled
from mfg_tf.language.formulas import CONTROLS, MEAN_CONTROLS
from mfg_tf.model.game import Model, Variables, components
from mfg_tf.model.vectors import UncheckedVector, Vector

Quantity = list[Vector]
"""A state, control, factor, price or definition, as its formula in each regime."""


class Labels(NamedTuple):
    """The label of each scalar input and output of a feedback, such as `x[0]` or `E[x[0]]`."""

    states: list[str]
    """The states in which players differ. A major player's states count as means."""
    means: list[str]
    """The mean of each state, followed by the factors."""
    controls: list[str]
    """The controls, followed by the prices."""
    state_indices: Array
    """The positions of the `states` among the game's coordinates."""

    @classmethod
    def of(cls, model: Model) -> "Labels":
        states, controls, factors, prices = map(components, model.names)
        indices = np.flatnonzero(model.shares[: model.states] < 1)
        means = [f"E[{state}]" if i in indices else state for i, state in enumerate(states)]
        return cls([states[i] for i in indices], [*means, *factors], [*controls, *prices], indices)

    @property
    def columns(self) -> list[str]:
        """The inputs of an affine feedback: the states, the means and the constant 1."""
        return [*self.states, *self.means, "1"]


def _individual_formulas(model: Model) -> Variables:
    """Returns all named quantities, with each state and control as a player's own, not its mean."""
    return model.observed() | model.symbols.states | model.symbols.controls


def named_quantities(
    model: Model, formulas_of: Callable[[Model], Variables] = _individual_formulas
) -> dict[str, Quantity]:
    """Maps each name that `formulas_of` gives in every regime to its formula in each regime."""
    tables = [formulas_of(regime) for regime in model.in_regimes]
    names = (name for name in tables[0] if all(name in table for table in tables))
    return {name: [UncheckedVector([(name, table[name])]) for table in tables] for name in names}


def component_labels(model: Model) -> list[str]:
    """Lists the components of all named quantities, in the order that the tables use."""
    positions: dict[str, slice | int] = {}
    for name, quantity in named_quantities(model).items():
        formula = quantity[0].parts[0][1]
        positions[name] = slice(0, formula.size) if formula.shape else 0
    declared = {name: position for table in model.names for name, position in table.items()}
    return components(positions | declared)


def depends_on_controls(quantity: Quantity) -> bool:
    """Whether a quantity depends on a control or a price in any regime."""
    return any(vector.reads & {CONTROLS, MEAN_CONTROLS} for vector in quantity)


def regime_index(model: Model, regime: Any, argument: str = "regime") -> int:
    """Finds a regime's index from its name or its number. None means the initial regime.

    Raises an `InputError` that names the `argument` if there is no such regime.
    """
    regime = as_python(regime)
    if regime is None:
        return model.first_regime
    if not model.chain:
        raise bad_value(argument, regime, "the game has no regimes; leave it out")
    names = model.chain.names
    if isinstance(regime, str) and regime in names:
        return names.index(regime)
    if isinstance(regime, Real) and not isinstance(regime, bool) and regime in model.chain.numbers:
        return model.chain.numbers.index(int(float(regime)))
    raise bad_value(argument, regime, f"is not a regime; {suggestion(str(regime), names)}")


def in_order_of_coordinates(model: Model, argument: str, points: Any) -> Any:
    """Reorders pandas data by its labels, if they are the game's names.

    Other data is returned unchanged, to be used by position. Labels that match the names only in
    part, or only if case is ignored, raise an `InputError`, since they are probably a mistake.
    """
    if not is_labelled(points):
        return points
    labels = [str(label) for label in points.axes[-1]]
    names = components(model.names.states | model.names.factors)
    means = [f"E[{name}]" if f"E[{name}]" in labels else name for name in names]
    spellings = [means, names] if argument == "means" else [names, means]
    for wanted in spellings:
        if set(wanted) <= set(labels):
            return points.take([labels.index(name) for name in wanted], axis=points.ndim - 1)
    if not set(map(str.casefold, labels)).isdisjoint(map(str.casefold, [*names, *means])):
        raise InputError(
            f"{argument} is labelled {', '.join(labels[:40])}, and needs {', '.join(names[:40])}"
        )
    return points


def checked_times(model: Model, argument: str, times: Any) -> Array:
    """Converts one time or a list of times to a flat array of times within the game.

    Raises an `InputError` that names the `argument` if that is not possible.
    """
    try:
        if np.asarray(times).dtype.kind in "mMc":  # NumPy would convert dates and complex numbers.
            raise TypeError
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError, OverflowError):
        raise bad_value(argument, times, "needs numbers") from None
    if values.ndim > 1:
        raise bad_value(argument, times, "give one time, or a flat list of them")
    return model.horizon.checked_times(argument, values)
