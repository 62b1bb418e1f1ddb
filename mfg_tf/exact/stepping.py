"""The steps that simulate an affine game in continuous time, if it has no exact transition."""

from collections.abc import Callable, Iterator

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.exact.clocks import Continuum, Curve, batches
from mfg_tf.exact.law import Law

DRIFT_STEP = 0.15
"""The longest step, in time constants of the drift. Noise that strikes in the middle of a step
gives a variance that is low by a sixth of this number's square, which is 0.4%."""
NOISE_STEP = 0.03
"""The longest step, in time constants of a noise that multiplies. Milstein's rule then leaves a
variance low by a sixth of this number's square, for each time constant."""
_FORGOTTEN = 5.0
"""In a mode's time constants: after so long, 0.005% is left of a variance that it had gained."""
_MOST_STEPS = 300_000
"""With a thousand paths, so many steps take about a minute."""
_FEWEST_STEPS, _STEPS_A_PANEL = 200, 8
"""Over the whole simulation, and over each panel on which the exact moments are a polynomial."""
_FLOW_STEPS = 64
"""The fewest steps of a flow over the horizon."""
_NODES = 0.5 + np.array([-1, 1]) * 3**0.5 / 6
_EARLY, _LATE = 0.25 + np.array([1, -1]) * 3**0.5 / 6


class TooManySteps(InputError):
    """Unbiased paths would take too long to draw."""


def check_step_count(count: float, duration: float) -> None:
    if not count <= _MOST_STEPS:
        raise TooManySteps(
            f"unbiased paths up to t = {duration:.4g} need {count:,.0f} steps, and at most "
            f"{_MOST_STEPS:,} are taken: this game has no exact transition to draw from, and its "
            "fastest drift, noise or switch of regime is too fast for so long a time. Simulate a "
            "shorter time, or use moments, which simulates no state, control or factor whose "
            "noise is affine"
        )


def step_points(law: Law, at: Array, density: Callable[[Array], Array], size: int) -> Array:
    """The ends of the steps, in the order of time, from time 0 to the last of `at` and among them.

    The `density` gives the steps that a unit of time needs at some instants, and works on matrices
    of `size` entries for each. The steps follow the exact moments too, so they straddle no pulse.
    """
    clock, start = law.clock, law.clock.instants(np.zeros(1))[0]
    assert isinstance(clock, Continuum)
    at, panels = np.minimum(at, start), clock.mesh(law.curves)
    edges = np.union1d([start, *at], panels[(at.min() < panels) & (panels < start)])[::-1]
    if len(edges) == 1:
        return edges
    widths, middles = -np.diff(edges), (edges[1:] + edges[:-1]) / 2
    probes = (middles[:, None] + widths[:, None] * [-0.45, 0, 0.45]).ravel()
    densities = np.concatenate([density(probes[rows]) for rows in batches(len(probes), size)])
    own_panels = np.diff(panels)[panels[1:-1].searchsorted(middles)]
    least = np.maximum(_FEWEST_STEPS / widths.sum(), _STEPS_A_PANEL / own_panels)
    return subdivided(edges, widths * np.maximum(densities.reshape(-1, 3).max(axis=1), least))


def graded_points(law: Law, at: Array, drift: Curve, probes: Array) -> Array:
    """The same under additive noise, where the steps need be short only just before each of `at`.

    What a fast mode gains any earlier has faded by then, and what it has passed on to slower modes
    does not depend on the step. The `probes` are instants that sample the whole horizon.
    """
    roots = np.sort_complex(np.linalg.eigvals(drift(probes)))
    decays = np.maximum(-roots.real, 0).min(axis=0)
    with np.errstate(divide="ignore"):
        memories = _FORGOTTEN / decays
    wanted, start = np.unique(at), law.clock.instants(np.zeros(1))[0]
    # Instants count the time to go, so the steps before one lie above it.
    room = np.diff(wanted, append=start)[:, None]
    distances = np.unique(2 ** np.ceil(np.log2(memories[memories < start])))
    marks = (wanted[:, None] + distances)[distances < room]

    def density(instants: Array) -> Array:
        waits = instants - wanted[np.maximum(wanted.searchsorted(instants) - 1, 0)]
        own = np.abs(np.sort_complex(np.linalg.eigvals(drift(instants))))
        return np.asarray(np.max(own * (waits[:, None] < memories), axis=1) / DRIFT_STEP)

    return step_points(law, np.append(at, marks), density, roots.shape[1] ** 2)


def subdivided(edges: Array, counts: Array) -> Array:
    """Falling `edges`, with each gap cut into at least so many equal steps."""
    counts = np.maximum(np.ceil(counts - 1e-6), 1)
    check_step_count(counts.sum() - len(counts), edges[0] - edges[-1])
    marks = np.append(0, np.cumsum(counts))
    return np.unique(np.interp(np.arange(marks[-1] + 1), marks, edges))[::-1]


def half_flows(law: Law, drift: Curve, points: Array) -> Iterator[tuple[Array, Array]]:
    """For each step between the `points`, the flows over its first and its second half."""
    size = drift(points[:1]).shape[-1] ** 2
    for rows in batches(len(points) - 1, 8 * size):
        starts, ends = points[:-1][rows], points[1:][rows]
        halves = np.append(np.column_stack([starts, (starts + ends) / 2]), ends[-1])
        both = flows(law, drift, halves)
        yield from zip(both[::2], both[1::2], strict=True)


def flows(law: Law, drift: Curve, at: Array) -> Array:
    """What carries z′ = drift z from each instant to the next.

    It is the commutator-free Magnus method of order four, which is stable however stiff z is.
    """
    from scipy.linalg import expm

    clock = law.clock
    assert isinstance(clock, Continuum)
    mesh = np.union1d(clock.mesh(law.feedback), np.linspace(0, clock.horizon, _FLOW_STEPS + 1))
    mesh = np.union1d(at, mesh[(at[-1] < mesh) & (mesh < at[0])])[::-1]
    starts, widths, dim = mesh[:-1], -np.diff(mesh), drift(at[:1]).shape[-1]
    found, owners = np.tile(np.eye(dim), [len(at) - 1, 1, 1]), (-at).searchsorted(-starts, "right")
    for batch in batches(len(starts), 4 * dim**2):
        width = widths[batch]
        first, last = (width[:, None, None] * drift(starts[batch] - x * width) for x in _NODES)
        steps = expm(_LATE * first + _EARLY * last) @ expm(_EARLY * first + _LATE * last)
        for owner, step in zip(owners[batch] - 1, steps, strict=True):
            found[owner] = step @ found[owner]
    return found
