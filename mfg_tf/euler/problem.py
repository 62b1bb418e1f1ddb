"""The standard form on a grid of Euler steps, which is the game that a learner sees.

    x[k+1] = x + Δ (A x + B α + b) + √Δ (Σ ζ + E ξ)
    ℓ      = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c
    cost   = Σ γ^k Δ ℓ(t_k) + γ^p (½ xᵀG x + gᵀx + c_T),    γ = exp(−ρ Δ)

The steps need not be even. Δ and γ are then those of step k, and γ^k stands for exp(−ρ t_k).

The matrices depend on t alone. The couplings b, f, u and c are any functions of t, the
population's mean m and its mean control ā; g and c_T are functions of m.

`states` are x, `means` m, and `controls` α, or ā when they go with the means. Each formula is
written once, for NumPy and TensorFlow.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import (
    Array,
    Tensor,
    apply,
    compact,
    expand,
    like,
    pick,
    quadratic,
    scaled,
    total,
)
from mfg_tf.euler.noise import CommonNoise
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.exact.closed_loop_spectrum import ClosedLoopSpectrum, lasting_weights
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.initial import InitialLaw
from mfg_tf.quadratic.terms import (
    Couplings,
    Field,
    Matrices,
    MeanFunction,
    Payer,
    Planner,
    Policy,
    PullBack,
)

EVERY_STEP = slice(None)
RESOLUTION, LEAST_SIZE = 1e-9, 1e-12
"""Well above float64's rounding, once a recursion has added it up: relative, and absolute."""


class Window(NamedTuple):
    """On a nonlinear game for ever. Its `head` is the steps before those that its end affects."""

    head: int
    leak: float
    """The share of an error at the end that reaches the head."""
    steady_means: Array
    """`[2, dim]`: that of the linearised game in its own time, and on these steps."""
    pace: ClosedLoopSpectrum
    linear: Policy
    """The feedback of the linearised game on these steps, …"""
    limit: Policy
    """… and in the game's own time."""


@dataclass(frozen=True)
class Problem:
    """A game on its time grid.

    `running_cost` and `terminal_cost` give `[steps, paths]`: the whole cost at x = m and α = ā.
    They stand for c and c_T, which far from the origin would cancel against the other terms.
    """

    form: Form
    grid: TimeGrid
    matrices: Matrices
    couplings: Couplings
    running_cost: MeanFunction
    terminal_cost: MeanFunction
    noise: CommonNoise
    rebuild: Callable[[Steps], "Problem"]
    """The game on other steps."""
    reads_controls: bool = False
    """Whether a coupling reads ā."""
    is_isotropic: bool = False
    """Whether the gain is held as a scalar, which needs all but Σ to be multiples of I."""
    populations: tuple[Payer, ...] = ()
    """Those that the game names, if it names any. The cost is the sum of theirs."""
    planner: Planner | None = None
    """If set, the social optimum is sought, and not the Nash equilibrium."""
    window: Window | None = None
    starts: Array | None = None
    """`[starts, dim]`. If set, the paths to fit and to judge begin at these means in turn."""

    def first_means(self, paths: int) -> Array:
        """`[paths, dim]`: where each path of a sample begins."""
        starts = self.initial.mean[None] if self.starts is None else self.starts
        return starts[np.arange(paths) % len(starts)]

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def dim(self) -> int:
        return self.form.dim

    @property
    def controls(self) -> int:
        return self.form.controls

    @property
    def horizon(self) -> float:
        return self.form.horizon

    @property
    def initial(self) -> InitialLaw:
        return self.form.initial

    @property
    def dt(self) -> float:
        """The mean length of a step. Code that may meet uneven steps uses `widths`."""
        return self.horizon / self.steps

    @cached_property
    def widths(self) -> Array:
        """Δ, shaped as the matrices are: `[steps, 1, 1]`, or `[1, 1, 1]` if the steps are even."""
        return self.grid.widths[: 1 if self.grid.is_even else None, None, None]

    @cached_property
    def gammas(self) -> Array:
        """γ, in the same shape."""
        return np.exp(-self.form.discount * self.widths)

    def over_step(self, step: Tensor, rates: Tensor) -> Tensor:
        """Δ times the `rates` at a `step`, which is a number, a slice or a tensor."""
        return _times_at_step(self.widths, step, rates)

    def discounted(self, step: Tensor, later: Tensor) -> Tensor:
        """γ times the values that come one step `later` than `step`."""
        return _times_at_step(self.gammas, step, later)

    def increments(self, normals: Tensor) -> Tensor:
        """Brownian increments √Δ ξ, from standard normals that run from any step to the last."""
        return _times_at_step(np.sqrt(self.widths), slice(-normals.shape[0], None), normals)

    @property
    def head(self) -> int:
        """How many of the first steps are fitted and judged."""
        return self.window.head if self.window else self.steps

    @property
    def epsilon(self) -> float:
        return self.noise.epsilon

    @property
    def sigma(self) -> float:
        """The root mean square size of the private noise in one coordinate."""
        return float(np.sqrt(np.mean(np.sum(self.matrices.Sigma**2, axis=-1))))

    @property
    def has_private_noise(self) -> bool:
        return bool(self.sigma or self.form.scaled_noises)

    @cached_property
    def gamma(self) -> float:
        """The discount over `dt`. Code that may meet uneven steps uses `gammas`."""
        return float(np.exp(-self.form.discount * self.dt))

    @property
    def times(self) -> Array:
        return self.grid.times

    @cached_property
    def discounts(self) -> Array:
        """γ^k `[steps + 1]`. For ever, they give the whole cost, or else the long-run average."""
        if self.form.has_infinite_horizon and not self.window:
            return np.append(self.head_discounts, 0)
        is_average = self.form.has_infinite_horizon and not self.form.discount
        return np.asarray(
            np.exp(-self.form.discount * self.times) / (self.horizon if is_average else 1)
        )

    @cached_property
    def head_discounts(self) -> Array:
        """The same `[head]`, for a rate that is known on the head alone."""
        if not self.form.has_infinite_horizon:
            return self.discounts[:-1]
        widths = self.grid.widths[: self.head]
        return lasting_weights(self.form, self.times[: self.head], widths) / widths

    @cached_property
    def operators(self) -> Matrices:
        """The matrices in the form that `apply` multiplies fastest."""
        return Matrices(*map(compact, self.matrices))

    @cached_property
    def control_is_velocity(self) -> bool:
        """Whether B is the identity."""
        return self.operators.B.shape[-2:] == (1, 1) and bool((self.operators.B == 1).all())

    @cached_property
    def _vanishing(self) -> frozenset[str]:
        return frozenset(name for name, one in self.operators._asdict().items() if not one.any())

    @cached_property
    def selfish(self) -> "Problem":
        """The game as one player sees it, even if a planner sets everyone's feedback."""
        return replace(self, couplings=self.planner.own, planner=None) if self.planner else self

    @property
    def without_box(self) -> "Problem":
        return replace(self, form=replace(self.form, box=None))

    @property
    def pull_back(self) -> PullBack | None:
        return self.planner.pull_back if self.planner else None

    def at_level(self, epsilon: float) -> "Problem":
        """The game with its common noise at the level `epsilon`."""
        return replace(self, noise=self.noise.at_level(epsilon))

    @property
    def control_blocks(self) -> list[slice]:
        """Each population's controls, and any prices."""
        blocks = [one.controls for one in self.populations] or [
            slice(0, self.form.n_player_controls)
        ]
        return blocks + [slice(self.form.n_player_controls, self.controls)] * bool(self.form.market)

    def by_population(self, measure: Callable[[slice], float]) -> Array:
        """`[controls]`: the `measure` of each one's block, or one number if the game has none."""
        values = [measure(block) for block in self.control_blocks]
        sizes = [block.stop - block.start for block in self.control_blocks]
        return np.repeat(values, sizes) if self.populations or values[1:] else np.array(values[0])

    def paid_by(self, population: Payer) -> "Problem":
        """The game with only this `population`'s share of `mean_cost`, the spread and `energy`."""
        x, u = np.zeros([self.dim, 1]), np.zeros([self.controls, 1])
        x[population.states] = u[population.controls] = 1
        whole = self.matrices
        own = whole._replace(M=x * whole.M, L=u * whole.L, N=u * whole.N, G=x * whole.G)
        *_, running, terminal = population
        return replace(self, matrices=own, running_cost=running, terminal_cost=terminal)

    def product(self, name: str, step: Tensor, vectors: Tensor, transpose: bool = False) -> Tensor:
        """The matrix `name` at `step` times `vectors`, or the number 0 if it always vanishes."""
        if name in self._vanishing:
            return 0.0
        matrix = getattr(self.operators, name)
        return apply(pick(matrix.mT if transpose else matrix, step), vectors)

    def field(self, means: Tensor, controls: Tensor) -> Field:
        """The couplings along `means`, which run from any step to the last."""
        times, (*running, terminal) = self.times[-means.shape[0] :], self.couplings
        drift, state, control = (one(times[:-1], means[:-1], controls) for one in running)
        return Field(drift, state, control, terminal(times[-1:], means[-1:], controls[-1:]))

    def advance(self, step: Tensor, states: Tensor, controls: Tensor, drift: Tensor) -> Tensor:
        """The next states, before any noise."""
        velocity = self.product("B", step, controls) + drift + self.product("A", step, states)
        return states + self.over_step(step, velocity)

    def advance_mean(
        self, step: Tensor, means: Tensor, controls: Tensor, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The next means `[paths, dim]`, which set their own drift, and the shocks in them."""
        time = like(self.times, means)[step][None]
        drift = self.couplings.drift(time, means[None], controls[None])[0]
        shocks = self.noise.shocks(time, means, increments, epsilon)
        return self.advance(step, means, controls, drift) + shocks, shocks

    def tilt(self, intercepts: Tensor, drift: Tensor) -> Tensor:
        """v = B h − b: the part of the mean's drift that Girsanov's weights account for."""
        return self.product("B", EVERY_STEP, intercepts) - drift

    def mean_cost(self, means: Tensor, controls: Tensor) -> Tensor:
        """The cost `[paths]` of a player who stays at the mean."""
        times = like(self.times, means)
        running = self.running_cost(times[:-1], means[:-1], controls)
        return self._discounted(running, self.terminal_cost(times[-1:], means[-1:], controls[-1:]))

    def excess_cost(
        self, states: Tensor, controls: Tensor, means: Tensor, mean_controls: Tensor, field: Field
    ) -> Tensor:
        """What players `[paths]` pay over `mean_cost`.

        A quadratic's difference between two points is their gap times its gradient midway.
        """
        gap, midway = states - means, (states + means) / 2
        x, alpha, k = midway[:-1], (controls + mean_controls) / 2, EVERY_STEP
        by_state = self.product("M", k, x) + self.product("L", k, alpha, True) + field.state
        by_control = self.product("L", k, x) + self.product("N", k, alpha) + field.control
        running = total(gap[:-1] * by_state, -1) + total(
            (controls - mean_controls) * by_control, -1
        )
        at_end = self.product("G", 0, midway[-1:]) + field.terminal
        return self._discounted(running, total(gap[-1:] * at_end, -1))

    def _discounted(self, running: Tensor, terminal: Tensor) -> Tensor:
        weights = like((self.grid.widths * self.discounts[:-1])[:, None], running)
        return total(weights * running, 0) + scaled(float(self.discounts[-1]), terminal[0])

    def energy(self, controls: Array) -> Array:
        """Σ Δ αᵀN α `[paths]`, with no discount."""
        return np.sum(self.widths[:, 0] * quadratic(controls, self.operators.N, controls), axis=0)

    def balanced(self, controls: Array, apart: float) -> "Problem":
        """For measuring errors: its prices have as much `energy` as the players' `controls` do.

        So a high price hides no error of theirs. Their spread adds the energy `apart`.
        """
        if not self.form.market:
            return self
        is_price = np.arange(self.controls) >= self.form.n_player_controls
        own, prices = (self.energy(controls * one).mean() for one in (~is_price, is_price))
        share = np.clip((own + apart) / (prices or 1), RESOLUTION, 1)
        N = self.matrices.N * np.where(is_price, share, 1)
        return replace(self, matrices=self.matrices._replace(N=N))

    def resolution(self, means: Array) -> float:
        """A distance between states that is too small to tell from rounding, near `means`.

        A game with no noise that starts on the origin sets no scale, so it is given that of 1.
        """
        has_scale = (
            self.epsilon or self.sigma or self.initial.mean.any() or self.initial.covariance.any()
        )
        return max(RESOLUTION * float(np.abs(means).max()), 0.0 if has_scale else LEAST_SIZE)

    def least_energy(self, gain: Array, means: Array) -> float:
        """The `energy` of a control that is 0 but for the rounding of η m."""
        return float(self.energy(self.resolution(means) * gain.mT).sum())

    def full(self, gain: Array) -> Array:
        """A gain as `[steps, controls, dim]`, even if it is held as a scalar."""
        return expand(gain, self.dim)


def _times_at_step(factors: Array, step: Tensor, values: Tensor) -> Tensor:
    """The `values` times the `factors [steps or 1, 1, 1]` of a step."""
    if len(factors) == 1 or isinstance(values, float):  # A vanishing product is the number 0.
        return scaled(float(factors[0, 0, 0]), values)
    return pick(like(factors, values), step) * values


def control(gain: Tensor, states: Tensor, intercepts: Tensor) -> Tensor:
    """The affine feedback α = −(η x + h)."""
    return -(apply(gain, states) + intercepts)
