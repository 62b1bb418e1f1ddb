"""The transposed Jacobian of a `mean_field`, which a planner needs in a game as matrices."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_tf.arrays import Array, Tensor, broadcast, is_numpy, like
from mfg_tf.game import rules
from mfg_tf.game.problem import Problem
from mfg_tf.game.python_terms import MeanField, check_finite
from mfg_tf.language import tensors
from mfg_tf.language.formulas import COSTATES, MEANS, Formula, variable, walk

Transpose = Callable[[Tensor, Tensor, Tensor], Tensor]
"""From `times`, `means` and `weights` w, to (∂term/∂m)ᵀw `[steps, paths, dim]`."""


def transpose_of(term: MeanField, problem: Problem) -> Transpose | None:
    """Exact for a formula, and by finite differences for Python. None if it ignores the mean."""
    if isinstance(term.source, Formula):
        return _exact(term, term.source)
    noise = max(problem.epsilon, problem.sigma) * np.sqrt(problem.horizon)
    differences = partial(_differences, term, noise or np.abs(problem.initial.mean).max() or 1)

    def transpose(times: Tensor, means: Tensor, weights: Tensor) -> Tensor:
        if is_numpy(means):
            return differences(times, means, weights)
        return term.host(differences, [like(times, means), means, weights], list(means.shape))

    return transpose


def _exact(term: MeanField, formula: Formula) -> Transpose | None:
    if term.is_zero or MEANS not in formula.reads:
        return None
    mean = next(node for node in walk(formula) if node.reads == {MEANS} and not node.parts)
    weighed = tensors.summed(tensors.times(variable("w", COSTATES, (term.size,)), formula))
    (gradient,) = rules.smooth_gradients(term.key, weighed, [mean])

    def transpose(times: Tensor, means: Tensor, weights: Tensor) -> Tensor:
        with np.errstate(all="ignore"):
            values = gradient.evaluate(like(times, means), means=means, costates=weights)
        values = broadcast(values, list(means.shape))
        if is_numpy(values) and np.isfinite(weights).all():
            check_finite([f"the derivative of {term.key}"] * mean.size, values, times, means)
        return values

    return transpose


def _differences(term: MeanField, unit: float, times: Array, means: Array, weights: Array) -> Array:
    """Central, at the width that balances rounding against a curvature on the scale of `unit`."""
    widths = np.cbrt(np.finfo(float).eps * (np.abs(means) + unit) * unit**2)
    columns = []
    for axis, direction in enumerate(np.eye(means.shape[-1])):
        up, down = means + widths * direction, means - widths * direction
        change = np.sum((term(times, up) - term(times, down)) * weights, axis=-1)
        with np.errstate(all="ignore"):
            columns.append(change / (up - down)[..., axis])
    return np.stack(columns, axis=-1)
