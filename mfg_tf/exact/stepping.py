"""Time steps and transition matrices for simulating an affine game in continuous time.

The steps are chosen from the game's own rates, so that the bias of a simulated variance stays well
under 1%. Over a step, the linear drift z′ = C(t) z is integrated by a Magnus method, whose error is
negligible. So the bias comes from the way in which the noise is applied.

Points in time are *instants* of the continuous clock, which count the time to go. An array in the
order of time is therefore decreasing. A `drift` is the function that gives C at some instants.
"""

from collections.abc import Callable, Iterator

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import ContinuousClock, Curve, batches
from mfg_tf.exact.law import Law

DRIFT_STEP = 0.15
"""The longest step, in time constants of the drift. Applying a step's noise at its midpoint gives a
variance that is too low by a sixth of this number's square, which is 0.4%."""
NOISE_STEP = 0.03
"""The longest step, in time constants of a multiplicative noise. Milstein's scheme then gives a
variance that is too low by a sixth of this number's square, for each time constant simulated."""
_FORGETTING_TIME = 5.0
"""After so many of a mode's time constants, 0.005% is left of any variance that it had gained."""
_MAX_STEPS = 300_000
"""With a thousand paths, so many steps take about a minute."""
_MIN_STEPS = 200
"""The fewest steps over the whole simulation."""
_MIN_STEPS_PER_PANEL = 8
"""The fewest steps over each panel on which the exact moments are a single polynomial."""
_MIN_MAGNUS_STEPS = 64
"""The fewest steps of the Magnus method over the horizon."""
_GAUSS_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_MAJOR_WEIGHT, _MINOR_WEIGHT = 0.25 + np.array([1, -1]) * 3**0.5 / 6


class TooManySteps(InputError):
    """Unbiased paths would take too long to draw."""


def check_step_count(count: float, duration: float) -> None:
    """Raises `TooManySteps` if a simulation of this `duration` needs too many steps."""
    if not count <= _MAX_STEPS:
        raise TooManySteps(
            f"unbiased paths up to t = {duration:.4g} need {count:,.0f} steps, and at most "
            f"{_MAX_STEPS:,} are taken: this game has no exact transition to draw from, and its "
            "fastest drift, noise or switch of regime is too fast for so long a time. Simulate a "
            "shorter time, or use moments, which needs no simulation for a state, control or "
            "factor whose noise is affine"
        )


def step_points(law: Law, at: Array, density: Callable[[Array], Array], size: int) -> Array:
    """Returns the ends of the steps, in the order of time, from time 0 to the latest of `at`.

    Every instant of `at` is among them. `density` gives the number of steps that a unit of time
    needs at some instants. It works on `size` numbers for each, which limits its batches. The steps
    also refine the mesh of the law's exact moments, so they cannot pass over a short pulse.
    """
    clock = law.clock
    assert isinstance(clock, ContinuousClock)
    start = clock.instants(np.zeros(1))[0]
    at = np.minimum(at, start)
    mesh = clock.mesh(law.curves)
    edges = np.union1d([start, *at], mesh[(at.min() < mesh) & (mesh < start)])[::-1]
    if len(edges) == 1:
        return edges
    widths, middles = -np.diff(edges), (edges[1:] + edges[:-1]) / 2
    # Each interval takes the highest of the densities near its ends and at its middle.
    probes = (middles[:, None] + widths[:, None] * [-0.45, 0, 0.45]).ravel()
    densities = np.concatenate([density(probes[batch]) for batch in batches(len(probes), size)])
    panel_widths = np.diff(mesh)[mesh[1:-1].searchsorted(middles)]
    min_density = np.maximum(_MIN_STEPS / widths.sum(), _MIN_STEPS_PER_PANEL / panel_widths)
    return subdivided(edges, widths * np.maximum(densities.reshape(-1, 3).max(axis=1), min_density))


def graded_points(law: Law, at: Array, drift: Curve, probes: Array) -> Array:
    """Returns the ends of steps that are short only just before each instant of `at`.

    Such a graded mesh is enough under additive noise. The variance that a fast mode gains any
    earlier has faded by the time it is observed, and what it has passed on to slower modes does not
    depend on the step. The `probes` are instants that sample the whole horizon.
    """
    eigenvalues = np.sort_complex(np.linalg.eigvals(drift(probes)))
    decay_rates = np.maximum(-eigenvalues.real, 0).min(axis=0)
    with np.errstate(divide="ignore"):
        memories = _FORGETTING_TIME / decay_rates
    observed = np.unique(at)
    start = law.clock.instants(np.zeros(1))[0]
    # The density changes where a mode's memory begins, so edges are put near there. Instants count
    # the time to go, so the steps before an observation lie above it.
    time_since_previous = np.diff(observed, append=start)[:, None]
    distances = np.unique(2 ** np.ceil(np.log2(memories[memories < start])))
    extra_edges = (observed[:, None] + distances)[distances < time_since_previous]

    def density(instants: Array) -> Array:
        time_to_next = instants - observed[np.maximum(observed.searchsorted(instants) - 1, 0)]
        rates = np.abs(np.sort_complex(np.linalg.eigvals(drift(instants))))
        return np.asarray(np.max(rates * (time_to_next[:, None] < memories), axis=1) / DRIFT_STEP)

    return step_points(law, np.append(at, extra_edges), density, eigenvalues.shape[1] ** 2)


def subdivided(edges: Array, counts: Array) -> Array:
    """Cuts each interval between decreasing `edges` into at least `counts` equal steps."""
    counts = np.maximum(np.ceil(counts - 1e-6), 1)
    check_step_count(counts.sum() - len(counts), edges[0] - edges[-1])
    edge_indices = np.append(0, np.cumsum(counts))
    return np.unique(np.interp(np.arange(edge_indices[-1] + 1), edge_indices, edges))[::-1]


def half_step_transitions(law: Law, drift: Curve, points: Array) -> Iterator[tuple[Array, Array]]:
    """Yields the transition matrices over the two halves of each step between the `points`."""
    size = drift(points[:1]).shape[-1] ** 2
    for batch in batches(len(points) - 1, 8 * size):
        starts, ends = points[:-1][batch], points[1:][batch]
        half_points = np.append(np.column_stack([starts, (starts + ends) / 2]), ends[-1])
        transitions = transition_matrices(law, drift, half_points)
        yield from zip(transitions[::2], transitions[1::2], strict=True)


def transition_matrices(law: Law, drift: Curve, at: Array) -> Array:
    """Returns the transition matrices of z′ = C z from each instant of `at` to the next.

    It uses the commutator-free Magnus method of order four, which is stable however stiff C is.
    With C₁ and C₂ at the two Gauss nodes of a step h, and a, b = 1/4 ± √3/6, the step's matrix is

        exp(h (b C₁ + a C₂)) exp(h (a C₁ + b C₂))

    The result is `[len(at) − 1, z, z]`.
    """
    from scipy.linalg import expm

    clock = law.clock
    assert isinstance(clock, ContinuousClock)
    even_mesh = np.linspace(0, clock.horizon, _MIN_MAGNUS_STEPS + 1)
    mesh = np.union1d(clock.mesh(law.feedback), even_mesh)
    mesh = np.union1d(at, mesh[(at[-1] < mesh) & (mesh < at[0])])[::-1]
    starts, widths = mesh[:-1], -np.diff(mesh)
    dim = drift(at[:1]).shape[-1]
    transitions = np.tile(np.eye(dim), [len(at) - 1, 1, 1])
    intervals = (-at).searchsorted(-starts, "right") - 1  # The interval of `at` that has each step.
    for batch in batches(len(starts), 4 * dim**2):
        width = widths[batch]
        first, second = (
            width[:, None, None] * drift(starts[batch] - node * width) for node in _GAUSS_NODES
        )
        early = expm(_MAJOR_WEIGHT * first + _MINOR_WEIGHT * second)
        late = expm(_MINOR_WEIGHT * first + _MAJOR_WEIGHT * second)
        for interval, step in zip(intervals[batch], late @ early, strict=True):
            transitions[interval] = step @ transitions[interval]
    return transitions
