"""The dynamics and the cost, written once for NumPy and TensorFlow.

    x[k+1] = x[k] + Δ (A x + b(t, m) + B α) + σ √Δ ζ[k] + ε √Δ ξ[k]
    cost   = ½ Σ Δ (|Q x + f(t, m)|² + |α + S x + u(t, m)|²) + ½ |R x[p] + g(m[p])|²

`states` are x, `means` m and `controls` α; `shocks` are noise increments such as ε √Δ ξ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array, Tensor, apply, compact, like, total
from mfg_tf.config.functions import UserFunction
from mfg_tf.game.initial import InitialLaw
from mfg_tf.game.mean_fields import Coupling


class Matrices(NamedTuple):
    """The coefficients on the player's own state and control."""

    A: Array
    B: Array
    Q: Array
    R: Array
    S: Array


class Field(NamedTuple):
    """The couplings b, u, f and g along frozen paths, each `[steps or 1, paths or 1, size]`."""

    drift: Tensor
    offset: Tensor
    running: Tensor
    terminal: Tensor


@dataclass(frozen=True)
class Problem:
    """A game on its time grid, with every formula and file turned into numbers."""

    steps: int
    horizon: float
    sigma: float
    epsilon: float
    initial: InitialLaw
    matrices: Matrices
    drift: Coupling
    offset: Coupling
    running: Coupling
    terminal: Coupling
    box: UserFunction | None = None
    """If set, the only source of costs that the learner may use."""

    @property
    def dim(self) -> int:
        return int(self.matrices.B.shape[0])

    @property
    def controls(self) -> int:
        return int(self.matrices.B.shape[1])

    @property
    def dt(self) -> float:
        return self.horizon / self.steps

    @cached_property
    def times(self) -> Array:
        return np.linspace(0, self.horizon, self.steps + 1)

    @cached_property
    def operators(self) -> Matrices:
        """The matrices in the form that `apply` multiplies fastest."""
        return Matrices(*map(compact, self.matrices))

    @property
    def is_isotropic(self) -> bool:
        """Whether every matrix is a multiple of the identity, so that the gain is a scalar."""
        return not self.box and all(matrix.shape == (1, 1) for matrix in self.operators)

    @property
    def knows_costs(self) -> bool:
        """Whether a running or terminal cost is configured."""
        has_couplings = not (self.running.is_zero and self.terminal.is_zero)
        return bool(has_couplings or self.matrices.Q.any() or self.matrices.R.any())

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        return self.drift, self.offset, self.running, self.terminal

    def field(self, means: Tensor) -> Field:
        """The couplings along `means`, which run from any step to the last."""
        times = self.times[-means.shape[0] :]
        running = (coupling(times[:-1], means[:-1]) for coupling in self.couplings[:3])
        return Field(*running, self.terminal(times[-1:], means[-1:]))  # type: ignore[call-arg]

    def advance(self, states: Tensor, controls: Tensor, drift: Tensor) -> Tensor:
        """The next states, before any noise."""
        velocity = apply(self.operators.B, controls) + drift
        if self.operators.A.any():
            velocity = velocity + apply(self.operators.A, states)
        return states + self.dt * velocity

    def advance_mean(self, step: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        """`advance` for the mean `[paths, dim]` itself, which sets its own drift."""
        drift = self.drift(like(self.times, means)[step][None], means[None])[0]
        return self.advance(means, controls, drift)

    def tilt(self, intercepts: Tensor, drift: Tensor) -> Tensor:
        """v = B h − b: the part of the mean's drift that Girsanov's weights account for."""
        return apply(self.operators.B, intercepts) - drift

    def cost(self, states: Tensor, controls: Tensor, field: Field) -> Tensor:
        """The cost `[paths]` of `states [steps + 1, paths, dim]` and their `controls`."""
        _, _, Q, R, S = self.operators
        effort = controls + apply(S, states[:-1]) + field.offset
        running = total(effort**2, (0, 2))
        if Q.any() or not self.running.is_zero:
            running += total((apply(Q, states[:-1]) + field.running) ** 2, (0, 2))
        return (
            self.dt * running + total((apply(R, states[-1:]) + field.terminal) ** 2, (0, 2))
        ) / 2


def control(gain: Tensor, states: Tensor, intercepts: Tensor) -> Tensor:
    """The affine feedback α = −(η x + h)."""
    return -(apply(gain, states) + intercepts)


class Policy(NamedTuple):
    """A feedback in NumPy: `gain [steps, controls, dim]` and `intercept(step, means)`."""

    gain: Array
    intercept: Callable[[int, Array], Array]


def common_shocks(problem: Problem, rng: np.random.Generator, paths: int, first: int = 0) -> Array:
    """ε √Δ ξ from step `first` on."""
    noise = rng.standard_normal([problem.steps - first, paths, problem.dim])
    return np.asarray(problem.epsilon * np.sqrt(problem.dt) * noise)


def walk(
    problem: Problem, policy: Policy, shocks: Array, start: Array | None = None
) -> tuple[Array, Array]:
    """The means and intercepts of a population that plays `policy` over the last `shocks`."""
    first, gain = problem.steps - len(shocks), compact(policy.gain)
    means = np.empty([len(shocks) + 1, *shocks.shape[1:]])
    intercepts = np.empty([*shocks.shape[:2], problem.controls])
    means[0] = problem.initial.mean if start is None else start
    for i, step in enumerate(range(first, problem.steps)):
        intercepts[i] = policy.intercept(step, means[i])
        controls = control(gain[step], means[i], intercepts[i])
        means[i + 1] = problem.advance_mean(step, means[i], controls) + shocks[i]
    return means, intercepts
