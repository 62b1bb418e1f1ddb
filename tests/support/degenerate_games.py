"""Random linear-quadratic games with many zeros, and a check that has none of the package's code.

    dx = (A x + B u + pull E[x]) dt + sigma dB + epsilon dW
    cost = |x − follow E[x] − target|² + weight |u|² + impact u·E[u]

Each of the discount, the two noises, the start, its spread, the target and the couplings is 0 half
of the time. Every game has an equilibrium, so none may be refused. To try more of them than the
test suite does, run

    python -m tests.support.degenerate_games SEED COUNT
"""

import math
import sys
import traceback
import warnings
from dataclasses import dataclass

import numpy as np
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import (
    block_diag,
    expm,
    solve_continuous_are,
    solve_continuous_lyapunov,
    solve_discrete_are,
    solve_discrete_lyapunov,
)

import mfg_tf

TINY_DISCOUNT = 1e-7
"""It stands in for no discount, and moves the answer by about as much."""


@dataclass(frozen=True)
class Game:
    is_discrete: bool
    horizon: float
    players: float
    is_social: bool
    A: np.ndarray
    B: np.ndarray
    weight: float
    discount: float
    sigma: float
    epsilon: float
    start: np.ndarray
    spread: float
    target: np.ndarray
    follow: float
    pull: float
    impact: float

    @classmethod
    def random(cls, seed, index):
        rng = np.random.default_rng([seed, index])

        def sometimes(low, high, size=None):
            return np.round(rng.uniform(low, high, size), 2) * rng.integers(2) + 0.0

        dim, shape = int(rng.integers(1, 3)), rng.choice(["still", "chain", "any"])
        A, B = np.zeros([dim, dim]), np.eye(dim)
        if shape == "chain":
            A, B = 0.5 * np.eye(dim, k=1), B[:, -1:]
        elif shape == "any":
            A = rng.uniform(-0.5, 0.5, [dim, dim]).round(2)
        is_coupled, flocks = rng.random() < 0.5, rng.random() < 0.4
        flocks = flocks and is_coupled
        return cls(
            is_discrete=bool(rng.integers(2)),
            horizon=rng.choice([4, math.inf, math.inf]),
            players=rng.choice([1, 3, math.inf, math.inf]),
            is_social=rng.random() < 0.2,
            A=A,
            B=B,
            weight=round(rng.uniform(0.3, 3), 2),
            discount=sometimes(0.02, 0.3),
            sigma=sometimes(0.1, 1),
            epsilon=sometimes(0.1, 1),
            start=sometimes(-2, 2, dim),
            spread=sometimes(0.1, 1),
            # Players who all want to be ahead of the mean would run away, if they were patient.
            target=sometimes(-2, 2, dim) * (not flocks),
            follow=1.0 if flocks else is_coupled * sometimes(-0.8, 0.8),
            pull=(is_coupled and not flocks) * sometimes(-0.3, 0),
            impact=is_coupled * sometimes(0, 0.5),
        )

    @property
    def dim(self):
        return len(self.A)

    @property
    def states(self):
        return [f"x{i}" for i in range(self.dim)]

    @property
    def controls(self):
        return [f"u{i}" for i in range(self.B.shape[1])]

    def config(self):
        """Zeros are written out, as `0.0 * dW`, in the games that start at 0, and else left out."""

        def total(*terms):
            kept = [f"{x} * {name}" for x, name in terms if x or not self.start.any()]
            return "(" + (" + ".join(kept) or "0") + ")"

        dynamics, costs, mark = {}, [], "" if self.is_discrete else "d"
        for i, x in enumerate(self.states):
            own = zip([*self.A[i], *self.B[i]], self.states + self.controls, strict=True)
            drift = total(*own, (self.pull, f"E[{x}]"))
            noise = total((self.sigma, f"{mark}B{i}"), (self.epsilon, f"{mark}W{i}"))
            noise = "" if noise == "(0)" else f" + {noise}"
            if self.is_discrete:
                dynamics[f"{x}'"] = f"{x} + {drift}{noise}"
            else:
                dynamics[f"d{x}"] = f"{drift} * dt{noise}"
            costs.append(f"({x} - {total((self.follow, f'E[{x}]'), (self.target[i], '1'))})^2")
        for u in self.controls:
            costs.append(total((self.weight, f"{u}^2"), (self.impact, f"{u} * E[{u}]")))
        starts = [{"distribution": "normal", "mean": x, "std": self.spread} for x in self.start]
        game = {
            "horizon": int(self.horizon) if self.horizon < math.inf else "infinite",
            "states": self.states,
            "controls": self.controls,
            "initial": dict(zip(self.states, starts if self.spread else self.start, strict=True)),
            "dynamics": dynamics,
            "running_cost": " + ".join(costs),
            "objective": "social" if self.is_social else "nash",
        }
        for key, name in (("private_noises", "B"), ("common_noises", "W")):
            if any(name in equation for equation in dynamics.values()):
                game[key] = [f"{name}{i}" for i in range(self.dim)]
        if self.players < math.inf:
            game["players"] = int(self.players)
        if self.is_discrete:
            game["discount_factor"] = math.exp(-self.discount)
        else:
            game["discount"] = self.discount
        return {"game": game, "report": False}


class Play:
    """Everyone plays the `equilibrium`'s policy, and one decider adds δ to it.

    All is written on z = (w, δ), where w = (x − m, m, 1). In discrete time, F is a period's change.
    """

    def __init__(self, game, equilibrium):
        self.game, self.equilibrium, n = game, equilibrium, game.dim
        self.size, share, unit = 2 * n + 1, 1 / game.players, np.eye(n)

        def apart_and_shared(private, common):
            shared = share * private**2 + common**2
            return block_diag((1 - share) * private**2 * unit, shared * unit, 0)

        self.first = np.r_[np.zeros(n), game.start, 1]
        self.first_covariance = apart_and_shared(game.spread, 0)
        self.noise = apart_and_shared(game.sigma, game.epsilon)
        self.rate = game.discount or (TINY_DISCOUNT if game.horizon == math.inf else 0)
        self.beta = math.exp(-self.rate)

    def feedback(self, t):
        """A player's control, on w."""
        game, table = self.game, self.equilibrium.policy(t)
        own = table[game.states].to_numpy()
        if game.players == 1:
            return np.hstack([0 * own, own, table[["1"]]])
        on_mean = table[[f"E[{x}]" for x in game.states]].to_numpy()
        return np.hstack([own, own + on_mean, table[["1"]]])

    def problem(self, t, share):
        """F and the cost's matrix on z, for a decider who has this `share` in the mean."""
        game, n, feedback = self.game, self.game.dim, self.feedback(t)
        z = np.eye(self.size + len(feedback))
        gap, mean, constant, delta = np.split(z, [n, 2 * n, self.size])
        u = feedback @ z[: self.size] + delta
        mean_u = feedback[:, n:] @ z[n : self.size] + share * delta
        F = np.vstack(
            [
                game.A @ gap + game.B @ (u - mean_u),
                (game.A + game.pull * np.eye(n)) @ mean,
                0 * constant,
            ]
        )
        F[n : 2 * n] += game.B @ mean_u
        if game.players == 1:  # Its gap is always 0, so any stable drift will do.
            F[:n] = -0.5 * gap
        miss = gap + (1 - game.follow) * mean - game.target[:, None] @ constant
        H = miss.T @ miss + game.weight * u.T @ u + game.impact * (u.T @ mean_u + mean_u.T @ u) / 2
        return F, H

    def _with_future(self, t, share, value):
        """The cost of z now, and of the `value` of the next w."""
        F, H = self.problem(t, share)
        kept = np.eye(*F.shape)
        if self.game.is_discrete:
            return H + self.beta * (kept + F).T @ value @ (kept + F)
        return H + F.T @ value @ kept + kept.T @ value @ F - self.rate * kept.T @ value @ kept

    def _noise_cost(self, value):
        corner = np.zeros_like(value)
        corner[-1, -1] = np.sum(value * self.noise)
        return corner

    def values(self):
        """V at time 0, and V as the first choice looks ahead to it. The cost to go is wᵀV w."""
        game, n = self.game, self.size
        if game.horizon == math.inf:
            F, H = (matrix[:n, :n] for matrix in self.problem(0, 0))
            if game.is_discrete:
                step = self.beta**0.5 * (np.eye(n) + F)
                value = solve_discrete_lyapunov(step.T, H, method="bilinear")
                value += self._noise_cost(value) / math.expm1(self.rate)
            else:
                value = solve_continuous_lyapunov((F - self.rate / 2 * np.eye(n)).T, -H)
                value += self._noise_cost(value) / self.rate
            return value, value
        value = later = np.zeros([n, n])
        if game.is_discrete:
            for t in range(int(game.horizon))[::-1]:
                later = value
                value = self._with_future(t, 0, later)[:n, :n] + self.beta * self._noise_cost(later)
            return value, later

        def slope(t, entries):
            value = entries.reshape(n, n)
            return -(self._with_future(t, 0, value)[:n, :n] + self._noise_cost(value)).ravel()

        found = solve_ivp(slope, [game.horizon, 0], value.ravel(), "DOP853", rtol=1e-7, atol=1e-9)
        return (found.y[:, -1].reshape(n, n),) * 2

    def deviations(self, later):
        """The best δ on w at time 0, which is 0 in an equilibrium."""
        n = self.size

        def best(share):
            Q = self._with_future(0, share, later)
            return np.linalg.solve(Q[n:, n:], Q[n:, :n])

        if not self.game.is_social and self.game.players > 1:
            return best(1 / self.game.players)
        on_gap = best(0)[:, : self.game.dim] * (self.game.players > 1)
        return np.hstack([on_gap, best(1)[:, self.game.dim :]])

    def growth(self):
        """That of the mean's least stable mode, under a stationary feedback."""
        n = self.game.dim
        roots = np.linalg.eigvals(self.problem(0, 0)[0][n : 2 * n, n : 2 * n])
        return (np.abs(1 + roots) - 1 if self.game.is_discrete else roots.real).max()

    def law_at(self, time):
        """The mean and the covariance of w, under a stationary feedback."""
        n = self.size
        F, mean, covariance = self.problem(0, 0)[0][:, :n], self.first, self.first_covariance
        step, added = np.eye(n) + F, self.noise
        if not self.game.is_discrete:  # By Van Loan's method, over one unit of time.
            both = expm(np.block([[-F, self.noise], [0 * F, F.T]]))
            step, added = both[n:, n:].T, both[n:, n:].T @ both[:n, n:]
        for _ in range(time):
            mean, covariance = step @ mean, step @ covariance @ step.T + added
        return mean, covariance

    def moments_at(self, time):
        """A row for each state: its mean, the deviation of that mean, and the players' spread."""
        (mean, covariance), n = self.law_at(time), self.game.dim
        deviations = np.sqrt(np.abs(covariance.diagonal()))
        return np.column_stack([mean[n:-1], deviations[n:-1], deviations[:n]])


def scipy_gain(game):
    """That of one player who moves no mean, with an infinite horizon."""
    unit, R = np.eye(game.dim), game.weight * np.eye(game.B.shape[1])
    if not game.is_discrete:
        P = solve_continuous_are(game.A - game.discount / 2 * unit, game.B, unit, R)
        return np.linalg.solve(R, game.B.T @ P)
    A, B = (math.exp(-game.discount / 2) * matrix for matrix in (unit + game.A, game.B))
    P = solve_discrete_are(A, B, unit, R)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def check(game):
    """Solves the `game`, and raises an error if anything about its answer is wrong."""
    equilibrium = mfg_tf.solve(game.config())
    assert equilibrium.summary["status"] == "converged", equilibrium.summary["advice"]
    play = Play(game, equilibrium)
    value, later = play.values()
    assert_allclose(play.deviations(later), 0, atol=2e-5, err_msg="a deviation pays")
    is_alone = not (game.follow or game.pull or game.impact)
    if game.horizon == math.inf and (game.players == math.inf or is_alone):
        assert_allclose(equilibrium.policy()[game.states], -scipy_gain(game), atol=1e-7)
    _check_costs(play, value)
    _check_paths(play)


def _check_costs(play, value):
    game, equilibrium, summary = play.game, play.equilibrium, play.equilibrium.summary
    cost = play.first @ value @ play.first + np.sum(value * play.first_covariance)
    is_average = game.horizon == math.inf and not game.discount
    if not is_average:
        assert_allclose(summary["cost"], cost, rtol=1e-5, atol=1e-9)
    elif cost * TINY_DISCOUNT > 1e-4:
        assert_allclose(summary["cost"], cost * TINY_DISCOUNT, rtol=1e-4, atol=1e-4)
        assert "total_cost" not in summary
    elif summary["cost"] == 0:
        assert_allclose(summary["total_cost"], cost, rtol=1e-4, atol=1e-6)
    else:  # The average is too small to compare, but the total is too large for a transition.
        assert cost > 50 and 0 < summary["cost"] < 1e-4
    if is_average and play.growth() > -1e-6:
        return _check_relative_value(equilibrium)
    # The table is on (x, m, 1), or on (x, 1) for a single player.
    n, table = game.dim, equilibrium.value_function().to_numpy() / 2
    columns = np.eye(play.size) + np.eye(play.size, k=n) * (np.arange(play.size) < n)[:, None]
    if game.players == 1:
        found, value = table, value[n:, n:]
    else:
        found = columns.T @ table @ columns
    entries = slice(-1 if is_average else None)
    assert_allclose(found.ravel()[entries], value.ravel()[entries], rtol=1e-4, atol=1e-4)
    return None


def _check_relative_value(equilibrium):
    """If the mean never settles, the average cost may depend on the start, and there is none."""
    try:
        assert np.abs(equilibrium.value_function().to_numpy()).max() < 1e4
    except mfg_tf.InputError as error:
        assert "depends on the start" in str(error)


def _check_paths(play, time=3, paths=400):
    game, equilibrium, n = play.game, play.equilibrium, play.game.dim
    w = np.r_[np.full(n, 0.5 * (game.players > 1)), np.full(n, -1.0), 1]
    point = {"t": 1} | dict(zip(game.states, w[:n] + w[n:-1], strict=True))
    point |= {f"E[{x}]": -1.0 for x in game.states if game.players > 1}
    assert_allclose(equilibrium.act(point).iloc[0], play.feedback(1) @ w, atol=1e-7)

    moments = equilibrium.moments([time])[game.states].to_numpy().reshape(n, 3)
    until = {"until": time} if game.horizon == math.inf else {}
    simulation = equilibrium.simulate(paths, **until)
    means = simulation.means[np.abs(simulation.times - time).argmin()]
    assert (np.abs(means.mean(0) - moments[:, 0]) <= 5 * moments[:, 1] / paths**0.5 + 1e-5).all()
    assert_allclose(means.std(0), moments[:, 1], rtol=0.2, atol=1e-5)
    if game.horizon < math.inf:
        return
    assert_allclose(moments, play.moments_at(time), rtol=1e-6, atol=1e-6)
    steady = equilibrium.steady_state().loc[game.states].to_numpy()
    late, later = play.moments_at(1500), play.moments_at(3000)
    has_settled = np.isclose(late, later, rtol=1e-7, atol=1e-7)
    assert_allclose(steady[has_settled], later[has_settled], rtol=1e-5, atol=1e-5)
    grows = np.abs(later) > 1.3 * np.abs(late) + 1
    assert play.growth() < -1e-6 or not np.isfinite(steady[grows]).any()


def main(seed, count):
    warnings.simplefilter("error")
    failures = 0
    for index in range(count):
        try:
            check(Game.random(seed, index))
        except Exception:
            failures += 1
            print(f"game {index}: {Game.random(seed, index).config()}")
            print(traceback.format_exc(limit=-2))
    print(f"seed {seed}: {failures} of {count} games crashed, were refused or were wrong")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
