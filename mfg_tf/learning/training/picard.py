"""A reference solver: Picard iteration with least-squares Monte Carlo on a fixed set of paths.

This is Algorithm 1 of Delarue and Vasileiadis, "Exploration noise for learning linear-quadratic
mean field games". A player in state x uses the control −(η x + H(m)), where the gain η is known.
The population's mean m is simulated once, without the intercept H:

    m[k+1] = m[k] + Δ (A − B η[k]) m[k] + ε √Δ ξ[k]

Here Δ is the time step, A and B are the drift's matrices for the state and the control, ε is the
size of the common noise, and ξ is standard normal. Girsanov weights stand in for the drift that is
left out. Each iteration computes them from the last H, and then finds the next H[k] by a weighted
regression on m[k] of the intercept that would be best on each path.
"""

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
from mfg_tf.learning.training.weighted import WeightedSampler


class FixedPathSampler(WeightedSampler):
    """Keeps the paths of the mean fixed, and updates only their Girsanov weights."""

    first_noisy_iteration = 1

    def first_proxies(self) -> Proxies:
        """Simulates the paths. The first weights account for the game's own drift, with H = 0."""

        def simulate(weights: Weights, noise: Tensor) -> Proxies:
            start = like(self.problem.initial.mean, noise)
            means = self.closed_loop_paths(weights, start, 0 * noise, noise)
            return Proxies(means, 0 * noise - self.drift(means))

        on_replicas = self.replicas.on_every_replica(simulate, xla=self.setup.compiles_dynamics)
        proxies: Proxies = on_replicas(self.model.read(), self.noise)
        return proxies

    def log_weights(self, tilt: Tensor, noise: Tensor) -> Tensor:
        """Returns a log weight `[steps, paths]` for each step, summed from that step to the end.

        The regression at a step conditions on the mean there, so only later noise needs a weight.
        """
        return tf.cumsum(self.log_likelihood_ratios(tilt, noise), reverse=True)

    def _local_update(
        self, weights: Weights, proxies: Proxies, noise: Tensor, players: Tensor, share: Tensor
    ) -> tuple[Proxies, Tensor]:
        return proxies._replace(tilt=self.next_tilt(weights, proxies)), 0 * share


class PicardLearner(Learner):
    """Fits Hermite polynomials by the normal equations, and any other model by Adam.

    At each time step, the fitted function is then clipped to the range of its targets.
    """

    ridge = 1e-9
    """The ridge penalty. It keeps the normal equations solvable when a term is not in use, and is
    too small to bias the fit."""

    def fit(self, state: State, epsilon: float, draws: Iterable[Draw], banks: int) -> Fit:
        fit = super().fit(state, epsilon, draws, banks)
        self.model.write(fit.weights)
        self.model.intercept.bounds.assign(self._target_range)
        return fit._replace(weights=self.model.read())

    def minimise(self, fit: Fit, bank: Bank, rates: np.ndarray) -> Fit:
        intercept = self.model.intercept
        targets = self.replicas.gather(bank["targets"])
        self._target_range = np.stack(
            [targets.min(1, keepdims=True), targets.max(1, keepdims=True)]
        )
        if not isinstance(intercept, Hermite):
            return super().minimise(fit, bank, rates)
        features = self.replicas.gather(bank["features"])
        path_weights = self.replicas.gather(bank["weights"])
        scaled_targets = targets / intercept.scale.numpy()
        coefficients, squared_errors = [], []
        # Each time step is a separate regression.
        for basis, weight, target in zip(features, path_weights, scaled_targets, strict=True):
            self.heartbeat()
            weighted_basis = (basis * weight[:, None].astype(float) / len(weight)).T
            gram = weighted_basis @ basis + self.ridge * np.eye(len(weighted_basis))
            coefficients.append(np.linalg.solve(gram, weighted_basis @ target))
            residuals = basis @ coefficients[-1] - target
            squared_errors.append(np.mean(weight @ residuals**2) / len(weight))
        self.model.write(fit.weights)
        intercept.coefficients.assign(np.array(coefficients))
        # The history records the whole solve as one Adam step with a learning rate of zero.
        moments = fit.moments._replace(count=fit.moments.count + 1)
        loss = float(np.mean(squared_errors)) / 2
        return Fit(self.model.read(), moments, [(int(moments.count), loss, 0.0)])
