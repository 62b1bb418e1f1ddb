"""Random affine games, and a solver of them that has none of the package's code."""

from dataclasses import dataclass

import numpy as np


def in_units(game, origin=0.0, state=1.0, time=1.0, cost=1.0):
    """A `game` in x and the time s, as one in y = `state` x + `origin` and t = `time` s.

    It has a `drift`, and its `noise` is a formula of the differentials.
    """
    game, start = dict(game), game["initial"]
    law = {"mean": state * start["mean"] + origin, "covariance": state**2 * start["covariance"]}
    change = f"({game.pop('drift')}) * dt / {time} + ({game.pop('noise')}) / {time**0.5}"
    return game | {
        "horizon": time * game["horizon"],
        "discount": game.get("discount", 0) / time,
        "states": {"y": len(start["mean"])},
        "initial": {"y": {"distribution": "normal"} | law},
        "definitions": {"x": f"(y - {origin}) / {state}", "s": f"t / {time}"}
        | game.get("definitions", {}),
        "dynamics": {"dy": f"{state} * ({change})"},
        "running_cost": f"{cost / time} * ({game['running_cost']})",
        "terminal_cost": f"{cost} * ({game['terminal_cost']})",
    }


@dataclass(frozen=True)
class Affine:
    """Every term of the standard form, as `arrays` by name. Most vary in time."""

    steps: int | None
    horizon: float
    discount: float
    start: np.ndarray
    covariance: np.ndarray
    arrays: dict

    def __getattr__(self, name):
        """G and E; or b, f and u as functions of t, m and ā, and c as their square."""
        arrays = self.__dict__["arrays"]
        if name in arrays:
            return arrays[name]
        if f"{name}_m" not in arrays:
            raise AttributeError(name)
        on_m, on_a, level, trend = (arrays[f"{name}_{part}"] for part in "ma01")
        return lambda t, m, a: (m @ on_m.T + a @ on_a.T + level + trend * t) ** (1 + (name == "c"))

    @property
    def dt(self):
        return self.horizon / self.steps

    @property
    def controls(self):
        return self.B0.shape[1]

    def matrices(self, t):
        """A, B, M, L, N and Σ."""
        pairs = ((self.arrays[f"{k}0"], self.arrays[f"{k}1"]) for k in "ABMLNS")
        return [first + t / self.horizon * (last - first) for first, last in pairs]

    def config(self, units=None, **game):
        def affine(k, control=True):
            control = control and self.arrays[f"{k}_a"].any().item()
            return f"({k}_m @ E[x] + {f'{k}_a @ E[u] + ' * control}{k}_0 + {k}_1 * s)"

        A, B, M, L, N, S = (f"({k}0 + s / {self.horizon} * ({k}1 - {k}0))" for k in "ABMLNS")
        written = {
            "horizon": self.horizon,
            "discount": self.discount,
            "parameters": {"common" if k == "E" else k: array for k, array in self.arrays.items()},
            "controls": {"u": self.controls},
            "private_noises": {"Z": self.S0.shape[1]},
            "common_noises": {"W": self.E.shape[1]},
            "initial": {"mean": self.start, "covariance": self.covariance},
            "drift": f"{A} @ x + {B} @ u + {affine('b')}",
            "noise": f"{S} @ dZ + common @ dW",
            "running_cost": f"x @ {M} @ x / 2 + u @ {L} @ x + u @ {N} @ u / 2 + {affine('f')} @ x"
            f" + {affine('u')} @ u + sum({affine('c')}^2)",
            "terminal_cost": f"x @ G @ x / 2 + {affine('g', False)} @ x"
            f" + sum({affine('c', False)}^2)",
        }
        return {"game": in_units(written | game, **units or {}), "time_steps": self.steps}


def random_affine(seed, depends_on_mean_control=True, coupling=0.5):
    """M is indefinite, and both noises are rectangular. One game in three has no common noise."""
    rng = np.random.default_rng(seed)
    dim, controls, private, common = rng.integers(1, 4, 4)

    def draw(*shape, size=0.5):
        return size * rng.standard_normal(shape)

    def positive(n):
        return (root := draw(n, n)) @ root.T

    arrays = {"G": positive(dim), "E": draw(dim, common) * (seed % 3 > 0)}
    for end in "01":
        arrays |= {
            f"A{end}": draw(dim, dim),
            f"B{end}": draw(dim, controls, size=1),
            f"M{end}": positive(dim) - 0.1 * np.eye(dim),
            f"L{end}": draw(controls, dim, size=0.2),
            f"N{end}": positive(controls) + np.eye(controls),
            f"S{end}": draw(dim, private),
        }
    for name, size in {"b": dim, "f": dim, "u": controls, "g": dim, "c": 1}.items():
        arrays |= {
            f"{name}_m": draw(size, dim, size=coupling),
            f"{name}_a": depends_on_mean_control * draw(size, controls, size=0.4 * coupling),
            f"{name}_0": draw(size),
            f"{name}_1": draw(size),
        }
    steps, horizon, discount = int(rng.integers(1, 7)), rng.uniform(0.5, 1.5), rng.uniform(0, 1)
    return Affine(steps, horizon, discount, draw(dim, size=1), positive(dim), arrays)


def _drift(game, step, x, alpha, m, a):
    A, B, *_ = game.matrices(t := step * game.dt)
    return x + game.dt * (A @ x + B @ alpha + game.b(t, m[None], a[None])[0])


def _running(game, step, x, alpha, m, a):
    _, _, M, L, N, _ = game.matrices(t := step * game.dt)
    f, u, c = (term(t, m[None], a[None])[0] for term in (game.f, game.u, game.c))
    rate = x @ M @ x / 2 + alpha @ L @ x + alpha @ N @ alpha / 2 + f @ x + u @ alpha + c[0]
    return np.exp(-game.discount * t) * game.dt * rate


def _terminal(game, x, m):
    g, c = (term(game.horizon, m, np.zeros(game.controls)) for term in (game.g, game.c))
    return np.exp(-game.discount * game.horizon) * (x @ game.G @ x / 2 + g @ x + c[0])


def dense_control(game, first, state, mean):
    """A player's control at step `first`, from the first-order conditions as one dense system.

    Additive noise moves no affine feedback, so the rest of the game is solved without it.
    """
    units = np.eye((game.steps - first) * game.controls)

    def cost(x, own, population):
        m, paid = mean, 0.0
        plans = (plan.reshape(-1, game.controls) for plan in (own, population))
        for step, (alpha, a) in enumerate(zip(*plans, strict=True), first):
            paid += _running(game, step, x, alpha, m, a)
            x, m = _drift(game, step, x, alpha, m, a), _drift(game, step, m, a, m, a)
        return paid + _terminal(game, x, m)

    def gradient(x, own, population):
        """Central differences of a quadratic are exact."""
        return np.array(
            [cost(x, own + e, population) - cost(x, own - e, population) for e in units]
        )

    def root(function):
        at_zero = function(0 * units[0])
        return np.linalg.solve(np.array([function(e) - at_zero for e in units]).T, -at_zero)

    population = root(lambda plan: gradient(mean, plan, plan))
    return root(lambda plan: gradient(state, plan, population))[: game.controls]


def expected_cost(game, equilibrium):
    """The cost of an affine feedback is quadratic in the noises, so unit draws give its mean."""
    dim, private = len(game.start), game.matrices(0.0)[-1].shape[1]

    def cost(noise):
        x, m, paid = game.start + np.linalg.cholesky(game.covariance) @ noise[:dim], game.start, 0.0
        for step, draws in enumerate(noise[dim:].reshape(game.steps, -1) * game.dt**0.5):
            alpha, a = equilibrium.control(step, [x, m], [m])
            paid += _running(game, step, x, alpha, m, a)
            own, shared = (
                game.matrices(step * game.dt)[-1] @ draws[:private],
                game.E @ draws[private:],
            )
            x, m = (
                _drift(game, step, x, alpha, m, a) + own + shared,
                _drift(game, step, m, a, m, a) + shared,
            )
        return paid + _terminal(game, x, m)

    units = np.eye(dim + game.steps * (private + game.E.shape[1]))
    quiet = cost(0 * units[0])
    return quiet + sum(cost(e) + cost(-e) - 2 * quiet for e in units) / 2
