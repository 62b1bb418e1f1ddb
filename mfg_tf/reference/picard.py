"""Algorithm 1: regress the target Z on paths that no intercept moves, and reweigh them."""

from collections.abc import Iterable

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Tensor
from mfg_tf.feedback.hermite import Hermite
from mfg_tf.feedback.model import Weights
from mfg_tf.game.model import control
from mfg_tf.learning.adam import Bank
from mfg_tf.learning.learner import Fit, Learner
from mfg_tf.learning.samplers import Paths, Proxies, Weighted, trajectory
from mfg_tf.learning.state import State

_RIDGE = 1e-9


class FixedPaths(Weighted):
    """m[k+1] = m[k] + Δ (A − B η) m[k] + ε √Δ ξ[k], whose weights at step k sum from k on."""

    noisy_from = 1

    def first_proxies(self) -> Proxies:
        def uncontrolled(weights: Weights, noise: Tensor) -> Proxies:
            def step(means: Tensor, inputs: tuple[Tensor, Tensor]) -> Tensor:
                return self.problem.advance(means, control(inputs[0], means, 0), 0) + inputs[1]

            with self.model.using(weights):
                means = trajectory(step, (self.model.gain(self.steps), noise), self.start(noise[0]))
            return Proxies(
                means, -self.problem.drift(self.problem.times[:-1], means[:-1]) + 0 * noise
            )

        on_host = self.problem.drift.is_python
        proxies: Proxies = self.replicas.each(uncontrolled, xla=not on_host)(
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

    environment = FixedPaths

    def best_response(self, state: State, banks: Iterable[Paths]) -> Fit:
        (paths,) = banks
        fit, intercept = super().best_response(state, [paths]), self.model.intercept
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
            self.pulse()
            weighed = (basis * weight[:, None].astype(float) / len(weight)).T
            gram = weighed @ basis + _RIDGE * np.eye(len(weighed))
            coefficients.append(np.linalg.solve(gram, weighed @ target))
            misfits.append(np.mean(weight @ (basis @ coefficients[-1] - target) ** 2) / len(weight))
        self.model.write(fit.weights)
        intercept.coefficients.assign(np.array(coefficients))
        moments = fit.moments._replace(count=fit.moments.count + 1)
        return Fit(
            self.model.read(), moments, [(int(moments.count), float(np.mean(misfits)) / 2, 0.0)]
        )
