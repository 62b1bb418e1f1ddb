"""Learning the gain from the players' spread, which the intercept cannot touch.

    spread cost = ½ Σ γ^k Δ tr((M − 2 ηᵀL + ηᵀN η) C[k]) + ½ γ^p tr(G C[p])
    C[k+1] = F C[k] Fᵀ + Δ Σ Σᵀ,    F = I + Δ (A − B η[k])

Its minimiser is the same for every non-degenerate C[0] and Σ. So a unit probe in their place
finds the gain even when the game has no private noise.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.base.arrays import Array, Tensor, like, scaled
from mfg_tf.euler.best_response import Riccati, algebra
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.training.adam import Moments, adam_step, cosine_rates
from mfg_tf.learning.training.programs import compiled


def spread_cost(problem: Problem, gain: Tensor, start: Array, noise: Array) -> Tensor:
    """What the players' spread adds to their mean cost.

    Their covariance is `start` at first, and grows by Δ `noise [steps or 1, dim, dim]` a step.
    """
    copies = problem.dim if problem.is_isotropic else 1
    if problem.is_isotropic:
        start, noise = (np.einsum("...ii", one)[..., None, None] / copies for one in (start, noise))
    added = np.broadcast_to(problem.dt * noise, [problem.steps, *start.shape])
    A, B, M, L, N, G, first, added, discounts = (
        like(each, gain)
        for each in (*algebra(problem)[:6], start, added, problem.discounts[:, None, None])
    )

    def step(spread: Tensor, inputs: tuple[Tensor, Tensor]) -> Tensor:
        return inputs[0] @ spread @ tf.transpose(inputs[0]) + inputs[1]

    closed = tf.eye(len(start), dtype=gain.dtype) + scaled(problem.dt, A - B @ gain)
    later = tf.scan(step, (closed, added), first)
    running = scaled(problem.dt, M + tf.matmul(gain, N @ gain - 2 * L, transpose_a=True))
    hessians, spreads = tf.concat([running, G], axis=0), tf.concat([first[None], later], axis=0)
    return copies * tf.reduce_sum(discounts * hessians * spreads) / 2


def learn_gain(problem: Problem, adam_steps: int = 400, newton_steps: int = 100) -> Riccati:
    """Adam on the probe's spread cost from a zero gain, finished by policy iteration.

    Adam alone stalls where the cost is stiff, and an error in the gain would never be forgotten.
    Policy iteration reads the known matrices, so the result is the Riccati gain whatever Adam did.
    """
    _, B, _, L, N, *_ = algebra(problem)
    unit, probe = (
        1 / (problem.horizon * np.linalg.norm(B, 2, axis=(1, 2)).max()),
        np.eye(problem.dim),
    )
    rates = 0.05 * unit * cosine_rates(np.arange(adam_steps), adam_steps)

    def step(state: tuple[Tensor, Moments], rate: Tensor) -> tuple[Tensor, Moments]:
        gain, moments = state
        with tf.GradientTape() as tape:
            tape.watch(gain)
            loss = tf.math.log(spread_cost(problem, gain, probe, probe[None] / problem.horizon))
        return adam_step(gain, tape.gradient(loss, gain), moments, rate)

    def descend(gain: Tensor) -> Any:
        return tf.foldl(step, like(rates, gain), (gain, Moments.zeros(gain)))[0]

    gain = compiled(descend)(tf.zeros([problem.steps, *L.shape[1:]], tf.float64)).numpy()
    # Only a positive cost has a logarithm; the gain that ignores the future is then a safe start.
    riccati = Riccati.of(problem, np.where(np.isfinite(gain), gain, np.linalg.pinv(N) @ L))
    for _ in range(newton_steps):
        if np.allclose(riccati.improved, riccati.gain, rtol=1e-10, atol=1e-12 * unit):
            break
        riccati = Riccati.of(problem, riccati.improved)
    return riccati
