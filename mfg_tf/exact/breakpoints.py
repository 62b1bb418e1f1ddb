"""Locates the jumps, kinks and narrow pulses in a game's coefficients, as functions of time.

An adaptive integrator sees a coefficient only at its own nodes. It would step over a short pulse,
and so would the integrator that checks its answer. So every non-polynomial function of t in the
game's formulas is examined first, to choose the integrator's first *panels*, or intervals of time.

1. Pulses. Evenly spaced samples, called the *scan*, miss exp(−((t − c) / w)²) if w is small. But
   that pulse peaks where the subexpression t − c is 0, and the scan does see t − c change sign. In
   general, a narrow function peaks at a zero or an extremum of some slowly varying subexpression of
   its argument. These times are called *landmarks*. The scan brackets each landmark, and repeated
   grid searches narrow the bracket.
2. Jumps and kinks. A comparison, abs, min, max or interp is smooth except where it changes branch.
   Those times are found by bisection, which is the usual event location of an ODE solver.
3. Panels. The intervals between those times are subdivided until piecewise Chebyshev interpolants
   match every function, at the scanned times and at the landmarks.

The panels go into a `ContinuousClock`, the solver of differential equations in continuous time.
That class measures time by the *time to go* T − t, where T is the horizon.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.clocks import ContinuousClock, batches
from mfg_tf.language.algebra import POLYNOMIAL
from mfg_tf.language.formulas import TIME, Formula, walk
from mfg_tf.language.tensors import COMPARISONS, elementwise
from mfg_tf.numerics.piecewise import AdaptiveChebyshev, PiecewiseChebyshev
from mfg_tf.quadratic.form import Form

Signal = Callable[[Array], Array]
"""A function of time, which maps `times` to values `[times, …]`."""
_SCAN_CELLS = 2**13
"""The number of cells in the even scan. More would take longer, and would find narrower features
among those that have no landmark."""
_MOST_SWITCHES = 50_000
"""The most jumps and kinks that are located. Each costs the integrator at least one panel."""
_MOST_ENTRIES = 32
"""For an array-valued function with more entries, the panels are fitted to one random combination
of the entries, which is faster."""
_MOST_COORDINATES = 400
"""The most states and shared factors that a game in continuous time may have. The work of a Riccati
equation grows with the cube of their number, and past this it takes many minutes and gigabytes."""
_FIT_TOLERANCE = 1e-7
"""The panels follow a function to within this share of its range. Less would add panels."""
_CHECK_TOLERANCE = 100 * _FIT_TOLERANCE
"""A larger error at a checked time means that the fit missed a feature. The margin over the fit's
own tolerance keeps ordinary errors of interpolation from splitting panels."""
_LEAST_RANGE = 1e-6
"""A function's range counts as at least this share of its size, so that the panels do not try to
follow the rounding error of a nearly constant function."""
_LEAST_SEPARATION = 1e-12
"""Switches that are nearer than this share of the horizon count as one."""
_LANDMARK_OFFSET = 1e-11
"""A formula is evaluated this share of the horizon away from a landmark. A narrower pulse is
missed, but a smaller offset would be lost in the rounding of t."""
_ZOOM_POINTS, _ZOOMS = 17, 10
"""Each grid search narrows a bracket eightfold, so ten take a scanned cell nearly to rounding."""
_MOST_SCANNED_VALUES = 2**24
"""A subexpression with more values over the scan is not searched, since that would take seconds."""
_FLAT = 1e-12
"""An extremum that is shallower than this share of a subexpression's size is taken for rounding."""
_PIECEWISE_CONSTANT = COMPARISONS | {"sign", "floor", "ceil"}


class Breakpoints(NamedTuple):
    """Two rising arrays of the places where a game's coefficients need care."""

    switches: Array
    """The times at which a formula goes from one smooth branch to another, at a jump or a kink."""
    edges: Array
    """The ends, as times to go, of panels on which polynomials follow every function of time."""


def continuous_clock(form: Form) -> ContinuousClock:
    """Returns the continuous-time solver for the game `form`, with panels at its breakpoints."""
    if form.dim > _MOST_COORDINATES:
        raise NumericalFailure(f"it has over {_MOST_COORDINATES} coordinates")
    return ContinuousClock(breakpoints(form).edges)


def breakpoints(form: Form) -> Breakpoints:
    """Finds the breakpoints of the dynamics and running costs.

    Raises:
        NumericalFailure: there are too many.
    """
    functions = dict.fromkeys(
        node
        for formula in form.formulas(with_terminal=False)
        for node in walk(formula, skip=_is_constant_in_time)
        if _is_nonpolynomial_in_time(node)
    )
    horizon = form.end_time
    scan = np.linspace(0, horizon, _SCAN_CELLS + 1)
    landmarks = _landmarks(functions, scan)
    branches = [branch for branch in map(_branch_indicator, functions) if branch]
    switches = _switches(branches, np.union1d(scan, landmarks))
    signals: list[Signal] = [partial(_compressed_values, function) for function in functions]
    if form.discount * horizon > 1:  # Integrals on these panels are weighted by the discount.
        signals.append(lambda times: np.exp(-form.discount * times))
    edges = np.concatenate([[0], horizon - switches[::-1], [horizon]])
    if signals:
        edges = _refined_edges(signals, edges, horizon - landmarks)
    return Breakpoints(switches, edges)


def _is_constant_in_time(node: Formula) -> bool:
    """Whether a subexpression is 0, or has no t among its variables, which `reads` lists."""
    return node.is_zero or TIME not in node.reads


def _is_nonpolynomial_in_time(node: Formula) -> bool:
    """Whether a subexpression depends on t alone, and applies a function such as exp or abs.

    A sum or a product adds no jump or kink to those of its operands, which are its `parts`. The
    variable t itself has no operands.
    """
    return node.reads == {TIME} and bool(node.parts) and node.operation not in POLYNOMIAL


def _values(node: Formula, times: Array) -> Array:
    """Evaluates a formula of t alone as `[times, size]`, with 0 where it is undefined."""
    with np.errstate(all="ignore"):  # The formula may lie in a branch that is not taken then.
        values = np.nan_to_num(node.evaluate(times) + 0.0, posinf=0, neginf=0)
    return np.broadcast_to(values, [len(times), *values.shape[1:]]).reshape(len(times), -1)


def _compressed_values(node: Formula, times: Array) -> Array:
    """Evaluates a formula's entries, or one fixed random combination of them if they are many."""
    if node.size <= _MOST_ENTRIES:
        return _values(node, times)
    weights = np.random.default_rng(0).uniform(1, 2, node.size)
    return np.concatenate(
        [_values(node, times[rows]) @ weights for rows in batches(len(times), node.size)]
    )


def _evaluate_all(signals: list[Signal], times: Array) -> Array:
    return np.column_stack([signal(times) for signal in signals])


def _landmarks(functions: Iterable[Formula], scan: Array) -> Array:
    """Returns the zeros and extrema of every subexpression in the arguments of the `functions`."""
    subexpressions = dict.fromkeys(
        node
        for function in functions
        for argument in function.parts
        for node in walk(argument)
        if node.parts and node.size * len(scan) <= _MOST_SCANNED_VALUES
    )
    times = (_zeros_and_extrema(node, scan) for node in subexpressions)
    return np.unique(np.concatenate([np.zeros(0), *times]))


def _zeros_and_extrema(node: Formula, scan: Array) -> Array:
    """Returns the times at which the absolute value of an entry has a local minimum or maximum."""
    values = _values(node, scan)
    sizes = np.abs(values)
    rises = np.diff(sizes, axis=0)
    rounding = _FLAT * sizes.max(axis=0)
    times = []
    for sign in (1, -1):  # These find the minima and then the maxima.
        before, after = sign * rises[:-1], sign * rises[1:]
        is_turning_point = (before < 0) & (after >= 0) & (after - before > rounding)
        cells, entries = np.nonzero(is_turning_point)
        times.append(_minimisers(node, sign, entries, scan[cells], scan[cells + 2]))
    # A zero in the first or the last cell has no scanned time beyond it.
    ends, entries = np.nonzero(values[[0, -2]] * values[[1, -1]] < 0)
    times.append(_minimisers(node, 1, entries, scan[[0, -2]][ends], scan[[1, -1]][ends]))
    return np.concatenate(times)


def _minimisers(node: Formula, sign: int, entries: Array, lows: Array, highs: Array) -> Array:
    """Minimises `sign` times the absolute value of each of the `entries`, by repeated grid search.

    Each entry has its own bracket of time, in `lows` and `highs`.
    """
    minimisers = [np.zeros(0)]
    for batch in batches(len(entries), _ZOOM_POINTS * node.size):
        low, high = lows[batch], highs[batch]
        rows = np.arange(len(low))
        for _ in range(_ZOOMS):
            times = np.linspace(low, high, _ZOOM_POINTS, axis=1)
            values = _values(node, times.ravel()).reshape(*times.shape, -1)
            best = np.argmin(sign * np.abs(values[rows, :, entries[batch]]), axis=1)
            low = times[rows, np.maximum(best - 1, 0)]
            high = times[rows, np.minimum(best + 1, _ZOOM_POINTS - 1)]
        minimisers.append((low + high) / 2)
    return np.concatenate(minimisers)


def _branch_indicator(node: Formula) -> Signal | None:
    """Returns a signal that is constant on each smooth branch of `node`, if it has several."""
    argument = partial(_values, node.parts[0])
    if node.operation in _PIECEWISE_CONSTANT:
        return partial(_values, node)
    if node.operation == "abs":
        return lambda times: argument(times) < 0
    if node.operation in ("minimum", "maximum"):
        return partial(_values, elementwise("less", *node.parts))
    if node.operation == "interp":
        knots = node.function.keywords["knots"]  # type: ignore[attr-defined]
        return lambda times: knots.searchsorted(argument(times))
    return None


def _switches(branches: list[Signal], first_scan: Array) -> Array:
    """Finds the times at which one of the `branches` changes, by bisecting the cells of a scan.

    Bisection misses a condition that switches on and off again within one cell, such as
    |t − 1| < ε for a small ε. But the first pass does find the kink of |t − 1| at t = 1, where that
    condition holds. So the first pass's times are added to the scan, and a second pass is made.
    """
    switches = np.zeros(0)
    if not branches:
        return switches
    horizon = first_scan[-1]
    for _ in range(2):
        scan = np.union1d(first_scan, switches)
        low, high = scan[:-1], scan[1:]
        while True:
            differs = (_evaluate_all(branches, low) != _evaluate_all(branches, high)).any(axis=1)
            low, high = low[differs], high[differs]
            if len(low) > _MOST_SWITCHES:
                raise NumericalFailure(f"its coefficients have over {_MOST_SWITCHES:,} kinks")
            # The bisection ends once every cell is only a few rounding errors wide.
            if not len(low) or (high - low).max() <= 4 * np.finfo(float).eps * horizon:
                break
            middle = (low + high) / 2
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        switches = np.sort(high)
    is_distinct = np.diff(switches, prepend=0) > _LEAST_SEPARATION * horizon
    return switches[is_distinct & (switches < (1 - _LEAST_SEPARATION) * horizon)]


def _refined_edges(signals: list[Signal], edges: Array, landmarks: Array) -> Array:
    """Adds to the `edges` until polynomials between them follow the `signals`.

    The fit is checked once in each cell of the scan, and at each of the `landmarks`. A panel that
    fails a check is halved, down to the width of a cell, or to nearly 0 at a landmark.
    The edges and the landmarks are times to go.
    """
    horizon = edges[-1]
    # A formula may jump or be 0 / 0 at a landmark itself, so it is evaluated just beside it.
    landmarks = np.minimum(landmarks + _LANDMARK_OFFSET * horizon, (1 - _LANDMARK_OFFSET) * horizon)
    # The irrational shift keeps the checks away from the round times at which formulas often jump.
    checks = np.append((np.arange(_SCAN_CELLS) + 0.5**0.5) * horizon / _SCAN_CELLS, landmarks)
    is_scanned = np.arange(len(checks)) < _SCAN_CELLS
    # A panel about a landmark stays wider than the offset at which that landmark is checked.
    narrowest = horizon * np.where(is_scanned, 1 / _SCAN_CELLS, 10 * _LANDMARK_OFFSET)
    # Each signal is scaled to the range from 0 to 1, so that one tolerance serves them all.
    values = _evaluate_all(signals, horizon - checks)
    low = values.min(axis=0)
    ranges = np.maximum(values.max(axis=0) - low, _LEAST_RANGE * np.abs(low)) + 1e-300
    values = (values - low) / ranges

    def interpolant(edges: Array) -> PiecewiseChebyshev:
        """Fits the signals adaptively, and halves any panel on which the fit misses a check."""
        # A `ContinuousClock` fits Chebyshev series between the `edges`, which are times to go.
        clock = ContinuousClock(edges)

        def scaled_signals(at: Array) -> Array:
            return ((_evaluate_all(signals, clock.times(at)) - low) / ranges)[..., None]

        while True:
            # `one_sided` evaluates the signals from inside each panel, since they may jump at an
            # edge. The `floor` makes the tolerance absolute where a scaled signal is small.
            fit = AdaptiveChebyshev(clock.one_sided(scaled_signals), _FIT_TOLERANCE, floor=1.0)
            # This limits the width of the panel at the horizon. In a narrower one, the rounding of
            # t would dominate a formula's changes.
            fit.narrowest_at_zero = _LANDMARK_OFFSET
            curve = fit.run(edges, is_strict=False)  # A panel that never fits is kept.
            is_missed = np.abs(curve(checks)[..., 0] - values).max(axis=1) > _CHECK_TOLERANCE
            panels = curve.edges.searchsorted(checks[is_missed])
            below, above = curve.edges[panels - 1], curve.edges[panels]
            is_wide = above - below > narrowest[is_missed]
            if not is_wide.any():
                return curve
            edges = np.union1d(curve.edges, (below + above)[is_wide] / 2)

    # Some singularities are not changes of branch, such as the kink of sqrt((t − 1)²). Bisection
    # surrounds one with a cascade of panels whose widths halve towards it. Only the narrowest
    # panels are needed to isolate it, so the fit is repeated with just their ends as extra edges.
    mesh = interpolant(edges).edges
    widths = np.diff(mesh)
    padded = np.pad(widths, 1, constant_values=np.inf)
    neighbours = np.minimum(padded[:-2], padded[2:])
    # A panel is innermost if it is narrower than a cell, and no neighbour is half as wide. The
    # factor 1.5 tells a neighbour of equal width from one of half the width, despite rounding.
    is_innermost = (widths < horizon / _SCAN_CELLS) & (widths < 1.5 * neighbours)
    kinks = np.setdiff1d(np.union1d(mesh[:-1][is_innermost], mesh[1:][is_innermost]), edges)
    if len(kinks):
        mesh = interpolant(np.union1d(edges, kinks)).edges
    return mesh[(mesh == 0) | (mesh > _LEAST_SEPARATION * horizon)]
