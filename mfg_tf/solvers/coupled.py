"""The coupled Riccati equations of a Markov Nash equilibrium, where someone moves the means.

A player's value is quadratic in their gap g = x − m and in y = (m, 1), with the Hessian

    [ P   Λ ]
    [ Λᵀ  S ]

One of N players who changes their control moves y by the share θ = 1/N, and g by the rest. So their
condition is 1 − θ times that of a mean field player, plus θ times that of a planner who has their
cost. Its part on y gives the mean gain D, and its part on g the gain η. No size depends on N.

The populations' P and Λ stack as in a mean field game. Each decider with θ > 0 has its own S, of
which the row of the constant is not needed. They are solved as one matrix, [P Λ; 0 S₁; 0 S₂; …].
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.game.affine import AffineGame, side_by_side, widened
from mfg_tf.game.convexity import is_positive
from mfg_tf.game.deciders import deciders, on_controls
from mfg_tf.game.form import Form
from mfg_tf.game.pieces import Cost, Population
from mfg_tf.game.riccati import Jacobians, control_terms, inverted, terms_under
from mfg_tf.game.vectors import Vector
from mfg_tf.language import tensors
from mfg_tf.language.derivatives import gradients
from mfg_tf.numerics.collocation import Terms
from mfg_tf.solvers.backward import has_no_pole


class _Step(NamedTuple):
    gain: Array
    mean_gain: Array
    inverse: Array
    """J⁻¹, of the conditions on the mean controls."""
    curvatures: tuple[Array, Array, Array]
    """The J of the conditions behind P, Λ and each S."""


class CoupledRiccati:
    """A `RiccatiEquation` whose gain is η and D side by side."""

    def __init__(self, game: AffineGame) -> None:
        self.game, form = game, game.form
        self.dim, self.movers = form.dim, [one for one in deciders(form) if one.on_mean]
        self.owns = np.zeros([len(self.movers), form.controls, 1])
        self.on_mean, self.on_gap = np.zeros([2, form.controls, 1])
        self.own_states = np.zeros([form.controls, form.dim])
        for owns, (_, x, u, on_mean, on_gap) in zip(self.owns, self.movers, strict=True):
            owns[u], self.on_mean[u], self.on_gap[u], self.own_states[u, x] = 1, on_mean, on_gap, 1
        self.own_controls = np.sum(self.owns * self.owns.mT, axis=0)
        # A major player has no gap, so the condition on its gain is η = 0.
        self.lone = np.diag(on_controls(form, [one.players == 1 for one in form.populations])[:, 0])
        self.running, self.terminal = (
            [_gradient(form, [getattr(x, when) for x in one.populations]) for one in self.movers]
            for when in ("running", "terminal")
        )

    def at_horizon(self, more: float = 0.0) -> Array:
        """The values there, if everyone paid `more` for the square of each coordinate."""
        game, dim, unit = self.game, self.dim, more * np.eye(self.dim, self.dim + 1)
        (G,), (g,) = game.matrices(0 * game.end).G, game.slopes(game.conditions[3], None).means
        own = ((np.arange(dim)[:, None] < game.form.states) & (game.form.shares < 1)) * unit
        each = [game.slopes(one, None).means[0, :dim] + unit for one in self.terminal]
        return _stacked(G + own[:, :dim], widened(G, 0, 1) + g + own, np.array(each))

    def coefficients(self, at: Array) -> list[Array]:
        """The Jacobians behind P, Λ and the S; any slopes of the noise; and J with Δ = 0."""
        game, dim = self.game, self.dim
        mean, slopes = game.mean_jacobians(at), [game.slopes(one, at) for one in self.running]
        on_y, on_a = (side_by_side(*(x[i][:, None] for x in slopes), axis=1) for i in (0, 1))
        drift, push = mean.drift[:, None], mean.push[:, None]
        by_state, by_control = ([x[:, :, k] for x in (on_y, on_a)] for k in _halves(dim))
        felt = drift[..., :-1, :-1], push[..., :-1, :]
        planned = Jacobians(drift, push, *felt, *by_state, *by_control)
        noises = np.zeros([1, 0, dim, dim + 1])
        if not game.has_additive_noise:
            level = game.loading(at, np.zeros([len(at), dim]))
            noises = side_by_side(game.loading_slopes(at), level[..., None])
        instant = self._mixed(mean.control_by_control, planned.control_by_control)
        return [*Jacobians.of_player(game.matrices(at)), *mean, *planned, noises, instant]

    @staticmethod
    def families(coefficients: Sequence[Array]) -> list[Jacobians]:
        count = len(Jacobians._fields)
        return [Jacobians(*coefficients[i * count : (i + 1) * count]) for i in range(3)]

    def _mixed(self, selfish: Array, planned: Array) -> Array:
        own = np.sum(self.owns * planned, axis=-3)
        return np.asarray((1 - self.on_mean) * selfish + self.on_mean * own)

    def _values(self, later: Array) -> tuple[Array, Array, Array]:
        """γ times P, Λ and the S."""
        dim, U = self.dim, self.game.gamma * later
        each = U[..., dim:, dim:].reshape(*U.shape[:-2], -1, dim, dim + 1)
        return U[..., :dim, :dim], U[..., :dim, dim:], each

    def _step(self, later: Array, coefficients: tuple[Array, ...]) -> _Step:
        own, mean, planned = (
            control_terms(jacobians, value, self.game.clock.step)
            for jacobians, value in zip(
                self.families(coefficients), self._values(later), strict=True
            )
        )
        (K, slope, _), (J, _, carry), theta = own, mean, self.on_gap
        on_gain = (1 - theta) * K + theta * self.own_controls * J.mT + self.lone
        gain = inverted(on_gain) @ ((1 - theta) * slope + theta * self.own_states * carry.mT)
        inverse = inverted(self._mixed(J, planned[0]))
        return _Step(gain, inverse @ self._mixed(mean[1], planned[1]), inverse, (K, J, planned[0]))

    def _terms_under(self, coefficients: Sequence[Array], gain: Array, D: Array) -> list[Terms]:
        own, mean, planned = self.families(coefficients)
        S = terms_under(planned, D[..., None, :, :], D[..., None, :, : self.dim].mT)
        return [terms_under(own, gain, gain.mT), terms_under(mean, D, gain.mT), S]

    def terms(self, later: Array, *coefficients: Array) -> Terms:
        P, slopes, S = self._terms_under(coefficients, *self._step(later, coefficients)[:2])
        G, values = coefficients[-2][..., None, :, :, :], self._values(later)[2]
        shaken = np.sum(G[..., :-1].mT @ values[..., None, :, :-1] @ G, axis=-3)
        left = _diagonal([P.left, *[S.left[..., 0, :, :]] * len(self.movers)])
        source = _stacked(P.source, slopes.source, S.source + shaken)
        return Terms(source, left, _diagonal([P.right, slopes.right]))

    def source_sizes(self, later: Array, *coefficients: Array) -> Array:
        """What the source would be if none of its terms cancelled."""
        gain, D = (-np.abs(one) for one in self._step(later, coefficients)[:2])
        terms = self._terms_under([np.abs(one) for one in coefficients], gain, D)
        return _stacked(*(one.source for one in terms))

    def gain(self, later: Array, *coefficients: Array) -> tuple[Array, Array]:
        step, form = self._step(later, coefficients), self.game.form
        gains = side_by_side(step.gain, step.mean_gain)
        is_regular = has_no_pole(step.inverse, coefficients[-1], may_cross=form.has_periods)
        is_regular = is_regular & np.isfinite(gains).all(axis=(1, 2))
        return gains, is_regular & np.all([one for _, one in self._convexity(step)], axis=0)

    def not_convex(self, later: Array, *coefficients: Array) -> Population | None:
        """A population that has no best response at this one step."""
        with np.errstate(all="ignore"):
            found = self._convexity(self._step(later, coefficients))
        return next((population for population, is_convex in found if not is_convex.all()), None)

    def _convexity(self, step: _Step) -> list[tuple[Population, Array]]:
        """Of each one's cost to go, in the controls that it chooses."""
        (K, J, planned), form, found = step.curvatures, self.game.form, []
        for i, (populations, _, u, theta, _) in enumerate(self.movers):
            both = (1 - theta) ** 2 * K + theta * (1 - theta) * (J + J.mT)
            found.append((populations[0], (both + theta**2 * planned[:, i])[:, u, u]))
        for one, (_, u) in zip(form.populations, form.blocks, strict=True):
            if one.players > 1 and not self.on_gap[u].any():
                found.append((one, K[:, u, u]))
        count = len(step.mean_gain)
        return [(one, np.broadcast_to(is_positive(each), count)) for one, each in found]

    def feedback(self, gains: Array) -> tuple[Array, Array]:
        """η and D."""
        return gains[..., : self.dim], gains[..., self.dim :]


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
    both[..., dim:, dim:] = S.reshape(*leading, -1, dim + 1)
    return both


def _diagonal(blocks: list[Array]) -> Array:
    leading, ends = np.broadcast_shapes(*(one.shape[:-2] for one in blocks)), [0]
    matrix = np.zeros([*leading, *[sum(one.shape[-1] for one in blocks)] * 2])
    for one in blocks:
        ends.append(ends[-1] + one.shape[-1])
        matrix[..., ends[-2] : ends[-1], ends[-2] : ends[-1]] = one
    return matrix
