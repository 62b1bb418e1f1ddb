"""Games with known answers, worked out here with none of the package's code."""

import subprocess
import sys

import numpy as np
import pytest

import mfg_tf
from mfg_tf.config.reading import read_config
from mfg_tf.learning.planning.configuring import configured_problem

SLOPE, SHIFT = 0.8, 1.0


def linear(steps=10, **game):
    """d = 1 and g(m) = SLOPE m + SHIFT."""
    cost = {"state": 1, "mean_field": f"{SLOPE} * m + {SHIFT}"}
    return {
        "game": {"dim": 1, "sigma": 1, "epsilon": 1, "terminal_cost": cost} | game,
        "time_steps": steps,
    }


def tracking(coupling, horizon, steps, start, epsilon=0):
    """d = 1, with the running cost ½ (x + coupling)² and nothing at the horizon."""
    game = {
        "dim": 1,
        "horizon": horizon,
        "sigma": 0.3,
        "epsilon": epsilon,
        "initial": {"value": start},
    }
    return {
        "game": game | {"running_cost": {"state": 1, "mean_field": coupling}},
        "time_steps": steps,
    }


def linear_equilibrium(steps):
    """The gain, and a and b in θ[k](m) = a[k] m + b[k], for `linear`."""
    dt, value, a, b, rows = 1 / steps, 1.0, SLOPE, SHIFT, []
    for _ in range(steps):
        curvature = 1 + dt * value
        value /= curvature
        a, b = a * (1 - dt * value) / (curvature + dt * a), b / (curvature + dt * a)
        rows.append((value, a, b))
    return np.array(rows[::-1]).T


def linear_error(equilibrium):
    """The intercept's relative error on `linear`. It is 1 for the zero intercept."""
    steps = len(equilibrium.gain)
    _, a, b = linear_equilibrium(steps)
    times = np.arange(steps)[:, None] / steps
    means = -0.35 * times + np.sqrt(times) * np.linspace(-0.8, 0.8, 9)
    learnt = np.array([equilibrium.intercept(k, means[k, :, None])[:, 0] for k in range(steps)])
    exact = a[:, None] * means + b[:, None]
    return np.linalg.norm(learnt - exact) / np.linalg.norm(exact)


def error_against(solution, equilibrium, paths=300):
    """The intercept's relative error against a grid solution."""
    means = list(enumerate(solution.sample_means(paths)[:-1]))
    exact, learnt = (
        np.array([answer.intercept(*pair) for pair in means]) for answer in (solution, equilibrium)
    )
    return np.linalg.norm(learnt - exact) / np.linalg.norm(exact)


SMALL = linear(6, terminal_cost={"state": 1, "mean_field": "cos(m)"}) | {
    "method": "best_response",
    "iterations": 9,
    "paths": 512,
    "model": {"width": 8},
    "adam": {"steps": 32, "batch": 128},
    "report": False,
}
"""A quick run that starts weighted and goes on direct."""
SMALL_NEWTON = SMALL | {"method": "newton", "continuation": [1.5]}
"""The same by Newton's method, in two stages."""


def problem_of(config, overrides=None):
    return configured_problem(read_config(config, overrides))[1]


def command(module, *flags):
    return [sys.executable, "-m", f"mfg_tf.{module}", *map(str, flags)]


def run(module, *flags, **options):
    return subprocess.run(
        command(module, *flags), capture_output=True, text=True, timeout=400, **options
    )


def equations(steps=10, **game):
    """A small game written as equations."""
    names = {"states": ["x"], "controls": ["u"], "private_noises": ["B"], "common_noises": ["W"]}
    costs = {"running_cost": "u^2 / 2 + (x - E[x])^2", "terminal_cost": "x^2"}
    dynamics = {"dx": "u * dt + dB + 0.5 * dW"}
    return {"game": names | {"dynamics": dynamics} | costs | game, "time_steps": steps}


def infinite_game(**game):
    return {
        "game": {"horizon": "infinite", "discount": 0.1, "states": ["x"], "controls": ["u"]} | game
    }


SPARE_PARAMETERS = pytest.mark.filterwarnings("ignore:game.parameters.* is never read")
"""For tests whose games share one table of parameters, and each read some of it."""
ANY_DISCOUNT = pytest.mark.filterwarnings("ignore:game.discount is a rate")
"""For tests of random games, whose discount rate may be near 1."""


def tracking_cost(drift=0, weight=1, target=lambda t: 0, horizon=1, steps=50):
    """The least Σ (u² + weight (x − target)²) dt from x = 1, by least squares in the controls."""
    dt, k = horizon / steps, np.arange(steps)
    growth, lags = 1 + drift * dt, k[:, None] - 1 - k
    moves = np.where(lags >= 0, dt * growth ** np.maximum(lags, 0), 0)
    gaps = np.array([target(t) for t in k * dt]) - growth**k
    rows = np.vstack([np.eye(steps), weight**0.5 * moves])
    return dt * np.linalg.lstsq(rows, np.r_[np.zeros(steps), weight**0.5 * gaps])[1].item()


def converged(config):
    """The equilibrium of a config, which must have that status."""
    equilibrium = mfg_tf.solve(config)
    assert equilibrium.summary["status"] == "converged"
    return equilibrium
