"""The feedback of a small affine game, written as equations such as `u = -1.241 x + E[x]`."""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.law import Law
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.results.labels import Labels, feedback_matrix

# A game with more controls or inputs gets no equations, since they would be too long to read.
_MAX_CONTROLS = 4
_MAX_INPUTS = 9

_MAX_REGIMES = 4
"""Only the first so many regimes are shown."""
_NEGLIGIBLE_TERM = 1e-8
"""A term under this fraction of its control's largest term is within the solver's tolerance, and is
left out."""


def feedback_equation_lines(solution: LinearFeedback) -> list[str]:
    """Returns an equation for each control, or nothing unless the game is small and exactly solved.

    A feedback that changes with time is given at the start and halfway to the horizon.
    """
    labels = Labels.of(solution.form)
    law = solution.law
    if not law or len(labels.controls) > _MAX_CONTROLS or len(labels.columns) > _MAX_INPUTS:
        return []
    chain = solution.form.chain
    prefixes = [f"in {name}, " for name in chain.names[:_MAX_REGIMES]] if chain else [""]
    return [
        prefix + line
        for prefix, in_regime in zip(prefixes, solution.in_regimes, strict=False)
        for line in _regime_lines(in_regime, law, labels)
    ]


def _regime_lines(solution: LinearFeedback, law: Law, labels: Labels) -> list[str]:
    """Returns one regime's equations, which count as constant if they agree at 17 times."""
    times = solution.control_times(np.linspace(0, solution.form.end_time, 17))
    instants = law.clock.instants(times)
    matrices = feedback_matrix(solution, times)
    # A term's size is its coefficient times the largest root mean square of its variable.
    variances = np.einsum("kii->ki", law.covariance(instants) + law.spread(instants))
    scales = np.sqrt(law.mean(instants)[:, :-1, 0] ** 2 + np.abs(variances)).max(axis=0)
    scales = np.where(scales > 0, scales, 1)
    terms = np.abs(matrices) * np.concatenate([scales[labels.state_indices], scales, [1]])
    matrices = np.where(terms > _NEGLIGIBLE_TERM * terms.max(axis=-1, keepdims=True), matrices, 0)
    per_time = [
        [
            f"{name} = {_linear_combination(row, labels.columns)}"
            for name, row in zip(labels.controls, matrix, strict=True)
        ]
        for matrix in matrices
    ]
    if all(lines == per_time[0] for lines in per_time):
        return per_time[0]
    shown = {times[index]: per_time[index] for index in (0, len(times) // 2)}
    return [f"at t = {time:.4g}: {line}" for time, lines in shown.items() for line in lines]


def _linear_combination(coefficients: Array, names: list[str]) -> str:
    """Writes the sum of the terms that are not 0. The name "1" marks the constant term.

    >>> _linear_combination(np.array([-1.2412, 0, 1, 0.5]), ["x", "v", "E[x]", "1"])
    '-1.241 x + E[x] + 0.5'
    """
    text = ""
    for coefficient, name in zip(coefficients, names, strict=True):
        if not coefficient:
            continue
        term = f"{abs(coefficient):.4g}"
        if name != "1":
            term = f"{term} {name}".removeprefix("1 ")
        if text:
            text += f" - {term}" if coefficient < 0 else f" + {term}"
        else:
            text = f"-{term}" if coefficient < 0 else term
    return text or "0"
