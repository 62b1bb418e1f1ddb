"""A population that plays a feedback: its mean, and some of its players."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from mfg_tf.base.arrays import Array, apply, compact
from mfg_tf.base.errors import bad_value, suggestion
from mfg_tf.language.formulas import OWN
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.terms import Names
from mfg_tf.results.labels import named_in, reads_controls
from mfg_tf.solutions.affine_solution import by_regime
from mfg_tf.solutions.population import population
from mfg_tf.solutions.solution import Solution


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
    rows if it reads a control or a price. Under regimes, `regime` has the number of each."""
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


def simulate(
    solution: Solution, rng: np.random.Generator, paths: int, players: int = 0
) -> Simulation:
    form, times, chosen = (
        solution.form,
        solution.problem.times,
        slice(solution.form.n_player_controls),
    )
    counts = [
        players and int(x.players if x.players < math.inf else players) for x in form.populations
    ]
    means, controls, regimes, gaps, moves, _ = population(solution, times, rng, paths, counts)
    controls = controls[:-1]
    own = [apply(compact(one.policy.gain), means[:-1]) for one in solution.in_regimes]
    intercepts, named = -(controls + by_regime(regimes[:-1], own)), {}
    if form.has_names:
        named = _named(solution, means, controls, regimes)
    if form.chain:
        named["regime"] = np.array(form.chain.numbers)[regimes]
    found = Simulation(times, means, intercepts[..., chosen], controls[..., chosen], named)
    if not players:
        return found
    states, played = means[:, :, None] + gaps, controls[:, :, None] + moves[:-1]
    by_name: dict[str, int] = {}
    for one, (x, u), count in zip(form.populations, form.blocks, counts, strict=True):
        by_name |= dict.fromkeys(one.states | one.controls, count)
        if one.players > 1:
            states[:, :, count:, x] = played[:, :, count:, u] = np.nan
    return replace(found, players=Players(states, played[..., chosen], form.names, by_name))


def _named(solution: Solution, means: Array, controls: Array, regimes: Array) -> dict[str, Array]:
    """What all players share."""
    form, times, named = solution.form, solution.problem.times, {}
    variances = form.variances_from(times, solution.spreads(times)) if form.variances else means
    for name, vectors in named_in(form, Form.observed).items():
        if not any(one.reads & OWN for one in vectors):
            rows = slice(-1 if reads_controls(vectors) else None)
            given = {"mean_controls": controls, "variances": variances[rows]}
            values = by_regime(
                regimes[rows], [x(times[rows], means[rows], **given) for x in vectors]
            )
            named[name] = np.array(values if vectors[0].parts[0][1].shape else values[..., 0])
    return named
