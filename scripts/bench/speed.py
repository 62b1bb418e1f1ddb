"""Where the time goes: error against time, the rate of arithmetic, and a loop over `solve`."""

import resource
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.ticker import LogLocator

import mfg_tf
from mfg_tf.base.backend import load_tensorflow
from mfg_tf.reference.true_error import ReferenceIntercepts
from mfg_tf.views.figures import panels, png
from scripts.exact import exact_policy
from scripts.running import PICTURES, begin

FULL_RANK = ("full_rank_8", "full_rank_32", "full_rank_100")
LOOPS = {"quickstart": ("kappa", 10)}
"""For each game, the parameter that changes and how often."""


def product_rate(size: int = 2048) -> float:
    """The best rate, in GFLOP/s, of TensorFlow's product of two float32 matrices."""
    matrix, times = load_tensorflow().ones([size, size]), []
    for _ in range(10):
        started = time.perf_counter()
        (matrix @ matrix).numpy()
        times.append(time.perf_counter() - started)
    return 2 * size**3 / min(times) / 1e9


def flops_an_iteration(learner: Any) -> float:
    """Of the network's matrix products alone: two passes to sample, and three to train."""
    config, weights = learner.config, learner.model.intercept.named
    matrices = [weight for name, weight in weights.items() if name.startswith(("kernel", "direct"))]
    products = sum(np.prod(matrix.shape) for matrix in matrices) + np.prod(
        weights["linear"].shape[1:]
    )
    passes = 2 * config.paths + 3 * config.adam.steps * config.adam.batch
    return float(2 * products * passes * config.time_steps)


def curves() -> Iterator[list[str]]:
    from mfg_tf.learning.training.loop import training_iterations

    figure, (axes,) = panels(width=6)
    for name in FULL_RANK:
        learner, first = begin(f"benchmarks/{name}", {})
        exact = exact_policy(learner.config, learner.problem)
        assert exact is not None
        truth, points = ReferenceIntercepts(learner.problem, exact, rows=2**12), []
        for state, record in training_iterations(learner, first):
            learner.model.write(state.weights)
            error = truth.errors(learner.model.policy())[1]
            points.append((record.seconds, 100 * error, record.number == record.planned))
        seconds, errors, is_end = np.array(points).T
        axes.loglog(seconds, errors, "o-", markevery=list(is_end > 0), linewidth=1, label=name)
        pace, peak = float(np.median(np.diff(seconds))), product_rate()
        rate = flops_an_iteration(learner) / pace / 1e9
        result = f"{rate:.0f} GFLOP/s: {rate / peak:.0%} of a plain product's {peak:.0f}"
        yield [f"an iteration of {name}", result, f"{pace:.2f}", ""]
    axes.set(xlabel="seconds of training, with compilation", ylabel="relative error, %")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set(major_formatter="{x:g}", minor_formatter="")
    axes.legend(frameon=False)
    (PICTURES / "full_rank.png").write_bytes(png(figure))


def _resident_megabytes() -> float:
    with open("/proc/self/statm") as pages:
        return int(pages.read().split()[1]) * resource.getpagesize() / 1e6


def loops() -> Iterator[list[str]]:
    """The first two solves compile, and let the allocator settle."""
    for name, (parameter, count) in LOOPS.items():
        times, sizes = [], []
        for value in np.linspace(1, 1.2, count + 2):
            started = time.perf_counter()
            mfg_tf.solve(name, overrides={f"game.parameters.{parameter}": value})
            times.append(time.perf_counter() - started)
            sizes.append(_resident_megabytes())
        growth = np.polyfit(range(count), sizes[2:], 1)[0]
        result = f"memory {growth:+.1f} MB a solve, over {count}"
        yield [f"a further solve of {name}", result, f"{np.median(times[2:]):.2f}", ""]


def rows() -> Iterator[list[str]]:
    yield from loops()
    yield from curves()
