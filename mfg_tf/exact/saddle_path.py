"""The stabilising solution of constant linear conditions, by Blanchard and Kahn's count.

The conditions are those of `riccati.py`. With z = (m, λ, a), a mode that moves by s z solves

    s m = Ā m + B̄ a
    s γ (I + Δ A)ᵀλ = λ (1 − γ) / Δ − γ Aᵀλ − M m − W a
    s γ Δ Bᵀλ = −(L m + N a + γ Bᵀλ)

It is *stable* if it grows at less than ρ / 2. As many stable modes as coordinates span λ = Λ m.
A factor that nothing steers keeps its own root, so it is left out of the choice. It need not be
stable: whether the cost is then finite is for the caller to check.
"""

from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.exact.algebraic_clock import Steady, sparse_sylvester
from mfg_tf.exact.clocks import Equation
from mfg_tf.exact.riccati import Elimination, Jacobians, eliminate
from mfg_tf.numerics.spectra import UNCERTAIN, growth, spectral_radius


class Roots(NamedTuple):
    """The `values` of s, slowest to grow first. So many stable ones are `needed`."""

    values: Array
    needed: int
    clock: Steady
    margin: float
    """A rate that is this near to ρ / 2 is on the line."""

    @property
    def rates(self) -> Array:
        return growth(self.values, self.clock.step)

    @property
    def stable(self) -> int:
        return int(np.sum(self.rates < self.clock.discount / 2 - self.margin))

    @property
    def shown(self) -> list[complex]:
        """In periods, each is the factor on its mode in one."""
        finite = self.values[np.abs(self.values) * UNCERTAIN**2 < self.margin]
        return [complex(one + bool(self.clock.step)) for one in finite]

    def __str__(self) -> str:
        texts = [f"{one if one.imag else one.real:.5g}".replace("j", "i") for one in self.shown]
        listed = ", ".join(texts[:12]) + ", …" * (len(texts) > 12)
        line = self.clock.discount / 2
        rule = (
            f"a modulus under {np.exp(line):.5g}"
            if self.clock.step
            else f"a real part under {line:.5g}"
        )
        verb = "has" if self.stable == 1 else "have"
        return f"its roots are {listed}; {self.stable} {verb} {rule}, where {self.needed} should"


class NoSaddlePath(Exception):
    """No stable path is a function of the state. The text says why."""

    def __init__(self, reason: str, roots: Roots) -> None:
        super().__init__(reason)
        self.roots = roots


class SaddlePath(NamedTuple):
    costate_slopes: Array
    """Λ"""
    step: Elimination
    """Its `gain` is D."""
    roots: Roots


def free_factors(d: Jacobians, states: int) -> Array:
    """The coordinates that no control and no state moves. The first are a player's `states`."""
    dim = len(d.own_drift)
    is_steered = (np.arange(dim) < states) | d.push[:dim].any(axis=1)
    for _ in range(dim - states):
        is_steered |= d.drift[:dim, :dim][:, is_steered].any(axis=1)
    return np.flatnonzero(~is_steered)


def saddle_path(d: Jacobians, states: int, is_planned: bool, clock: Steady) -> SaddlePath:
    """Of several, the one that decays fastest. The first coordinates are a player's `states`.

    The Jacobians may act on y = (m, 1). Raises `NoSaddlePath`.
    """
    dim = len(d.own_drift)
    free = free_factors(d, states)
    steered = np.setdiff1d(np.arange(dim), free)
    priced = steered if is_planned else np.arange(states)
    pencil, own = _Pencil(d, steered, priced, clock), np.linalg.eigvals(d.drift[np.ix_(free, free)])
    values = np.concatenate([pencil.values, own])
    values = values[np.argsort(growth(values, clock.step), kind="stable")]
    margin = UNCERTAIN * pencil.scale
    fast_factors = int(np.sum(growth(own, clock.step) >= clock.discount / 2 - margin))
    roots = Roots(values, dim - fast_factors, clock, margin)
    # With no discount, a factor on the line is left to the limit of a vanishing discount.
    counted = growth(pencil.values if clock.discount else values, clock.step)
    if not (np.abs(counted - clock.discount / 2) > margin).all():
        raise NoSaddlePath("a root is on the line between stable and unstable", roots)
    if roots.stable < roots.needed:
        raise NoSaddlePath("no path is stable", roots)
    slopes = np.zeros(d.state_by_mean.shape)
    if (found := pencil.slopes()) is None:
        reason = "the stable paths do not reach every start"
        if roots.stable > roots.needed:
            reason = "many paths are stable, and none of the fastest is a function of the means"
        raise NoSaddlePath(reason, roots)
    slopes[np.ix_(priced, steered)] = found

    def step(later: Array) -> Elimination:
        return eliminate(d, clock.gamma * later, clock.step)

    try:  # What is left is linear, so Newton's method finds it as it polishes the rest.
        equation = Equation(lambda _: (), lambda later: step(later).terms)
        (slopes,) = clock.solve(equation, slopes, is_backward=True)(np.zeros(1))
    except NumericalFailure as error:
        raise NoSaddlePath(str(error), roots) from None
    return SaddlePath(slopes, step(slopes), roots)


def unconstrained_gains(d: Jacobians, found: SaddlePath, clock: Steady) -> tuple[Array, Array]:
    """How a minimum over stable paths compares with the limit of long horizons.

    With W the closed loop's controllability Gramian, weighted by the inverse curvature, it returns
    the eigenvalues and eigenvectors of W P. Long horizons with no terminal cost tend to P if all
    are under 1. At 1, they leave the eigenvector's mode unstable, since no quadratic cost sees it.
    Over 1, their cost has no lower bound.
    """
    dim = len(d.own_drift)
    closed, B = found.step.terms.right[:dim, :dim], d.push[:dim]
    reach = sparse_sylvester(closed, closed.T, clock.step, clock.leak / clock.gamma)
    gramian = reach(B @ found.step.inverse @ B.T)
    values, vectors = np.linalg.eig(gramian @ found.costate_slopes[:, :dim])
    return values.real, vectors


def _least_norm(F: Array, size: int) -> float:
    """That of the system on the first `size` unknowns of a pencil, in the units that suit it best.

    It is the Perron root of its entries' sizes, which no change of units moves. It is 0 if the
    other unknowns cannot be eliminated.
    """
    try:
        eliminated = np.linalg.solve(F[size:, size:], F[size:, :size])
        sizes = np.abs(F[:size, :size]) + np.abs(F[:size, size:]) @ np.abs(eliminated)
        return float(spectral_radius(sizes))
    except np.linalg.LinAlgError:
        return 0.0


class _Pencil:
    """F z = s E z on the `steered` coordinates and the costates of the `priced`, with a removed."""

    singular = 1e-11
    """The least singular value of a stable basis, on the coordinates alone."""

    def __init__(self, d: Jacobians, steered: Array, priced: Array, clock: Steady) -> None:
        from scipy.linalg import eig, matrix_balance

        n, c, gamma, self.clock = len(steered), len(priced), clock.gamma, clock
        A, B = gamma * d.own_drift[np.ix_(priced, priced)].T, gamma * d.own_push[priced].T
        M, W = d.state_by_mean[np.ix_(priced, steered)], d.state_by_control[priced]
        F = np.block([
            [d.drift[np.ix_(steered, steered)], np.zeros([n, c]), d.push[steered]],
            [-M, clock.leak * np.eye(c) - A, -W],
            [-d.control_by_mean[:, steered], -B, -d.control_by_control],
        ])  # fmt: skip
        E = np.zeros_like(F)
        E[:n, :n], E[n:, n : n + c] = np.eye(n), clock.step * np.vstack([A, B])
        E[n : n + c, n : n + c] += gamma * np.eye(c)
        if np.linalg.cond(d.control_by_control) < 1 / self.singular:  # It removes the cost's unit.
            F[n + c :], E[n + c :] = (
                np.linalg.solve(d.control_by_control, x[n + c :]) for x in (F, E)
            )
        units = np.ones(len(F))  # Balancing cannot find the costates' unit if no state has a cost.
        weight, reach = np.abs(d.control_by_control).max(), np.abs(B).max(initial=0) or 1
        units[n : n + c] = weight / reach**2 or 1
        sizes = (np.abs(F) + np.abs(E)) * (1 - np.eye(len(F))) * units / units[:, None]
        units *= matrix_balance(sizes, permute=False, separate=True)[1][0]
        F, E = (one * units / units[:, None] for one in (F, E))
        rest = np.linalg.qr(F[:, n + c :], mode="complete")[0][:, len(B) :].T
        self.F, self.E, self.units, self.size = rest @ F[:, : n + c], rest @ E[:, : n + c], units, n
        self.values, self.vectors = eig(self.F, self.E)
        rate = np.linalg.norm(self.F) / np.linalg.norm(self.E) if n else np.abs(d.drift).max()
        self.scale = 1 / clock.step if clock.step else _least_norm(F, n + c) or rate

    def _chosen(self) -> Array:
        """The stable roots. Of too many, the fastest that each move the mean in a new direction."""
        rates, chosen = growth(self.values, self.clock.step), list[int]()
        stable = [i for i in np.argsort(rates) if rates[i] < self.clock.discount / 2]
        if len(stable) == self.size:
            return np.array(stable)
        for i in stable:
            if self.values[i].imag >= 0:  # Its conjugate comes next.
                trial = [*chosen, i, *[i + 1] * bool(self.values[i].imag)]
                rank = np.linalg.matrix_rank(self.vectors[: self.size, trial], UNCERTAIN)
                chosen = trial if rank == len(trial) else chosen
        return np.array(chosen, int)

    def slopes(self) -> Array | None:
        """Λ, unless the chosen modes are not a graph over the coordinates."""
        from scipy.linalg import ordqz

        n, chosen = self.size, self._chosen()

        def is_chosen(alpha: Array, beta: Array) -> Array:
            with np.errstate(all="ignore"):
                gaps = np.nan_to_num(np.abs((alpha / beta)[:, None] - self.values), nan=np.inf)
            return np.isin(gaps.argmin(axis=1), chosen) & (beta != 0)

        if len(chosen) != n or not n:
            return None if n else np.zeros([0, 0])
        basis = ordqz(self.F, self.E, sort=is_chosen)[-1][:, :n]
        if np.linalg.svd(basis[:n], compute_uv=False).min() < self.singular:
            return None
        found = np.linalg.solve(basis[:n].T, basis[n:].T).T
        return np.asarray(found * self.units[n : len(basis), None] / self.units[:n])
