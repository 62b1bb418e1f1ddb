"""Experiments 5 to 7: g = cos(Θ m) in high dimension."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mfg_tf
from mfg_tf.base.arrays import Array
from mfg_tf.learning.training.best_response import SimulatedCost
from mfg_tf.learning.training.loop import training_iterations
from mfg_tf.reference.true_error import ReferenceIntercepts
from mfg_tf.views.figures import panels
from scripts.exact import exact_policy
from scripts.running import begin


def sparse_theta(dim: int) -> Array:
    """Row i has −10 in column 2i and 10 in column 3i, modulo d. In row d the two add up to 0."""
    rows, identity = np.arange(1, dim + 1), np.eye(dim)
    return np.asarray(10 * (identity[(3 * rows - 1) % dim] - identity[(2 * rows - 1) % dim]))


def _estimator_variances(dim: int) -> dict[str, float]:
    """The variance over paths of the weighted cost, at Algorithm 1's solution."""
    game = {"game.dim": dim, "game.parameters.theta": sparse_theta(dim)}
    sizes = {
        "algorithm": 1,
        "model.degree": 1,
        "paths": 8192,
        "iterations": 3,
        "control_variate": False,
    }
    learner, first = begin("benchmarks/sparse_12", game | sizes)
    *_, (state, _) = training_iterations(learner, first)
    assert state.proxies is not None
    weights, found = learner.sampler.girsanov_weights(state.proxies), {}
    draw = learner.sampler.draw(state.weights, state.proxies, weights, 2)
    draw = draw._replace(scaling=draw.scaling / draw.scaling)  # The player's own state, unscaled.
    for name in ("exploration", "corrected", "noiseless"):
        config = learner.config.model_copy(update={"estimator": name})
        cost = SimulatedCost(learner.setup._replace(config=config))
        costs = cost.costs(state.weights, cost.prepare(state.weights, draw, None, ()))
        found[name] = float(np.var(weights[0] * costs.numpy()))
    return found


def variances() -> Figure:
    """the estimators' variance against the dimension"""
    figure, (axes,) = panels(width=6)
    dims = [3, 6, 9, 12, 16, 18, 21, 24]
    found = [_estimator_variances(dim) for dim in dims]
    for name in found[0]:
        axes.semilogy(dims, [run[name] for run in found], "o-", label=name)
        print(f"  {name}: {', '.join(f'{run[name]:.3g}' for run in found)} in d = {dims}")
    axes.set(xlabel="dimension", ylabel="variance of the weighted cost", xticks=dims)
    axes.legend(frameon=False)
    return figure


def _draw(
    axes: list[Any], label: str, learner: Any, first: Any, truth: ReferenceIntercepts
) -> None:
    rows = []
    for state, record in training_iterations(learner, first):
        learner.model.write(state.weights)
        rows.append([record.number, record.cost, truth.errors(learner.model.policy())[0]])
    numbers, costs, errors = np.array(rows).T
    axes[0].plot(numbers, costs, "o-", label=label)
    axes[1].semilogy(numbers, errors, "o-")
    axes[0].set(xlabel="iteration", ylabel="cost")
    axes[1].set(xlabel="iteration", ylabel="error")
    axes[0].legend(frameon=False)
    print(f"  {label}: cost {costs[-1]:.3f}, error {errors[-1]:.3f}")


def sparse() -> Figure:
    """the sparse game in dimension 12, without and with variance reduction"""
    figure, axes = panels(2)
    reference = mfg_tf.solve("benchmarks/sparse_12", overrides={"algorithm": 2})
    truth = ReferenceIntercepts(
        reference._solution.require_linear("a reference").problem,
        reference._solution.require_linear("a reference").policy,
    )
    print(
        f"  reference: cost {reference.summary['cost']:.3f}, "
        f"residual ≤ {reference.summary['residual_upper']:.1%}"
    )
    for estimator in ("exploration", "corrected", "noiseless"):
        _draw(axes, estimator, *begin("paper/sparse_12", {"estimator": estimator}), truth)
    return figure


def dense() -> Figure:
    """the dense game in dimensions 12 and 20"""
    figure, axes = panels(2, 2)
    for dim, row in ((12, axes[:2]), (20, axes[2:])):
        learner, first = begin(f"paper/dense_{dim}", {})
        exact = exact_policy(learner.config, learner.problem)
        assert exact is not None
        _draw(row, f"d = {dim}", learner, first, ReferenceIntercepts(learner.problem, exact))
    return figure
