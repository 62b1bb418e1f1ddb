"""The feedback of a small affine game, as equations in the user's own names."""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.law import Law
from mfg_tf.results.labels import Labels, feedback_matrix
from mfg_tf.solutions.solution import Solution

_MOST_CONTROLS, _MOST_COLUMNS, _MOST_REGIMES = 4, 9, 4
_UNSEEN = 1e-8
"""A term under this share of its control is below the solver's tolerance, and is left out."""


def law_lines(solution: Solution) -> list[str]:
    """At the start and midway, or once if that is the law throughout. Empty for any other game."""
    labels, law, chain = Labels.of(solution.form), solution.law, solution.form.chain
    if not law or len(labels.controls) > _MOST_CONTROLS or len(labels.columns) > _MOST_COLUMNS:
        return []
    prefixes = [f"in {name}, " for name in chain.names[:_MOST_REGIMES]] if chain else [""]
    pairs = zip(prefixes, solution.in_regimes, strict=False)
    return [prefix + line for prefix, one in pairs for line in _lines(one, law, labels)]


def _lines(solution: Solution, law: Law, labels: Labels) -> list[str]:
    horizon = solution.form.horizon
    times = solution.control_times(np.linspace(0, horizon, 17))
    at, matrices = law.clock.instants(times), feedback_matrix(solution, times)
    variances = np.einsum("kii->ki", law.covariance(at) + law.spread(at))
    sizes = np.sqrt(law.mean(at)[:, :-1, 0] ** 2 + np.abs(variances)).max(axis=0)
    sizes = np.where(sizes > 0, sizes, 1)
    terms = np.abs(matrices) * np.concatenate([sizes[labels.own], sizes, [1]])
    matrices = np.where(terms > _UNSEEN * terms.max(axis=-1, keepdims=True), matrices, 0)
    each = [
        [
            f"{name} = {_sum(row, labels.columns)}"
            for name, row in zip(labels.controls, one, strict=True)
        ]
        for one in matrices
    ]
    if all(one == each[0] for one in each):
        return each[0]
    shown = {times[k]: each[k] for k in (0, len(times) // 2)}
    return [f"at t = {time:.4g}: {line}" for time, lines in shown.items() for line in lines]


def _sum(coefficients: Array, names: list[str]) -> str:
    """The terms that are not 0.

    >>> _sum(np.array([-1.2412, 0, 1, 0.5]), ["x", "v", "E[x]", "1"])
    '-1.241 x + E[x] + 0.5'
    """
    terms = [
        (
            f"{abs(value):.4g} {name}".removeprefix("1 ") if name != "1" else f"{abs(value):.4g}",
            value,
        )
        for value, name in zip(coefficients, names, strict=True)
        if value
    ]
    text = "".join(f" {'-' if value < 0 else '+'} {term}" for term, value in terms)
    return "-" * text.startswith(" -") + text[3:] or "0"
