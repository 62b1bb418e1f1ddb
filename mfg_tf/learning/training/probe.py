"""Learns the feedback's gain by policy gradient on a linear-quadratic regulator (LQR).

A player in state x uses the control α = −(η x + h). The intercept h is the same for all players, so
their covariance C about the population's mean depends only on the gain η. That spread adds to their
expected cost:

    spread cost = ½ Σ_k γ^k Δ tr((M − 2 ηᵀL + ηᵀN η) C[k]) + ½ γ^p tr(G C[p])
    C[k+1] = F C[k] Fᵀ + Δ Σ Σᵀ,        F = I + Δ (A − B η[k])

There are p time steps of length Δ, each with the discount factor γ. The drift is A x + B α, and Σ
multiplies the private noise. The quadratic part of the running cost is ½ xᵀM x + αᵀL x + ½ αᵀN α,
and that of the terminal cost is ½ xᵀG x.

The minimiser is the same for every non-degenerate C[0] and Σ. So both are replaced by multiples of
the identity, called the probe. This finds the gain even in a game that has no private noise.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, like, scaled
from mfg_tf.euler.best_response import Riccati, riccati_matrices
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.training.adam import AdamMoments, adam_step, cosine_rates
from mfg_tf.learning.training.programs import compiled


def spread_cost(problem: Problem, gain: Tensor, start: Array, noise: Array) -> Tensor:
    """Computes the spread cost, in a form that TensorFlow can differentiate in the `gain`.

    `start` is C[0] `[dim, dim]`, and `noise` is Σ Σᵀ `[steps or 1, dim, dim]`.
    """
    copies = 1
    if problem.is_isotropic:
        # Only traces matter, so one coordinate with the average variance stands for all of them.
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


def learn_gain(problem: Problem, adam_steps: int = 400, newton_steps: int = 100) -> Riccati:
    """Minimises the probe's spread cost by Adam from a zero gain, and then by policy iteration.

    Adam alone stalls where the cost is ill-conditioned, and training would never correct an error
    in the gain. Policy iteration, which is Newton's method on the Riccati equation, uses the game's
    matrices. So the result is the Riccati gain, however far Adam got.
    """
    _, B, _, L, N, *_ = riccati_matrices(problem)
    # A gain of this size changes the state by about its own size over the horizon.
    typical_gain = 1 / (problem.horizon * np.linalg.norm(B, 2, axis=(1, 2)).max())
    probe = np.eye(problem.dim)
    rates = 0.05 * typical_gain * cosine_rates(np.arange(adam_steps), adam_steps)

    def step(state: tuple[Tensor, AdamMoments], rate: Tensor) -> tuple[Tensor, AdamMoments]:
        gain, moments = state
        with tf.GradientTape() as tape:
            tape.watch(gain)
            loss = tf.math.log(spread_cost(problem, gain, probe, probe[None] / problem.horizon))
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
