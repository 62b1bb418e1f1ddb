"""A population that plays a feedback: its mean, and some of its players."""

from dataclasses import dataclass, field, replace

import numpy as np

from mfg_tf.arrays import Array, apply, compact, pick
from mfg_tf.errors import bad_value, suggestion
from mfg_tf.game.problem import Problem
from mfg_tf.game.terms import Names
from mfg_tf.game.walks import Policy, draw_increments, walk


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
    problem: Problem, policy: Policy, rng: np.random.Generator, paths: int, players: int = 0
) -> Simulation:
    means, intercepts, controls, _ = walk(problem, policy, draw_increments(problem, rng, paths))
    found = Simulation(problem.times, means, intercepts, controls, problem.observe(means, controls))
    if not players:
        return found
    gain = compact(policy.gain)
    gaps = _gaps(problem, gain, rng, (paths, players))
    own = means[:, :, None] + gaps, controls[:, :, None] - apply(gain[:, None], gaps[:-1])
    return replace(found, players=Players(*own, problem.names))


def _gaps(problem: Problem, gain: Array, rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    """x − m, which neither the couplings nor the common noise move."""
    gaps = np.empty([problem.steps + 1, *shape, problem.dim])
    starts = problem.initial.sample(shape[0] * shape[1], rng.integers(2**31, size=2))
    gaps[0] = np.reshape(starts, gaps.shape[1:]) - problem.initial.mean
    for step in range(problem.steps):
        noise = rng.standard_normal([*shape, problem.matrices.Sigma.shape[-1]])
        gaps[step + 1] = problem.advance(step, gaps[step], -apply(gain[step], gaps[step]), 0.0)
        gaps[step + 1] += apply(np.sqrt(problem.dt) * pick(problem.operators.Sigma, step), noise)
    return gaps
