"""The parts of a run. They are chosen here, once, and `training/assembly.py` builds them."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from mfg_tf.config.schema import Config
from mfg_tf.euler.problem import Problem

Sampler = Literal["weighted", "weighted_then_direct", "direct", "fixed_paths"]
Target = Literal["newton", "simulated", "observed"]
GainSource = Literal["riccati", "probe", "box", "joint"]


@dataclass(frozen=True)
class Parts:
    sampler: Sampler
    """`fixed_paths` is Algorithm 1."""
    target: Target
    """Newton's, the slopes of the simulated cost, or those that a black box shows."""
    gain: GainSource
    is_deterministic: bool
    """Whether the run never has any common noise."""

    @property
    def keeps_one_bank(self) -> bool:
        """Whether every iteration reuses the same paths, which must then be in memory together."""
        return self.sampler in ("weighted", "fixed_paths")

    def bank_paths(self, config: Config) -> int:
        """The paths in memory at once. Direct sampling works through the rest a bank at a time."""
        if self.keeps_one_bank:
            return config.paths
        banks = config.paths // max(config.bank_rows // config.time_steps, config.adam.batch)
        return math.ceil(config.paths / max(banks, 1))


def choose_parts(config: Config, problem: Problem) -> Parts:
    """For a config whose `method` and `continuation` are resolved."""
    is_deterministic = not problem.epsilon and not config.continuation
    if config.method == "newton":
        return Parts("direct", "newton", "riccati", is_deterministic)
    if config.algorithm == 1:
        return Parts("fixed_paths", "simulated", "riccati", is_deterministic)
    sampler: Sampler = "weighted_then_direct"
    if config.sampling == "weighted" or (is_deterministic and allows_weights(problem)):
        sampler = "weighted"
    elif (
        config.sampling == "direct"
        or config.continuation
        or config.start_from
        or not allows_weights(problem)
    ):
        sampler = "direct"
    if problem.form.box:
        return Parts(sampler, "observed", "box", is_deterministic)
    return Parts(sampler, "simulated", config.gain, is_deterministic)


def allows_weights(problem: Problem) -> bool:
    """Whether tilted fictitious play applies: Nash, no ā, and a fixed invertible noise or none."""
    has_inverse = problem.noise.inverse is not None or not problem.epsilon
    return has_inverse and not (problem.reads_controls or problem.planner)


class Hardware(NamedTuple):
    """The `replicas` that share the paths, over all workers, and whether they are GPUs."""

    replicas: int = 1
    has_gpus: bool = False


ONE_CPU = Hardware()
