"""The saddle path of constant linear optimality conditions, by Blanchard and Kahn's method.

The conditions are those of `riccati.py`, on a state m, its costate λ and a control a. The state
moves by Ā m + B̄ a, of which the decision maker takes A and B into account. The marginal costs of
the state and the control are M m + W a and L m + N a. With a time step Δ, which is 0 in continuous
time, a discount rate ρ and γ = exp(−ρ Δ), a mode z = (m, λ, a) whose rate of change is s z solves

    s m = Ā m + B̄ a
    s γ (I + Δ A)ᵀλ = λ (1 − γ) / Δ − γ Aᵀλ − M m − W a
    s γ Δ Bᵀλ = −(L m + N a + γ Bᵀλ)

This is a generalised eigenvalue problem for the *roots* s. A mode is *stable* if it grows at a rate
below ρ / 2, so that its discounted square decays. If there are as many stable modes as coordinates
of m, the ordered QZ (generalised Schur) decomposition gives their subspace as λ = Λ m. That Λ is
the stabilising solution of the algebraic Riccati equation. Fewer stable modes mean that there is no
stable solution, and more that there are many.

A *factor* is a coordinate of m that all players share. It is *exogenous* if no control or state
moves it. Such a factor keeps its own root, and is left out of the choice of stable modes. If it is
unstable, the caller must check whether the cost is finite.

A *clock* is the kind of time in which a game is solved. Here it is a `StationaryClock`, which holds
ρ and the time step Δ, and solves algebraic equations.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.clocks import Equation, StationaryClock, sparse_sylvester
from mfg_tf.exact.riccati import Elimination, Jacobians, eliminate
from mfg_tf.numerics.linear_systems import ROOT_TOLERANCE, dependencies, growth, spectral_radius

_MOST_LISTED = 12
"""The most roots that a message lists."""


class SaddlePathRoots(NamedTuple):
    """The roots of the conditions, with Blanchard and Kahn's count of the stable ones."""

    values: Array
    """The roots s, in the order of their rates of growth."""
    needed: int
    """The number of stable roots that a unique solution needs."""
    clock: StationaryClock
    margin: float
    """A rate of growth within this distance of ρ / 2 is neither stable nor unstable."""

    @property
    def rates(self) -> Array:
        """The rate of growth of each mode."""
        return growth(self.values, self.clock.step)

    @property
    def stable(self) -> int:
        """The number of stable roots."""
        return int(np.sum(self.rates < self.clock.discount / 2 - self.margin))

    @property
    def shown(self) -> list[complex]:
        """The finite roots as a user expects them: s, or in discrete time the multiplier 1 + s."""
        # The margin is `ROOT_TOLERANCE` times the game's rate. A root that exceeds that rate by the
        # inverse of the tolerance is an infinite one, which rounding has made finite.
        finite = self.values[np.abs(self.values) * ROOT_TOLERANCE**2 < self.margin]
        shift = 1 if self.clock.step else 0
        return [complex(root + shift) for root in finite]

    def __str__(self) -> str:
        texts = [f"{root if root.imag else root.real:.5g}".replace("j", "i") for root in self.shown]
        listed = ", ".join(texts[:_MOST_LISTED])
        if len(texts) > _MOST_LISTED:
            listed += ", …"
        boundary = self.clock.discount / 2
        if self.clock.step:
            rule = f"a modulus under {np.exp(boundary):.5g}"
        else:
            rule = f"a real part under {boundary:.5g}"
        verb = "has" if self.stable == 1 else "have"
        return f"its roots are {listed}; {self.stable} {verb} {rule}, where {self.needed} should"


class NoSaddlePath(Exception):
    """No stable solution gives the costate as a function of the state. The message says why."""

    def __init__(self, reason: str, roots: SaddlePathRoots) -> None:
        super().__init__(reason)
        self.roots = roots


class SaddlePath(NamedTuple):
    """The stabilising solution of an algebraic Riccati equation."""

    costate_slopes: Array
    """The matrix Λ of λ = Λ m."""
    step: Elimination
    """The Riccati step at that solution. Its `gain` is the D of the feedback a = −D m."""
    roots: SaddlePathRoots


def exogenous_factors(jacobians: Jacobians, states: int) -> Array:
    """Returns the indices of the factors that no control or state moves, even indirectly.

    The first coordinates are a player's `states`, and the factors follow them.
    """
    dim = len(jacobians.own_drift)
    is_moved = (np.arange(dim) < states) | jacobians.control_matrix[:dim].any(axis=1)
    return np.flatnonzero(~dependencies(jacobians.drift[:dim, :dim])[:, is_moved].any(axis=1))


def saddle_path(
    jacobians: Jacobians, states: int, n_steered: int, clock: StationaryClock
) -> SaddlePath:
    """Returns the stable solution, or if there are several the one that decays fastest.

    The first coordinates are a player's `states`. The decision maker has a costate for each of the
    first `n_steered` coordinates that is not exogenous. The `jacobians` may act on (m, 1), and Λ
    and D then have a last column for the constant.

    Raises:
        NoSaddlePath: no stable solution is a function of the state.
    """
    dim = len(jacobians.own_drift)
    exogenous = exogenous_factors(jacobians, states)
    endogenous = np.setdiff1d(np.arange(dim), exogenous)
    with_costate = endogenous[endogenous < n_steered]
    pencil = _Pencil(jacobians, endogenous, with_costate, clock)
    factor_roots = np.linalg.eigvals(jacobians.drift[np.ix_(exogenous, exogenous)])
    values = np.concatenate([pencil.values, factor_roots])
    values = values[np.argsort(growth(values, clock.step), kind="stable")]
    margin = ROOT_TOLERANCE * pencil.scale
    boundary = clock.discount / 2
    n_unstable_factors = int(np.sum(growth(factor_roots, clock.step) >= boundary - margin))
    roots = SaddlePathRoots(values, dim - n_unstable_factors, clock, margin)
    # With no discount, a factor on the boundary is left to the limit of a vanishing discount.
    rates = growth(pencil.values if clock.discount else values, clock.step)
    if not (np.abs(rates - boundary) > margin).all():
        raise NoSaddlePath("a root is on the line between stable and unstable", roots)
    if roots.stable < roots.needed:
        raise NoSaddlePath("no path is stable", roots)
    endogenous_slopes = pencil.slopes()
    if endogenous_slopes is None:
        reason = "the stable paths do not reach every initial state"
        if roots.stable > roots.needed:
            reason = "many paths are stable, and none of the fastest is a function of the means"
        raise NoSaddlePath(reason, roots)
    slopes = np.zeros(jacobians.state_by_mean.shape)
    slopes[np.ix_(with_costate, endogenous)] = endogenous_slopes

    def step(value: Array) -> Elimination:
        return eliminate(jacobians, clock.gamma * value, clock.step)

    # The other entries of Λ, for the factors and the constant, solve linear equations. Newton's
    # method finds them while it refines those that the QZ decomposition gave.
    try:
        equation = Equation(lambda _: (), lambda value: step(value).terms)
        (slopes,) = clock.solve(equation, slopes, is_backward=True)(np.zeros(1))
    except NumericalFailure as error:
        raise NoSaddlePath(str(error), roots) from None
    return SaddlePath(slopes, step(slopes), roots)


def gramian_spectrum(
    jacobians: Jacobians, solution: SaddlePath, clock: StationaryClock
) -> tuple[Array, Array]:
    """Compares a minimum over stable paths with the limit of long horizons with no terminal cost.

    It returns the eigenvalues and eigenvectors of C Λ, where C is the controllability Gramian of
    the closed loop, weighted by the inverse curvature of the cost-to-go in the control.

    - If all the eigenvalues are under 1, the values of long horizons tend to Λ.
    - At 1, long horizons leave that eigenvector's mode unstable, since it has no quadratic cost.
    - Over 1, their cost has no lower bound.
    """
    dim = len(jacobians.own_drift)
    closed_loop = solution.step.terms.right[:dim, :dim]  # This is Ā − B̄ D.
    B = jacobians.control_matrix[:dim]
    lyapunov = sparse_sylvester(closed_loop, closed_loop.T, clock)
    gramian = lyapunov(B @ solution.step.inverse @ B.T)
    values, vectors = np.linalg.eig(gramian @ solution.costate_slopes[:, :dim])
    return values.real, vectors


def _balanced_norm(F: Array, size: int) -> float:
    """Returns the norm of the system F on its first `size` unknowns, in the units that minimise it.

    The other unknowns are eliminated by a Schur complement, and the result is 0 if they cannot be.
    That norm is the Perron root of the entries' absolute values, which no change of units moves.
    """
    try:
        eliminated = np.linalg.solve(F[size:, size:], F[size:, :size])
        sizes = np.abs(F[:size, :size]) + np.abs(F[:size, size:]) @ np.abs(eliminated)
        return float(spectral_radius(sizes))
    except np.linalg.LinAlgError:
        return 0.0


class _Pencil:
    """The generalised eigenvalue problem F z = s E z of the conditions.

    The unknowns are the `endogenous` coordinates, and the costates of those `with_costate`. The
    control is removed by an orthogonal transformation, as in Van Dooren's extended pencil, so N
    need not be invertible. The pencil is first balanced, so that its roots are accurate in any
    units.
    """

    singular = 1e-11
    """A matrix counts as singular at this reciprocal condition number. A smaller value would accept
    a Λ that is mostly rounding error, and a larger one would refuse badly scaled games."""

    def __init__(
        self, jacobians: Jacobians, endogenous: Array, with_costate: Array, clock: StationaryClock
    ) -> None:
        from scipy.linalg import eig, matrix_balance

        self.clock = clock
        self.size = n = len(endogenous)
        n_costates = len(with_costate)
        costates = slice(n, n + n_costates)
        n_kept = costates.stop  # The controls come after these unknowns.
        A_bar, B_bar, A, B, M, W, L, N = jacobians
        gamma_At = clock.gamma * A[np.ix_(with_costate, with_costate)].T
        gamma_Bt = clock.gamma * B[with_costate].T
        M, W = M[np.ix_(with_costate, endogenous)], W[with_costate]
        F = np.block([
            [A_bar[np.ix_(endogenous, endogenous)], np.zeros([n, n_costates]), B_bar[endogenous]],
            [-M, clock.discrete_discount_rate * np.eye(n_costates) - gamma_At, -W],
            [-L[:, endogenous], -gamma_Bt, -N],
        ])  # fmt: skip
        E = np.zeros_like(F)
        E[:n, :n] = np.eye(n)
        E[n:, costates] = clock.step * np.vstack([gamma_At, gamma_Bt])
        E[costates, costates] += clock.gamma * np.eye(n_costates)
        if np.linalg.cond(N) < 1 / self.singular:  # Dividing by N removes the unit of the cost.
            F[n_kept:] = np.linalg.solve(N, F[n_kept:])
            E[n_kept:] = np.linalg.solve(N, E[n_kept:])

        # Balancing cannot find the costates' unit if no state has a cost, so it starts at N / B².
        units = np.ones(len(F))
        control_effect = np.abs(gamma_Bt).max(initial=0) or 1
        units[costates] = np.abs(N).max() / control_effect**2 or 1
        off_diagonal = (np.abs(F) + np.abs(E)) * (1 - np.eye(len(F))) * units / units[:, None]
        units *= matrix_balance(off_diagonal, permute=False, separate=True)[1][0]
        F, E = (matrix * units / units[:, None] for matrix in (F, E))
        self.units = units

        # These rows are orthogonal to the control's columns of F, and its columns of E are 0.
        without_control = np.linalg.qr(F[:, n_kept:], mode="complete")[0][:, len(gamma_Bt) :].T
        self.F = without_control @ F[:, :n_kept]
        self.E = without_control @ E[:, :n_kept]
        self.values, self.vectors = eig(self.F, self.E)
        rate = np.linalg.norm(self.F) / np.linalg.norm(self.E) if n else np.abs(A_bar).max()
        self.scale = 1 / clock.step if clock.step else _balanced_norm(F, n_kept) or rate
        """The rate against which the rounding error of the roots is measured."""

    def _chosen_roots(self) -> Array:
        """Returns the indices of the stable roots.

        If there are too many, it takes those that decay fastest, and skips any whose mode does not
        move the state in a new direction.
        """
        rates = growth(self.values, self.clock.step)
        stable = [i for i in np.argsort(rates) if rates[i] < self.clock.discount / 2]
        if len(stable) == self.size:
            return np.array(stable)
        chosen: list[int] = []
        for i in stable:
            if self.values[i].imag >= 0:
                # A complex root is taken together with its conjugate, which comes next.
                trial = [*chosen, i, i + 1] if self.values[i].imag else [*chosen, i]
                rank = np.linalg.matrix_rank(self.vectors[: self.size, trial], ROOT_TOLERANCE)
                if rank == len(trial):
                    chosen = trial
        return np.array(chosen, int)

    def slopes(self) -> Array | None:
        """Returns Λ, or None if the chosen modes do not give λ as a function of the state."""
        from scipy.linalg import ordqz

        n = self.size
        chosen = self._chosen_roots()
        if not n:
            return np.zeros([0, 0])
        if len(chosen) != n:
            return None

        def is_chosen(alpha: Array, beta: Array) -> Array:
            """Matches each of the QZ decomposition's roots α / β to the nearest known root."""
            with np.errstate(all="ignore"):
                gaps = np.nan_to_num(np.abs((alpha / beta)[:, None] - self.values), nan=np.inf)
            return np.isin(gaps.argmin(axis=1), chosen) & (beta != 0)

        # The first n columns span the chosen modes. Their rows are m and then λ, so Λ = λ m⁻¹.
        basis = ordqz(self.F, self.E, sort=is_chosen)[-1][:, :n]
        if np.linalg.svd(basis[:n], compute_uv=False).min() < self.singular:
            return None
        balanced_slopes = np.linalg.solve(basis[:n].T, basis[n:].T).T
        return balanced_slopes * self.units[n : len(basis), None] / self.units[:n]
