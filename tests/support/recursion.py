"""Any affine game of scalars on a grid, by one dense recursion that has none of the package's code.

Each population has a value ½ wᵀV w on w = (x, m, factors, 1). Python evaluates the formulas.
"""

import math
import re
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import expm


class Recursion:
    def __init__(self, game):
        self.game, self.kinds = game, game.get("populations") or {"": game}
        self.states, self.controls, own = (
            [name for population in self.kinds.values() for name in population.get(key, [])]
            for key in ("states", "controls", "private_noises")
        )
        self.w = [*self.states, *(f"E_{x}" for x in self.states), *game.get("factors", []), "1"]
        self.shared = [*(f"E_{u}" for u in self.controls), *game.get("prices", [])]
        self.z = [*self.w, *self.controls, *self.shared]
        self.chain = game.get("regimes", {"names": [None], "rates": [[0]], "parameters": {}})
        self.regime, self.jumps = 0, dict(game.get("common_jumps", {}))
        for population in self.kinds.values():
            self.jumps |= population.get("private_jumps", {})
        self.noises = own + game.get("common_noises", []) + [*self.jumps]
        self.majors = [
            name
            for population in self.kinds.values()
            for name in population.get("states", []) + population["controls"]
            if population.get("players") == 1
        ]
        self.unit = dict(zip(self.z, np.eye(len(self.z)), strict=True))

    def value(self, formula, t, z, on=""):
        """With the differential `on` at 1."""
        names = dict(zip(self.z, z, strict=True)) | vars(math) | {"t": t}
        names |= {name: each[self.regime] for name, each in self.chain["parameters"].items()}
        names |= {name: names[f"E_{name}"] for name in self.majors}
        names |= {f"d{name}": float(name == on) for name in [*self.noises, "t"]}
        return eval(re.sub(r"E\[(\w+)\]", r"E_\1", str(formula)).replace("^", "**"), names)

    def row(self, formula, t, on=""):
        level = self.value(formula, t, 0 * self.unit["1"], on)
        slopes = [self.value(formula, t, unit, on) - level for unit in self.unit.values()]
        return np.array(slopes) + level * self.unit["1"]

    def hessian(self, formula, t):
        units, constant = np.eye(len(self.z)), self.unit["1"]
        points = np.vstack([units, 0 * constant])
        pairs = (points[:, None] + points).transpose(2, 0, 1)
        f = self.value(formula, t, pairs) + 0 * pairs[0]
        H = f[:-1, :-1] - f[-1, :-1] - f[:-1, -1:] + f[-1, -1]
        slopes = f[-1, :-1] - f[-1, -1] - np.diag(H) / 2
        return (
            H
            + np.outer(slopes, constant)
            + np.outer(constant, slopes)
            + 2 * f[-1, -1] * np.outer(constant, constant)
        )

    def at_means(self):
        matrix = np.eye(len(self.z))
        for name in self.states + self.controls:
            matrix[self.z.index(name)] = self.unit[f"E_{name}"]
        return matrix

    def motion(self, t, on):
        """The change in w, on z, for one differential."""
        rows = np.zeros([len(self.w), len(self.z)])
        for section in [self.game, *self.kinds.values()]:
            for key, formula in section.get("dynamics", {}).items():
                rows[self.w.index(key[1:])] = row = self.row(formula, t, on)
                if key[1:] in self.states:
                    rows[self.w.index(f"E_{key[1:]}")] = row @ self.at_means()
        return rows

    def rate(self, noise):
        return self.value(self.jumps.get(noise, 1), 0, self.unit["1"])

    def moves(self, t, dt):
        """The next w on z: its mean, and then a root of each independent part of its variance."""
        drift = self.motion(t, "t") + sum(self.rate(k) * self.motion(t, k) for k in self.jumps)
        yield np.eye(*drift.shape) + dt * drift
        is_mean = np.array([name.startswith("E_") for name in self.w])[:, None]
        for noise in [*self.game.get("common_noises", []), *self.game.get("common_jumps", [])]:
            yield (dt * self.rate(noise)) ** 0.5 * self.motion(t, noise)
        for population in self.kinds.values():
            share = 1 / population.get("players", math.inf)
            for noise in [
                *population.get("private_noises", []),
                *population.get("private_jumps", []),
            ]:
                G = (dt * self.rate(noise)) ** 0.5 * self.motion(t, noise)
                yield from (
                    G * np.where(is_mean, share, 1),
                    G * is_mean * (share - share**2) ** 0.5,
                )

    def play(self, Q, t):
        """z on w."""
        unit, n, means, conditions = self.unit, len(self.w), self.at_means(), []
        plays, gaps = np.eye(len(self.z), n), {}
        for name, population in self.kinds.items():
            share, controls = 1 / population.get("players", math.inf), population["controls"]
            own, mean = (np.array([unit[f"{E}{u}"] for u in controls]) for E in ("", "E_"))
            payer = sum(Q.values()) if self.game.get("objective") == "social" else Q[name]
            is_team = "social" in (population.get("objective"), self.game.get("objective"))
            conditions += list((own @ Q[name] + (1 if is_team else share) * mean @ payer) @ means)
            if share < 1:
                apart = (own + (not is_team) * share * mean) @ Q[name]
                for x in population.get("states", []):
                    gain = np.linalg.solve(apart @ own.T, apart @ unit[x])
                    gaps[x] = own.T @ gain
        for equation in self.game.get("clearing", []):
            conditions.append(self.row("({}) - ({})".format(*equation.split("=")), t))
        conditions, count = np.array(conditions), len(self.shared)
        plays[-count:] = -np.linalg.solve(conditions[:, -count:], conditions[:, :n])
        plays[n:] = means[n:] @ plays
        for x, push in gaps.items():
            plays -= np.outer(push, (unit[x] - unit[f"E_{x}"])[:n])
        return plays

    def each(self, work, *arguments):
        """In each regime."""
        found = []
        for regime in range(len(self.chain["names"])):
            self.regime = regime
            found.append(work(*(argument[self.regime] for argument in arguments)))
        return found

    def solve(self, steps, regime=0):
        """The first step's policy, and each population's value, as tables."""
        dt, n, kinds = self.game.get("horizon", 1) / steps, len(self.w), self.kinds.values()
        gamma = math.exp(-self.game.get("discount", 0) * dt)

        def step(t, later):
            moves = list(self.moves(t, dt))
            Q = [
                dt * self.hessian(population["running_cost"], t)
                + gamma * sum(G.T @ V @ G for G in moves)
                for population, V in zip(kinds, later, strict=True)
            ]
            plays = self.play(dict(zip(self.kinds, Q, strict=True)), t)
            return plays, [plays.T @ (matrix + matrix.T) @ plays / 2 for matrix in Q]

        values = self.each(
            lambda: [self.hessian(x.get("terminal_cost", 0), steps * dt)[:n, :n] for x in kinds]
        )
        for t in dt * np.arange(steps)[::-1]:
            later = np.tensordot(expm(dt * np.array(self.chain["rates"])), values, 1)
            plays, values = zip(*self.each(partial(step, t), later), strict=True)
        plays, values = plays[regime], dict(zip(self.kinds, values[regime], strict=True))
        # A major player's x is its m.
        names = [x[2:] if x[2:] in self.majors else re.sub(r"E_(.*)", r"E[\1]", x) for x in self.w]
        fold = pd.get_dummies(pd.Series(names, self.w), dtype=float)
        policy = pd.DataFrame(plays, self.z, self.w) @ fold
        tables = {k: fold.T @ pd.DataFrame(V, self.w, self.w) @ fold for k, V in values.items()}
        return policy.loc[self.controls + self.game.get("prices", [])], tables


def random_game(seed, varies=True, is_rough=False):
    """Crowds, few players, majors and teams, who all read each other's means, and any prices."""
    rng = np.random.default_rng(seed)
    has_prices, count = rng.random() < 0.3, rng.integers(1, 4)
    kinds = {f"kind{i}": {"states": [f"x{i}", f"y{i}"][: rng.integers(3)]} for i in range(count)}
    for i, population in enumerate(kinds.values()):
        population["controls"] = [f"u{i}", f"v{i}"][: rng.integers(1, 3)]
        if not has_prices and rng.random() < 0.7:
            population["players"] = int(rng.choice([1, 2, 5]))
        if rng.random() < 0.3:
            population["objective"] = "social"
    means, flows = (
        [
            k if population.get("players") == 1 else f"E[{k}]"
            for population in kinds.values()
            for k in population[key]
        ]
        for key in ("states", "controls")
    )
    means, flows = [*means, "f"], flows + ["p"] * has_prices

    def line(names, size):
        return "(" + " + ".join(f"{size * rng.standard_normal():.3f} * {k}" for k in names) + ")"

    for i, population in enumerate(kinds.values()):
        states, controls = population["states"], population["controls"]
        others = means + flows + ["1", "t" if varies else "1"]
        population |= {"private_noises": [f"B{i}"], "dynamics": {}, "initial": {}}
        for x in states:
            drift = f"{line(controls, 1)} + {line(states, 0.5)} + {line(others, 0.2)}"
            noise = line([f"dB{i}", "dW"], 0.4) + f" + {line(means, 0.1)} * dW"
            population["dynamics"][f"d{x}"] = f"({drift}) * dt + {noise}"
            population["initial"][x] = {"distribution": "uniform", "low": -rng.random(), "high": 1}
        own = states + controls
        squares = [f"({k} + {line(own + others, 0.2)})^2" for k in own]
        population["running_cost"] = " + ".join(squares + [f"p * {controls[0]}"] * has_prices)
        population["terminal_cost"] = " + ".join(
            [f"({x} + {line(means, 0.3)})^2" for x in states] or ["f"]
        )
    game = {
        "populations": kinds,
        "factors": ["f"],
        "common_noises": ["W"],
        "dynamics": {"df": f"({line(means + flows, 0.3)} - f) * dt + 0.3 * dW"},
        "initial": {"f": 0.5},
        "discount": 0.2,
    }
    if has_prices:
        game |= {"prices": ["p"], "clearing": [f"E[u0] = {line([*means, '1'], 0.5)} + 0.3 * p"]}
    if rng.random() < 0.15:
        game["objective"] = "social"
    if is_rough:
        _roughen(game, line, means + flows, rng)
    return {"game": game, "time_steps": 6}


def _roughen(game, line, shared, rng):
    """Adds some of: noises that multiply, private and common jumps, and regimes."""
    has_regimes, has_crash = rng.random(2) < 0.5
    switch = "k" if has_regimes else "1"
    if has_regimes:
        rates = rng.uniform(0, 2, [count := rng.integers(2, 4), count]).round(2)
        rates -= np.diag(rates.sum(axis=1))
        names, values = ["calm", "storm", "lull"][:count], [1, 0.4, 1.5][:count]
        game["regimes"] = {"names": names, "rates": rates.tolist(), "parameters": {"k": values}}
        game["clearing"] = [f"{equation} + k * f" for equation in game.get("clearing", [])]
    if has_crash:
        game["common_jumps"] = {"C": f"0.6 * {switch}"}
        game["dynamics"]["df"] += f" + {line(['f', '1'], 0.2)} * dC"
    for i, population in enumerate(game["populations"].values()):
        own = population["states"] + population["controls"]
        alone = shared + own * (population.get("players") in (None, 1))
        sizes = {f"B{i}": alone, "W": shared + own, f"N{i}": alone, "C": own * int(has_crash)}
        sizes = {k: names for k, names in sizes.items() if names and rng.random() < 0.6}
        if f"N{i}" in sizes:
            population["private_jumps"] = {f"N{i}": 1.5}
        for key in population["dynamics"]:
            terms = (f"{switch} * {line([*names, '1'], 0.12)} * d{k}" for k, names in sizes.items())
            population["dynamics"][key] += (
                "".join(f" + {term}" for term in terms) + f" + {switch} * dt"
            )
        population["running_cost"] += f" + {switch} * {population['controls'][0]}^2"
        population["terminal_cost"] += f" + {switch} * f^2"


def in_time(game, time):
    """For ever, or in periods of a quarter, with rewards."""
    kinds, periods = game["populations"].values(), "periods" in time
    if "for ever" in time:
        game["horizon"] = "infinite"
        for population in kinds:
            del population["terminal_cost"]
    for section in [game, *kinds] * periods:
        steps = {
            k[1:]: re.sub(r"\bd(?=[A-Z])", "0.5 * ", x) for k, x in section["dynamics"].items()
        }
        section["dynamics"] = {
            f"{k}'": f"{k} + {x.replace('dt', '0.25')}" for k, x in steps.items()
        }
    for population in kinds if periods else ():
        population["running_reward"] = f"-0.25 * ({population.pop('running_cost')})"
    if periods:
        game |= {"discount": 0, "discount_factor": 0.95, "horizon": game.get("horizon", 4)}
        if regimes := game.get("regimes"):
            regimes["probabilities"] = expm(0.25 * np.array(regimes.pop("rates"))).tolist()
    return {"game": game}
