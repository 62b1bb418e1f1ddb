"""The linear-quadratic standard form, discretised in time by the Euler–Maruyama scheme.

Newton's method and the learners all solve this discrete game. On steps k = 0, …, p − 1 of length
Δ, a player with the state x chooses the control α:

    x[k+1] = x + Δ (A x + B α + b) + √Δ (Σ ζ + E ξ)
    ℓ      = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c
    cost   = Σ_k γ^k Δ ℓ(t_k) + γ^p (½ xᵀG x + gᵀx + c_T),    γ = exp(−ρ Δ)

Here ζ is the player's private noise and ξ is the common noise, both standard normal, and ρ is the
discount rate. On uneven steps, Δ and γ are those of step k, and γ^k stands for exp(−ρ t_k).

The matrices A, B, Σ, M, L, N and G depend on the time t alone. The *couplings* b, f, u and c are
any functions of t, the population's mean state m and its mean control ā. The couplings g and c_T
are functions of m, and E is a function of t and m. A best response is an affine feedback
α = −(η x + h), where η is called the *gain* and h the *intercept*.

In the code, a `field` holds the couplings' values along some paths. `states` are x and `means` are
m. `controls` are α, or ā when they accompany the means. Paths have the shape
`[steps, paths, size]`, and "the last steps" means that they end at the horizon but may start late.
A function that takes a `Tensor` works in both NumPy and TensorFlow.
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
from mfg_tf.euler.objective import NashEquilibrium, Objective
from mfg_tf.euler.time_grid import Ending, Steps, TimeGrid, Truncation
from mfg_tf.model.initial import InitialLaw
from mfg_tf.numerics.piecewise import interpolated
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import (
    Couplings,
    CouplingValues,
    Matrices,
    MeanFunction,
    PopulationCosts,
)

EVERY_STEP = slice(None)
RESOLUTION = 1e-9
"""The smallest relative difference that counts. It is well above the rounding error of float64,
even after a recursion has accumulated it."""
LEAST_SIZE = 1e-12
"""The smallest absolute difference that counts, in a game that sets no scale of its own."""


class MeanPaths(NamedTuple):
    """Paths of the mean and its control, or changes to them. They need not obey the dynamics."""

    means: Array
    """`[steps + 1, paths, dim]`"""
    controls: Array
    """`[steps, paths, controls]`"""

    @property
    def centre(self) -> "MeanPaths":
        """The average of the paths, as a single path."""
        return MeanPaths(*(values.mean(axis=1, keepdims=True) for values in self))

    @property
    def deviations(self) -> "MeanPaths":
        """Each path minus the `centre`."""
        return self.plus(self.centre, -1)

    def at(self, positions: Array) -> "MeanPaths":
        """Interpolates onto another grid, whose times lie at these fractional step numbers."""
        means = interpolated(self.means, positions)
        return MeanPaths(means, interpolated(self.controls, positions[:-1]))

    def plus(self, other: "MeanPaths", factor: float = 1.0) -> "MeanPaths":
        """Returns these paths plus `factor` times the `other` ones, with broadcasting."""
        return MeanPaths(self.means + factor * other.means, self.controls + factor * other.controls)


@dataclass(frozen=True)
class Problem:
    """A game on its time grid, with the dynamics and the cost of the module's docstring.

    `running_cost` and `terminal_cost` return the whole cost of a player at x = m and α = ā, as
    `[steps, paths]`. They are stored in place of c and c_T, which would cancel against the other
    terms and lose digits far from the origin.
    """

    form: Form
    """The game before it was discretised, as symbolic formulas."""
    grid: TimeGrid
    matrices: Matrices
    couplings: Couplings
    running_cost: MeanFunction
    terminal_cost: MeanFunction
    noise: CommonNoise
    objective: Objective
    """Whether a Nash equilibrium or a planner's optimum is sought."""
    ending: Ending
    """The terminal cost of a finite horizon, or what stands for the rest of an infinite one."""
    rebuild: Callable[[Steps], "Problem"]
    """Discretises the same game on other steps."""
    depends_on_mean_control: bool = False
    """Whether a coupling depends on the mean control ā."""
    is_isotropic: bool = False
    """Whether the gain is stored as a scalar. Every matrix but Σ must then be a multiple of I."""
    populations: tuple[PopulationCosts, ...] = ()
    """The populations that the game names, if it names any. The cost is the sum of their costs."""
    starts: Array | None = None
    """Initial means `[starts, dim]`. If they are set, sampled paths begin at each in turn."""

    def first_means(self, paths: int) -> Array:
        """Returns the initial mean of each path of a sample, as `[paths, dim]`."""
        starts = self.initial.mean[None] if self.starts is None else self.starts
        return starts[np.arange(paths) % len(starts)]

    @property
    def steps(self) -> int:
        return self.grid.steps

    @property
    def dim(self) -> int:
        """The number of components of the state."""
        return self.form.dim

    @property
    def controls(self) -> int:
        """The number of components of the control, including any prices that clear a market."""
        return self.form.controls

    @property
    def horizon(self) -> float:
        """The time at which the last step ends. It is finite even if the game's horizon is not."""
        return self.form.end_time

    @property
    def initial(self) -> InitialLaw:
        return self.form.initial

    @property
    def dt(self) -> float:
        """The mean length of a step. Code that may meet uneven steps must use `widths`."""
        return self.horizon / self.steps

    @cached_property
    def widths(self) -> Array:
        """The step lengths Δ, shaped like matrices: `[steps, 1, 1]`, or `[1, 1, 1]` if even."""
        return self.grid.widths[: 1 if self.grid.is_even else None, None, None]

    @cached_property
    def step_discounts(self) -> Array:
        """The discount factor γ of each step, in the shape of `widths`."""
        return np.exp(-self.form.discount * self.widths)

    def over_step(self, step: Tensor, rates: Tensor) -> Tensor:
        """Multiplies `rates` by the length Δ of `step`, which is a number, a slice or a tensor."""
        return _multiply_at_step(self.widths, step, rates)

    def discounted(self, step: Tensor, next_values: Tensor) -> Tensor:
        """Multiplies by γ, which discounts values at the end of `step` to its start."""
        return _multiply_at_step(self.step_discounts, step, next_values)

    def increments(self, normals: Tensor) -> Tensor:
        """Scales standard normals ξ, which cover the last steps, to Brownian increments √Δ ξ."""
        return _multiply_at_step(np.sqrt(self.widths), slice(-normals.shape[0], None), normals)

    @property
    def head(self) -> int:
        """The number of leading steps on which a feedback is reliable, and is fitted and judged.

        That is all of the steps, unless an approximate terminal condition ends an infinite horizon.
        """
        return self.ending.head

    @property
    def truncation(self) -> Truncation:
        """The `ending`, for code that is only given nonlinear games with an infinite horizon."""
        assert isinstance(self.ending, Truncation)
        return self.ending

    @property
    def epsilon(self) -> float:
        """The root mean square size ε of the common noise in one coordinate."""
        return self.noise.epsilon

    @property
    def sigma(self) -> float:
        """The root mean square size of the private noise in one coordinate."""
        return float(np.sqrt(np.mean(np.sum(self.matrices.Sigma**2, axis=-1))))

    @property
    def has_private_noise(self) -> bool:
        """Whether there is private noise, either additive (Σ) or multiplicative."""
        return bool(self.sigma or self.form.scaled_noises)

    @property
    def times(self) -> Array:
        return self.grid.times

    @property
    def discounts(self) -> Array:
        """The weights γ^k of the running costs and of the terminal cost, as `[steps + 1]`."""
        return self.ending.discounts

    @cached_property
    def operators(self) -> Matrices:
        """The matrices, with each multiple of the identity stored as 1 × 1 to save a product."""
        return Matrices(*map(compact, self.matrices))

    @cached_property
    def control_is_velocity(self) -> bool:
        """Whether B is the identity."""
        return self.operators.B.shape[-2:] == (1, 1) and bool((self.operators.B == 1).all())

    @cached_property
    def _zero_matrices(self) -> frozenset[str]:
        by_name = self.operators._asdict()
        return frozenset(name for name, matrix in by_name.items() if not matrix.any())

    @cached_property
    def selfish(self) -> "Problem":
        """The game as one player sees it, without the externalities that a planner counts."""
        couplings = self.objective.own_couplings(self.couplings)
        return replace(self, couplings=couplings, objective=NashEquilibrium())

    @property
    def without_box(self) -> "Problem":
        """The same problem with its known costs, and no user's function that measures them."""
        return replace(self, form=replace(self.form, box=None))

    def with_noise_level(self, epsilon: float) -> "Problem":
        """Returns the game with its common noise resized to `epsilon`, for continuation."""
        return replace(self, noise=self.noise.with_noise_level(epsilon))

    @property
    def control_blocks(self) -> list[slice]:
        """The slices of the control that belong to each population, and then to any prices."""
        blocks = [population.controls for population in self.populations]
        if not blocks:
            blocks.append(slice(0, self.form.n_player_controls))
        if self.form.market:
            blocks.append(slice(self.form.n_player_controls, self.controls))
        return blocks

    def by_population(self, measure: Callable[[slice], float]) -> Array:
        """Applies `measure` to each of the `control_blocks`, and repeats it over that block.

        The result is `[controls]`, or a scalar if the game has no named populations and no prices.
        """
        values = [measure(block) for block in self.control_blocks]
        sizes = [block.stop - block.start for block in self.control_blocks]
        has_blocks = self.populations or len(values) > 1
        return np.repeat(values, sizes) if has_blocks else np.array(values[0])

    def paid_by(self, population: PopulationCosts) -> "Problem":
        """Returns the game in which only this population's costs count.

        Use it to measure `mean_cost`, `energy` and the cost of the spread. The couplings are
        unchanged, so it is not a game to solve.
        """
        state_mask = np.zeros([self.dim, 1])
        state_mask[population.states] = 1
        control_mask = np.zeros([self.controls, 1])
        control_mask[population.controls] = 1
        matrices = self.matrices._replace(
            M=state_mask * self.matrices.M,
            L=control_mask * self.matrices.L,
            N=control_mask * self.matrices.N,
            G=state_mask * self.matrices.G,
        )
        return replace(
            self,
            matrices=matrices,
            running_cost=population.running_cost,
            terminal_cost=population.terminal_cost,
        )

    def product(self, name: str, step: Tensor, vectors: Tensor, transpose: bool = False) -> Tensor:
        """Multiplies `vectors` by the matrix `name` at `step`. A zero matrix gives the number 0."""
        if name in self._zero_matrices:
            return 0.0
        matrix = getattr(self.operators, name)
        return apply(pick(matrix.mT if transpose else matrix, step), vectors)

    def field(self, means: Tensor, controls: Tensor) -> CouplingValues:
        """Evaluates the couplings b, f, u and g along paths that cover the last steps."""
        times = self.times[-means.shape[0] :]
        *running, terminal = self.couplings
        b, f, u = (coupling(times[:-1], means[:-1], controls) for coupling in running)
        return CouplingValues(b, f, u, terminal(times[-1:], means[-1:], controls[-1:]))

    def advance(self, step: Tensor, states: Tensor, controls: Tensor, drift: Tensor) -> Tensor:
        """Returns x + Δ (A x + B α + b), the next states before any noise. `drift` is b."""
        velocity = self.product("B", step, controls) + drift + self.product("A", step, states)
        return states + self.over_step(step, velocity)

    def advance_mean(
        self, step: Tensor, means: Tensor, controls: Tensor, increments: Tensor, epsilon: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Takes one step of the population's mean, with b evaluated at that mean and its control.

        Returns the next means and the common shocks that they include, both `[paths, dim]`.
        """
        time = like(self.times, means)[step][None]
        drift = self.couplings.drift(time, means[None], controls[None])[0]
        shocks = self.noise.shocks(time, means, increments, epsilon)
        return self.advance(step, means, controls, drift) + shocks, shocks

    def tilt(self, intercepts: Tensor, drift: Tensor) -> Tensor:
        """Returns v = B h − b, so that the mean has the drift (A − B η) m − v.

        A learner may simulate the mean without v, and account for v by Girsanov's likelihood ratio.
        """
        return self.product("B", EVERY_STEP, intercepts) - drift

    def running_gradients(
        self, steps: slice, states: Tensor, controls: Tensor, field: CouplingValues
    ) -> tuple[Tensor, Tensor]:
        """Returns ∂ℓ/∂x = M x + Lᵀα + f and ∂ℓ/∂α = L x + N α + u, with f and u from `field`."""
        from_controls = self.product("L", steps, controls, transpose=True)
        by_state = self.product("M", steps, states) + from_controls
        by_control = self.product("L", steps, states) + self.product("N", steps, controls)
        return by_state + field.state, by_control + field.control

    def mean_cost(self, means: Tensor, controls: Tensor) -> Tensor:
        """Returns the cost `[paths]` of a player whose state and control are the mean ones."""
        times = like(self.times, means)
        running = self.running_cost(times[:-1], means[:-1], controls)
        return self._discounted_sum(
            running, self.terminal_cost(times[-1:], means[-1:], controls[-1:])
        )

    def excess_cost(
        self,
        states: Tensor,
        controls: Tensor,
        means: Tensor,
        mean_controls: Tensor,
        field: CouplingValues,
    ) -> Tensor:
        """Returns what players with these `states` and `controls` pay over `mean_cost`, `[paths]`.

        The difference of a quadratic between two points is exactly their gap times its gradient
        at the midpoint. That form avoids subtracting two large costs.
        """
        gap = states - means
        midpoint = (states + means) / 2
        by_state, by_control = self.running_gradients(
            EVERY_STEP, midpoint[:-1], (controls + mean_controls) / 2, field
        )
        running = total(gap[:-1] * by_state, -1) + total(
            (controls - mean_controls) * by_control, -1
        )
        terminal_gradient = self.product("G", 0, midpoint[-1:]) + field.terminal
        return self._discounted_sum(running, total(gap[-1:] * terminal_gradient, -1))

    def _discounted_sum(self, running: Tensor, terminal: Tensor) -> Tensor:
        """Sums running costs `[steps, paths]` and a terminal cost `[1, paths]`, with discounts."""
        weights = like((self.grid.widths * self.discounts[:-1])[:, None], running)
        return total(weights * running, 0) + scaled(float(self.discounts[-1]), terminal[0])

    def energy(self, controls: Array) -> Array:
        """Returns Σ_k Δ αᵀN α as `[paths]`: the squared norm in which controls are measured."""
        return np.sum(self.widths[:, 0] * quadratic(controls, self.operators.N, controls), axis=0)

    def balanced(self, controls: Array, spread_energy: float) -> "Problem":
        """Rescales N so that the prices have no more `energy` than the players' controls.

        The result is only for measuring errors, where a high price would otherwise hide an error
        in the controls. `spread_energy` is what the players' spread adds to their energy.
        """
        if not self.form.market:
            return self
        is_price = np.arange(self.controls) >= self.form.n_player_controls
        player_energy = self.energy(controls * ~is_price).mean()
        price_energy = self.energy(controls * is_price).mean()
        share = np.clip((player_energy + spread_energy) / (price_energy or 1), RESOLUTION, 1)
        N = self.matrices.N * np.where(is_price, share, 1)
        return replace(self, matrices=self.matrices._replace(N=N))

    def resolution(self, means: Array) -> float:
        """Returns a distance between states that cannot be told from rounding, near `means`.

        A game with no noise that starts at the origin sets no scale, so it is given the scale 1.
        """
        has_scale = (
            self.epsilon or self.sigma or self.initial.mean.any() or self.initial.covariance.any()
        )
        return max(RESOLUTION * float(np.abs(means).max()), 0.0 if has_scale else LEAST_SIZE)

    def least_energy(self, gain: Array, means: Array) -> float:
        """Returns the `energy` of a control that is 0 apart from the rounding error of η m."""
        return float(self.energy(self.resolution(means) * gain.mT).sum())

    def full(self, gain: Array) -> Array:
        """Returns a gain as `[steps, controls, dim]`, even if it is stored as a scalar."""
        return expand(gain, self.dim)


def _multiply_at_step(factors: Array, step: Tensor, values: Tensor) -> Tensor:
    """Multiplies `values` by the entry of `factors [steps or 1, 1, 1]` at `step`."""
    # A float is the 0 that `Problem.product` returns for a zero matrix, so any factor will do.
    if len(factors) == 1 or isinstance(values, float):
        return scaled(float(factors[0, 0, 0]), values)
    return pick(like(factors, values), step) * values


def control(gain: Tensor, states: Tensor, intercepts: Tensor) -> Tensor:
    """Evaluates the affine feedback α = −(η x + h)."""
    return -(apply(gain, states) + intercepts)
