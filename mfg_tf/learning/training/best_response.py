"""A player's best response to fixed paths of the population, by backpropagation through time.

This is the step that fictitious play repeats in Delarue and Vasileiadis, "Exploration noise for
learning linear-quadratic mean field games". Given a path m of the population's mean, a player in
state x plays the feedback that is being trained, which the code calls the `model`:

    α[k]   = −(η[k] x[k] + H[k](m[k]))
    x[k+1] = x[k] + Δ (A x[k] + B α[k] + b[k]) + private shock + common shock

Here η is the gain, H is the intercept, Δ is the time step, and A, B and b are the coefficients of
the drift. The terms of the drift and the costs that depend on m are the *couplings*. They are
evaluated once on the fixed paths, by `problem.field`, and no gradient flows through them.

- `SimulatedCost` simulates the players, and differentiates their cost along each path.
- `BestResponseTarget` turns that gradient into a target on which to regress H.
- `learn_gain` finds η, which does not depend on the population's paths.

A *bank* is the training data on one set of paths, and `epsilon` is the size of the common noise.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, apply, like, scaled
from mfg_tf.euler.best_response import Riccati, riccati_matrices
from mfg_tf.euler.problem import Problem, control
from mfg_tf.learning.models.feedback import Weights
from mfg_tf.learning.training.adam import AdamMoments, Bank, adam_step, cosine_rates
from mfg_tf.learning.training.learner import Loss, Target
from mfg_tf.learning.training.programs import compiled
from mfg_tf.learning.training.samplers import Draw, Paths, simulate_states
from mfg_tf.learning.training.state import Setup
from mfg_tf.newton.control_variates import control_variate
from mfg_tf.quadratic.terms import CouplingValues


class SimulatedCost(Loss):
    """Simulates the players, and estimates their cost in the way that `config.estimator` names.

    - `exploration` treats the common noise as part of the control, and charges for it.
    - `corrected` adds the common noise only to the state.
    - `noiseless` leaves the common noise out of the player's own state.

    Additive noise does not move the minimiser of a quadratic cost, so the three differ only in
    their variance and by a constant.

    Most runs use only `slopes`, from which a regression target is made. With `gain: joint`, this
    object is itself the loss. It then simulates at every Adam step, and trains the gain too.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.problem, self.config, self.model, *_ = setup
        self.players = self.config.players if self.config.population == "particles" else 1

    def _environment(self, gain: Tensor, draw: Draw) -> Bank:
        """Collects what the players take as given: couplings, means, initial states and shocks."""
        # Fictitious play with Girsanov weights multiplies the initial states and the common shocks
        # by `scaling`.
        paths, private_draws, scaling = draw
        mean_controls = control(gain, paths.means[:-1], paths.intercepts)
        environment = self.problem.field(paths.means, mean_controls)._asdict()
        environment |= {"means": paths.means, "mean_controls": mean_controls}
        environment |= {"starts": scaling * private_draws[:1], "private": private_draws[1:]}
        if self.config.estimator != "noiseless":
            environment["shocks"] = scaling * paths.shocks
        return environment

    def _simulate_players(
        self, gain: Tensor, intercepts: Tensor, environment: Bank
    ) -> tuple[Tensor, Tensor]:
        """Returns the players' average cost `[paths]`, and their states.

        The cost is the excess over that of a player who stays at the mean. The states have the
        shape `[steps + 1, paths × players, dim]`.
        """
        problem = self.problem
        n_paths = intercepts.shape[1]
        n_players = environment["starts"].shape[2]

        def for_every_player(values: Tensor) -> Tensor:
            """Broadcasts values on paths, or on players, to `[steps, paths × players, size]`."""
            values = values if len(values.shape) == 4 else values[:, :, None]
            steps, size = values.shape[0], values.shape[-1]
            broadcast = tf.broadcast_to(values, [steps, n_paths, n_players, size])
            return tf.reshape(broadcast, [steps, -1, size])

        names = (*CouplingValues._fields, "means", "mean_controls", "starts", "private", "shocks")
        given = {name: for_every_player(environment[name]) for name in names if name in environment}
        intercepts = for_every_player(intercepts)
        shocks = given["private"] + given.get("shocks", 0)
        couplings = CouplingValues(*map(given.get, CouplingValues._fields))
        states = simulate_states(
            self.setup, given["starts"][0], gain, intercepts, couplings.drift, shocks
        )
        controls = control(gain, states[:-1], intercepts)
        if self.config.estimator == "exploration":
            controls += scaled(1 / problem.dt, given["shocks"])
        costs = problem.excess_cost(
            states, controls, given["means"], given["mean_controls"], couplings
        )
        return tf.reduce_mean(tf.reshape(costs, [n_paths, n_players]), axis=1), states

    def slopes(self, gain: Tensor, draw: Draw, seed: Tensor) -> Tensor:
        """Returns the gradient `[steps, paths, controls]` of each path's cost in its intercepts.

        It is in current value, which means that each step's discount factor is divided out. The
        `seed` is not used. It is there for a black box, whose gradient takes the same arguments.
        """
        problem, paths = self.problem, draw.paths
        environment = self._environment(gain, draw)
        discounts = like(problem.discounts[:, None, None], paths.means)
        variate = None
        if self.config.control_variate:
            variate = self._costate_variate(gain, paths, environment)
        with tf.GradientTape() as tape:
            tape.watch(paths.intercepts)
            costs, states = self._simulate_players(gain, paths.intercepts, environment)
            total = tf.reduce_sum(costs)
            if variate is not None:
                # This term has expectation zero, whatever the player does, so it adds no bias.
                by_player = tf.reshape(states[1:], [*paths.shocks.shape[:2], -1, problem.dim])
                total -= tf.reduce_sum(discounts[1:] * tf.reduce_mean(by_player, axis=2) * variate)
        return tape.gradient(total, paths.intercepts) / discounts[:-1]

    def _costate_variate(self, gain: Tensor, paths: Paths, environment: Bank) -> Tensor:
        """Returns an antithetic control variate `[steps, paths, dim]` for s = λ − P m.

        λ is the costate of a player at the mean, and P is the Hessian of the value function. So s
        is the part of the costate that does not depend on the player's own state.
        """
        couplings = CouplingValues(*map(environment.get, CouplingValues._fields))
        P = Riccati.of(self.problem).values
        differences = antithetic_differences(self.setup, gain, paths, couplings)
        mean_differences = differences[0]
        costate_variate = control_variate(self.problem, *differences, P)
        return costate_variate - apply(P[1:], mean_differences[1:]) / 2

    def prepare(self, model_weights: Weights, draw: Draw, seed: Tensor, context: Any) -> Bank:
        """Computes all that stays the same over the Adam steps on the paths of `draw`."""
        with self.model.using(model_weights):
            environment = self._environment(self.model.gains, draw)
            features = self.model.intercept.encode(draw.paths.means[:-1], self.setup.steps)
        mean_cost = self.problem.mean_cost(environment["means"], environment["mean_controls"])
        return environment | {
            "features": features,
            "weights": draw.paths.weights,
            "mean_cost": mean_cost[None],
            "scaling": draw.scaling[None, None],
        }

    def costs(self, model_weights: Weights, bank: Bank) -> Tensor:
        """Returns the simulated players' average cost `[paths]`, under these `model_weights`."""
        with self.model.using(model_weights):
            gain = self.model.gains
            intercepts = self.model.intercept.decode(bank["features"], self.setup.steps)
        shape = [*bank["features"].shape[:2], self.problem.controls]
        intercepts = tf.ensure_shape(intercepts, shape)
        return bank["mean_cost"][0] + self._simulate_players(gain, intercepts, bank)[0]

    def __call__(self, model_weights: Weights, bank: Bank) -> Tensor:
        """Returns the expected cost, as the importance-weighted mean over the paths of `bank`."""
        problem = self.problem
        scaling = bank["scaling"][0, 0]
        costs = self.costs(model_weights, bank)
        if self.config.estimator == "exploration":
            # This removes the expected charge for the noise itself, which no control can change.
            costs -= scaled(problem.dim * problem.steps * problem.epsilon**2 / 2, scaling**2)
        loss = tf.reduce_mean(bank["weights"][0] * costs)
        if self.config.population == "exact":
            # Only the mean player was simulated, so the cost of the others' spread is added. The
            # scaling applies to their initial spread, and not to their private noise.
            with self.model.using(model_weights):
                gain = self.model.gains
            start = problem.initial.covariance
            Sigma = problem.matrices.Sigma
            loss += scaling**2 * spread_cost(problem, gain, start, 0 * start[None])
            loss += spread_cost(problem, gain, 0 * start, Sigma @ Sigma.mT)
        return loss


class BestResponseTarget(Target):
    """The target Z = H − (Δ K)⁻¹ ∂cost/∂H, which minimises a player's cost on each path.

    Δ is the time step, and Δ K is the Hessian of the cost-to-go in the control. If the gain is
    optimal, the cost on a path is exactly

        ½ Σ_k Δ (H[k] − Z[k])ᵀ K[k] (H[k] − Z[k]) + a constant

    So one evaluation of the gradient, by `slopes(gain, draw, seed)`, determines the cost at every
    H. Adam then needs no further simulation on those paths.
    """

    def __init__(self, setup: Setup, slopes: Callable[[Tensor, Draw, Tensor], Tensor]) -> None:
        self.setup = setup
        self.slopes = slopes

    def __call__(self, draw: Draw, seed: Tensor, context: Any) -> Tensor:
        """Returns Z `[steps, paths, controls]` on the paths of `draw`."""
        model = self.setup.model
        slopes = self.slopes(model.gains, draw, seed)
        K_inverse = tf.linalg.inv(tf.identity(model.gain.curvature))
        return draw.paths.intercepts - scaled(1 / self.setup.problem.dt, apply(K_inverse, slopes))


def antithetic_differences(
    setup: Setup, gain: Tensor, paths: Paths, couplings: CouplingValues
) -> tuple[Tensor, Tensor, CouplingValues]:
    """Returns the means, mean controls and couplings on `paths`, minus those at their mirrors.

    A mirror is the mean that the opposite of the latest common shock would have given. The
    `couplings` are those on the paths. The control variates are built from these differences.
    """
    assert paths.mirrors is not None
    mirror_controls = control(gain, paths.mirrors[:-1], paths.mirror_intercepts)
    mean_differences = paths.means - paths.mirrors
    intercept_differences = paths.intercepts - paths.mirror_intercepts
    coupling_differences = couplings.minus(setup.problem.field(paths.mirrors, mirror_controls))
    return (
        mean_differences,
        control(gain, mean_differences[:-1], intercept_differences),
        coupling_differences,
    )


def learn_gain(problem: Problem, adam_steps: int = 400, newton_steps: int = 100) -> Riccati:
    """Learns the gain by policy gradient on a linear-quadratic regulator, from a zero gain.

    It minimises `spread_cost`, the cost of the players' spread about their mean. The best gain is
    the same for every non-degenerate initial covariance and private noise. So both are replaced by
    multiples of the identity, which finds the gain even in a game that has no private noise. This
    is the setting `gain: probe`.

    Adam alone stalls where the cost is ill-conditioned, and training would never correct an error
    in the gain. So policy iteration follows, which is Newton's method on the Riccati equation. It
    uses the game's matrices, and the result is the Riccati gain, however far Adam got.
    """
    # The running cost has the terms αᵀL x + ½ αᵀN α.
    _, B, _, L, N, *_ = riccati_matrices(problem)
    # A gain of this size changes the state by about its own size over the horizon.
    typical_gain = 1 / (problem.horizon * np.linalg.norm(B, 2, axis=(1, 2)).max())
    identity = np.eye(problem.dim)
    rates = 0.05 * typical_gain * cosine_rates(np.arange(adam_steps), adam_steps)

    def step(state: tuple[Tensor, AdamMoments], rate: Tensor) -> tuple[Tensor, AdamMoments]:
        gain, moments = state
        with tf.GradientTape() as tape:
            tape.watch(gain)
            cost = spread_cost(problem, gain, identity, identity[None] / problem.horizon)
            loss = tf.math.log(cost)  # Its gradient does not depend on the cost's units.
        return adam_step(gain, tape.gradient(loss, gain), moments, rate)

    def descend(gain: Tensor) -> Any:
        return tf.foldl(step, like(rates, gain), (gain, AdamMoments.zeros(gain)))[0]

    gain = compiled(descend)(tf.zeros([problem.steps, *L.shape[1:]], tf.float64)).numpy()
    # A cost that is not positive has no logarithm, so Adam may fail. Policy iteration then starts
    # from the myopic gain N⁻¹ L, which minimises the running cost alone.
    riccati = Riccati.of(problem, np.where(np.isfinite(gain), gain, np.linalg.pinv(N) @ L))
    for _ in range(newton_steps):
        if np.allclose(riccati.improved, riccati.gain, rtol=1e-10, atol=1e-12 * typical_gain):
            break
        riccati = Riccati.of(problem, riccati.improved)
    return riccati


def spread_cost(problem: Problem, gain: Tensor, start: Array, noise: Array) -> Tensor:
    """Computes the cost of the players' spread about the mean, differentiably in the `gain`.

    The intercept is the same for all players, so their covariance C depends only on the gain:

        spread cost = ½ Σ_k γ^k Δ tr((M − 2 ηᵀL + ηᵀN η) C[k]) + ½ γ^p tr(G C[p])
        C[k+1] = F C[k] Fᵀ + Δ Σ Σᵀ,        F = I + Δ (A − B η[k])

    There are p time steps, each with the discount factor γ, and Σ multiplies the private noise. The
    quadratic part of the running cost is ½ xᵀM x + αᵀL x + ½ αᵀN α, and that of the terminal cost
    is ½ xᵀG x.

    `start` is C[0] `[dim, dim]`, and `noise` is Σ Σᵀ `[steps or 1, dim, dim]`.
    """
    copies = 1
    if problem.is_isotropic:
        # Every matrix of the drift and the cost is a multiple of I, so only the traces of the
        # covariances matter. One coordinate with the average variance stands for all of them.
        copies = problem.dim
        start = np.einsum("...ii", start)[..., None, None] / copies
        noise = np.einsum("...ii", noise)[..., None, None] / copies
    A, B, M, L, N, G = (like(matrix, gain) for matrix in riccati_matrices(problem)[:6])
    first_covariance = like(start, gain)
    added = like(np.broadcast_to(problem.dt * noise, [problem.steps, *start.shape]), gain)
    discounts = like(problem.discounts[:, None, None], gain)

    def lyapunov_step(covariance: Tensor, inputs: tuple[Tensor, Tensor]) -> Tensor:
        F, added_covariance = inputs
        return F @ covariance @ tf.transpose(F) + added_covariance

    closed_loop = tf.eye(len(start), dtype=gain.dtype) + scaled(problem.dt, A - B @ gain)
    next_covariances = tf.scan(lyapunov_step, (closed_loop, added), first_covariance)
    running = scaled(problem.dt, M + tf.matmul(gain, N @ gain - 2 * L, transpose_a=True))
    hessians = tf.concat([running, G], axis=0)
    covariances = tf.concat([first_covariance[None], next_covariances], axis=0)
    return copies * tf.reduce_sum(discounts * hessians * covariances) / 2
