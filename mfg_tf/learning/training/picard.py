"""Algorithm 1: regress the target Z on paths that no intercept moves, and reweigh them."""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Tensor, like
from mfg_tf.learning.models.hermite import Hermite
from mfg_tf.learning.models.model import Weights
from mfg_tf.learning.training.adam import Bank
from mfg_tf.learning.training.learner import Learner
from mfg_tf.learning.training.samplers import Draw
from mfg_tf.learning.training.state import Fit, Proxies, State
from mfg_tf.learning.training.weighted import Weighted


class FixedPaths(Weighted):
    """m[k+1] = m[k] + Δ (A − B η) m[k] + ε √Δ ξ[k], whose weights at step k sum from k on."""

    noisy_from = 1

    def first_proxies(self) -> Proxies:
        def uncontrolled(weights: Weights, noise: Tensor) -> Proxies:
            means = self.drifted(weights, like(self.problem.initial.mean, noise), 0 * noise, noise)
            return Proxies(means, 0 * noise - self.drift(means))

        proxies: Proxies = self.replicas.each(uncontrolled, xla=self.setup.compiles_dynamics)(
            self.model.read(), self.noise
        )
        return proxies

    def log_weights(self, tilt: Tensor, noise: Tensor) -> Tensor:
        return tf.cumsum(self.log_densities(tilt, noise), reverse=True)

    def _local_update(
        self, weights: Weights, proxies: Proxies, noise: Tensor, players: Tensor, share: Tensor
    ) -> tuple[Proxies, Tensor]:
        return proxies._replace(tilt=self.next_tilt(weights, proxies)), 0 * share


class Picard(Learner):
    """Fits Hermite polynomials by least squares and networks by Adam, and clips the fit."""

    ridge = 1e-9

    def fit(self, state: State, epsilon: float, draws: Iterable[Draw], banks: int) -> Fit:
        fit, intercept = super().fit(state, epsilon, draws, banks), self.model.intercept
        self.model.write(fit.weights)
        intercept.bounds.assign(self._range)
        return fit._replace(weights=self.model.read())

    def minimise(self, fit: Fit, bank: Bank, rates: np.ndarray) -> Fit:
        targets, intercept = self.replicas.gather(bank["targets"]), self.model.intercept
        self._range = np.stack([targets.min(1, keepdims=True), targets.max(1, keepdims=True)])
        if not isinstance(intercept, Hermite):
            return super().minimise(fit, bank, rates)
        codes, weights = (self.replicas.gather(bank[name]) for name in ("codes", "weights"))
        coefficients, misfits = [], []
        for basis, weight, target in zip(
            codes, weights, targets / intercept.scale.numpy(), strict=True
        ):
            self.heartbeat()
            weighed = (basis * weight[:, None].astype(float) / len(weight)).T
            gram = weighed @ basis + self.ridge * np.eye(len(weighed))
            coefficients.append(np.linalg.solve(gram, weighed @ target))
            misfits.append(np.mean(weight @ (basis @ coefficients[-1] - target) ** 2) / len(weight))
        self.model.write(fit.weights)
        intercept.coefficients.assign(np.array(coefficients))
        moments = fit.moments._replace(count=fit.moments.count + 1)
        return Fit(
            self.model.read(), moments, [(int(moments.count), float(np.mean(misfits)) / 2, 0.0)]
        )
