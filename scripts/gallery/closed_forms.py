"""Closed forms that the games' papers print, beside the same quantities from a solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mfg_tf import Equilibrium, solve
from mfg_tf.base.arrays import Array

MOST_GAP = 1e-6


class Comparison(NamedTuple):
    x_label: str
    y_label: str
    x: Array
    solved: Array
    printed: Array

    @property
    def gap(self) -> float:
        return float(np.abs(self.solved - self.printed).max() / np.abs(self.printed).max())


def interbank_eta(times: Array) -> Array:
    """For the shipped a = q = c = T = 1 and e = 1.5."""
    a, q, e, c = 1, 1, 1.5, 1
    high, low = -(a + q) + np.array([1, -1]) * np.sqrt((a + q) ** 2 + e - q**2)
    growth = np.exp((high - low) * (1 - times))
    above = -(e - q**2) * (growth - 1) - c * (high * growth - low)
    return above / (low * growth - high - c * (growth - 1))


def _interbank(found: Equilibrium) -> Comparison:
    """η(t)"""
    times = np.linspace(0, 1, 21)
    borrowed = found.act({"t": times, "reserve": 0, "E[reserve]": 1})["borrow"].to_numpy()
    return Comparison("t", "η", times, borrowed - 1, interbank_eta(times))


def _trade_crowding(found: Equilibrium) -> Comparison:
    """mean inventory"""
    times, (kappa, phi, A, impact) = np.linspace(0, 5, 21), (0.2, 0.1, 2.5, 0.4)
    rates = np.roots([2 * kappa, impact, -2 * phi])
    weights = np.linalg.solve(np.array([[1, 1], (kappa * rates + A) * np.exp(5 * rates)]), [10, 0])
    means = found.moments(times)["stock", "mean"].to_numpy()
    return Comparison("t", "E[stock]", times, means, np.exp(np.outer(times, rates)) @ weights)


def _discounted(_: Equilibrium) -> Comparison:
    """stationary mean"""
    c1, c2, c3, c4 = 0.25, np.linspace(0, 2, 9), 0.5, 0.6
    table = solve("discounted", overrides={"game.horizon": "infinite"}).vary("c2", c2.tolist())
    means = table["x", "mean"].to_numpy(float)
    return Comparison("c2", "stationary mean", c2, means, c3 * c4 / (c1 + c3 - c1 * c2))


def _mean_variance(found: Equilibrium) -> Comparison:
    """efficient frontier"""
    table = found.vary("aversion", [1, 1.3, 2, 3, 5, 10])
    means, spreads = (
        table["wealth", statistic].to_numpy(float) for statistic in ("mean", "spread")
    )
    frontier = (means - np.exp(0.02 * 5)) ** 2 / np.expm1(5 * (0.06 / 0.2) ** 2)
    return Comparison("mean wealth", "variance", means, spreads**2, frontier)


CLOSED_FORMS: dict[str, Callable[[Equilibrium], Comparison]] = {
    "interbank": _interbank,
    "trade_crowding": _trade_crowding,
    "discounted": _discounted,
    "mean_variance": _mean_variance,
}
"""Each one's docstring names the quantity."""
