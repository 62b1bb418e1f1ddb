"""What each population pays under an affine feedback, from the costs as the user wrote them.

A player's cost is that of one at the mean, plus a term in the players' spread. If the first is
quadratic, its average over points that have the law's two moments is exact.
"""

from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import Undefined
from mfg_tf.exact.affine_game import widened
from mfg_tf.exact.algebraic_clock import Occupation
from mfg_tf.exact.clocks import Clock, Continuum, Curve, batches
from mfg_tf.exact.closed_loop_spectrum import lasting_weights
from mfg_tf.exact.law import Law
from mfg_tf.exact.sampling import sample_means
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.numerics.normal_points import normal_points
from mfg_tf.quadratic.affinity import MOVING, is_polynomial

_REPLICATES, _NUMBERS = 16, 2**20
_TAIL_STRETCH = 3.0
"""The wider law's standard deviations over the mean's own. It then reaches about ten of those."""


def has_exact_cost(law: Law) -> bool:
    """Whether the law's two moments give the cost. An `Occupation` is used only if they do."""
    form = law.form
    if isinstance(law, Occupation) or form.is_coupled or not form.has_random_mean:
        return True
    return law.game.has_affine_noise and all(is_polynomial(cost, 2) for cost in form.mean_costs)


def _controls(law: Law, at: Array | None, points: Array) -> Array:
    if at is None:
        return np.zeros([*points.shape[:2], law.form.controls])
    return np.asarray(-points @ law.feedback.mean_gain(at).mT)


def _rates(law: Law, at: Array | None, points: Array) -> Array:
    """`[instants, points, populations]` at `points` y. With None, the terminal costs."""
    game, form, (times, variances) = law.game, law.form, law.game.arguments(at)
    paid = form.mean_costs[at is None](
        times, points[..., :-1], mean_controls=_controls(law, at, points), **variances
    )
    if at is None:
        hessian, spread = game.matrices(0 * game.end).G, law.spread(game.end)
    else:
        (_, _, M, L, N, *_), gain, spread = game.matrices(at), law.feedback.gain(at), law.spread(at)
        hessian = M + gain.mT @ (N @ gain - 2 * L)
    by_state = np.sum(hessian * spread, axis=-1) / 2
    return np.asarray(paid + np.stack([by_state[:, x].sum(1) for x, _ in form.blocks], -1)[:, None])


def _graded_clock(law: Law, inputs: list[Curve]) -> Clock:
    """The law's clock, with shorter panels near t = 0 if the running cost is not quadratic.

    A standard deviation that starts at 0 grows like √t, which one long panel integrates badly.
    """
    clock, running = law.clock, law.form.mean_costs[0]
    if not isinstance(clock, Continuum) or is_polynomial(running, 2, MOVING | {VARIANCES}):
        return clock
    first_width = np.diff(clock.mesh(inputs))[-1]
    graded = clock.instants(first_width * 4.0 ** -np.arange(1, 6))
    return replace(clock, edges=np.union1d(clock.edges, graded))


def _weights(law: Law, inputs: list[Curve]) -> tuple[Array, Array, float]:
    """Instants, their discounted weights, and the horizon's."""
    at, weights = _graded_clock(law, inputs).quadrature(inputs)
    if law.form.has_infinite_horizon and not isinstance(law, Occupation):
        return at, lasting_weights(law.form, law.clock.times(at), weights), 0.0
    discounts = np.exp(-law.form.discount * np.append(law.clock.times(at), law.form.horizon))
    return at, weights * discounts[:-1], discounts[-1]


def exact_costs(law: Law) -> Array:
    """`[1, populations]`, if the law `has_exact_cost`."""

    def expected(at: Array | None) -> Array:
        when, paid = law.game.end if at is None else at, []
        for case in law.cases:
            rates = _rates(case, at, case.sigma_points(when)).mean(axis=1)
            paid.append(case.probability(when)[:, None] * rates)
        return np.asarray(np.sum(paid, axis=0))

    def mean_rates(at: Array) -> Array:
        return expected(at)[..., None]

    inputs = law.curves
    if not (law.clock.step or is_polynomial(law.form.mean_costs[0], 2)):  # It may have kinks.
        # Only the mesh is wanted. The offset keeps it from chasing the rounding of a small rate.
        offset = 2 * np.abs(mean_rates(law.clock.quadrature([])[0][[0, -1]])).max()
        inputs = [*inputs, law.clock.tabulate(lambda at: offset + mean_rates(at), inputs)]
    at, weights, last = _weights(law, inputs)
    rates = [mean_rates(at[rows])[..., 0] for rows in batches(len(at), 4 * law.form.dim**2)]
    return np.asarray(weights @ np.concatenate(rates) + last * expected(None))


def simulated_costs(law: Law, rng: np.random.Generator, effort: int = 1) -> Array:
    """Independent estimates `[replicates, populations]` of the costs, in continuous time."""
    if law.game.has_additive_noise:
        return _gaussian_costs(law, rng, effort)
    at, weights, last = _weights(law, law.curves)
    paths = int(np.clip(_NUMBERS // (len(at) * law.form.dim), 4 * _REPLICATES, 2**14))
    paths, found = paths - paths % _REPLICATES, []
    for _ in range(effort):
        means = sample_means(law, np.append(at, law.game.end), rng, paths)
        points = np.pad(means, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        costs = np.tensordot(weights, _rates(law, at, points[:-1]), 1)
        costs += last * _rates(law, None, points[-1:])[0]
        found.append(costs.reshape(_REPLICATES, -1, costs.shape[1]).mean(axis=1))
    return np.concatenate(found)


def _gaussian_costs(law: Law, rng: np.random.Generator, effort: int) -> Array:
    """The same by randomised quasi-Monte Carlo, for a mean whose law is normal at every time.

    A cost is a sum over time of expectations, so it needs no paths. Half of the points are drawn
    from a wider law and weighted back, since a cost such as exp(z) is decided far in a tail.
    """
    at, weights, last = _weights(law, law.curves)
    count = 2 ** int(np.log2(np.clip(_NUMBERS // (len(at) * law.form.dim), 32, 2**12)))

    def expected(instants: Array | None, normals: Array, shares: Array) -> Array:
        when = law.game.end if instants is None else instants
        moves = widened(normals @ matrix_roots(law.covariance(when)).mT, 0, 1)
        return np.asarray(shares @ _rates(law, instants, law.mean(when).mT + moves))

    def estimate(stretch: float) -> Array:
        normals, shares = normal_points(law.form.dim, count, stretch, rng)
        parts = batches(len(at), count * law.form.dim)
        rates = np.concatenate([expected(at[rows], normals, shares) for rows in parts])
        return np.asarray(weights @ rates + last * expected(None, normals, shares)[0])

    replicates = range(_REPLICATES * effort)
    try:
        return np.array([estimate(_TAIL_STRETCH) for _ in replicates])
    except Undefined:  # The cost may be undefined where the mean never goes, as a logarithm is.
        return np.array([estimate(1.0) for _ in replicates])
