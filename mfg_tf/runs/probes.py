"""A numerical fingerprint of a game's Python functions, from their values at fixed points.

A config only names a function, so `run.json` keeps these values to tell whether it has changed.
Saved folders are compared with them, so neither the points nor the weights may ever change.
"""

import contextlib

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.euler.black_box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.quadratic.python_terms import PythonTerm

# More points would notice a narrower change, and would call the user's function more often.
_MOST_TIMES = 33
_MEANS_PER_CALL = 8
_DISTANCES = (0.1, 1.0, 10.0, 100.0)
"""How far the points lie from the initial mean, in the game's own unit of distance."""


def probes(problem: Problem, box: Box | None = None) -> list[float | None]:
    """Evaluates each Python function across the horizon, both near the initial mean and far off.

    An entry is None where a function is undefined. A black box adds its costs on two fixed paths.
    Pass the run's own `box` if those calls are to count towards its budget.
    """
    start = problem.initial.mean
    steps = np.unique(np.linspace(0, problem.steps, _MOST_TIMES).round().astype(int))
    values: list[float | None] = []
    for term in problem.form.python_terms:
        scale = term.unit + np.abs(start)
        all_offsets = scale * _fixed_pattern(len(steps), _MEANS_PER_CALL, problem.dim)
        for time, offsets in zip(problem.times[steps], all_offsets, strict=True):
            for distance in _DISTANCES:
                values.append(_checksum(term, time, start + distance * offsets))
    if not problem.form.knows_costs:
        box = box or Box(problem)
        with contextlib.suppress(InputError):  # A black box need not accept these paths.
            values += _repeatable_costs(box, problem)
    return values


def _fixed_pattern(*shape: int) -> Array:
    """Returns sin 1, sin 2, …, which are scattered over [−1, 1] and need no random generator."""
    return np.sin(np.arange(1, 1 + np.prod(shape))).reshape(shape)


def _checksum(term: PythonTerm, time: float, means: Array) -> float | None:
    """Adds up a function's values, with irregular weights so that changes seldom cancel."""
    try:
        values = term(np.array([time]), means[None]).ravel()
    except Undefined:
        return None
    return float(values @ (2 + np.cos(np.arange(values.size) ** 2)))


def _repeatable_costs(box: Box, problem: Problem) -> list[float]:
    """Returns a black box's costs on two paths, or nothing if a second call gives other costs."""
    start = problem.initial.mean
    pattern = _fixed_pattern(problem.steps + 1, 2, problem.dim)
    means = start + (1 + np.abs(start)) * pattern
    costs, repeated = (box.costs(means[0], pattern[:-1], means, seed=0) for _ in range(2))
    return [float(cost) for cost in costs] if np.array_equal(costs, repeated) else []
