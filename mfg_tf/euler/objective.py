"""What is sought in a game on time steps: a Nash equilibrium, or a social planner's optimum.

Both solve the conditions of Pontryagin's maximum principle, which `euler.conditions` writes out. A
player with the state x and the control α has the drift A x + B α + b, where b depends on the
population's mean m and its mean control ā. The terms that depend on m and ā, in the drift or in the
costs, are called the *couplings*.

In a Nash equilibrium each player takes the couplings as given, so the conditions are a fixed point
and nothing is minimised. A planner (mean field control) minimises the population's mean cost, and
so also differentiates the couplings. That adds terms to the adjoint equation, and makes the cost a
merit function by which a step can be accepted or refused.

A `Problem` is given its objective when it is built. Code that differs between the two asks it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from mfg_tf.base.arrays import Array
from mfg_tf.quadratic.terms import Coupling, Couplings, PullBack

Dynamics = tuple[Array, Array]
"""The Jacobians of a drift in the state and in the control."""
_PLANNER_STEP_LENGTH = 0.5
"""The fraction of Newton's step that a planner takes before any damping. A planner's conditions
include the couplings' second derivatives, so their Jacobians stray further from their average than
a player's do. A shorter step is safer, and slower."""


class Objective(ABC):
    """The parts of the optimality conditions, and of their solvers, that depend on who decides."""

    pull_back: PullBack | None
    """The extra term of the adjoint equation, which multiplies a costate by the transposed
    Jacobians of b in m and in ā. It is None if the decider ignores them, or if they are 0."""
    has_merit_function: ClassVar[bool]
    """Whether the solution minimises the mean cost. That cost must then be bounded below, its
    Hessian must be positive definite at the solution, and a descent method can find it."""
    is_best_response_fixed_point: ClassVar[bool]
    """Whether the solution is a player's best response to itself. Fictitious play then applies, and
    a control reveals the costate through a player's own first-order condition."""
    is_eased_by_noise: ClassVar[bool]
    """Whether more common noise makes the problem easier, as continuation in the noise assumes."""
    search_failure: ClassVar[str]
    """The explanation that a user is given if Newton's method does not converge."""

    @abstractmethod
    def adjoint_dynamics(self, of_player: Dynamics, of_mean: Dynamics) -> Dynamics:
        """Returns the dynamics whose transpose carries the costate backward.

        The dynamics `of_player` are (A, B), and those `of_mean` are (A + ∂b/∂m, B + ∂b/∂ā).
        """

    @abstractmethod
    def drift_slope_share(self, share: float) -> float:
        """Returns the fraction of b's Jacobians to keep, when those of the costs keep `share`.

        Newton's method is regularised by scaling down the Jacobians of the couplings.
        """

    @abstractmethod
    def step_length(self, damping: float = 1.0) -> float:
        """Returns the fraction of Newton's step that a learner takes.

        `damping` is 1 at first, and is halved each time that a step is refused.
        """

    @abstractmethod
    def accepts_step(self, raises_cost: Callable[[], bool]) -> bool:
        """Whether to keep a step. The test `raises_cost` is called only if the answer needs it."""

    @abstractmethod
    def own_couplings(self, couplings: Couplings) -> Couplings:
        """Returns what a single player pays, given the `couplings` of the optimality conditions."""

    @abstractmethod
    def with_terminal(self, terminal: Coupling) -> "Objective":
        """Returns the objective for the same game with another `terminal` coupling."""


class NashEquilibrium(Objective):
    """Each player minimises their own cost, and takes the population's means as given."""

    pull_back = None
    has_merit_function = False
    is_best_response_fixed_point = True
    is_eased_by_noise = True
    search_failure = (
        "Newton's method found no equilibrium from this start, and the game may have none"
    )

    def adjoint_dynamics(self, of_player: Dynamics, of_mean: Dynamics) -> Dynamics:
        """Returns (A, B), since a single player cannot move the means."""
        return of_player

    def drift_slope_share(self, share: float) -> float:
        """Scales b like the rest, so that Newton's step becomes the best response at 0."""
        return share

    def step_length(self, damping: float = 1.0) -> float:
        """Returns 1. No step is ever refused, so none is damped."""
        return 1.0

    def accepts_step(self, raises_cost: Callable[[], bool]) -> bool:
        """Accepts every step, since the way to an equilibrium may well raise the cost."""
        return True

    def own_couplings(self, couplings: Couplings) -> Couplings:
        """Returns the `couplings` unchanged, since they include no externality."""
        return couplings

    def with_terminal(self, terminal: Coupling) -> Objective:
        """Returns this objective, which stores no couplings."""
        return self


@dataclass(frozen=True)
class SocialPlanner(Objective):
    """One planner chooses everyone's feedback, so as to minimise the population's mean cost.

    The externality through the costs is included in the problem's couplings. The externality
    through the drift depends on the costate, and is the `pull_back`.
    """

    own: Couplings
    """The couplings of a selfish player, which include no externality."""
    pull_back: PullBack | None

    has_merit_function = True
    is_best_response_fixed_point = False
    is_eased_by_noise = False  # The externalities grow with the mean, which noise spreads out.
    search_failure = (
        "Newton's method found no smooth minimum: the best path may lie on a kink, or on the "
        "edge of a formula's domain"
    )

    def adjoint_dynamics(self, of_player: Dynamics, of_mean: Dynamics) -> Dynamics:
        """Returns the mean's dynamics, since the planner moves the whole population."""
        return of_mean

    def drift_slope_share(self, share: float) -> float:
        """Keeps all of b's Jacobians, so that Newton's step remains a descent direction."""
        return 1.0

    def step_length(self, damping: float = 1.0) -> float:
        """Returns the planner's shortened step, times the `damping`."""
        return _PLANNER_STEP_LENGTH * damping

    def accepts_step(self, raises_cost: Callable[[], bool]) -> bool:
        """Accepts a step only if it does not raise the population's mean cost."""
        return not raises_cost()

    def own_couplings(self, couplings: Couplings) -> Couplings:
        """Returns the stored couplings of a selfish player, and ignores the planner's."""
        return self.own

    def with_terminal(self, terminal: Coupling) -> Objective:
        """Returns a planner whose selfish players have the new `terminal` coupling."""
        return replace(self, own=self.own._replace(terminal=terminal))
