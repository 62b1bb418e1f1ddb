"""Tilted fictitious play: fictitious play on one fixed sample of noise, with Girsanov weights.

The method is from Delarue and Vasileiadis, "Exploration noise for learning linear-quadratic mean
field games", whose numbers for the algorithms are used here. A player in state x uses the control
α = −(η x + H(m)), where η is the gain, H is the intercept and m is the population's mean. Their
drift is A x + B α + b(m). Over time step k, of length Δ, the common noise adds E √Δ ξ[k], where ξ
is standard normal and the matrix E is fixed and invertible.

The sample of ξ is drawn once, and is called the *bank*. On it, the method keeps two *proxies*: a
running average m̄ of the population's mean, and a drift v that is called the *tilt*. Iteration n is:

1. Give each path the Girsanov weight w, where log w = −Σ_k (√Δ E⁻¹v · ξ + Δ |E⁻¹v|² / 2). Under
   those weights, the shifted shock E √Δ ξ + Δ v has the distribution of the common noise.
2. Fit H as the best response to m̄ under those weights. The player gets the shifted shocks, and both
   those shocks and the initial state are multiplied by a constant ϖ ≥ 1.
3. Compute the new tilt v′ = B H(m̄) − b(m̄), so that a player's drift is (A − B η) x − v′. The
   population's response m is the mean of such players' states, divided by ϖ:

       m[k+1] = m[k] + Δ ((A − B η) m[k] − v′[k] / ϖ + v[k]) + E √Δ ξ[k]

4. Set v to v′, and move m̄ to m̄ + π_n (m − m̄).

The step π_n is chosen so that each response counts 1 / ϖ times as much in m̄ as the one before. The
terms v − v′ / ϖ of successive responses then cancel, and leave only −π_n v′ / ϖ in the drift of m̄.
That remainder vanishes as 1 / n if ϖ = 1, and geometrically if ϖ > 1, which is the purpose of ϖ.
The setting `averaging_rate` is ϖ.

`WeightedSampler` runs these steps, and calls the learner for step 2. Algorithm 1, at the end of
this module, uses the same weights on paths that never move. The bank is divided among the devices,
which are called replicas. In the code, `girsanov` is w, and `model_weights` are the parameters of
the model of H. `epsilon` is the size of the common noise, and is 0 if there is none.
"""

from functools import cached_property

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, like, scaled
from mfg_tf.base.records import quantiles
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.models.hermite import Hermite
from mfg_tf.learning.training.adam import Bank
from mfg_tf.learning.training.learner import Learner
from mfg_tf.learning.training.replicas import Stream
from mfg_tf.learning.training.samplers import (
    DirectSampler,
    Draw,
    FitModel,
    IterationResult,
    Paths,
    draw_increments,
    draw_players,
    effective_sample_size,
    simulate_states,
)
from mfg_tf.learning.training.state import Fit, Proxies, Setup, State


class WeightedSampler:
    """The sampler of tilted fictitious play, which is the paper's Algorithms 2 and 3.

    With no common noise there is no tilt, and this is plain fictitious play, or Algorithm 4.
    """

    banks = 1
    """The number of sets of paths that an iteration trains on. Here it is only the fixed one."""
    first_noisy_iteration = 2
    """The first iteration in which m̄ contains the common noise. Before it, m̄ is constant."""
    degenerate_fraction = 0.01
    """The user is warned when the effective sample size is under this fraction of the bank."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.problem, self.config, self.model, self.replicas, _ = setup
        self.scaling = self.config.averaging_rate if self.problem.epsilon else 1.0
        """The factor ϖ of step 2. With no common noise there is no tilt to cancel, so it is 1."""
        self.private_draws = draw_players(
            self.problem, self.config, self.replicas, setup.bank_paths
        )
        """Each player's initial state and then private shocks: `[steps + 1, paths, players, dim]`.
        The axis of paths has length 1 if all paths share the same players."""
        on_every_replica = self.replicas.on_every_replica
        self._log_weights = on_every_replica(self.log_weights)
        self._paths = on_every_replica(self._local_paths)
        self._update = on_every_replica(self._local_update, xla=setup.compiles_dynamics)

    @cached_property
    def noise(self) -> Tensor:
        """The bank E √Δ ξ `[steps, paths, dim]`. The seed determines it, so it is never saved."""
        problem = self.problem
        local_paths = self.replicas.share(self.setup.bank_paths)

        def draw(seed: Tensor) -> Tensor:
            increments = draw_increments(self.setup, seed, local_paths)
            # E is constant, so it needs neither the times nor the means.
            return problem.noise.shocks(None, None, increments, like(problem.epsilon, increments))

        # This must be compiled by XLA. Its generator gives other numbers than TensorFlow's, and a
        # saved run can resume only on the bank that it began with.
        seeds = self.replicas.seeds(self.config.seed, Stream.BANK)
        return self.replicas.on_every_replica(draw)(seeds)

    def first_proxies(self) -> Proxies:
        """Starts with m̄ constant at the initial mean, and with no tilt."""
        shape = [self.problem.steps + 1, self.setup.bank_size, self.problem.dim]
        zeros = np.zeros(shape, self.config.dtype)
        means = zeros + self.problem.initial.mean.astype(zeros.dtype)
        return Proxies(self.replicas.scatter(means), self.replicas.scatter(zeros[1:]))

    def iterate(
        self, state: State, epsilon: float, fit_model: FitModel, girsanov: Array | None = None
    ) -> IterationResult:
        """Runs steps 1 to 4, and returns the fitted model with the new proxies.

        `fit_model` does step 2. A caller that has the `girsanov` weights already may pass them in.
        `epsilon` is not used, because the bank is always drawn with the game's own common noise.
        """
        assert state.proxies is not None
        if girsanov is None:
            girsanov = self.girsanov_weights(state.proxies)
        iteration = state.iteration + 1
        sample_size = effective_sample_size(girsanov)
        notes = []
        if sample_size < self.degenerate_fraction * self.setup.bank_size:
            # The text is the same in every iteration, so that it is shown only once.
            notes.append(
                "warning: the weights are degenerate, since their effective sample size is under "
                f"{self.degenerate_fraction:.1%} of the paths; use sampling: direct"
            )

        draw = self.draw(state.weights, state.proxies, girsanov, iteration)
        fit = fit_model([draw])  # This is step 2, in which Adam fits the best response.
        proxies, distance = self.update(fit.weights, state.proxies, iteration)

        final_means = self.replicas.gather(draw.paths.means)[-1, :, 0]
        final_quantiles = quantiles(final_means, girsanov[0])
        return IterationResult(fit, proxies, sample_size, notes, distance, final_quantiles)

    def log_likelihood_ratios(self, tilt: Tensor, noise: Tensor) -> Tensor:
        """Returns each step's term of log w, as `[steps, paths]`."""
        E_inverse = self.problem.noise.inverse
        if E_inverse is None:  # There is no common noise, and so no tilt.
            return 0 * tilt[..., 0]
        whitened_tilt = apply(E_inverse, tilt)
        half_shifted_noise = apply(E_inverse, noise + scaled(self.problem.dt / 2, tilt))
        return -tf.reduce_sum(whitened_tilt * half_shifted_noise, axis=-1)

    def log_weights(self, tilt: Tensor, noise: Tensor) -> Tensor:
        """Returns log w `[1, paths]`, before it is normalised."""
        return tf.reduce_sum(self.log_likelihood_ratios(tilt, noise), axis=0, keepdims=True)

    def girsanov_weights(self, proxies: Proxies) -> Array:
        """Runs step 1, and returns the Girsanov weights w, which average 1 over all the paths."""
        logs = self.replicas.gather(self._log_weights(proxies.tilt, self.noise)).astype(float)
        with np.errstate(invalid="ignore"):
            # Subtracting the largest logarithm prevents overflow, and cancels in the ratio below.
            girsanov = np.exp(logs - logs.max(axis=1, keepdims=True))
        return np.asarray(girsanov / girsanov.mean(axis=1, keepdims=True), self.config.dtype)

    def draw(
        self, model_weights: Weights, proxies: Proxies, girsanov: Array, iteration: int
    ) -> Draw:
        """Returns the data of step 2: the paths of m̄, their `girsanov` weights and the players."""
        has_noise = tf.constant(float(iteration >= self.first_noisy_iteration), self.config.dtype)
        local_girsanov = self.replicas.scatter(girsanov)
        paths = self._paths(model_weights, proxies, local_girsanov, self.noise, has_noise)
        return Draw(paths, self.private_draws, tf.constant(self.scaling, self.config.dtype))

    def _local_paths(
        self,
        model_weights: Weights,
        proxies: Proxies,
        girsanov: Tensor,
        noise: Tensor,
        has_noise: Tensor,
    ) -> Paths:
        """Evaluates the model on one replica's m̄. `has_noise` is 1 once m̄ is random, else 0."""
        means = proxies.means
        # By Girsanov's theorem, these shifted shocks have expectation zero under the weights.
        shocks = noise + scaled(self.problem.dt, proxies.tilt)
        with self.model.using(model_weights):
            intercepts = self.model.along(means[:-1])
            if not self.config.control_variate:
                return Paths(means, shocks, girsanov, intercepts)
            # The control variate compares each mean with its mirror, which is the mean that the
            # opposite of the latest shock would have given. A constant m̄ is its own mirror.
            mirrors = tf.concat([means[:1], means[1:] - 2 * has_noise * shocks], axis=0)
            mirror_intercepts = self.model.along(mirrors[:-1])
        return Paths(means, shocks, girsanov, intercepts, mirrors, mirror_intercepts)

    def update(
        self, model_weights: Weights, proxies: Proxies, iteration: int
    ) -> tuple[Proxies, float]:
        """Runs steps 3 and 4, and returns the new proxies with the root mean square of m − m̄."""
        share = averaging_weight(iteration, self.config.averaging_rate)
        proxies, mean_square = self._update(
            model_weights,
            proxies,
            self.noise,
            self.private_draws,
            tf.constant(share, self.config.dtype),
        )
        return proxies, float(self.replicas.mean(mean_square)) ** 0.5

    def next_tilt(self, model_weights: Weights, proxies: Proxies) -> Tensor:
        """Returns v′ = B H(m̄) − b(m̄), on the m̄ against which H has just been trained."""
        with self.model.using(model_weights):
            intercepts = self.model.along(proxies.means[:-1])
        return self.problem.tilt(intercepts, self.drift(proxies.means))

    def drift(self, means: Tensor) -> Tensor:
        """Evaluates b along `means`. The method requires that b not depend on the mean control."""
        zero_controls = tf.zeros([*means[:-1].shape[:2], self.problem.controls], means.dtype)
        return self.problem.couplings.drift(self.problem.times[:-1], means[:-1], zero_controls)

    def closed_loop_paths(
        self, model_weights: Weights, start: Tensor, drifts: Tensor, shocks: Tensor
    ) -> Tensor:
        """Simulates m[k+1] = m[k] + Δ ((A − B η) m[k] + drifts[k]) + shocks[k] from `start`."""
        with self.model.using(model_weights):
            gains = self.model.gains
        start += tf.zeros_like(shocks[0])
        no_intercepts = tf.zeros(self.problem.steps, shocks.dtype)
        return simulate_states(self.setup, start, gains, no_intercepts, drifts, shocks)

    def _local_update(
        self,
        model_weights: Weights,
        proxies: Proxies,
        noise: Tensor,
        private_draws: Tensor,
        share: Tensor,
    ) -> tuple[Proxies, Tensor]:
        """Updates one replica's proxies with π_n = `share`. Also returns the mean of |m − m̄|²."""
        tilt = self.next_tilt(model_weights, proxies)
        # The players' average initial state starts m. Their average private shock moves it, since
        # the shocks of finitely many players do not cancel exactly.
        average_draws = tf.reduce_mean(private_draws, axis=2)
        scaling = like(self.scaling, tilt)
        drifts = proxies.tilt - tilt / scaling
        shocks = noise + average_draws[1:] / scaling
        response = self.closed_loop_paths(model_weights, average_draws[0], drifts, shocks)
        difference = response - proxies.means
        updated = Proxies(
            proxies.means + share * difference, tilt if self.problem.epsilon else proxies.tilt
        )
        return updated, tf.reduce_mean(tf.reduce_sum(difference**2, axis=-1))


def averaging_weight(iteration: int, rate: float) -> float:
    """Returns π_n, the weight of response number n in the running average, for the `rate` ϖ.

    It is 1 / n if ϖ = 1. Otherwise it falls geometrically, as ϖ^(1−n) (1 − 1/ϖ) / (1 − ϖ^−n).

    >>> averaging_weight(4, 1.0), averaging_weight(1, 2.0)
    (0.25, 1.0)
    """
    if rate == 1:
        return 1 / iteration
    return float(rate ** (1 - iteration) * (1 - 1 / rate) / (1 - rate**-iteration))


class WeightedThenDirectSampler:
    """The sampler for `sampling: auto`. It starts with Girsanov weights, and then samples directly.

    Direct sampling simulates the latest feedback on fresh noise. Both samplers converge to the same
    equilibrium. The switch is made once, and is never undone.
    """

    min_effective_fraction = 0.3
    """It switches when the effective sample size falls under this fraction of the bank. Fresh paths
    all have the same weight, so they then give a much less noisy fit."""
    min_averaging_weight = 0.1
    """It also switches when π_n falls under this value. The average m̄ then hardly moves, and there
    is little more to learn from the bank."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.weighted = WeightedSampler(setup)
        self.direct = DirectSampler(setup)
        self.banks = self.direct.banks

    def first_proxies(self) -> Proxies | None:
        """Starts with weights only if all the paths fit in memory at once."""
        return self.weighted.first_proxies() if self.banks == 1 else None

    def iterate(self, state: State, epsilon: float, fit_model: FitModel) -> IterationResult:
        """Runs an iteration of either sampler. A result with no proxies makes the switch final."""
        if state.proxies is None:
            return self.direct.iterate(state, epsilon, fit_model)
        girsanov = self.weighted.girsanov_weights(state.proxies)
        sample_size = effective_sample_size(girsanov)
        bank_size = self.setup.bank_size
        share = averaging_weight(state.iteration + 1, self.setup.config.averaging_rate)
        if share < self.min_averaging_weight:
            reason = "the average has settled"
        elif not sample_size >= self.min_effective_fraction * bank_size:  # NaN also switches.
            reason = f"the weights leave {sample_size:,.0f} effective paths of {bank_size:,}"
        else:
            return self.weighted.iterate(state, epsilon, fit_model, girsanov)
        result = self.direct.iterate(state, epsilon, fit_model)
        return result._replace(notes=[f"going on with direct sampling: {reason}"])


class FixedPathSampler(WeightedSampler):
    """The sampler of Algorithm 1, which keeps the paths fixed and updates only their weights.

    That algorithm is Picard iteration with least-squares Monte Carlo, for a known gain. It serves
    as a reference for the others. The population's mean is simulated once, without the intercept:

        m[k+1] = m[k] + Δ (A − B η[k]) m[k] + E √Δ ξ[k]

    Girsanov weights stand in for the drift that is left out. Each iteration computes them from the
    last H, and then finds the next H[k] by a weighted regression on m[k] of the intercept that
    would be best on each path.
    """

    first_noisy_iteration = 1

    def first_proxies(self) -> Proxies:
        """Simulates the paths. The first weights account for the game's own drift, with H = 0."""

        def simulate(model_weights: Weights, noise: Tensor) -> Proxies:
            start = like(self.problem.initial.mean, noise)
            means = self.closed_loop_paths(model_weights, start, 0 * noise, noise)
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
        self,
        model_weights: Weights,
        proxies: Proxies,
        noise: Tensor,
        private_draws: Tensor,
        share: Tensor,
    ) -> tuple[Proxies, Tensor]:
        """Returns the proxies with a new tilt. No path moves, so the mean of |m − m̄|² is 0."""
        return proxies._replace(tilt=self.next_tilt(model_weights, proxies)), 0 * share


class PicardLearner(Learner):
    """The learner of Algorithm 1, which fits Hermite polynomials by the normal equations.

    A model that is not `Hermite` is fitted by Adam instead. Either way, H is then clipped at each
    time step to the range of its regression targets. H enters the exponent of the next Girsanov
    weights, so one wild value could give a single path all the weight.
    """

    ridge = 1e-9
    """The ridge penalty. It keeps the normal equations solvable when a term is not in use, and is
    too small to bias the fit."""

    def minimise(self, fit: Fit, bank: Bank, rates: Array) -> Fit:
        """Continues a `fit` on the training data `bank`, and returns it with the model clipped.

        The data are the model's features, the targets for H, and the paths' Girsanov weights. Only
        Adam uses the learning `rates`.
        """
        intercept = self.model.intercept
        targets = self.replicas.gather(bank["targets"])
        if isinstance(intercept, Hermite):
            coefficients, loss = self._least_squares(bank, targets / intercept.scale.numpy())
            self.model.write(fit.weights)
            intercept.coefficients.assign(coefficients)
            # The history records the whole solve as one Adam step with a learning rate of zero.
            moments = fit.moments._replace(count=fit.moments.count + 1)
            fit = Fit(fit.weights, moments, [(int(moments.count), loss, 0.0)])
        else:
            fit = super().minimise(fit, bank, rates)
            self.model.write(fit.weights)
        intercept.bounds.assign(np.stack([targets.min(1), targets.max(1)])[:, :, None])
        return fit._replace(weights=self.model.read())

    def _least_squares(self, bank: Bank, targets: Array) -> tuple[Array, float]:
        """Returns the coefficients `[steps, terms, controls]`, and half the mean squared error."""
        features = self.replicas.gather(bank["features"])
        path_weights = self.replicas.gather(bank["weights"])
        coefficients, squared_errors = [], []
        # Each time step is a separate regression.
        for basis, weight, target in zip(features, path_weights, targets, strict=True):
            self.raise_if_interrupted()
            weighted_basis = (basis * weight[:, None].astype(float) / len(weight)).T
            gram = weighted_basis @ basis + self.ridge * np.eye(len(weighted_basis))
            coefficients.append(np.linalg.solve(gram, weighted_basis @ target))
            residuals = basis @ coefficients[-1] - target
            squared_errors.append(np.mean(weight @ residuals**2) / len(weight))
        return np.array(coefficients), float(np.mean(squared_errors)) / 2
