"""Games in the standard form, and a solver of affine ones that has none of the package's code."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mfg_tf.arrays import apply, like, total
from mfg_tf.config.reading import read_config
from mfg_tf.game import initial
from mfg_tf.game.noise import MatrixNoise
from mfg_tf.game.problem import Problem
from mfg_tf.game.terms import Coupling, Couplings, Matrices
from mfg_tf.learning.planning.configuring import with_method
from mfg_tf.learning.planning.defaults import plan_for
from mfg_tf.learning.planning.parts import ONE_CPU
from mfg_tf.runs.job import Job
from mfg_tf.runs.signals import StopRequest
from mfg_tf.views.progress import Silent


@dataclass(frozen=True)
class Standard:
    """`matrices(t)` gives A, B, M, L, N and Σ. The couplings take t as `[…, 1]`, then m and ā."""

    steps: int
    horizon: float
    start: np.ndarray
    covariance: np.ndarray
    matrices: Callable
    G: np.ndarray
    E: np.ndarray | Callable
    b: Callable
    f: Callable
    u: Callable
    g: Callable
    c: Callable
    """c, as `[…, 1]`. At the horizon it is c_T, and is given ā = 0."""
    discount: float = 0.0

    @property
    def dt(self):
        return self.horizon / self.steps

    @property
    def controls(self):
        return self.matrices(0.0)[1].shape[1]

    def problem(self):
        times = np.linspace(0, self.horizon, self.steps + 1)

        def coefficients(times):
            *first, Sigma = (np.array(one) for one in zip(*map(self.matrices, times), strict=True))
            return Matrices(*first, self.G[None], Sigma)

        def batched(function):
            return lambda t, m, a: function(t[:, None, None], m, a)

        def running_cost(t, m, a):
            _, _, M, L, N, *_ = coefficients(np.linspace(0, self.horizon, m.shape[0] + 1)[:-1])
            f, u, c = (batched(one)(t, m, a) for one in (self.f, self.u, self.c))
            by_state, by_control = apply(M / 2, m) + f, apply(L, m) + apply(N / 2, a) + u
            return total(m * by_state, -1) + total(a * by_control, -1) + c[..., 0]

        def terminal_cost(t, m, a):
            return (
                total(m * (apply(self.G / 2, m) + self.g(m)), -1)
                + batched(self.c)(t, m, 0 * a)[..., 0]
            )

        dim = len(self.start)
        if callable(self.E):
            noise = MatrixNoise.varying(self.E, 1, times, self.start)
        else:
            noise = MatrixNoise.fixed(self.E)
        return Problem(
            self.steps,
            self.horizon,
            initial.normal(self.start, self.covariance),
            coefficients,
            Couplings(
                Coupling(dim, batched(self.b)),
                Coupling(dim, batched(self.f)),
                Coupling(self.controls, batched(self.u)),
                Coupling(dim, lambda t, m, a: self.g(m)),
            ),
            running_cost,
            terminal_cost,
            noise,
            self.discount,
            reads_controls=True,
        )

    def in_units(self, origin=0.0, state=1.0, time=1.0, cost=1.0):
        """The same game in y = `state` x + `origin`, with `time` and `cost` multiplied too."""
        o, s, rate = origin + 0 * self.start, state, cost / time

        def matrices(t):
            A, B, M, L, N, Sigma = self.matrices(t / time)
            return (
                A / time,
                s * B / time,
                rate * M / s**2,
                rate * L / s,
                rate * N,
                s * Sigma / time**0.5,
            )

        def before(function):
            return lambda t, y, a: function(t / time, (y - like(o, y)) / s, a)

        def on_origin(index, t):
            """A matrix times the origin. It is affine in t, as in every game here."""
            first, last = (like(matrices(end)[index] @ o, t) for end in (0.0, time))
            return first + t / time * (last - first)

        G = cost * self.G / s**2
        moved = replace(
            self,
            horizon=time * self.horizon,
            start=s * self.start + o,
            covariance=s**2 * self.covariance,
            matrices=matrices,
            G=G,
            E=s * self.E / time**0.5,
            b=lambda t, y, a: s / time * before(self.b)(t, y, a) - on_origin(0, t),
            f=lambda t, y, a: rate / s * before(self.f)(t, y, a) - on_origin(2, t),
            u=lambda t, y, a: rate * before(self.u)(t, y, a) - on_origin(3, t),
            g=lambda y: cost / s * self.g((y - like(o, y)) / s) - like(G @ o, y),
            discount=self.discount / time,
        )
        first = self.problem()
        return replace(
            moved.problem(),
            running_cost=lambda *point: rate * before(first.running_cost)(*point),
            terminal_cost=lambda *point: cost * before(first.terminal_cost)(*point),
        )


def solve(problem, **settings):
    """A whole run, verdict included, on a game that no config can write."""
    from mfg_tf.runs.training import Driver

    config = read_config({"game": {"dim": problem.dim}, "time_steps": problem.steps}, settings)
    plan = plan_for(with_method(config, problem), problem)
    job = Job(plan.config, problem, plan.parts, plan, None, {}, config, ONE_CPU)
    return Driver(job, None, Silent(), StopRequest()).run()


def random_affine(seed, reads_controls=True):
    """Every term is there, and varies in time. M is indefinite, and both noises are rectangular."""
    rng = np.random.default_rng(seed)
    dim, controls, private, common = rng.integers(1, 4, 4)

    def draw(*shape, size=0.5):
        return size * rng.standard_normal(shape)

    def positive(n):
        return (root := draw(n, n)) @ root.T

    def affine(size):
        on_mean, on_control, constant, trend = (
            draw(size, dim),
            draw(size, controls, size=0.2),
            *draw(2, size),
        )
        return lambda t, m, a: (
            apply(on_mean, m)
            + apply(reads_controls * on_control, a)
            + like(constant, m)
            + like(trend, m) * t
        )

    def at_one_time():
        M, N = positive(dim) - 0.1 * np.eye(dim), positive(controls) + np.eye(controls)
        return (
            draw(dim, dim),
            draw(dim, controls, size=1),
            M,
            draw(controls, dim, size=0.2),
            N,
            draw(dim, private),
        )

    early, late, horizon, g, c = (
        at_one_time(),
        at_one_time(),
        rng.uniform(0.5, 1.5),
        affine(dim),
        affine(1),
    )
    return Standard(
        steps=int(rng.integers(1, 7)),
        horizon=horizon,
        start=draw(dim, size=1),
        covariance=positive(dim),
        matrices=lambda t: [x + t / horizon * (y - x) for x, y in zip(early, late, strict=True)],
        G=positive(dim),
        E=draw(dim, common) * (seed % 3 > 0),
        b=affine(dim),
        f=affine(dim),
        u=affine(controls),
        g=lambda m: g(1.0, m, 0 * m[..., :1] + like(np.zeros(controls), m)),
        c=lambda t, m, a: c(t, m, a) ** 2,
        discount=rng.uniform(0, 1),
    )


def _drift(game, step, x, alpha, m, a):
    A, B, *_ = game.matrices(t := step * game.dt)
    return x + game.dt * (A @ x + B @ alpha + game.b(t, m[None], a[None])[0])


def _running(game, step, x, alpha, m, a):
    _, _, M, L, N, _ = game.matrices(t := step * game.dt)
    f, u, c = (one(t, m[None], a[None])[0] for one in (game.f, game.u, game.c))
    rate = x @ M @ x / 2 + alpha @ L @ x + alpha @ N @ alpha / 2 + f @ x + u @ alpha + c[0]
    return np.exp(-game.discount * t) * game.dt * rate


def _terminal(game, x, m):
    c = game.c(game.horizon, m[None], np.zeros([1, game.controls]))[0, 0]
    return np.exp(-game.discount * game.horizon) * (x @ game.G @ x / 2 + game.g(m[None])[0] @ x + c)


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
