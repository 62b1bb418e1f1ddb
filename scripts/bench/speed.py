"""Speed as ratios against the paper's recipes, with start-up and compilation left out."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfg_tf.learning.loop import play
from mfg_tf.reference.truth import Truth
from scripts.exact import exact_policy
from scripts.running import begin

GAME, TARGET = "benchmarks/trig2d_k2", 0.06
FULL_BATCH = {
    "sampling": "weighted",
    "model.kind": "hermite",
    "adam.batch": "full",
    "adam.decay": "none",
}
AS_PRINTED = {"estimator": "exploration", "population": "particles", "gain": "joint"}
PAPER_AT_ITS_BEST = FULL_BATCH | {
    "algorithm": 3,
    "gain": "riccati",
    "estimator": "corrected",
    "paths": 400_000,
    "model.degree": 8,
    "adam.steps": 15,
    "adam.learning_rate": 0.01,
    "iterations": 30,
}


def seconds_a_step(overrides: dict[str, Any], steps: int) -> float:
    """The median time of one full-batch Adam step at Hermite degree 4."""
    learner, state = begin(GAME, FULL_BATCH | {"model.degree": 4, "adam.steps": 1} | overrides)
    state, _ = next(play(learner, state))
    weighted, times = learner.sampler, []
    draw = weighted.draw(state.weights, state.proxies, weighted.weights(state.proxies), 2)
    bank = learner.bank(state.weights, draw)
    for _ in range(5):
        started = time.perf_counter()
        learner.descent(state.weights, state.moments, bank, np.full(steps, 0.01))
        times.append((time.perf_counter() - started) / steps)
    return float(np.median(times))


def seconds_to_target(overrides: dict[str, Any], warm_up: int) -> float:
    """Training time until the relative error is under the target."""
    learner, first = begin(GAME, overrides)
    exact = exact_policy(learner.config, learner.problem)
    assert exact is not None
    truth = Truth(learner.problem, exact)
    for _ in zip(range(warm_up), play(learner, first), strict=False):  # This compiles everything.
        pass
    for state, _ in play(learner, first):
        learner.model.write(state.weights)
        if truth.errors(learner.model.policy())[1] <= TARGET:
            return float(state.seconds)
    raise RuntimeError(f"the error never fell to {TARGET:.0%} with {overrides}")


def rows() -> Iterator[list[str]]:
    for paths, players in ((20_000, 20), (40, 10_000)):
        slow = seconds_a_step(AS_PRINTED | {"paths": paths, "players": players}, 2)
        fast = seconds_a_step({"paths": paths}, 15)
        result = f"{slow / fast:,.0f} times faster than particles ({slow:.2g} s)"
        yield [f"Adam step, {paths:,} paths × {players:,} players", result, f"{fast:.2g}", ""]
    fast, slow = seconds_to_target({}, 8), seconds_to_target(PAPER_AT_ITS_BEST, 1)
    result = f"{slow / fast:.0f} times faster than the paper's recipe ({slow:.0f} s)"
    yield [f"training to {TARGET:.0%} on trig2d_k2", result, f"{fast:.1f}", ""]
