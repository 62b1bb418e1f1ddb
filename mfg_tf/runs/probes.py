"""Some values of a game's Python functions, which their names alone do not pin down."""

import contextlib

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, Undefined
from mfg_tf.euler.box import Box
from mfg_tf.euler.problem import Problem
from mfg_tf.quadratic.python_terms import PythonTerm
from mfg_tf.runs.upgrade import signature as signature

_TIMES, _PATHS = 33, 8
_REACHES = (0.1, 1.0, 10.0, 100.0)
"""How far from the start the means are, in the game's own unit of distance."""


def probes(problem: Problem, box: Box | None = None) -> list[float | None]:
    """Across the horizon, and far from the start too. None is where a function is undefined."""
    start, values = problem.initial.mean, []
    steps = np.unique(np.linspace(0, problem.steps, _TIMES).round().astype(int))
    for term in problem.form.python_terms:
        wobbles = (term.unit + np.abs(start)) * _wobble(len(steps), _PATHS, problem.dim)
        for time, wobble in zip(problem.times[steps], wobbles, strict=True):
            values += [_mixed(term, time, start + reach * wobble) for reach in _REACHES]
    if not problem.form.knows_costs:
        box, wobble = box or Box(problem), _wobble(problem.steps + 1, 2, problem.dim)
        with contextlib.suppress(InputError):
            means = start + (1 + np.abs(start)) * wobble
            values += [float(x) for one in _repeated_costs(box, means, wobble[:-1]) for x in one]
    return values


def _wobble(*shape: int) -> Array:
    return np.sin(np.arange(1, 1 + np.prod(shape))).reshape(shape)


def _mixed(term: PythonTerm, time: float, means: Array) -> float | None:
    """Its values, added up with weights that have no symmetry."""
    try:
        values = term(np.array([time]), means[None]).ravel()
    except Undefined:
        return None
    return float(values @ (2 + np.cos(np.arange(values.size) ** 2)))


def _repeated_costs(box: Box, means: Array, actions: Array) -> list[Array]:
    """None, if the box does not repeat itself."""
    costs = [box.costs(means[0], actions, means, seed=0) for _ in range(2)]
    return costs[:1] if np.array_equal(costs[0], costs[1]) else []
