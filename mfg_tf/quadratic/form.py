"""The standard form of a linear-quadratic mean field game, to which a `Model` is reduced.

A player has a state x and a control α. The population has a mean state m and a mean control ā.

    dx   = (A x + B α + b) dt + Σ dB + E dW
    ℓ    = ½ xᵀM x + αᵀL x + ½ αᵀN α + fᵀx + uᵀα + c
    cost = ∫ exp(−ρ t) ℓ dt + exp(−ρ T) (½ xᵀG x + gᵀx + c_T)

Here dB is the player's private noise, dW the common noise, ρ the discount rate and T the horizon.
Every term is a symbolic formula, so the form has no time grid. The matrices A, B, M, L, N and G
depend on t alone. The *couplings* b, f, u and g, and the terms c and c_T, may also depend on m, on
ā and on the population's variances, in any way.

Several populations are stacked into one player, whose matrices are block diagonal. A *factor* is a
coordinate that all players share, such as a level of demand. No player's own control or private
noise moves it, so it equals its own mean. It enters through the couplings alone, and its rows and
columns of every matrix are 0. Likewise a *price* is an extra entry of ā, after the mean controls,
and the `Market` gives the condition that determines it.

The size of a noise may also be affine in x and α. A Poisson jump dN of rate λ is written as λ dt
plus √λ times a noise of unit variance. A Markov `Chain` of regimes may switch all of these terms.

A formula's `reads` are the kinds of variable on which it depends. `OWN` are x and α, and
`POPULATION` are m, ā and the variances. The base class `Outline` has the sizes: `dim` is the length
of m, `states` counts the players' states in it, and `controls` is the length of ā.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language.algebra import Sorter, Substitution
from mfg_tf.language.derivatives import gradients
from mfg_tf.language.formulas import (
    CONTROLS,
    OWN,
    POPULATION,
    PRIVATE_NOISE,
    STATES,
    Formula,
    constant,
    variable,
)
from mfg_tf.language.tensors import concatenate, elementwise, matrix_product, zeros
from mfg_tf.model import game, rules
from mfg_tf.model.game import Model, Outline, Variables, total_size
from mfg_tf.model.vectors import KeyedFormulas, Vector
from mfg_tf.quadratic.terms import Matrices


class EquationOfMotion(NamedTuple):
    """The equation of motion of one state or factor, split into the terms of the standard form."""

    key: str
    steering: Formula
    """The part A x + B α of the drift, which is linear in the player's own state and control."""
    drift: Formula
    """The rest of the drift, which is the coupling b."""
    private_noise: Formula
    """The term Σ dB. Its size may be affine in x and α, and it may hold compensated jumps."""
    common_noise: Formula
    """The term E dW. Its size too may be affine in x and α, and it may hold compensated jumps."""

    @property
    def has_multiplicative_noise(self) -> bool:
        """Whether the private noise is multiplicative: it depends on a player or the population."""
        return bool(self.private_noise.reads & (OWN | POPULATION))


class Cost(NamedTuple):
    """A running or terminal cost, split by degree in the player's own states and controls."""

    key: str
    formula: Formula
    quadratic: Formula
    """The terms of degree two."""
    hessian: Variables
    """The gradient of those terms in each state and control. It is linear, and its coefficients are
    the rows of the Hessian."""
    slopes: Variables
    """The coefficient of each state and control in the terms of degree one, so f, u or g."""
    at_means: Formula
    """The whole cost of a player with x = m and α = ā."""
    is_reward: bool = False
    """Whether the user wrote a reward, of which this cost is the negative."""


Population = game.Population[Cost]
"""A population whose costs are split by degree."""


class Market(NamedTuple):
    """The market-clearing conditions, written as the problem of a Walrasian auctioneer.

    The prices p are the mean controls of an extra player with no state, who chooses α to minimise

        ½ Σᵢ wᵢ (α − p + S z / w)ᵢ²

    Here z is the excess demand, the left side of the clearing equations less their right side. At
    α = p the first-order condition is S z = 0, so the markets clear. A solver can therefore treat a
    price as it treats any control. The weights w and the matrix S only guide its search.
    """

    equations: KeyedFormulas
    """Each clearing equation as it was written, as its left side less its right side."""
    gap: Formula
    """The excess demand z that the solvers use. It may be that of equivalent equations."""
    weights: Array
    """The weights w, in the players' units of cost."""
    scales: Array
    """The matrix S."""
    start: Array
    """An ā, prices included, at which the game is defined."""

    def weighted(self, prices: Formula) -> Formula:
        """Multiplies each of the `prices` by its weight w."""
        return elementwise("multiply", constant(self.weights), prices)

    def coupling(self, prices: Variables) -> Formula:
        """Returns the auctioneer's coupling u = S z − w p, the linear coefficient of its cost."""
        weighted_prices = self.weighted(concatenate(list(prices.values())))
        return elementwise(
            "subtract", matrix_product(constant(self.scales), self.gap), weighted_prices
        )


class Regime(NamedTuple):
    """The terms of the standard form in one regime."""

    motions: dict[str, EquationOfMotion]
    populations: list[Population]
    """The populations with this regime's costs. Nothing else about them is taken from here."""
    market: Market | None


def split_cost(key: str, cost: Formula, variables: Variables, at_means: Substitution) -> Cost:
    """Splits a cost by degree in a player's own `variables`, which are the states and controls.

    The substitution `at_means` replaces each of those by its mean.

    Raises:
        InputError: the cost is not quadratic, or its Hessian depends on the population.
    """
    _, linear, quadratic = rules.split_linear_quadratic(
        Sorter(OWN, 2), key, cost, rules.QUADRATIC_COST, rules.FIXED_CURVATURE
    )
    hessian, slopes = (
        dict(zip(variables, gradients(term, list(variables.values())), strict=True))
        for term in (quadratic, linear)
    )
    return Cost(key, cost, quadratic, hessian, slopes, at_means(cost))


@dataclass(frozen=True, kw_only=True)
class Form(Outline):
    """A game in the standard form, with the properties from which a solver is chosen."""

    model: Model
    """The game as it was written. A form that a solver has altered keeps its original model."""
    end_time: float
    """The time up to which the game is computed. It is the end of a finite horizon. For an infinite
    one it is the length of the *window*, a finite interval that stands for all of time."""
    motions: dict[str, EquationOfMotion]
    """The equation of motion of each state and factor, by name."""
    populations: list[Population]
    settles_near: Array | None = None
    """In a nonlinear game with a window, a mean `[dim]` near the steady state to which the start
    leads. If it is `[count, dim]`, the later rows are other steady states that noise can reach."""
    market: Market | None = None
    pays_variance: bool = False
    """Whether Var[x] in a cost was rewritten as (x − m)². The population's total cost is the same,
    but a selfish player would respond to the square, and takes the variance as given."""
    unit_jump_noise: Vector | None = None
    """The common noise as it would be if every jump had the rate 1. It is set only if a jump has
    the rate 0 at the start, since that jump's size is then missing from the `motions`."""
    regimes: tuple[Regime, ...] = ()
    """With a `chain`, the terms of each regime. The form's own fields then hold the first one's."""
    general_reason: str = ""
    """The feature of the noise that only the coupled Riccati equations can solve, as a phrase for
    messages, such as "jumps". It is empty if there is none."""
    has_free_controls: bool = False
    """Whether, in discrete time, some combination of the controls has no quadratic running cost,
    so that only the cost of later states bounds it."""
    scaled_noises: tuple[Vector, ...] = ()
    """The sizes of the multiplicative private noises, if they have been taken out of the dynamics
    so that the cost of their variance can be added to the running cost instead."""
    is_affine: bool = False
    """Whether the couplings, a planner's externalities included, are affine in the means."""

    @property
    def is_stationary(self) -> bool:
        """Whether the solution's feedback is independent of time.

        A nonlinear game with no common noise is solved along one path of the mean, so its feedback
        depends on time even with an infinite horizon.
        """
        return self.horizon.is_infinite and (self.is_affine or self.has_common_noise)

    @cached_property
    def strategic_reason(self) -> str:
        """The feature, if any, that lets someone move the means, as a phrase for messages.

        Such a player responds to the others' feedback, and does not take the means as given.
        """
        counts = [population.players for population in self.populations]
        has_team = any(population.is_team for population in self.populations)
        reasons = {
            "a major player": 1 in counts,
            "finitely many players": min(counts) < math.inf,
            "a planner and prices": self.objective == "social" and bool(self.market),
            "a team": self.objective == "nash" and has_team,
        }
        return next((reason for reason, holds in reasons.items() if holds), "")

    @property
    def exact_reason(self) -> str:
        """The feature, if any, that is solved only in an affine game, as a phrase for messages."""
        free_control = "a control that has no cost of its own" if self.has_free_controls else ""
        return self.strategic_reason or self.general_reason or free_control

    @property
    def is_coupled(self) -> bool:
        """Whether a player's Riccati equation and that of the means must be solved together."""
        return bool(self.exact_reason) or self._has_multiplicative_private_noise

    @property
    def needs_joint_moments(self) -> bool:
        """Whether the moments of a player and of the means must be solved together.

        That is so under a multiplicative private noise, and for each feature of `general_reason`.
        """
        return bool(self.general_reason) or self._has_multiplicative_private_noise

    @cached_property
    def _has_multiplicative_private_noise(self) -> bool:
        return any(motion.has_multiplicative_noise for motion in self.all_motions)

    @cached_property
    def common_noise_dependencies(self) -> frozenset[str]:
        """The kinds of variable on which the common noise depends, in any regime."""
        noises = (motion.common_noise for motion in self.all_motions)
        return frozenset().union(*(noise.reads for noise in noises if not noise.is_zero))

    @property
    def all_motions(self) -> list[EquationOfMotion]:
        """The equation of motion of each state and factor, in every regime."""
        return [motion for regime in self.in_regimes for motion in regime.motions.values()]

    def has_known_spread(self, population: Population) -> bool:
        """Whether a population's covariance follows from its own Riccati equation alone."""
        motions = [self.motions[name] for name in population.states]
        # A noise that multiplies a variable ties the covariance to the means' moments.
        is_scaled = any(
            motion.has_multiplicative_noise or motion.common_noise.reads & OWN for motion in motions
        )
        return population.players == math.inf and not (is_scaled or self.chain)

    @property
    def has_planner(self) -> bool:
        """Whether the optimality conditions are those of mean field control.

        It is false for a game that `is_coupled`, whose Riccati equations treat a planner as a team.
        """
        return self.objective == "social" and not self.is_coupled

    @cached_property
    def in_regimes(self) -> list["Form"]:
        """The game as it is in each regime. A game with no regimes lists only itself."""
        return list(map(self._in_regime, self.regimes, self.model.regimes)) or [self]

    def _in_regime(self, regime: Regime, model: Model) -> "Form":
        """Returns the game as it would be if it stayed in one `regime`, whose model is `model`."""
        populations = [
            population._replace(running=switched.running, terminal=switched.terminal)
            for population, switched in zip(self.populations, regime.populations, strict=True)
        ]
        return replace(
            self,
            model=model,
            populations=populations,
            motions=regime.motions,
            definitions=model.definitions,
            market=regime.market,
            jump_rates=model.jump_rates,
            chain=None,
            regimes=(),
        )

    def on_window(self, facts: Mapping[str, Any]) -> "Form":
        """Returns the form with the window that a run has saved in its `facts`, if it has one."""
        if "window" not in facts:
            return self
        near = facts.get("settles_near")
        return replace(self, end_time=facts["window"], settles_near=near and np.array(near))

    def until(self, end_time: float) -> "Form":
        """Returns the same game, to be computed up to another time."""
        return self if end_time == self.end_time else replace(self, end_time=end_time)

    @property
    def resting_controls(self) -> Array:
        """The ā from which a search starts. It is 0 unless the market gives a start."""
        return self.market.start if self.market else np.zeros(self.controls)

    @property
    def running(self) -> list[Cost]:
        """The running cost of each population."""
        return [population.running for population in self.populations]

    @property
    def terminal(self) -> list[Cost]:
        """The terminal cost of each population."""
        return [population.terminal for population in self.populations]

    @cached_property
    def couplings(self) -> list[Vector]:
        """The couplings b, f, u and g as one player sees them, with no planner's externalities."""
        symbols = self.symbols
        u = _stacked_costs(self.running, "slopes", symbols.controls)
        if self.market:
            u.append(("game.clearing", self.market.coupling(symbols.prices)))
        return [
            self.stacked("drift"),
            Vector(_stacked_costs(self.running, "slopes", symbols.coordinates)),
            Vector(u),
            Vector(_stacked_costs(self.terminal, "slopes", symbols.coordinates)),
        ]

    @cached_property
    def mean_costs(self) -> tuple[Vector, Vector]:
        """Each population's running and terminal cost, for a player with x = m and α = ā."""
        running, terminal = (
            Vector([(cost.key, cost.at_means) for cost in costs])
            for costs in (self.running, self.terminal)
        )
        return running, terminal

    @cached_property
    def _linear_terms(self) -> tuple[Vector, ...]:
        """The linear formulas whose coefficients are the matrices.

        They are A x + B α, the gradients of the quadratic parts of the running and terminal costs,
        and Σ dB. A multiplicative noise is left out of Σ.
        """
        coordinates = self.symbols.coordinates
        running = _stacked_costs(self.running, "hessian", coordinates | self.symbols.controls)
        if self.market:  # The auctioneer's weights are the diagonal of N for the prices.
            prices = variable("prices", CONTROLS, (self.prices,), self.n_player_controls)
            running.append(("game.clearing", self.market.weighted(prices)))
        terminal = _stacked_costs(self.terminal, "hessian", coordinates)
        additive_noises = []
        for motion in self.motions.values():
            noise = motion.private_noise
            additive_noises.append(
                (motion.key, zeros(noise.shape) if motion.has_multiplicative_noise else noise)
            )
        return self.stacked("steering"), Vector(running), Vector(terminal), Vector(additive_noises)

    @cached_property
    def _constant_matrices(self) -> Matrices | None:
        """The matrices if none of them depends on t, and otherwise None."""
        varies = any(term.depends_on_time for term in self._linear_terms)
        return None if varies else self._matrices(np.zeros(1))

    def matrices(self, times: Array) -> Matrices:
        """Evaluates the matrices at the `times`, except G, which is evaluated at the horizon.

        A matrix that depends on t is `[times, ·, ·]`, and a constant one is `[1, ·, ·]`.
        """
        return self._constant_matrices or self._matrices(times)

    def _matrices(self, times: Array) -> Matrices:
        """Reads each matrix off its linear formula, whose value at a unit vector is a column."""
        steering, running, terminal, noise = self._linear_terms
        n = self.dim
        columns = {STATES: n, CONTROLS: self.controls}
        AB = steering.matrix(columns, times)
        hessian = running.matrix(columns, times)
        hessian = (hessian + hessian.mT) / 2
        G = terminal.matrix({STATES: n}, np.array([self.end_time]))
        # With no private noise, Σ is one column of zeros.
        noise_columns = {PRIVATE_NOISE: total_size(self.symbols.private_noises) or 1}
        return Matrices(
            A=AB[..., :n],
            B=AB[..., n:],
            M=hessian[:, :n, :n],
            L=hessian[:, n:, :n],
            N=hessian[:, n:, n:],
            G=(G + G.mT) / 2,
            Sigma=noise.matrix(noise_columns, times),
        )

    def keyed_formulas(self, with_terminal: bool = True) -> Iterator[tuple[str, Formula, int]]:
        """Yields the formulas of the dynamics, the market and the costs, in every regime.

        Each comes with its key in the config, and the highest degree that it has in an affine game.
        """
        for form in self.in_regimes:
            for key, *terms in form.motions.values():
                yield from ((key, term, 1) for term in terms)
            if form.market:
                yield "game.clearing", form.market.gap, 1
            costs = form.running + form.terminal if with_terminal else form.running
            yield from ((cost.key, cost.formula, 2) for cost in costs)

    def formulas(self, with_terminal: bool = True) -> list[Formula]:
        """Lists the `keyed_formulas` alone."""
        return [formula for _, formula, _ in self.keyed_formulas(with_terminal)]

    def rewritten(self, rewrite: Callable[[Formula], Formula]) -> "Form":
        """Applies `rewrite` to each formula that may depend on the means. It ignores regimes."""

        def rewrite_cost(cost: Cost) -> Cost:
            slopes = {name: rewrite(slope) for name, slope in cost.slopes.items()}
            return cost._replace(
                formula=rewrite(cost.formula), slopes=slopes, at_means=rewrite(cost.at_means)
            )

        motions = {
            name: motion._replace(
                drift=rewrite(motion.drift), common_noise=rewrite(motion.common_noise)
            )
            for name, motion in self.motions.items()
        }
        populations = [
            population._replace(
                running=rewrite_cost(population.running), terminal=rewrite_cost(population.terminal)
            )
            for population in self.populations
        ]
        market = self.market and self.market._replace(gap=rewrite(self.market.gap))
        return replace(self, motions=motions, populations=populations, market=market)


def _stacked_costs(
    costs: Iterable[Cost], table: str, variables: Variables
) -> list[tuple[str, Formula]]:
    """Lists each variable's entry in the `table`, "slopes" or "hessian", of its owner's cost.

    A factor is nobody's own state, so its entry is 0.
    """
    entries = {
        name: (cost.key, formula)
        for cost in costs
        for name, formula in getattr(cost, table).items()
    }
    return [
        entries.get(name) or ("game.factors", zeros(symbol.shape))
        for name, symbol in variables.items()
    ]
