"""The limit of the moments, in a game with an infinite horizon."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mfg_tf.base.errors import InputError, NumericalFailure
from mfg_tf.results.affine_limits import UnknownLimit
from mfg_tf.results.exact_limits import ExactLimits
from mfg_tf.results.labels import named_in
from mfg_tf.results.moments import FIGURES, labels_of
from mfg_tf.results.simulated_steady_state import simulated_steady_state
from mfg_tf.solutions.solution import Solution


class KnownLimits(NamedTuple):
    table: pd.DataFrame
    """It has NaN in the rows whose limit cannot be known."""
    refusals: list[str]
    """Why those cannot."""


def steady_state(solution: Solution) -> pd.DataFrame:
    if not solution.form.has_infinite_horizon:
        raise InputError(
            "steady_state needs game.horizon: infinite; for the end of this game, use moments"
        )
    table, refusals = known_limits(solution)
    if refusals:
        raise InputError("; ".join(refusals))
    return table


def known_limits(solution: Solution) -> KnownLimits:
    """As much of the steady state as can be known."""
    labels, refusals = labels_of(solution.form), []
    values = np.full([len(labels), len(FIGURES)], np.nan)
    with np.errstate(all="ignore"):  # A definition may be undefined on some paths.
        if solution.law:
            limits, first = ExactLimits(solution), 0
            for name, vectors in named_in(solution.form).items():
                try:
                    values[first : first + vectors[0].size] = limits.of(vectors)
                except (UnknownLimit, NumericalFailure) as error:
                    refusals.append(
                        f"the steady state of {name} cannot be known, since {error}; moments "
                        "gives it at finite times"
                    )
                first += vectors[0].size
        else:
            try:
                values = simulated_steady_state(solution)
            except InputError as error:
                refusals.append(str(error))
    return KnownLimits(pd.DataFrame(values + 0.0, labels, list(FIGURES)), refusals)
