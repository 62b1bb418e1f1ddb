"""Chooses the interchangeable parts of a run that trains: its sampler, its target and its gain.

A run learns a feedback control −(η x + H(m)), where x is a player's state and m is the population's
mean. The sampler simulates paths of m, the intercept H is regressed on a target along those paths,
and the gain η is found separately. The parts are chosen here by name, without loading TensorFlow,
and `training.loop.make_learner` builds them. A *bank* is a set of paths in memory at one time.
"""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem

SamplerName = Literal["weighted", "weighted_then_direct", "direct", "fixed_paths"]
TargetName = Literal["newton", "simulated", "observed"]
GainSource = Literal["riccati", "probe", "box", "joint"]


@dataclass(frozen=True)
class Parts:
    """The names of the parts of one run."""

    sampler: SamplerName
    """`direct` simulates the latest feedback on fresh noise. `weighted` is tilted fictitious play,
    which reuses one sample of noise with Girsanov weights. `weighted_then_direct` switches from the
    one to the other. `fixed_paths` is Picard iteration on paths that never change (Algorithm 1)."""
    target: TargetName
    """`newton` is a Newton step on the equilibrium conditions. The others are a best response, from
    the gradient of a `simulated` cost, or from the costs that are `observed` in a black box."""
    gain: GainSource
    """`riccati` solves the Riccati equation, `probe` minimises the cost of a unit spread of
    players, `box` measures the gain in a black box, and `joint` trains it together with the
    intercept."""
    is_deterministic: bool
    """Whether the run never has common noise. Even a game without any has some in the early stages
    of a *continuation*, which trains with more noise first."""

    @property
    def is_black_box(self) -> bool:
        """Whether the costs are only observed. `learning.black_box` has that method."""
        return self.target == "observed"

    @property
    def keeps_one_bank(self) -> bool:
        """Whether every iteration reuses the same paths, which must then all be in memory."""
        return self.sampler in ("weighted", "fixed_paths")

    def bank_paths(self, config: Config) -> int:
        """Returns the number of paths in a bank.

        Direct sampling splits an iteration's paths evenly into banks. If there are enough paths,
        each bank has at least `config.bank_rows` steps × paths, and at least one minibatch.
        """
        if self.keeps_one_bank:
            return config.paths
        banks = config.paths // max(config.bank_rows // config.time_steps, config.adam.batch)
        return math.ceil(config.paths / max(banks, 1))


def choose_parts(config: Config, problem: Problem) -> Parts:
    """Chooses the parts for a `config` whose `method` and `continuation` are already decided."""
    # `epsilon` is the size of the game's common noise.
    is_deterministic = not problem.epsilon and not config.continuation
    if config.method == "newton":
        return Parts("direct", "newton", "riccati", is_deterministic)
    if config.algorithm == 1:
        return Parts("fixed_paths", "simulated", "riccati", is_deterministic)
    may_weigh = allows_girsanov_weights(problem)
    # Weighted sampling begins from a constant mean, and keeps one level of noise. So it is not the
    # default for a run that starts from an earlier one, or for a continuation.
    needs_fresh_paths = config.sampling == "direct" or config.continuation or config.start_from
    sampler: SamplerName = "weighted_then_direct"
    if config.sampling == "weighted" or (is_deterministic and may_weigh):
        sampler = "weighted"
    elif needs_fresh_paths or not may_weigh:
        sampler = "direct"
    if problem.form.box:  # The costs come from a black box.
        return Parts(sampler, "observed", "box", is_deterministic)
    return Parts(sampler, "simulated", config.gain, is_deterministic)


def allows_girsanov_weights(problem: Problem) -> bool:
    """Says whether tilted fictitious play applies to a game.

    The game must seek a Nash equilibrium, and nothing in it may depend on the mean control. Its
    common noise, if it has any, must have a constant and invertible matrix.
    """
    has_suitable_noise = problem.noise.inverse is not None or not problem.epsilon
    seeks_nash = problem.objective.is_best_response_fixed_point
    depends_on_mean_control = problem.depends_on_mean_control
    return has_suitable_noise and seeks_nash and not depends_on_mean_control


class Hardware(NamedTuple):
    """The number of devices that share the paths, over all workers, and whether they are GPUs."""

    replicas: int = 1
    has_gpus: bool = False


ONE_CPU = Hardware()
