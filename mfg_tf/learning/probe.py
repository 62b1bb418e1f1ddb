"""Learning the gain from the players' spread, which the intercept cannot touch.

    spread cost = ½ Σ Δ tr((QᵀQ + (η − S)ᵀ(η − S)) C[k]) + ½ tr(RᵀR C[p])
    C[k+1] = L C[k] Lᵀ + Δ σ² I,    L = I + Δ (A − B η[k])

Its minimiser is the same for every non-degenerate C[0] and σ. So a unit probe in their place
finds the gain even when the game has no private noise.
"""

from typing import Any

import numpy as np
import tensorflow as tf

from mfg_tf.arrays import Array, Tensor
from mfg_tf.game.model import Problem
from mfg_tf.game.response import Response, algebra
from mfg_tf.learning.adam import Moments, adam_step, cosine_rates
from mfg_tf.learning.replicas import compiled

_ADAM_STEPS = 400
_NEWTON_STEPS = 100


def spread_cost(problem: Problem, gain: Tensor, covariance: Array, sigma: float) -> Tensor:
    """What the players' spread, which starts at `covariance`, adds to their mean cost."""
    copies = problem.dim if problem.is_isotropic else 1
    covariance = np.trace(covariance)[None, None] / copies if copies > 1 else covariance
    A, B, Q, R, S, start = (
        tf.constant(each, gain.dtype) for each in (*algebra(problem), covariance)
    )
    identity = tf.eye(A.shape[0], dtype=gain.dtype)

    def step(spread: Tensor, closed: Tensor) -> Tensor:
        return closed @ spread @ tf.transpose(closed) + problem.dt * sigma**2 * identity

    later = tf.scan(step, identity + problem.dt * (A - B @ gain), start)
    spreads = tf.concat([start[None], later[:-1]], axis=0)
    running = sum(tf.reduce_sum(matrix @ spreads * matrix) for matrix in (Q, gain - S))
    return copies * (problem.dt * running + tf.reduce_sum(R @ later[-1] * R)) / 2


def learn_gain(problem: Problem) -> Response:
    """Adam on the probe's spread cost from a zero gain, finished by Newton steps on the same.

    Adam alone stalls where the cost is stiff, and an error in the gain would never be forgotten.
    """
    _, B, _, _, S = algebra(problem)
    unit = 1 / (problem.horizon * np.linalg.norm(B, 2))
    rates = tf.constant(0.05 * unit * cosine_rates(np.arange(_ADAM_STEPS), _ADAM_STEPS))

    def step(state: tuple[Tensor, Moments], rate: Tensor) -> tuple[Tensor, Moments]:
        gain, moments = state
        with tf.GradientTape() as tape:
            tape.watch(gain)
            loss = tf.math.log(
                spread_cost(problem, gain, np.eye(problem.dim), problem.horizon**-0.5)
            )
        return adam_step(gain, tape.gradient(loss, gain), moments, rate)

    def descend(gain: Tensor) -> Any:
        return tf.foldl(step, rates, (gain, Moments.zeros(gain)))[0]

    gain = compiled(descend)(tf.zeros([problem.steps, *S.shape], tf.float64)).numpy()
    # A cost of zero has no logarithm; the gain that costs nothing to play is then a safe start.
    response = Response.of(problem, np.where(np.isfinite(gain), gain, S))
    for _ in range(_NEWTON_STEPS):
        if np.allclose(response.improved, response.gain, rtol=1e-10, atol=1e-12 * unit):
            break
        response = Response.of(problem, response.improved)
    return response
