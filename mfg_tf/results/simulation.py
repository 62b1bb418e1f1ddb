"""A population that plays a feedback: its mean, and some of its players."""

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
    """Individuals in each path's population. They face its mean, and do not move it."""

    states: Array
    """`[steps + 1, paths, players, dim]`"""
    controls: Array
    """`[steps, paths, players, controls]`"""
    _names: Names = field(repr=False)

    def __getitem__(self, name: str) -> Array:
        """One state or control, as `[steps + 1 or steps, paths, players]` and a vector's axis."""
        states, controls, _ = self._names
        if name not in states | controls:
            advice = suggestion(str(name), states | controls)
            raise bad_value("name", name, f"not a player's state or control; {advice}")
        return (
            self.states[..., states[name]] if name in states else self.controls[..., controls[name]]
        )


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
    """In a game written as equations: each state's or control's mean, factor and common
    definition. It is `[steps + 1, paths]`, with a last axis if it is a vector, and has `steps`
    rows if it reads a control."""
    players: Players | None = field(default=None, repr=False)
    """Individuals on these paths, if any were asked for."""

    def __getitem__(self, name: str) -> Array:
        if name in self.named:
            return self.named[name]
        if not self.named:
            raise bad_value("name", name, "a game written as matrices has no names; use .means")
        problem = "not a state, a control, a factor, or a definition that all players share"
        raise bad_value("name", name, f"{problem}; {suggestion(str(name), self.named)}")

    def __contains__(self, name: object) -> bool:
        return name in self.named


def simulate(
    solution: Solution, rng: np.random.Generator, paths: int, players: int = 0
) -> Simulation:
    times, gain = solution.problem.times, compact(solution.policy.gain)
    means, controls = solution.sample(times, rng, paths)
    controls, named = controls[:-1], _named(solution, means, controls[:-1])
    found = Simulation(times, means, -(controls + apply(gain, means[:-1])), controls, named)
    if not players:
        return found
    gaps = solution.gaps(times, rng, paths * players).reshape(len(times), paths, players, -1)
    own = means[:, :, None] + gaps, controls[:, :, None] - apply(gain[:, None], gaps[:-1])
    return replace(found, players=Players(*own, solution.form.names))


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
