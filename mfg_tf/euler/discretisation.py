"""The standard form on a time grid, by Euler's scheme."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, compact, like, matrix_root, total
from mfg_tf.euler.best_response import Riccati, spreads
from mfg_tf.euler.noise import CommonNoise, IsotropicNoise, MatrixNoise
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.scaled import priced_on
from mfg_tf.euler.time_grid import Steps, TimeGrid
from mfg_tf.language.formulas import COMMON_NOISE, COSTATES, MEAN_CONTROLS, PYTHON, VARIANCES, walk
from mfg_tf.quadratic.externalities import planned_couplings
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, total_size
from mfg_tf.quadratic.terms import Coupling, Couplings, MeanFunction, Payer, Planner
from mfg_tf.quadratic.vectors import Vector


def euler(
    form: Form,
    steps: Steps,
    spread: Callable[[Array], Array] | None = None,
    closing: Array | None = None,
) -> Problem:
    """The couplings see the players' covariance on this grid, or else `spread(times)`.

    On a window of a game for ever, a player's stationary P is the `closing` G.
    """
    grid = TimeGrid.of(form.horizon, steps)
    written, form = form, priced_on(form, grid)
    matrices = form.matrices(grid.times[:-1])
    matrices = matrices if closing is None else matrices._replace(G=closing[None])
    is_scalar = all(compact(one).shape[1:] == (1, 1) for one in matrices[:6])
    alone = Problem(
        form=written,
        grid=grid,
        matrices=matrices,
        couplings=Couplings(*(Coupling(one.size) for one in form.couplings)),
        running_cost=Coupling(1),
        terminal_cost=Coupling(1),
        noise=IsotropicNoise(0, form.dim),
        rebuild=partial(euler, written, closing=closing),
        is_isotropic=is_scalar and form.allows_scalar_gain,
    )

    @cache
    def variances() -> Array:
        found = spread(alone.times) if spread else spreads(alone, Riccati.of(alone).full_gain)
        return form.variances_from(alone.times, found)

    def function(vector: Vector, *sources: str) -> Callable[..., Tensor]:
        """Of t, m and the other `sources`."""

        def values(times: Tensor, means: Tensor, *others: Tensor) -> Tensor:
            times, given = like(times, means), dict(zip(sources, others, strict=True))
            if VARIANCES in vector.reads:
                given[VARIANCES] = grid.look_up(variances(), times)
            return vector(times, means, **given)

        return values

    def coupling(vector: Vector) -> Coupling:
        nodes = walk(vector.formula) if form.python_terms else ()
        calls_python = any(node.operation == PYTHON for node in nodes)
        values = None if vector.is_zero else function(vector, MEAN_CONTROLS)
        return Coupling(vector.size, values, calls_python and not vector.is_zero)

    def cost(*costs: Cost) -> MeanFunction:
        each = function(Vector([(one.key, one.at_means) for one in costs]), MEAN_CONTROLS)
        return lambda times, means, controls: total(each(times, means, controls), -1)

    own = couplings = Couplings(*map(coupling, form.couplings))
    planner, vectors = None, form.couplings
    if form.has_planner:
        *planned, pulls = planned_couplings(form)
        pull_back = None if pulls.is_zero else function(pulls, MEAN_CONTROLS, COSTATES)
        planner, couplings = Planner(own, pull_back), Couplings(*map(coupling, planned))
        vectors = [*vectors, *planned, pulls]
    return replace(
        alone,
        couplings=couplings,
        planner=planner,
        running_cost=cost(*form.running),
        terminal_cost=cost(*form.terminal),
        noise=_noise(form, function(form.common_noise, COMMON_NOISE), alone.times),
        reads_controls=any(MEAN_CONTROLS in one.reads for one in vectors),
        populations=tuple(
            Payer(one.name, *blocks, cost(one.running), cost(one.terminal))
            for one, blocks in zip(form.populations, form.blocks, strict=True)
            if one.name
        ),
    )


def _noise(form: Form, shocks: Callable[..., Tensor], times: Array) -> CommonNoise:
    if (
        form.needs_joint_moments
    ):  # Only its law knows that noise, so a problem has no more than its presence.
        return IsotropicNoise(float(form.has_common_noise), form.dim)
    columns = total_size(form.symbols.common_noises) or 1
    if any(not one.is_zero and one.reads != {COMMON_NOISE} for _, one in form.common_noise.parts):
        return MatrixNoise.varying(shocks, columns, times[:-1], form.initial.mean)
    (loading,) = form.common_noise.matrix({COMMON_NOISE: columns}, times[:1])
    if (covariance := compact(loading @ loading.T)).size == 1:
        return IsotropicNoise(float(np.sqrt(covariance.item())), form.dim)
    return MatrixNoise.fixed(matrix_root(covariance) if columns > form.dim else loading)
