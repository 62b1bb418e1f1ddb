"""How far the mean's path is from the equilibrium's, which the residual does not tell.

When best responses barely contract, a population far from the equilibrium has almost nothing to
gain by deviating. The next Newton step δ measures the distance. `responses.py` works it out, and
not as the learner's target is.

    δm[k+1] = (Φ_m − Φ_a D) δm[k] + Φ_a E[δ[k] | m[k]]

The conditional mean is fitted twice, on two halves of the paths. Their noises are independent, so
the product of the two δm estimates |δm|² without them.
"""

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.euler.best_response import spreads
from mfg_tf.verdict.responses import KnownResponse
from mfg_tf.verdict.roots import OuterPaths


def mean_errors(best: KnownResponse, trunks: OuterPaths, still: float = 0.01) -> list[float]:
    """The largest root mean square of δm over the steps, over how far the corrected mean moves.

    The first is the game's, and the rest are each population's. A mean that stays put is measured
    against the share `still` of the players' spread about it.
    """
    problem, policy = best.riccati.problem, best.policy
    (_, paths, weights, steps), average = trunks, trunks.average
    assert steps is not None
    fits = _conditional_means(paths.means[:-1], steps, weights) if problem.epsilon else [steps] * 2
    head = slice(problem.head + 1)
    first, second = (best.backbone.follow(fit).means[head] for fit in fits)
    corrected = paths.means[head] + (first + second) / 2
    variances = np.diagonal(spreads(problem, policy.gain), axis1=1, axis2=2)

    def relative(axes: slice) -> float:
        error = np.sqrt(max(average((first * second)[..., axes]).sum(axis=-1).max(), 0))
        means = corrected[..., axes]
        travel = np.linalg.norm(np.ptp(centres := average(means), axis=0))
        deviation = np.sqrt(average((means - centres[:, None]) ** 2).sum(axis=-1).max())
        spread = np.sqrt(variances[:, axes].sum(axis=1).max())
        floor = max(still * spread, problem.resolution(corrected))
        return float(error and error / max(travel, deviation, floor or error))

    # A factor in large units must not hide an error in the players' states.
    whole = float(np.max([relative(slice(None)), relative(slice(problem.form.states))]))
    return [whole, *(relative(one.states) for one in problem.populations)]


def _conditional_means(
    means: Array, values: Array, weights: Array, curved_axes: int = 8, paths_a_feature: int = 4
) -> list[Array]:
    """Two fits of E[values | means] at each step, each from one half of the paths, on all.

    They are cubic along the leading `curved_axes` of the mean, and linear along the others.
    """
    half = means.shape[1] // 2
    centred = means - means.mean(axis=1, keepdims=True)
    variances, axes = (
        each[..., ::-1] for each in np.linalg.eigh(centred.mT @ centred / (2 * half))
    )
    rounding = (1e-13 * np.abs(means).max(axis=(1, 2))[:, None]) ** 2
    has_spread = variances > np.maximum(1e-12 * variances[:, :1], rounding)
    z = centred @ (axes / np.sqrt(np.where(has_spread, variances, np.inf))[:, None])
    curved = np.clip(z[..., :curved_axes], -3, 3)  # A few far paths must not set a cubic.
    features = np.concatenate([1 + 0 * z[..., :1], z, curved**2, curved**3], axis=-1)
    features = features[..., : half // paths_a_feature]

    def fit(rows: slice) -> Array:
        weighed = features[:, rows].mT * weights[rows]
        gram = weighed @ features[:, rows] + 1e-9 * np.eye(features.shape[-1])
        return np.asarray(features @ np.linalg.solve(gram, weighed @ values[:, rows]))

    return [fit(slice(half)), fit(slice(half, None))]
