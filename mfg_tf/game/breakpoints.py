"""Where a game's coefficients have kinks, jumps or narrow features, which no panel may straddle.

An adaptive integrator sees only its own nodes. It would step over a short pulse, and so would the
verdict's. So every function of time in the game is looked at first, on its own.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import NumericalFailure
from mfg_tf.game.clocks import Continuum, batches
from mfg_tf.game.form import Form
from mfg_tf.language.algebra import POLYNOMIAL
from mfg_tf.language.formulas import TIME, Formula, walk
from mfg_tf.language.functions import COMPARISONS
from mfg_tf.language.tensors import elementwise
from mfg_tf.numerics.piecewise import Piecewise, Subdivision

Signal = Callable[[Array], Array]
"""From `times`, to `[times, …]`."""
_SCAN = 2**13
"""The evenly spaced times that are looked at. A smooth feature between two of them is missed."""
_MOST_SWITCHES, _MOST_ENTRIES = 50_000, 32
_MOST_COORDINATES = 400
"""The work grows with their cube, and past this it takes many minutes and gigabytes."""
_SEEN = 1e-7
"""Of a signal's range: how closely the panels follow it."""
_APART = 1e-12
"""Of the horizon: switches that are nearer than this are one."""
_STEPS = COMPARISONS | {"sign", "floor", "ceil"}


def continuum(form: Form) -> Continuum:
    if form.dim > _MOST_COORDINATES:
        raise NumericalFailure(f"it has over {_MOST_COORDINATES} coordinates")
    nodes = dict.fromkeys(
        node
        for formula in form.formulas(with_terminal=False)
        for node in walk(formula, lambda one: one.is_zero or TIME not in one.reads)
        if node.reads == {TIME} and node.parts and node.operation not in POLYNOMIAL
    )
    horizon = form.horizon
    switches = _switches([one for node in nodes if (one := _branch(node))], horizon)
    signals: list[Signal] = [partial(_mixture, node) for node in nodes]
    signals += [lambda times: np.exp(-form.discount * times)] * (form.discount * horizon > 1)
    edges = np.concatenate([[0], horizon - switches[::-1], [horizon]])
    return Continuum(_resolved(signals, edges) if signals else edges)


def _values(node: Formula, times: Array) -> Array:
    with np.errstate(all="ignore"):  # It may lie in a branch that is not taken then.
        values = np.nan_to_num(node.evaluate(times) + 0.0, posinf=0, neginf=0)
    return np.broadcast_to(values, [len(times), *values.shape[1:]])


def _mixture(node: Formula, times: Array) -> Array:
    """Its entries, or one fixed combination of them if they are many."""
    if node.size <= _MOST_ENTRIES:
        return _values(node, times)
    weights = np.random.default_rng(0).uniform(1, 2, node.size)
    parts = (_values(node, times[rows]) for rows in batches(len(times), node.size))
    return np.concatenate([one.reshape(-1, node.size) @ weights for one in parts])


def _side_by_side(signals: list[Signal], times: Array) -> Array:
    return np.concatenate([one(times).reshape(len(times), -1) for one in signals], axis=1)


def _branch(node: Formula) -> Signal | None:
    """Which smooth piece of `node` each time is on, if it has several."""
    first = partial(_values, node.parts[0])
    if node.operation in _STEPS:
        return partial(_values, node)
    if node.operation == "abs":
        return lambda times: first(times) < 0
    if node.operation in ("minimum", "maximum"):
        return partial(_values, elementwise("less", *node.parts))
    if node.operation == "interp":
        knots = node.function.keywords["knots"]  # type: ignore[attr-defined]
        return lambda times: knots.searchsorted(first(times))
    return None


def _switches(branches: list[Signal], horizon: float) -> Array:
    """The times at which a branch changes, by bisection.

    They join the scan for a second pass, which finds a pulse about a kink, as in |t − 1| < ε.
    """
    found = np.zeros(0)
    for _ in range(2 if branches else 0):
        scan = np.union1d(np.linspace(0, horizon, _SCAN + 1), found)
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


def _resolved(signals: list[Signal], edges: Array) -> Array:
    """`edges`, refined until polynomials between them follow the `signals` at each scanned time."""
    horizon = edges[-1]
    scan = (np.arange(_SCAN) + 0.5**0.5) * horizon / _SCAN
    values = _side_by_side(signals, horizon - scan)
    low = values.min(axis=0)
    ranges = np.maximum(values.max(axis=0) - low, 1e-6 * np.abs(low)) + 1e-300
    values = (values - low) / ranges

    def fitted(edges: Array) -> Piecewise:
        clock = Continuum(edges)

        def scaled(at: Array) -> Array:
            return ((_side_by_side(signals, clock.times(at)) - low) / ranges)[..., None]

        while True:
            curve = Subdivision(clock.one_sided(scaled), _SEEN, 1.0).run(edges, is_strict=False)
            is_missed = np.abs(curve(scan)[..., 0] - values).max(axis=1) > 100 * _SEEN
            panels = np.unique(curve.edges.searchsorted(scan[is_missed]))
            below, above = curve.edges[panels - 1], curve.edges[panels]
            if not (is_wide := above - below > horizon / _SCAN).any():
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
