"""The terms of the standard form, which `form.py` writes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, like

MeanFunction = Callable[[Tensor, Tensor, Tensor], Tensor]
"""A function of `times [steps]`, `means [steps, paths, dim]` and the mean `controls`."""


class Matrices(NamedTuple):
    """The coefficients on a player's own state, control and noise: `[steps or 1, ·, ·]`."""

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

    def __call__(self, times: Tensor, means: Tensor, controls: Tensor) -> Tensor:
        """`[steps, paths, size]`, or `[steps, 1, size]` if it is zero."""
        if self.function is None:
            return like(np.zeros([means.shape[0], 1, self.size]), means)
        return self.function(like(times, means), means, controls)


class Couplings(NamedTuple):
    """b, f, u and g. At the horizon there is no control, so `terminal` must ignore it."""

    drift: Coupling
    state: Coupling
    control: Coupling
    terminal: Coupling


class Field(NamedTuple):
    """The couplings along frozen paths, each `[steps or 1, paths or 1, size]`."""

    drift: Tensor
    state: Tensor
    control: Tensor
    terminal: Tensor

    def minus(self, other: "Field") -> "Field":
        return Field(*(mine - theirs for mine, theirs in zip(self, other, strict=True)))


class Policy(NamedTuple):
    """A feedback: `gain [steps, controls, dim]` and `intercept(step, means)`."""

    gain: Array
    intercept: Callable[[int, Array], Array]


class Payer(NamedTuple):
    """A population that the game names: its place in the stack, and its costs at the mean."""

    name: str
    states: slice
    controls: slice
    running_cost: MeanFunction
    terminal_cost: MeanFunction


PullBack = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]
"""From `times`, `means`, mean `controls` and `costates` λ, to (b_mᵀλ, b_āᵀλ) side by side."""


class Planner(NamedTuple):
    """What makes a game the planner's, who counts the cost that moving the means puts on all.

    That externality is part of the game's couplings f, u and g, so `own` has a player's. Through
    the drift it depends on the costate, and is `pull_back`, which is None if b reads no mean.
    """

    own: Couplings
    pull_back: PullBack | None


Places = dict[str, int | slice]
"""Where each name lies in a vector: at an index if it is a number, and else in a slice."""


class Names(NamedTuple):
    """What the user calls the parts of x and α. The factors follow the states, and the prices
    the controls."""

    states: Places
    controls: Places
    factors: Places
    prices: Places


def components(places: Places) -> list[str]:
    """The name of each component in turn.

    >>> components({"x": 0, "v": slice(1, 3)})
    ['x', 'v[0]', 'v[1]']
    """
    sizes = {k: at.stop - at.start if isinstance(at, slice) else 0 for k, at in places.items()}
    return [one for k, n in sizes.items() for one in [f"{k}[{i}]" for i in range(n)] or [k]]
