"""A sorted game on a time grid, as the standard form.

A factor is a coordinate that no control or private noise moves, so it equals its own mean. It
enters through the couplings alone, and its rows and columns of every matrix are 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from mfg_tf.arrays import Array, Tensor, broadcast, compact, is_numpy, like, matrix_root, total
from mfg_tf.errors import InputError
from mfg_tf.game.convexity import check_convex
from mfg_tf.game.externalities import Externalities
from mfg_tf.game.noise import CommonNoise, IsotropicNoise, MatrixNoise
from mfg_tf.game.problem import Problem
from mfg_tf.game.python_terms import check_finite
from mfg_tf.game.riccati import Riccati, spreads
from mfg_tf.game.terms import (
    Coupling,
    Couplings,
    Matrices,
    MeanFunction,
    Planner,
    Population,
    PullBack,
)
from mfg_tf.language.algebra import matrix_of
from mfg_tf.language.formulas import (
    COMMON_NOISE,
    CONTROLS,
    COSTATES,
    DIFFERENTIALS,
    MEAN_CONTROLS,
    MEANS,
    OWN,
    PRIVATE_NOISE,
    STATES,
    VARIANCES,
    Formula,
)
from mfg_tf.language.operations import nearest_row
from mfg_tf.language.tensors import concatenate, plus, zeros
from mfg_tf.lowering.declarations import total_size
from mfg_tf.lowering.equations import Cost, SortedGame
from mfg_tf.lowering.populations import Variables

Keyed = Sequence[tuple[str, Formula]]
"""The parts of one vector, each with the key of the config that it came from."""


def build_problem(game: SortedGame, steps: int) -> Problem:
    names, running = game.names, game.running
    alone = _uncoupled(game, steps)
    check_convex(game, alone)
    common = _CommonTerms(game, alone)
    factors = [("game.factors", zeros(one.shape)) for one in names.factors.values()]

    couplings: list[Keyed] = [
        [(motion.key, motion.drift) for motion in game.motions.values()],
        [*_stacked(running, "slopes", names.states), *factors],
        _stacked(running, "slopes", names.controls),
        [*_stacked(game.terminal, "slopes", names.states), *factors],
    ]
    planner, pulls, formulas = None, [], [formula for parts in couplings for _, formula in parts]
    if game.objective == "social":
        externalities = Externalities(game)
        pulls = [("the derivative of a drift", one) for one in externalities.of_drifts().values()]
        planner = Planner(Couplings(*map(common.coupling, couplings)), common.pull_back(pulls))
        couplings = _social(game, externalities, couplings)
    formulas += [formula for parts in (*couplings, pulls) for _, formula in parts]
    return replace(
        alone,
        planner=planner,
        couplings=Couplings(*map(common.coupling, couplings)),
        running_cost=common.cost(running),
        terminal_cost=common.cost(game.terminal),
        noise=common.noise(),
        reads_controls=any(MEAN_CONTROLS in one.reads for one in formulas),
        factors=total_size(names.factors),
        rebuild=partial(build_problem, game),
        observe=common.observe,
        declared=names.places(),
        populations=tuple(
            Population(name, *blocks, common.cost([rate]), common.cost([end]))
            for name, blocks, rate, end in zip(
                game.population_names, names.blocks(), running, game.terminal, strict=False
            )
        ),
    )


def _social(game: SortedGame, externalities: Externalities, own: list[Keyed]) -> list[Keyed]:
    """b, and f, u and g with the externality that the planner adds to each."""

    def added(parts: Keyed, costs: list[Cost], variables: Variables) -> Keyed:
        terms, key = externalities.of_costs(costs), " or ".join(cost.key for cost in costs)
        return [
            (f"{key}, or its derivative in a mean,", plus(formula, terms[name]))
            for name, (_, formula) in zip(variables, parts, strict=True)
        ]

    (b, f, u, g), x, alpha = own, game.names.coordinates, game.names.controls
    return [b, added(f, game.running, x), added(u, game.running, alpha), added(g, game.terminal, x)]


def _stacked(costs: list[Cost], table: str, variables: Variables) -> Keyed:
    """The entry for each of the `variables`, from the cost of the population that has it."""
    found = {name: (cost.key, one) for cost in costs for name, one in getattr(cost, table).items()}
    return [found[name] for name in variables]


def _uncoupled(game: SortedGame, steps: int) -> Problem:
    """The game without its common terms, which is enough to find the gain and the spread."""
    dim, controls = game.names.dim, total_size(game.names.controls)
    matrices = _matrices(game, np.linspace(0, game.horizon, steps + 1))
    return Problem(
        steps=steps,
        horizon=game.horizon,
        initial=game.names.initial,
        coefficients=lambda _: matrices,
        couplings=Couplings(*map(Coupling, (dim, dim, controls, dim))),
        running_cost=Coupling(1),
        terminal_cost=Coupling(1),
        noise=IsotropicNoise(0, dim),
        discount=game.discount,
        is_isotropic=all(compact(one).shape[1:] == (1, 1) for one in matrices[:6]),
    )


def _matrices(game: SortedGame, times: Array) -> Matrices:
    names, motions, n = game.names, game.motions.values(), total_size(game.names.states)
    own = {STATES: n, CONTROLS: total_size(names.controls)}
    noises = {PRIVATE_NOISE: total_size(names.private_noises) or 1}
    steering = _matrix([(one.key, one.steering) for one in motions], own, times[:-1])
    H = _matrix(_stacked(game.running, "hessian", names.states | names.controls), own, times[:-1])
    G = _matrix(_stacked(game.terminal, "hessian", names.states), {STATES: n}, times[-1:])
    H, G, factors = (H + H.mT) / 2, (G + G.mT) / 2, names.dim - n

    def padded(matrix: Array, rows: int) -> Array:
        return np.pad(matrix, [(0, 0), (0, rows), (0, factors)])

    return Matrices(
        A=padded(steering[..., :n], 0),
        B=steering[..., n:],
        M=padded(H[:, :n, :n], factors),
        L=padded(H[:, n:, :n], 0),
        N=H[:, n:, n:],
        G=padded(G, factors),
        Sigma=_matrix([(one.key, one.private_noise) for one in motions], noises, times[:-1]),
    )


class _CommonTerms:
    """Makes functions of the common formulas, which may read the variances of the game `alone`."""

    def __init__(self, game: SortedGame, alone: Problem) -> None:
        self.game, self.names, self.alone, self.times = game, game.names, alone, alone.times

    @cached_property
    def _variances(self) -> Array:
        covariances = spreads(self.alone, Riccati.of(self.alone).full_gain)
        return self.game.moments.variances(self.times, covariances)

    def _evaluate(self, vector: Formula, times: Tensor, means: Tensor, **sources: Tensor) -> Tensor:
        """`[steps, paths, size]`."""
        times, sources[MEANS] = like(times, means), means
        if VARIANCES in vector.reads:
            sources[VARIANCES] = nearest_row(self._variances, times / like(self.alone.dt, times))[
                :, None
            ]
        with np.errstate(all="ignore"):
            values = vector.evaluate(times, **sources)
        paths = max(means.shape[1], values.shape[1])
        return broadcast(values, [means.shape[0], paths, vector.size])

    def function(self, parts: Keyed, *sources: str) -> Callable[..., Tensor]:
        """One vector as a function of t, m and other `sources`. NumPy's values are checked."""
        vector, keys = concatenate([formula for _, formula in parts]), _keys(parts)

        def function(times: Tensor, means: Tensor, *others: Tensor) -> Tensor:
            given = dict(zip(sources, others, strict=True))
            values = self._evaluate(vector, times, means, **given)
            if is_numpy(values) and np.isfinite(given.get(COSTATES, 0)).all():
                controls = given[MEAN_CONTROLS] if MEAN_CONTROLS in vector.reads else None
                check_finite(keys, values, times, means, controls)
            return values

        return function

    def coupling(self, parts: Keyed) -> Coupling:
        is_zero = all(formula.is_zero for _, formula in parts)
        return Coupling(len(_keys(parts)), None if is_zero else self.function(parts, MEAN_CONTROLS))

    def pull_back(self, parts: Keyed) -> PullBack | None:
        is_zero = all(formula.is_zero for _, formula in parts)
        return None if is_zero else self.function(parts, MEAN_CONTROLS, COSTATES)

    def cost(self, costs: list[Cost]) -> MeanFunction:
        """The sum of the `costs` of some populations."""
        function = self.function([(cost.key, cost.at_means) for cost in costs], MEAN_CONTROLS)
        return lambda times, means, controls: total(function(times, means, controls), -1)

    def noise(self) -> CommonNoise:
        parts = [(motion.key, motion.common_noise) for motion in self.game.motions.values()]
        dim, columns = self.names.dim, total_size(self.names.common_noises) or 1
        if any(not one.is_zero and one.reads != {COMMON_NOISE} for _, one in parts):
            shocks = self.function(parts, COMMON_NOISE)
            return MatrixNoise.varying(shocks, columns, self.times[:-1], self.alone.initial.mean)
        (loading,) = _matrix(parts, {COMMON_NOISE: columns}, self.times[:1])
        if (covariance := compact(loading @ loading.T)).size == 1:
            return IsotropicNoise(float(np.sqrt(covariance.item())), dim)
        return MatrixNoise.fixed(matrix_root(covariance) if columns > dim else loading)

    def observe(self, means: Array, controls: Array) -> dict[str, Array]:
        """The mean of each state and control, the factors, and the common definitions."""
        names, results = self.names, {}
        named = names.state_means | names.control_means | names.factors
        for name, formula in self.game.definitions.items():
            if not formula.reads & (OWN | DIFFERENTIALS) and len(formula.shape) < 2:
                named[name] = formula
        for has_controls, rows in ((False, slice(None)), (True, slice(-1))):
            group = {k: v for k, v in named.items() if (MEAN_CONTROLS in v.reads) == has_controls}
            vector, start = concatenate(list(group.values())), 0
            values = self._evaluate(vector, self.times[rows], means[rows], mean_controls=controls)
            for name, formula in group.items():
                part = values[..., start : (start := start + formula.size)]
                results[name] = np.array(part if formula.shape else part[..., 0])
        return {name: results[name] for name in named}


def _keys(parts: Keyed) -> list[str]:
    return [key for key, formula in parts for _ in range(formula.size)]


def _matrix(parts: Keyed, columns: dict[str, int], times: Array) -> Array:
    """The matrix `[steps or 1, rows, columns]` of a linear vector."""
    matrix = matrix_of(concatenate([formula for _, formula in parts]), columns, times)
    if not np.isfinite(matrix).all():
        step, row, _ = np.argwhere(~np.isfinite(matrix))[0]
        raise InputError(
            f"{_keys(parts)[row]}: a coefficient is not finite at t = {times[step]:.4g}; "
            "define it there"
        )
    return matrix
