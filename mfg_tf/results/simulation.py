"""A population that plays a feedback: its mean, and some of its players."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mfg_tf.arrays import Array, apply, compact
from mfg_tf.errors import bad_value, suggestion
from mfg_tf.game.terms import Names
from mfg_tf.game.vectors import Unchecked
from mfg_tf.language.formulas import MEAN_CONTROLS, OWN
from mfg_tf.solvers.solutions import Solution


@dataclass(frozen=True)
class Players:
    """Individuals in each path's population. A crowd's face its mean, and do not move it.

    A population of N has exactly those, whose average is its mean. In the arrays a major player is
    repeated, and any other population with fewer than the most is filled up with NaN.
    """

    states: Array
    """`[steps + 1, paths, players, dim]`"""
    controls: Array
    """`[steps, paths, players, controls]`"""
    _names: Names = field(repr=False)
    _counts: dict[str, int] = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        """One state or control, as `[steps + 1 or steps, paths, players]` and a vector's axis."""
        if name not in self._counts:
            advice = suggestion(str(name), self._counts)
            raise bad_value("name", name, f"not a player's state or control; {advice}")
        states, controls = self._names[:2]
        values = self.states if name in states else self.controls
        return values[:, :, : self._counts[name], (states | controls)[name]]


@dataclass(frozen=True)
class Simulation:
    """Paths of the population's mean, and what the mean player does along them."""

    times: Array
    """`[steps + 1]`"""
    means: Array
    """`[steps + 1, paths, dim]`"""
    intercepts: Array
    """`[steps, paths, controls]`"""
    controls: Array
    """`[steps, paths, controls]`"""
    named: dict[str, Array] = field(default_factory=dict, repr=False)
    """In a game written as equations: each state's or control's mean, factor, price and common
    definition. It is `[steps + 1, paths]`, with a last axis if it is a vector, and has `steps`
    rows if it reads a control or a price."""
    players: Players | None = field(default=None, repr=False)
    """Individuals on these paths, if any were asked for."""

    def __getitem__(self, name: str) -> Array:
        if name in self.named:
            return self.named[name]
        if not self.named:
            raise bad_value("name", name, "a game written as matrices has no names; use .means")
        problem = (
            "not a state, a control, a factor, a price, or a definition that all players share"
        )
        raise bad_value("name", name, f"{problem}; {suggestion(str(name), self.named)}")

    def __contains__(self, name: object) -> bool:
        return name in self.named


def population(
    solution: Solution,
    times: Array,
    rng: np.random.Generator,
    paths: int,
    counts: list[int],
    shift: Array | float = 0.0,
) -> tuple[Array, Array, Array]:
    """The means and mean controls, and x − m `[times, paths, most, dim]` for so many of each kind.

    Where that is all of a population's players, the mean is their own.
    """
    form, shape = solution.form, (len(times), paths, max(counts), -1)
    if not form.shares.any():
        sample = solution.sample(times, rng, paths, shift)
        return *sample, solution.gaps(times, rng, paths * max(counts)).reshape(shape)
    starts, gaps = np.split(solution.gaps(np.append(0, times), rng, paths * max(counts)), [1])
    starts, gaps, first = (
        starts.reshape(shape[1:]),
        gaps.reshape(shape),
        np.zeros([paths, form.dim]),
    )
    for one, (x, _), count in zip(form.populations, form.blocks, counts, strict=True):
        if one.players < math.inf:
            first[:, x] = starts[:, :count, x].mean(axis=1) * math.sqrt(count / one.players)
            gaps[..., x] -= gaps[:, :, :count, x].mean(axis=2, keepdims=True)
            gaps[:, :, count:, x] = 0
    return *solution.sample_law(times, rng, paths, shift, first), gaps


def simulate(
    solution: Solution, rng: np.random.Generator, paths: int, players: int = 0
) -> Simulation:
    form, times, gain = solution.form, solution.problem.times, compact(solution.policy.gain)
    counts = [players if one.players == math.inf else int(one.players) for one in form.populations]
    if players:
        means, controls, gaps = population(solution, times, rng, paths, counts)
    else:
        means, controls = solution.sample(times, rng, paths)
    controls, named = controls[:-1], _named(solution, means, controls[:-1])
    intercepts, chosen = -(controls + apply(gain, means[:-1])), slice(form.choices)
    found = Simulation(times, means, intercepts[..., chosen], controls[..., chosen], named)
    if not players:
        return found
    states, own = means[:, :, None] + gaps, controls[:, :, None] - apply(gain[:, None], gaps[:-1])
    by_name: dict[str, int] = {}
    for one, (x, u), count in zip(form.populations, form.blocks, counts, strict=True):
        by_name |= dict.fromkeys(one.states | one.controls, count)
        if one.players > 1:
            states[:, :, count:, x] = own[:, :, count:, u] = np.nan
    return replace(found, players=Players(states, own[..., chosen], form.names, by_name))


def _named(solution: Solution, means: Array, controls: Array) -> dict[str, Array]:
    """What all players share. A game as matrices has no names."""
    form, times, named = solution.form, solution.problem.times, {}
    variances = form.variances_from(times, solution.spreads(times)) if form.variances else means
    for name, formula in form.observed().items() if form.has_names else ():
        if not formula.reads & OWN:
            rows = slice(-1 if MEAN_CONTROLS in formula.reads else None)
            values = Unchecked([(name, formula)])(
                times[rows], means[rows], mean_controls=controls, variances=variances[rows]
            )
            named[name] = np.array(values if formula.shape else values[..., 0])
    return named
