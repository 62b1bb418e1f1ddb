"""Experiments 2 to 4: the two-dimensional game."""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from mfg_tf.base.arrays import Array, rms
from mfg_tf.config.reading import read_config
from mfg_tf.euler.walks import walk
from mfg_tf.learning.training.fictitious_play import WeightedSampler
from mfg_tf.learning.training.loop import training_iterations
from mfg_tf.learning.training.state import Proxies
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference import GridSolution, solve_grid
from mfg_tf.verdict.sampled_cost import sample_costs
from mfg_tf.views.figures import panels
from scripts.running import begin


@dataclass
class Sample:
    paths: int = 50_000
    """Paths × players. The paper has 400,000."""


SAMPLE = Sample()
_JUDGED_PATHS = 2000


class Curves(NamedTuple):
    """By iteration: the learnt cost, and the paper's error on training and on fresh noise."""

    cost: Array
    training: Array
    fresh: Array
    gain_error: float


@cache
def exact(kappa: int) -> GridSolution:
    """The equilibrium with σ = 0. Its intercept does not depend on σ."""
    return solve_grid(read_config("paper/algorithm3", {"game.parameters.kappa": kappa}))


class PaperError:
    """√ mean(|m̄ − m*|² + |H(m̄) − θ(m*)|²) on a bank, where m* is what Algorithm 1 has for m."""

    def __init__(self, sampler: WeightedSampler, solution: GridSolution) -> None:
        increments = sampler.noise.numpy()[:, :_JUDGED_PATHS] / sampler.problem.epsilon
        idle = Policy(solution.gain, lambda _, m: 0 * m)
        self.means = walk(sampler.problem, idle, increments).means[:-1]
        self.intercepts = np.stack([solution.intercept(*pair) for pair in enumerate(self.means)])

    def __call__(self, proxies: Proxies) -> float:
        means, tilt = (tensor[: len(self.means), :_JUDGED_PATHS].numpy() for tensor in proxies)
        return float(np.hypot(rms(means - self.means), rms(tilt - self.intercepts)))


def _sizes(config: str, overrides: dict[str, Any]) -> dict[str, Any]:
    """Smaller minibatches and fewer iterations, for a sample smaller than the paper's."""
    if "paths" not in overrides or SAMPLE.paths == 400_000:
        return {}
    if config == "paper/algorithm2":
        return {"adam.batch": overrides["paths"] // 10}
    return {"adam.batch": 1000, "iterations": 12}


@cache
def run(config: str, kappa: int, **overrides: Any) -> Curves:
    learner, first = begin(
        config, overrides | {"game.parameters.kappa": kappa} | _sizes(config, overrides)
    )
    problem, solution = learner.problem, exact(kappa)
    is_priced = (config, kappa, learner.config.gain) == ("paper/algorithm3", 10, "joint")
    # Fresh noise goes through the same sequence of feedbacks, and trains none of them.
    other = {"seed": 1, "paths": _JUDGED_PATHS, "population": "exact"}
    fresh_config = learner.config.model_copy(update=other)
    fresh = WeightedSampler(learner.setup._replace(config=fresh_config, bank_paths=_JUDGED_PATHS))
    proxies = fresh.first_proxies()
    on_training, on_fresh, rows = (
        PaperError(learner.sampler, solution),
        PaperError(fresh, solution),
        [],
    )
    for state, record in training_iterations(learner, first):
        assert state.proxies is not None
        proxies, _ = fresh.update(state.weights, proxies, record.number)
        learner.model.write(state.weights)
        cost = (
            sample_costs(problem, learner.model.policy(), np.random.default_rng(0))[0].cost.value
            if is_priced
            else np.nan
        )
        rows.append([cost, on_training(state.proxies), on_fresh(proxies)])
    costs, training, validation = np.array(rows).T
    return Curves(
        costs,
        training,
        validation,
        float(np.abs(learner.model.policy().gain - solution.gain).max()),
    )


def _numbers(curve: Array) -> Array:
    return np.arange(1, len(curve) + 1)


def learnt_costs() -> Figure:
    """the learnt cost under Algorithm 4, against Algorithm 3"""
    figure, (left, right) = panels(2)
    learner, first = begin(
        "paper/algorithm4", {"players": SAMPLE.paths if SAMPLE.paths == 400_000 else 5000}
    )
    records = [record for _, record in training_iterations(learner, first)]
    left.plot(
        [r.number for r in records], [r.loss for r in records], "o-", label="against the average m̄"
    )
    left.plot(
        [r.number for r in records], [r.cost for r in records], "o-", label="when all play it"
    )
    left.set(title="Algorithm 4", xlabel="iteration", ylabel="cost")
    print(
        f"  Algorithm 4: learnt cost {np.round([r.loss for r in records], 3)}, "
        f"last |m − m̄| {records[-1].mean_gap:.3f}"
    )
    for rate in (1.0, 1.1):
        cost = run(
            "paper/algorithm3", 10, gain="joint", averaging_rate=rate, paths=SAMPLE.paths
        ).cost
        right.plot(_numbers(cost), cost, "o-", label=f"ϖ = {rate:g}")
        print(f"  Algorithm 3, ϖ = {rate:g}: cost {cost[-1]:.4f}, exact {exact(10).cost:.4f}")
    right.axhline(exact(10).cost, color="k", linestyle="--", label="exact")
    right.set(title="Algorithm 3", xlabel="iteration")
    left.legend(frameon=False)
    right.legend(frameon=False)
    return figure


def common_noise_errors() -> Figure:
    """Algorithm 3's error with the gain known, and trained jointly"""
    figure, axes = panels(2, 2)
    styles = {"riccati": ("known", "o-"), "joint": ("trained jointly", "s-")}
    for panel, (kappa, rate) in zip(axes, ((10, 1.0), (10, 1.1), (2, 1.0), (2, 1.1)), strict=True):
        for gain, (label, style) in styles.items():
            curves = run(
                "paper/algorithm3", kappa, gain=gain, averaging_rate=rate, paths=SAMPLE.paths
            )
            panel.semilogy(
                _numbers(curves.training),
                curves.training,
                style,
                label=f"gain {label}",
                markersize=4,
            )
            print(
                f"  κ = {kappa}, ϖ = {rate:g}, gain {label}: "
                f"error {curves.training[3]:.4f} at iteration 4 "
                f"and {curves.training[-1]:.4f} at the end, gain error {curves.gain_error:.1g}"
            )
        panel.set(title=f"κ = {kappa}, ϖ = {rate:g}", xlabel="iteration", ylabel="error")
    full = run("paper/algorithm3", 10, iterations=5).training
    axes[0].semilogy(_numbers(full), full, "k.-", label="known, 400,000 paths")
    print(f"  κ = 10, ϖ = 1, gain known, 400,000 paths: errors {np.round(full, 4)}")
    axes[0].legend(frameon=False)
    return figure


def both_noises_errors() -> Figure:
    """Algorithm 2's error for several splits into paths and players"""
    figure, axes = panels(2, 2)
    for kappa, (left, right) in zip((10, 2), (axes[:2], axes[2:]), strict=True):
        many = {"paths": SAMPLE.paths // 10, "players": 10}
        settings: list[tuple[Any, str, dict[str, Any]]] = [
            (left, f"{n:,} × {SAMPLE.paths // n:,}", {"paths": n, "players": SAMPLE.paths // n})
            for n in (40, 500, many["paths"])
        ]
        settings += [
            (right, "gain unknown", many | {"averaging_rate": 1.1}),
            (right, "gain known", many | {"averaging_rate": 1.1, "gain": "riccati"}),
            (
                right,
                "unknown, exploration",
                many | {"averaging_rate": 1.1, "estimator": "exploration"},
            ),
        ]
        for setting, label, overrides in settings:
            curves = run("paper/algorithm2", kappa, **overrides)
            (line,) = setting.semilogy(
                _numbers(curves.training), curves.training, "o-", label=label, markersize=4
            )
            setting.semilogy(_numbers(curves.fresh), curves.fresh, "--", color=line.get_color())
            print(
                f"  κ = {kappa}, {label}: {curves.training[-1]:.3f} on training noise, "
                f"{curves.fresh[-1]:.3f} on fresh"
            )
        left.set(
            title=f"κ = {kappa}, ϖ = 1: paths × players",
            xlabel="iteration",
            ylabel="error (dashed: fresh noise)",
        )
        right.set(title=f"κ = {kappa}, ϖ = 1.1, {many['paths']:,} × 10", xlabel="iteration")
    axes[0].legend(frameon=False)
    axes[1].legend(frameon=False)
    return figure
