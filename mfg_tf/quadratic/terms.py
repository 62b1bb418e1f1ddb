"""The terms of the standard form as numbers and callable functions, in the shapes that solvers use.

With a player's state x and control α, and the population's mean state m and mean control ā,

    dx = (A x + B α + b) dt + Σ dB + E dW
    ℓ  = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c

are the dynamics and the running cost, and the terminal cost is ½ xᵀG x + gᵀx + c_T. The matrices
depend on t alone. The *couplings* b, f, u and g depend on t, m and ā. `form.py` holds the same
terms as symbolic formulas.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, like

MeanFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
"""A function of `times [steps]`, `means [steps, paths, dim]` and the mean `controls`."""


class Matrices(NamedTuple):
    """The coefficients of a player's own state, control and noise, each `[steps or 1, ·, ·]`."""

    A: Array
    B: Array
    M: Array
    L: Array
    N: Array
    G: Array
    Sigma: Array


@dataclass(frozen=True)
class Coupling:
    """One of b, f, u and g, with `size` components. With no `function` it is zero."""

    size: int
    function: MeanFunction | None = None
    calls_python: bool = False
    """Whether the function calls a user's Python code."""

    def __call__(self, times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        """Returns the values `[steps, paths, size]`, or `[steps, 1, size]` if they are zero."""
        if self.function is None:
            return like(np.zeros([means.shape[0], 1, self.size]), means)
        return self.function(like(times, means), means, controls)


class Couplings(NamedTuple):
    """The couplings b, f, u and g, in that order.

    There is no control at the horizon, so `terminal` must ignore its argument ā.
    """

    drift: Coupling
    state: Coupling
    control: Coupling
    terminal: Coupling


class CouplingValues(NamedTuple):
    """The values of b, f, u and g along given paths, each `[steps or 1, paths or 1, size]`."""

    drift: Tensor
    state: Tensor
    control: Tensor
    terminal: Tensor

    def minus(self, other: "CouplingValues") -> "CouplingValues":
        """Returns the difference in each of the four values."""
        return CouplingValues(*(left - right for left, right in zip(self, other, strict=True)))


class Policy(NamedTuple):
    """The feedback α = −(η x + h(m)) on time steps.

    The `gain` η is `[steps, controls, dim]`, and `intercept(step, means)` evaluates h.
    """

    gain: Array
    intercept: Callable[[int, Array], Array]


class PopulationCosts(NamedTuple):
    """A named population's slices of x and α, and the costs of its player with x = m and α = ā."""

    name: str
    states: slice
    controls: slice
    running_cost: MeanFunction
    terminal_cost: MeanFunction


PullBack = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""Maps `times`, `means`, mean `controls` and `costates` λ to (∂b/∂m)ᵀλ and (∂b/∂ā)ᵀλ, joined."""
