"""Small games with noise, and a check of a sample's mean."""

import numpy as np

START = {"distribution": "uniform", "low": 0.5, "high": 1.5}
FOR_EVER = {"horizon": "infinite", "discount": 0.1}


def game(dx, cost="u^2 + (x - 0.5 * E[x] - 1)^2", steps=None, **more):
    names = {"states": ["x"], "controls": ["u"], "private_noises": ["B"], "common_noises": ["W"]}
    dynamics = dx if isinstance(dx, dict) else {"dx": dx}
    keys = names | {"initial": {"x": START}, "dynamics": dynamics, "running_cost": cost}
    return {"game": keys | more} | ({"time_steps": steps} if steps else {})


def assert_mean(samples, exact):
    """Along the second axis, to within four standard errors."""
    errors = samples.std(axis=1) / samples.shape[1] ** 0.5
    assert (np.abs(samples.mean(axis=1) - np.asarray(exact)) <= 4 * errors + 1e-6).all()
