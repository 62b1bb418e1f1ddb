"""The distance from the mean's path to the equilibrium's, by least-squares Monte Carlo.

When the best response map barely contracts, a population far from the equilibrium has almost
nothing to gain by deviating, so a small exploitability says little. Newton's step δ on the
mean control does measure the distance. In the linearised game it moves the mean m by

    δm[k+1] = C[k] δm[k] + B[k] E[δ[k] | m[k]],        δm[0] = 0,

where C is the closed loop over step k and B is the effect of the mean control.

The conditional expectation is fitted by polynomial regression, once on each half of the paths. The
two fits have independent noise, so the product of the two δm estimates |δm|² without its bias.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.best_response import spreads
from mfg_tf.verdict.best_responses import PlayerResponse
from mfg_tf.verdict.figures import SPREAD_FLOOR
from mfg_tf.verdict.outer_paths import OuterPaths

_CUBIC_AXES = 8
"""The principal axes that get cubic terms. More of them fit more curvature, and add noise."""
_PATHS_PER_FEATURE = 4
"""Features are dropped until each has this many paths, which prevents overfitting."""


def mean_errors(response: PlayerResponse, outer: OuterPaths) -> list[float]:
    """The largest root mean square of δm over time, relative to how far the corrected mean moves.

    The first result is the whole game's, and the rest are each population's.
    """
    problem, paths = response.riccati.problem, outer.paths
    assert outer.newton_steps is not None
    if problem.epsilon:
        fits = _split_sample_regression(paths.means[:-1], outer.newton_steps, outer.weights)
    else:
        fits = [outer.newton_steps] * 2
    head = slice(problem.head + 1)
    first, second = (response.backbone.follow(fit).means[head] for fit in fits)
    corrected = paths.means[head] + (first + second) / 2
    variances = np.diagonal(spreads(problem, response.policy.gain), axis1=1, axis2=2)

    def relative_error(states: slice) -> float:
        error = np.sqrt(max(outer.average((first * second)[..., states]).sum(axis=-1).max(), 0))
        means = corrected[..., states]
        centres = outer.average(means)
        travel = np.linalg.norm(np.ptp(centres, axis=0))
        deviation = np.sqrt(outer.average((means - centres[:, None]) ** 2).sum(axis=-1).max())
        spread = np.sqrt(variances[:, states].sum(axis=1).max())
        floor = max(SPREAD_FLOOR * spread, problem.resolution(corrected))
        return float(error and error / max(travel, deviation, floor or error))

    # A factor in large units must not hide an error in the players' states, so those are also
    # measured alone.
    game = float(np.max([relative_error(slice(None)), relative_error(slice(problem.form.states))]))
    return [game, *(relative_error(population.states) for population in problem.populations)]


def _split_sample_regression(means: Array, values: Array, weights: Array) -> list[Array]:
    """Two weighted least-squares fits of E[values | means] at each step, one from each half.

    The features are the standardised principal components of the means, with the squares and cubes
    of the leading ones. Both fits are evaluated on all paths, as `[steps, paths, components]`.
    """
    half = means.shape[1] // 2
    centred = means - means.mean(axis=1, keepdims=True)
    variances, axes = np.linalg.eigh(centred.mT @ centred / (2 * half))
    variances, axes = variances[..., ::-1], axes[..., ::-1]
    rounding = (1e-13 * np.abs(means).max(axis=(1, 2))[:, None]) ** 2
    has_spread = variances > np.maximum(1e-12 * variances[:, :1], rounding)
    scores = centred @ (axes / np.sqrt(np.where(has_spread, variances, np.inf))[:, None])
    clipped = np.clip(scores[..., :_CUBIC_AXES], -3, 3)  # A few far paths must not set a cubic.
    features = np.concatenate([1 + 0 * scores[..., :1], scores, clipped**2, clipped**3], axis=-1)
    features = features[..., : half // _PATHS_PER_FEATURE]

    def fit(rows: slice) -> Array:
        weighted = features[:, rows].mT * weights[rows]
        gram = weighted @ features[:, rows] + 1e-9 * np.eye(features.shape[-1])
        return np.asarray(features @ np.linalg.solve(gram, weighted @ values[:, rows]))

    return [fit(slice(half)), fit(slice(half, None))]
