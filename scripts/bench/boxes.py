"""Two benchmark games as plain simulators, which share no code with the package."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


def trigonometric(starts: Floats, actions: Floats, means: Floats, seed: int) -> Floats:
    """The quickstart game. Only the end state is charged, so one draw stands for all the noise."""
    ends = starts + actions.mean(axis=1) + np.random.default_rng(seed).standard_normal(starts.shape)
    miss = ends + np.column_stack([np.cos(means[:, -1]).prod(1), np.sin(means[:, -1]).prod(1)])
    return (np.sum(actions**2, axis=(1, 2)) / actions.shape[1] + np.sum(miss**2, axis=1)) / 2


def matrices(starts: Floats, actions: Floats, means: Floats, seed: int) -> Floats:
    """benchmarks/matrices_2d."""
    dt = 1.5 / actions.shape[1]
    moves = dt * actions + 0.5 * dt**0.5 * np.random.default_rng(seed).standard_normal(
        actions.shape
    )
    x, y = np.concatenate([starts[:, None], moves], axis=1).cumsum(axis=1).T
    m, n = means.T
    t = dt * np.arange(len(x))[:, None]
    running = (x + y / 2 + np.sin(n + t)) ** 2 + (0.7 * y - np.tanh(m) / 2) ** 2
    terminal = (1.2 * x[-1] + np.tanh(n[-1])) ** 2
    terminal += (0.8 * y[-1] - 0.4 * x[-1] + np.cos(m[-1] - n[-1])) ** 2
    return (dt * (running[:-1].sum(axis=0) + np.sum(actions**2, axis=(1, 2))) + terminal) / 2
