"""The standard form, to which both ways of writing a game are lowered. It knows no grid.

    dx   = (A x + B α + b) dt + Σ dB + E dW
    ℓ    = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c
    cost = ∫ exp(−ρ t) ℓ dt + exp(−ρ T) (½ xᵀG x + gᵀx + c_T)

Every term is a formula. The matrices read t alone. The couplings b, f, u, g and c may also read the
population's mean m, its mean control ā and its variances.

Several populations stack into one player, whose matrices are block diagonal. A factor is a
coordinate that no control or private noise moves, so it equals its own mean. It enters through the
couplings alone, and its rows and columns of every matrix are 0. In the same way a price follows
the mean controls in ā, and the `Market` gives it a condition.

A noise's size may also be affine in x and α. A jump dN of rate λ is λ dt plus √λ times a noise of
unit variance. A `Chain` may switch all of these terms.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.config.functions import UserFunction
from mfg_tf.language.algebra import Substitution, matrix_of
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    DIFFERENTIALS,
    OWN,
    PRIVATE_NOISE,
    STATES,
    Formula,
    constant,
)
from mfg_tf.language.tensors import concatenate, zeros
from mfg_tf.quadratic.initial import InitialLaw
from mfg_tf.quadratic.pieces import (
    Chain,
    Cost,
    Market,
    Motion,
    Population,
    Regime,
    Symbols,
    Variables,
    total_size,
)
from mfg_tf.quadratic.python_terms import PythonTerm
from mfg_tf.quadratic.terms import Matrices, Names
from mfg_tf.quadratic.vectors import Keyed, Vector


@dataclass(frozen=True)
class Form:
    horizon: float
    initial: InitialLaw
    symbols: Symbols
    names: Names
    motions: dict[str, Motion]
    populations: list[Population]
    objective: Literal["nash", "social"] = "nash"
    discount: float = 0.0
    """The rate ρ."""
    is_discrete_time: bool = False
    """Whether the game is Euler's with Δ = 1, and has no other."""
    has_infinite_horizon: bool = False
    """Whether it lasts for ever. A finite `horizon` is then only a window on it."""
    settles_near: Array | None = None
    """With a window on a nonlinear game: a mean near the steady state that the start leads to, as
    `[dim]`. As `[basins, dim]`, the later rows are other steady states that the noise can reach."""
    stationary: Any = None
    """With a window on an affine game: the answer from which it was chosen, unless it was saved."""
    parameters: dict[str, Array] = field(default_factory=dict)
    definitions: Variables = field(default_factory=dict)
    market: Market | None = None
    variances: dict[Formula, Formula] = field(default_factory=dict)
    """The linear functions of the states whose variances are read, with their variables."""
    pays_variance: bool = False
    """Whether a cost's Var was rewritten as a square, which a selfish player would feel."""
    jump_rates: Array = field(default_factory=lambda: np.zeros(0))
    """Of each component of the private and then the common noises. It is 0 for a Brownian one."""
    jump_names: tuple[str, ...] = ()
    """The noises that are Poisson processes, as formulas write them."""
    unit_jump_noise: Vector | None = None
    """The common noise as it would be if every jump had the rate 1. It is set only if a jump has
    the rate 0 at the start, since that jump's size is then missing from the `motions`."""
    chain: Chain | None = None
    regimes: tuple[Regime, ...] = ()
    """With a `chain`, the pieces of each. The form's own are then the first one's."""
    general_reason: str = ""
    """What, in its noise, only the coupled Riccati equations solve."""
    has_free_controls: bool = False
    """Whether, in discrete time, only the cost of later states bounds some use of the controls."""
    scaled_noises: tuple[Vector, ...] = ()
    """The sizes of private noises that multiply, if they are left to be priced into the costs."""
    has_names: bool = True
    """Whether the `names` are the user's own."""
    allows_scalar_gain: bool = True
    python_terms: tuple[PythonTerm, ...] = ()
    box: UserFunction | None = None
    """If set, the only source of costs that the learner may use."""
    knows_costs: bool = True
    """False if the box is all that there is of the costs."""
    is_affine: bool = False
    """Whether the couplings, a planner's externalities included, are affine in the means."""

    @property
    def dim(self) -> int:
        return len(self.initial.mean)

    @property
    def is_stationary(self) -> bool:
        """Whether its feedback ignores time. One that is solved along a path does not."""
        return self.has_infinite_horizon and (self.is_affine or self.has_common_noise)

    @cached_property
    def strategic_reason(self) -> str:
        """What makes someone answer a feedback, and not a path that they cannot move, if any."""
        counts = [one.players for one in self.populations]
        reasons = {
            "a major player": 1 in counts,
            "finitely many players": min(counts) < math.inf,
            "a planner and prices": self.objective == "social" and bool(self.market),
            "a team": self.objective == "nash" and any(one.is_team for one in self.populations),
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    @property
    def exact_reason(self) -> str:
        """What makes it a game that is solved only if it is affine."""
        free = "a control that has no cost of its own" if self.has_free_controls else ""
        return self.strategic_reason or self.general_reason or free

    @property
    def is_coupled(self) -> bool:
        """Whether a player's Riccati equation and the means' must be solved together."""
        return bool(self.exact_reason) or self._has_scaled_noise

    @property
    def needs_joint_moments(self) -> bool:
        """Whether the same holds for their moments, or its paths are not Gaussian."""
        return bool(self.general_reason) or self._has_scaled_noise

    @cached_property
    def _has_scaled_noise(self) -> bool:
        return any(one.is_scaled for one in self._all_motions)

    @cached_property
    def common_reads(self) -> frozenset[str]:
        """What the common noise reads, in any regime."""
        noises = (one.common_noise for one in self._all_motions)
        return frozenset().union(*(one.reads for one in noises if not one.is_zero))

    @property
    def _all_motions(self) -> list[Motion]:
        return [motion for one in self.in_regimes for motion in one.motions.values()]

    def has_known_spread(self, population: Population) -> bool:
        """Whether its gain and its spread follow from its own matrices alone."""
        motions = [self.motions[name] for name in population.states]
        is_scaled = any(one.is_scaled or one.common_noise.reads & OWN for one in motions)
        return population.players == math.inf and not (is_scaled or self.chain)

    @property
    def has_jumps(self) -> bool:
        return any(one.jump_rates.any() for one in self.in_regimes)

    @property
    def has_planner(self) -> bool:
        """Whether its conditions are those of mean field control."""
        return self.objective == "social" and not self.is_coupled

    @property
    def first_regime(self) -> int:
        return self.chain.first if self.chain else 0

    @cached_property
    def in_regimes(self) -> list["Form"]:
        """The game as it is in each regime, which is itself if it has none."""
        return [self._in(one) for one in self.regimes] or [self]

    def _in(self, regime: Regime) -> "Form":
        pieces, pairs = regime._asdict(), zip(self.populations, regime.costs, strict=True)
        del pieces["costs"], pieces["switched_values"]
        populations = [one._replace(running=rate, terminal=end) for one, (rate, end) in pairs]
        return replace(self, populations=populations, chain=None, regimes=(), **pieces)

    @cached_property
    def shares(self) -> Array:
        """`[dim, 1]`: one player's share 1/N in each coordinate of m."""
        shares = np.zeros([self.dim, 1])
        for one, (states, _) in zip(self.populations, self.blocks, strict=True):
            shares[states] = 1 / one.players
        return shares

    @cached_property
    def has_random_mean(self) -> bool:
        """The mean of finitely many players keeps some of their own noise, and of their start's."""
        few = (x for one in self.populations if one.players < math.inf for x in one.states)
        is_shaken = not all(self.motions[name].private_noise.is_zero for name in few)
        starts_anywhere = bool((self.shares * self.initial.covariance).any())
        return self.has_common_noise or is_shaken or starts_anywhere or bool(self.chain)

    @property
    def step(self) -> float:
        """The game's own Δ."""
        return float(self.is_discrete_time)

    @property
    def failure_advice(self) -> str:
        """What to try when a computation on it breaks down."""
        if self.has_infinite_horizon:
            return "start nearer to the steady state, or give a finite horizon"
        return "raise time_steps, or " * (not self.is_discrete_time) + "shorten the horizon"

    @property
    def noise_names(self) -> Variables:
        """The common noises, as they were declared."""
        return {
            k[not self.is_discrete_time :]: one for k, one in self.symbols.common_noises.items()
        }

    def on_window(self, facts: Mapping[str, Any]) -> "Form":
        """With the one that a run has saved, if any."""
        near = facts.get("settles_near")
        return (
            replace(self, horizon=facts["window"], settles_near=near and np.array(near))
            if "window" in facts
            else self
        )

    def until(self, horizon: float) -> "Form":
        return self if horizon == self.horizon else replace(self, horizon=horizon)

    @cached_property
    def n_player_controls(self) -> int:
        """How many controls are the players' own. The prices follow them."""
        return total_size(self.symbols.controls)

    @cached_property
    def prices(self) -> int:
        return total_size(self.symbols.prices)

    @property
    def controls(self) -> int:
        return self.n_player_controls + self.prices

    @property
    def resting_controls(self) -> Array:
        """The ā from which a search starts."""
        return self.market.start if self.market else np.zeros(self.controls)

    @cached_property
    def states(self) -> int:
        """How many coordinates are a player's own. The factors follow them."""
        return total_size(self.symbols.states)

    @cached_property
    def blocks(self) -> list[tuple[slice, slice]]:
        """Where each population's states and controls lie in the stack."""
        found, state, control = [], 0, 0
        for one in self.populations:
            states = slice(state, state := state + total_size(one.states))
            found.append((states, slice(control, control := control + total_size(one.controls))))
        return found

    @property
    def running(self) -> list[Cost]:
        return [one.running for one in self.populations]

    @property
    def terminal(self) -> list[Cost]:
        return [one.terminal for one in self.populations]

    @cached_property
    def couplings(self) -> list[Vector]:
        """b, f, u and g, as one player sees them."""
        states, controls, factors = self.symbols[:3]
        unpaid = [("game.factors", zeros(one.shape)) for one in factors.values()]
        market = self.market
        auctioneer = [("game.clearing", market.pull(self.symbols.prices))] if market else []
        return [
            self._motions("drift"),
            Vector([*_stacked(self.running, "slopes", states), *unpaid]),
            Vector([*_stacked(self.running, "slopes", controls), *auctioneer]),
            Vector([*_stacked(self.terminal, "slopes", states), *unpaid]),
        ]

    @cached_property
    def common_noise(self) -> Vector:
        return self._motions("common_noise")

    def channels(self, is_common: bool) -> tuple[Vector, ...]:
        """The size of each component of the private noises, or of the common ones."""
        term, found = "common_noise" if is_common else "private_noise", []
        noises = getattr(self.symbols, f"{term}s").values()
        for noise in noises:
            for unit in np.eye(noise.size).reshape(-1, *noise.shape):
                alone = Substitution({x: zeros(x.shape) for x in noises} | {noise: constant(unit)})
                found.append(Vector([(key, alone(one)) for key, one in self._motions(term).parts]))
        return tuple(found)

    @cached_property
    def has_common_noise(self) -> bool:
        noise, columns = self.common_noise, total_size(self.symbols.common_noises)
        if noise.is_zero or noise.reads != {COMMON_NOISE}:
            return not noise.is_zero
        return bool(noise.matrix({COMMON_NOISE: columns}, np.zeros(1)).any())

    @cached_property
    def mean_costs(self) -> tuple[Vector, Vector]:
        """Each population's running and terminal cost, for a player who is at the mean."""
        running, terminal = (
            Vector([(cost.key, cost.at_means) for cost in costs])
            for costs in (self.running, self.terminal)
        )
        return running, terminal

    def _motions(self, term: str) -> Vector:
        return Vector([(one.key, getattr(one, term)) for one in self.motions.values()])

    @cached_property
    def _linear_terms(self) -> tuple[Vector, ...]:
        states, controls = self.symbols[:2]
        running = Vector(_stacked(self.running, "hessian", states | controls))
        terminal = Vector(_stacked(self.terminal, "hessian", states))
        noise = Vector(
            [  # Σ has only the sizes that are fixed.
                (one.key, zeros(one.private_noise.shape) if one.is_scaled else one.private_noise)
                for one in self.motions.values()
            ]
        )
        return self._motions("steering"), running, terminal, noise

    @cached_property
    def _constant_matrices(self) -> Matrices | None:
        varies = any(one.reads_time for one in self._linear_terms)
        return None if varies else self._matrices(np.zeros(1))

    def matrices(self, times: Array) -> Matrices:
        """Those that vary have a row for each of the `times`, but G is always the horizon's."""
        return self._constant_matrices or self._matrices(times)

    def _matrices(self, times: Array) -> Matrices:
        (steering, running, terminal, noise), n = self._linear_terms, self.states
        own = {STATES: n, CONTROLS: self.controls}
        AB, H = steering.matrix(own, times), running.matrix(own, times)
        if self.market:
            auctioneer = np.pad(
                np.diag(self.market.weights), [(0, 0), (n + self.n_player_controls, 0)]
            )
            H = np.concatenate([H, np.tile(auctioneer, [len(H), 1, 1])], axis=1)
        G = terminal.matrix({STATES: n}, np.array([self.horizon])) if n else np.zeros([1, 0, 0])
        H, G, factors = (H + H.mT) / 2, (G + G.mT) / 2, self.dim - n

        def padded(matrix: Array, rows: int) -> Array:
            return np.pad(matrix, [(0, 0), (0, rows), (0, factors)]) if factors else matrix

        sources = {PRIVATE_NOISE: total_size(self.symbols.private_noises) or 1}
        return Matrices(
            A=padded(AB[..., :n], 0),
            B=AB[..., n:],
            M=padded(H[:, :n, :n], factors),
            L=padded(H[:, n:, :n], 0),
            N=H[:, n:, n:],
            G=padded(G, factors),
            Sigma=noise.matrix(sources, times),
        )

    def variances_from(self, times: Array, spreads: Array) -> Array:
        """`[times, 1, variances]`, from the players' covariances `[times, dim, dim]`."""
        own, columns = spreads[:, : self.states, : self.states], []
        for linear in self.variances:
            weights = matrix_of(concatenate([linear]), {STATES: self.states}, times)
            columns.append(np.sum(weights @ own * weights, axis=-1))
        return np.maximum(np.concatenate(columns, axis=1), 0)[:, None]

    def observed(self) -> Variables:
        """What results go by: the mean of each state and control, and all that is named besides."""
        symbols, definitions = self.symbols, self.definitions.items()
        named = symbols.state_means | symbols.control_means | symbols.factors | symbols.prices
        return named | {
            name: one
            for name, one in definitions
            if len(one.shape) < 2 and not one.reads & DIFFERENTIALS
        }

    def formulas(self, with_terminal: bool = True) -> Iterator[Formula]:
        """Those of the dynamics and the costs."""
        for form in self.in_regimes:
            for motion in form.motions.values():
                yield from motion[1:]
            yield from [form.market.gap] if form.market else ()
            yield from (cost.formula for cost in form.running + form.terminal * with_terminal)

    def rewritten(self, rewrite: Callable[[Formula], Formula]) -> "Form":
        """With `rewrite` applied to each formula that may hold a coupling."""

        def cost(one: Cost) -> Cost:
            slopes = {name: rewrite(slope) for name, slope in one.slopes.items()}
            return one._replace(
                formula=rewrite(one.formula), slopes=slopes, at_means=rewrite(one.at_means)
            )

        return replace(
            self,
            motions={k: one._replace(drift=rewrite(one.drift)) for k, one in self.motions.items()},
            populations=[
                one._replace(running=cost(one.running), terminal=cost(one.terminal))
                for one in self.populations
            ],
        )


def _stacked(costs: Iterable[Cost], table: str, variables: Variables) -> Keyed:
    """The entry for each of the `variables`, from the cost of the population that has it."""
    found = {name: (cost.key, one) for cost in costs for name, one in getattr(cost, table).items()}
    return [found[name] for name in variables]
