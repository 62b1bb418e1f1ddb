"""The coupled Riccati equations of a Markov Nash equilibrium, where one equation will not do.

A player's value is quadratic in their gap g = x − m and in y = (m, 1), with the Hessian

    [ P   Λ ]
    [ Λᵀ  S ]

One of N players who changes their control moves y by the share θ = 1/N, and g by the rest. So their
condition is 1 − θ times that of a mean field player, plus θ times that of a planner who has their
cost. Its part on y gives the mean gain D, and its part on g the gain η. No size depends on N.

The populations' P and Λ stack as in a mean field game. Each decider with θ > 0 has its own S, of
which the row of the constant is not needed. They are solved as one matrix, [P Λ; 0 S₁; 0 S₂; …].

A noise whose size is affine adds its variance, weighed by those values, to each cost. Each regime
has values of its own.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.exact.affine_game import AffineGame, Noises, block_diagonal, side_by_side, widened
from mfg_tf.exact.backward import has_no_pole
from mfg_tf.exact.clocks import Equation
from mfg_tf.exact.riccati import Jacobians, control_terms, inverted, terms_under
from mfg_tf.exact.switching import Switching
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import gradients
from mfg_tf.numerics.collocation import Terms
from mfg_tf.quadratic.convexity import is_positive, pins
from mfg_tf.quadratic.deciders import deciders, on_controls
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, Population
from mfg_tf.quadratic.vectors import Vector


class _Step(NamedTuple):
    families: list[Jacobians]
    """Those of the conditions behind P, Λ and each S, with what the noise adds to them."""
    gain: Array
    mean_gain: Array
    inverse: Array
    """J⁻¹, of the conditions on the mean controls."""
    curvatures: tuple[Array, Array, Array]
    """Their J."""


class CoupledRiccati:
    """A `RiccatiEquation` whose gain is η and D side by side, for each regime in turn."""

    def __init__(self, game: AffineGame) -> None:
        self.game, self.switching = game, Switching(game)
        self.regimes = [_InRegime(one) for one in game.in_regimes]
        whole = self.switching.backward([Equation(x.coefficients, x.terms) for x in self.regimes])
        self._coefficients, self._terms = whole[:2]

    def at_horizon(self, more: Array | float = 0.0) -> Array:
        """The values there, if everyone paid `more` `[dim, 1]` for each coordinate's square."""
        return block_diagonal([one.at_horizon(more) for one in self.regimes])

    def coefficients(self, at: Array) -> Sequence[Array]:
        return self._coefficients(at)

    def terms(self, later: Array, *coefficients: Array) -> Terms:
        return self._terms(later, *coefficients)

    def _steps(self, later: Array, given: Sequence[Array]) -> list[tuple["_InRegime", "_Step"]]:
        each = zip(
            self.regimes, self.switching.expected(later), self.switching.each(given), strict=True
        )
        return [(one, one.step(value, coefficients)) for one, value, coefficients in each]

    def unchecked_gain(self, later: Array, *coefficients: Array) -> Array:
        return _gains(self._steps(later, coefficients))

    def gain(self, later: Array, *coefficients: Array) -> tuple[Array, Array]:
        gains = _gains(steps := self._steps(later, coefficients))
        is_regular = np.all([one.is_regular(step) for one, step in steps], axis=0)
        return gains, is_regular & np.isfinite(gains).all(axis=(1, 2))

    def not_convex(self, later: Array, *coefficients: Array) -> Population | None:
        """A population that has no best response at this one step."""
        with np.errstate(all="ignore"):
            found = [
                x for one, step in self._steps(later, coefficients) for x in one.convexity(step)
            ]
        return next((population for population, is_convex in found if not is_convex.all()), None)

    def feedback(self, gains: Array) -> tuple[Array, Array]:
        """η and D."""
        return gains[..., : self.game.form.dim], gains[..., self.game.form.dim :]


class _InRegime:
    def __init__(self, game: AffineGame) -> None:
        self.game, form = game, game.form
        self.dim, self.movers = form.dim, [one for one in deciders(form) if one.on_mean]
        self.owns = np.zeros([len(self.movers), form.controls, 1])
        self.on_mean, self.on_gap = np.zeros([2, form.controls, 1])
        self.own_states = np.zeros([form.controls, form.dim])
        for owns, (_, x, u, on_mean, on_gap) in zip(self.owns, self.movers, strict=True):
            owns[u], self.on_mean[u], self.on_gap[u], self.own_states[u, x] = 1, on_mean, on_gap, 1
        self.pays_for = np.zeros([len(self.movers), 1, form.dim, 1])
        for states, one in zip(self.pays_for, self.movers, strict=True):
            states[0, one.states] = 1
        self.own_controls = np.sum(self.owns * self.owns.mT, axis=0)
        # A major player has no gap, so the condition on its gain is η = 0.
        self.lone = np.diag(on_controls(form, [one.players == 1 for one in form.populations])[:, 0])
        self.kinds = kinds = {one.key: one for one in form.populations}
        self.running, self.terminal = (
            [_gradient(form, [getattr(kinds[k], when) for k in one.keys]) for one in self.movers]
            for when in ("running", "terminal")
        )

    def at_horizon(self, more: Array | float) -> Array:
        game, dim, unit = self.game, self.dim, more * np.eye(self.dim, self.dim + 1)
        (G,), (g,) = game.matrices(0 * game.end).G, game.slopes(game.conditions[3], None).means
        own = ((np.arange(dim)[:, None] < game.form.states) & (game.form.shares < 1)) * unit
        each = [game.slopes(one, None).means[0, :dim] + unit for one in self.terminal]
        return _stacked(
            G + own[:, :dim], widened(G, 0, 1) + g + own, np.reshape(each, [-1, dim, dim + 1])
        )

    def coefficients(self, at: Array) -> list[Array]:
        """The Jacobians behind P, Λ and the S; the `Noises`; and J with no Δ and no noise."""
        game, dim, controls = self.game, self.dim, self.game.form.controls
        mean, slopes = game.mean_jacobians(at), [game.slopes(one, at) for one in self.running]
        on_y, on_a = (
            side_by_side(
                np.zeros([1, 0, dim + controls, size]), *(x[i][:, None] for x in slopes), axis=1
            )
            for i, size in enumerate((dim + 1, controls))
        )
        drift, push = mean.drift[:, None], mean.push[:, None]
        by_state, by_control = ([x[:, :, k] for x in (on_y, on_a)] for k in _halves(dim))
        felt = drift[..., :-1, :-1], push[..., :-1, :]
        planned = Jacobians(drift, push, *felt, *by_state, *by_control)
        instant = self._mixed(mean.control_by_control, planned.control_by_control)
        return [
            *Jacobians.of_player(game.matrices(at)),
            *mean,
            *planned,
            *game.varying_noises(at),
            instant,
        ]

    def _mixed(self, selfish: Array, planned: Array) -> Array:
        own = np.sum(self.owns * planned, axis=-3)
        return np.asarray((1 - self.on_mean) * selfish + self.on_mean * own)

    def _values(self, later: Array) -> tuple[Array, Array, Array]:
        """γ times P, Λ and the S."""
        dim, U = self.dim, self.game.gamma * later
        each = U[..., dim:, dim:].reshape(*U.shape[:-2], len(self.movers), dim, dim + 1)
        return U[..., :dim, :dim], U[..., :dim, dim:], each

    def _shaken(self, given: Sequence[Array], values: tuple[Array, ...]) -> list[Jacobians]:
        """The families, with the cost that each noise's variance adds through the `values`."""
        C, D, on_y, on_a, is_common = noises = Noises(*given[-1 - len(Noises._fields) : -1])
        if not is_common.size:
            return families(given)
        P, slopes, S = (one[..., None, :, : self.dim] for one in values)
        shares, is_shared = self.game.form.shares, is_common[..., None, :, :, :]
        private = (1 - shares) * self.pays_for * P[..., None, :, :, :] + shares * S * (shares.T > 0)
        each = [one[..., None, :, :, :] for one in noises[2:4]]
        sides = (
            ((C, D), P, (C, D)),
            ((C, D), np.where(is_common, slopes, P), (on_y, on_a)),
            ((each[0][..., :-1], each[1]), np.where(is_shared, S, private), each),
        )
        found = []
        for family, (lefts, value, rights) in zip(families(given), sides, strict=True):
            more = (np.sum(left.mT @ value @ right, axis=-3) for left in lefts for right in rights)
            found.append(Jacobians(*family[:4], *map(np.add, family[4:], more)))
        return found

    def step(self, later: Array, coefficients: Sequence[Array]) -> _Step:
        shaken = self._shaken(coefficients, values := self._values(later))
        own, mean, planned = (
            control_terms(jacobians, value, self.game.clock.step)
            for jacobians, value in zip(shaken, values, strict=True)
        )
        if self.game.form.has_free_controls and not self.game.form.has_infinite_horizon:
            own, mean, planned = (
                (J + pins(J, slope), slope, carry) for J, slope, carry in (own, mean, planned)
            )
        (K, slope, _), (J, _, carry), theta = own, mean, self.on_gap
        on_gain = (1 - theta) * K + theta * self.own_controls * J.mT + self.lone
        gain = inverted(on_gain) @ ((1 - theta) * slope + theta * self.own_states * carry.mT)
        inverse = inverted(self._mixed(J, planned[0]))
        mean_gain = inverse @ self._mixed(mean[1], planned[1])
        return _Step(shaken, gain, mean_gain, inverse, (K, J, planned[0]))

    def _terms_under(self, families: list[Jacobians], gain: Array, D: Array) -> list[Terms]:
        own, mean, planned = families
        S = terms_under(planned, D[..., None, :, :], D[..., None, :, : self.dim].mT)
        return [terms_under(own, gain, gain.mT), terms_under(mean, D, gain.mT), S]

    def terms(self, later: Array, *coefficients: Array) -> Terms:
        P, slopes, S = self._terms_under(*self.step(later, coefficients)[:3])
        left = block_diagonal([P.left, *[S.left[..., 0, :, :]] * len(self.movers)])
        source = _stacked(P.source, slopes.source, S.source)
        return Terms(source, left, block_diagonal([P.right, slopes.right]))

    def is_regular(self, step: _Step) -> Array:
        instant = self._mixed(*(one.control_by_control for one in step.families[1:]))
        is_regular = has_no_pole(step.inverse, instant, may_cross=self.game.form.is_discrete_time)
        return np.asarray(is_regular & np.all([one for _, one in self.convexity(step)], axis=0))

    def convexity(self, step: _Step) -> list[tuple[Population, Array]]:
        """Of each one's cost to go, in the controls that it chooses."""
        (K, J, planned), form, found = step.curvatures, self.game.form, []
        for i, (keys, _, u, theta, _) in enumerate(self.movers):
            both = (1 - theta) ** 2 * K + theta * (1 - theta) * (J + J.mT)
            found.append((self.kinds[keys[0]], (both + theta**2 * planned[:, i])[:, u, u]))
        for one, (_, u) in zip(form.populations, form.blocks, strict=True):
            if one.players > 1 and not self.on_gap[u].any():
                found.append((one, K[:, u, u]))
        count = len(step.mean_gain)
        return [(one, np.broadcast_to(is_positive(each), count)) for one, each in found]


def _gains(steps: list[tuple[_InRegime, _Step]]) -> Array:
    return side_by_side(*(side_by_side(one.gain, one.mean_gain) for _, one in steps), axis=-2)


def families(coefficients: Sequence[Array]) -> list[Jacobians]:
    """Those of the first regime, with no noise."""
    count = len(Jacobians._fields)
    return [Jacobians(*coefficients[i * count : (i + 1) * count]) for i in range(3)]


def _gradient(form: Form, costs: list[Cost]) -> Vector:
    """In m and ā, of what these populations' mean players pay together."""
    key, total = costs[0].key, reduce(tensors.plus, (one.at_means for one in costs))
    return Vector([(key, one) for one in gradients(total, list(form.symbols.means.values()))])


def _halves(size: int) -> tuple[slice, slice]:
    return slice(size), slice(size, None)


def _stacked(P: Array, slopes: Array, S: Array) -> Array:
    *leading, count, dim, _ = S.shape
    both = np.zeros([*leading, (1 + count) * dim, 2 * dim + 1])
    both[..., :dim, :dim], both[..., :dim, dim:] = P, slopes
    both[..., dim:, dim:] = S.reshape(*leading, count * dim, dim + 1)
    return both
