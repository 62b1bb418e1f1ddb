"""The expected cost of each population under an affine feedback, by quadrature over time.

Let m be the population's mean, and S the covariance of the players' states x about it. A player
uses the gain η on x − m. If the running cost has the quadratic part ½ xᵀM x + αᵀL x + ½ αᵀN α in
the player's own state and control α, its average over the players is

    (the cost of a player at the mean, as the user wrote it) + ½ tr((M + ηᵀN η − 2 ηᵀL) S).

The terminal cost is alike, with its Hessian G in place of that matrix.

If the first term is quadratic in m, its expectation is exactly its average over sigma points, which
match the first two moments of m. That needs those moments to be known exactly, as `has_exact_cost`
tells. Otherwise the expectation is estimated, by randomised quasi-Monte Carlo when m is Gaussian,
and by simulating paths of m when it is not.

With an infinite horizon and no discount, let J(ρ) be the cost at the discount rate ρ. The long-run
average cost is the Abel limit of ρ J(ρ) as ρ → 0. That holds even if the population never settles,
as when its mean is a random walk or the regimes are periodic. If the average is 0, the limit of
J(ρ) itself is the total cost. Both are found by the vanishing discount method, which extrapolates
from a decreasing sequence of discount rates.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps, continuous time, or an infinite
horizon. The `instants` are that clock's labels for times. The law's *spread* is S. Its
`conditional_laws` are those in each regime, and its `curves` are the functions of time that a
quadrature must resolve. Its `spectrum` `settles` if every mode of the closed loop decays.
"""

from dataclasses import replace

import numpy as np

from mfg_tf.base.arrays import Array, matrix_roots
from mfg_tf.base.errors import Undefined
from mfg_tf.exact.affine_game import zero_padded
from mfg_tf.exact.clocks import ContinuousClock, Curve, StationaryClock, batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import (
    along_vanishing_discount,
    discounted_laws,
    has_average_cost,
)
from mfg_tf.exact.occupation import OccupationMeasure
from mfg_tf.exact.sampling import sample_mean_paths
from mfg_tf.language.formulas import VARIANCES
from mfg_tf.numerics.discount_extrapolation import extrapolated_limit
from mfg_tf.numerics.gaussian_quadrature import normal_points
from mfg_tf.numerics.simulation import Noise
from mfg_tf.quadratic.affinity import MEAN_FIELD, is_polynomial
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Matrices

_REPLICATES = 16
"""The independent estimates in a sample of the default size. Their scatter gives the error."""
_SAMPLE_SIZE = 2**20
"""The instants × points × dimension of one sample, which trades time and memory for accuracy."""
_TAIL_STRETCH = 3.0
"""The factor by which importance sampling widens the mean's noise. The points then reach about ten
standard deviations, and fewer of them lie near the centre."""
_ROUNDING = 1e-13
"""An average cost below this share of the cost rate during the transition is reported as 0."""


def has_exact_cost(law: Law) -> bool:
    """Whether two moments determine the cost.

    A game with coupled Riccati equations has quadratic costs and affine noise, and a mean that is
    not random is its own first moment.
    """
    form = law.form
    if form.is_coupled or not form.has_random_mean:
        return True
    return law.game.has_affine_noise and all(is_polynomial(cost, 2) for cost in form.mean_costs)


def expected_costs(law: Law) -> Array:
    """The exact costs `[1, populations]` on any horizon, for a law that `has_exact_cost`.

    With no discount they are long-run averages, and an average that keeps growing is infinite.
    """
    if not has_average_cost(law):
        return exact_costs(law)
    discounted = next(discounted_laws(law))
    floor = _ROUNDING * _cost_rate_scale(discounted)  # This is the rounding error of a cost rate.
    if law.spectrum.settles:
        averages = exact_costs(law)
    else:
        rates = list(along_vanishing_discount(law, _cost_rates))
        limit = extrapolated_limit(rates)
        # Extrapolation amplifies rounding, so the test of convergence allows far more of it.
        averages = np.where(limit.exists(1e4 * floor), limit.value, np.copysign(np.inf, rates[-1]))
    rounding = _ROUNDING * (np.abs(_cost_rates(discounted)) + 100 * floor)
    return np.where(np.abs(averages) <= rounding, 0.0, averages)


def total_costs(law: OccupationMeasure) -> Array:
    """The undiscounted total costs `[populations]`, with NaN where the total does not converge."""
    # The floor is the rounding that extrapolation may leave in a cost rate, times the slowest time
    # constant, over which that rate is paid.
    floor = 1e4 * _ROUNDING * _cost_rate_scale(next(discounted_laws(law))) * law.spectrum.relaxation
    limit = extrapolated_limit(along_vanishing_discount(law, exact_costs))
    totals = np.where(np.abs(limit.value) <= _ROUNDING * floor, 0.0, limit.value)
    return np.where(limit.exists(floor), totals, np.nan)[0]


def _cost_rates(law: OccupationMeasure) -> Array:
    """ρ J(ρ), where in discrete time ρ is replaced by its counterpart for one step."""
    assert isinstance(law.clock, StationaryClock)
    return law.clock.discrete_discount_rate * exact_costs(law)


def _cost_rate_scale(law: OccupationMeasure) -> float:
    """Roughly the cost rate xᵀM x + αᵀN α if no terms cancelled, which scales the rounding."""
    instants = law.game.end
    variances = (law.spread(instants) + law.covariance(instants))[0].diagonal()
    sizes = np.abs(law.mean(instants)[0, :, 0]) + np.append(np.sqrt(np.abs(variances)), 0)
    rates = []
    for regime_law in law.conditional_laws:
        matrices = regime_law.game.matrices(instants)
        (M,), (N,) = np.abs(matrices.M), np.abs(matrices.N)
        gain, mean_gain = map(np.abs, regime_law.feedback.at_first(instants))
        controls = gain @ sizes[:-1] + mean_gain @ sizes
        rates.append(sizes[:-1] @ M @ sizes[:-1] + controls @ N @ controls)
    return max(rates)


def exact_costs(law: Law) -> Array:
    """The costs `[1, populations]` from sigma points, for a law that `has_exact_cost`."""

    def expected(instants: Array | None) -> Array:
        """The running costs at the `instants`, or for None the discounted terminal costs."""
        law_instants = law.game.end if instants is None else instants
        by_regime = []
        for regime_law in law.conditional_laws:
            points = regime_law.sigma_points(law_instants)
            costs = _costs_at(regime_law, instants, points).mean(axis=1)
            by_regime.append(regime_law.probability(law_instants)[:, None] * costs)
        return np.sum(by_regime, axis=0)

    inputs = law.curves
    if not (law.clock.step or is_polynomial(law.form.mean_costs[0], 2)):
        # In continuous time, a cost that is not quadratic may have kinks. It is tabulated, so that
        # the table's adaptive mesh resolves them.
        # The offset stops that mesh from resolving the rounding of a cost that is near 0.
        offset = 2 * np.abs(expected(law.clock.quadrature([])[0][[0, -1]])).max()
        table = law.clock.tabulate(lambda instants: offset + expected(instants)[..., None], inputs)
        inputs = [*inputs, table]
    instants, weights = _discounted_quadrature(law, inputs)
    running = [expected(instants[rows]) for rows in batches(len(instants), 4 * law.form.dim**2)]
    return weights @ np.concatenate(running) + expected(None)


def simulated_costs(law: Law, rng: np.random.Generator, effort: int = 1) -> Array:
    """Independent estimates `[replicates, populations]` of the costs, in continuous time."""
    if law.game.has_additive_noise:
        return _gaussian_costs(law, rng, effort)
    instants, weights = _discounted_quadrature(law, law.curves)
    # The mean is not Gaussian, so its paths are simulated, in equal groups for the replicates.
    paths = int(np.clip(_SAMPLE_SIZE // (len(instants) * law.form.dim), 4 * _REPLICATES, 2**14))
    paths -= paths % _REPLICATES
    estimates = []
    for _ in range(effort):
        means = sample_mean_paths(law, np.append(instants, law.game.end), Noise(rng, paths))
        points = np.insert(means, law.form.dim, 1, axis=-1)  # These are (m, 1).
        costs = np.tensordot(weights, _costs_at(law, instants, points[:-1]), 1)
        costs += _costs_at(law, None, points[-1:])[0]
        estimates.append(costs.reshape(_REPLICATES, -1, costs.shape[1]).mean(axis=1))
    return np.concatenate(estimates)


def _gaussian_costs(law: Law, rng: np.random.Generator, effort: int) -> Array:
    """Estimates the costs by randomised quasi-Monte Carlo, for a mean that is always Gaussian.

    A cost is an integral over time of expectations, so it needs marginals and no paths. Half of the
    points are drawn from a wider Gaussian and given importance weights, because the expectation of
    a cost such as exp(m) comes from far in a tail.
    """
    instants, weights = _discounted_quadrature(law, law.curves)
    dim = law.form.dim
    n_points = 2 ** int(np.log2(np.clip(_SAMPLE_SIZE // (len(instants) * dim), 32, 2**12)))

    def estimate(stretch: float) -> Array:
        normals, point_weights = normal_points(dim, n_points, stretch, rng)

        def expected(instants: Array | None) -> Array:
            """The running costs at the `instants`, or for None the discounted terminal costs."""
            law_instants = law.game.end if instants is None else instants
            deviations = zero_padded(normals @ matrix_roots(law.covariance(law_instants)).mT, 0, 1)
            return point_weights @ _costs_at(law, instants, law.mean(law_instants).mT + deviations)

        running = [expected(instants[rows]) for rows in batches(len(instants), n_points * dim)]
        return weights @ np.concatenate(running) + expected(None)[0]

    replicates = range(_REPLICATES * effort)
    try:
        return np.array([estimate(_TAIL_STRETCH) for _ in replicates])
    except Undefined:  # The cost may be undefined where the mean never goes, as a logarithm is.
        return np.array([estimate(1.0) for _ in replicates])


def running_spread_costs(form: Form, matrices: Matrices, gains: Array, spreads: Array) -> Array:
    """What the players' `spreads` S add to the running costs, as `[instants, populations]`."""
    hessians = matrices.M + gains.mT @ (matrices.N @ gains - 2 * matrices.L)
    return _spread_costs(form, hessians, spreads)


def _spread_costs(form: Form, hessians: Array, spreads: Array) -> Array:
    """½ tr(hessian S), split between the populations by the states that belong to each."""
    by_state = np.sum(hessians * spreads, axis=-1) / 2
    return np.stack([by_state[:, states].sum(axis=1) for states, _ in form.blocks], axis=1)


def _costs_at(law: Law, instants: Array | None, points: Array) -> Array:
    """The running costs `[instants, points, populations]`, where (m, 1) is each of the `points`.

    If `instants` is None, the result is the terminal costs, discounted to time 0.
    """
    game, form = law.game, law.form
    times, variances = game.arguments(instants)
    running_cost, terminal_cost = form.mean_costs
    if instants is None:
        cost = terminal_cost
        weight = np.exp(-form.discount * form.end_time)
        mean_controls = np.zeros([*points.shape[:2], form.controls])
        spread_costs = _spread_costs(form, game.terminal_hessian, law.spread(game.end))
    else:
        cost = running_cost
        weight = 1.0
        mean_controls = -points @ law.feedback.mean_gain(instants).mT
        spread_costs = running_spread_costs(
            form, game.matrices(instants), law.feedback.gain(instants), law.spread(instants)
        )
    at_mean = cost(times, points[..., :-1], mean_controls=mean_controls, **variances)
    return weight * (at_mean + spread_costs[:, None])


def _discounted_quadrature(law: Law, inputs: list[Curve]) -> tuple[Array, Array]:
    """The instants and discounted weights for the running cost, on a mesh that resolves `inputs`.

    A standard deviation that starts at 0 grows like √t, which one long panel integrates badly. So
    in continuous time the mesh is graded towards t = 0, unless the cost is quadratic.
    """
    clock = law.clock
    running_cost = law.form.mean_costs[0]
    if isinstance(clock, ContinuousClock) and not is_polynomial(
        running_cost, 2, MEAN_FIELD | {VARIANCES}
    ):
        first_width = np.diff(clock.mesh(inputs))[-1]  # The mesh runs backward in time.
        graded = clock.instants(first_width * 4.0 ** -np.arange(1, 6))
        clock = replace(clock, edges=np.union1d(clock.edges, graded))
    instants, widths = clock.quadrature(inputs)
    return instants, law.cost_weights(instants, widths)
