"""Where a game's coefficients have kinks, jumps or narrow features, which no panel may straddle.

An adaptive integrator sees only its own nodes. It would step over a short pulse, and so would the
verdict's. So every function of time in the game is looked at first, on its own.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.clocks import Continuum, batches
from mfg_tf.exact.landmarks import landmarks, values_in_time
from mfg_tf.language.algebra import POLYNOMIAL
from mfg_tf.language.formulas import TIME, Formula, walk
from mfg_tf.language.functions import COMPARISONS
from mfg_tf.language.tensors import elementwise
from mfg_tf.numerics.piecewise import Piecewise, Subdivision
from mfg_tf.quadratic.form import Form

Signal = Callable[[Array], Array]
"""From `times`, to `[times, …]`."""
_SCAN = 2**13
"""The evenly spaced times that are looked at. The `landmarks` find what lies between them."""
_MOST_SWITCHES, _MOST_ENTRIES = 50_000, 32
_MOST_COORDINATES = 400
"""The work grows with their cube, and past this it takes many minutes and gigabytes."""
_SEEN = 1e-7
"""The panels follow a signal to within this fraction of its range."""
_APART = 1e-12
"""Switches that are nearer than this fraction of the horizon count as one."""
_BESIDE = 1e-11
"""A formula is looked at this fraction of the horizon away from a landmark. A narrower pulse is
missed."""
_STEPS = COMPARISONS | {"sign", "floor", "ceil"}


class Breakpoints(NamedTuple):
    """Both are rising times."""

    switches: Array
    """Where a formula goes from one smooth piece to another, at a jump or a kink."""
    edges: Array
    """The ends of panels on which polynomials follow every function of time. They are in the time
    to go, as the instants of a `Continuum` are."""


def continuum(form: Form) -> Continuum:
    if form.dim > _MOST_COORDINATES:
        raise NumericalFailure(f"it has over {_MOST_COORDINATES} coordinates")
    return Continuum(breakpoints(form).edges)


def breakpoints(form: Form) -> Breakpoints:
    """Raises `NumericalFailure` if there are too many."""
    nodes = dict.fromkeys(
        node
        for formula in form.formulas(with_terminal=False)
        for node in walk(formula, lambda part: part.is_zero or TIME not in part.reads)
        if node.reads == {TIME} and node.parts and node.operation not in POLYNOMIAL
    )
    horizon, scan = form.horizon, np.linspace(0, form.horizon, _SCAN + 1)
    peaks = landmarks(nodes, scan)
    branches = [branch for branch in map(_branch, nodes) if branch]
    switches = _switches(branches, np.union1d(scan, peaks))
    signals: list[Signal] = [partial(_mixture, node) for node in nodes]
    if form.discount * horizon > 1:
        signals.append(lambda times: np.exp(-form.discount * times))
    edges = np.concatenate([[0], horizon - switches[::-1], [horizon]])
    return Breakpoints(switches, _resolved(signals, edges, horizon - peaks) if signals else edges)


def _mixture(node: Formula, times: Array) -> Array:
    """Its entries, or one fixed combination of them if they are many."""
    if node.size <= _MOST_ENTRIES:
        return values_in_time(node, times)
    weights = np.random.default_rng(0).uniform(1, 2, node.size)
    parts = (values_in_time(node, times[rows]) for rows in batches(len(times), node.size))
    return np.concatenate([one.reshape(-1, node.size) @ weights for one in parts])


def _side_by_side(signals: list[Signal], times: Array) -> Array:
    return np.concatenate([one(times).reshape(len(times), -1) for one in signals], axis=1)


def _branch(node: Formula) -> Signal | None:
    """Which smooth piece of `node` each time is on, if it has several."""
    first = partial(values_in_time, node.parts[0])
    if node.operation in _STEPS:
        return partial(values_in_time, node)
    if node.operation == "abs":
        return lambda times: first(times) < 0
    if node.operation in ("minimum", "maximum"):
        return partial(values_in_time, elementwise("less", *node.parts))
    if node.operation == "interp":
        knots = node.function.keywords["knots"]  # type: ignore[attr-defined]
        return lambda times: knots.searchsorted(first(times))
    return None


def _switches(branches: list[Signal], first_scan: Array) -> Array:
    """The times at which a branch changes, by bisection.

    They join the scan for a second pass, which finds a pulse about a kink, as in |t − 1| < ε.
    """
    found, horizon = np.zeros(0), first_scan[-1]
    for _ in range(2 if branches else 0):
        scan = np.union1d(first_scan, found)
        low, high = scan[:-1], scan[1:]
        while True:
            differs = (_side_by_side(branches, low) != _side_by_side(branches, high)).any(axis=1)
            low, high = low[differs], high[differs]
            if len(low) > _MOST_SWITCHES:
                raise NumericalFailure(f"its coefficients have over {_MOST_SWITCHES:,} kinks")
            if not len(low) or (high - low).max() <= 4 * np.finfo(float).eps * horizon:
                break
            middle = (low + high) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        found = np.sort(high)
    is_apart = np.diff(found, prepend=0) > _APART * horizon
    return found[is_apart & (found < (1 - _APART) * horizon)]


def _resolved(signals: list[Signal], edges: Array, peaks: Array) -> Array:
    """`edges`, refined until polynomials between them follow the `signals`.

    They must do so at each scanned time, and at the `peaks` however narrow a panel has to be.
    """
    horizon = edges[-1]
    # A formula may jump or be 0 / 0 at a peak itself, so it is looked at just beside it.
    peaks = np.minimum(peaks + _BESIDE * horizon, (1 - _BESIDE) * horizon)
    scan = np.append((np.arange(_SCAN) + 0.5**0.5) * horizon / _SCAN, peaks)
    narrowest = horizon * np.where(np.arange(len(scan)) < _SCAN, 1 / _SCAN, 10 * _BESIDE)
    values = _side_by_side(signals, horizon - scan)
    low = values.min(axis=0)
    ranges = np.maximum(values.max(axis=0) - low, 1e-6 * np.abs(low)) + 1e-300
    values = (values - low) / ranges

    def fitted(edges: Array) -> Piecewise:
        clock = Continuum(edges)

        def scaled(at: Array) -> Array:
            return ((_side_by_side(signals, clock.times(at)) - low) / ranges)[..., None]

        while True:
            fit = Subdivision(clock.one_sided(scaled), _SEEN, 1.0)
            fit.narrowest_at_zero = _BESIDE  # Nearer to the horizon, a formula of t is rounding.
            curve = fit.run(edges, is_strict=False)
            is_missed = np.abs(curve(scan)[..., 0] - values).max(axis=1) > 100 * _SEEN
            panels = curve.edges.searchsorted(scan[is_missed])
            below, above = curve.edges[panels - 1], curve.edges[panels]
            is_wide = above - below > narrowest[is_missed]
            if not is_wide.any():
                return curve
            edges = np.union1d(curve.edges, (below + above)[is_wide] / 2)

    # Panels crowd in on a kink that the algebra does not show. Only the innermost are needed.
    mesh = fitted(edges).edges
    widths = np.diff(mesh)
    beside = np.pad(widths, 1, constant_values=np.inf)
    is_innermost = (widths < horizon / _SCAN) & (widths < 1.5 * np.minimum(beside[:-2], beside[2:]))
    kinks = np.setdiff1d(np.union1d(mesh[:-1][is_innermost], mesh[1:][is_innermost]), edges)
    mesh = fitted(np.union1d(edges, kinks)).edges if len(kinks) else mesh
    return mesh[(mesh == 0) | (mesh > _APART * horizon)]
