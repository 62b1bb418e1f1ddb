"""Whether a player has a best response, and if not, why not."""

import math

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NoEquilibrium
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise, zeros
from mfg_tf.quadratic.form import Form
from mfg_tf.quadratic.pieces import Cost, Population
from mfg_tf.quadratic.terms import Matrices

_ROUNDING = 1e-12
"""An eigenvalue under this, in a matrix scaled to a unit diagonal, is 0."""
_SHAPES = "convex", "concave"
"""What a cost must be, and a reward."""


def check_controls(form: Form, matrices: Matrices, times: Array) -> None:
    """Each population's controls must matter, and a player must have a reason to bound them."""
    for population, (_, u) in zip(form.populations, form.blocks, strict=True):
        if (
            population.players < math.inf or form.needs_joint_moments
        ):  # The means or the noise may bound them.
            continue
        B, N = matrices.B[..., u], matrices.N[:, u, u]
        has_motive = matrices.L[:, u].any() or any(
            not population.running.slopes[name].is_zero for name in population.controls
        )
        # A state that no control moves is a player's type. If the controls would be 0 whatever it
        # is, they were most likely left out of the drift by mistake.
        if population.states and not (B.any() or has_motive):
            advice = "put one in a drift, as u * dt"
            raise InputError(
                f"{population.key}.dynamics: no control moves a state, and the cost gives no "
                f"reason to use one; {advice}"
            )
        _check_weights(population, N, times, B if form.has_free_controls else 0 * B)


def has_free_controls(form: Form) -> bool:
    """Whether, in discrete time, some use of the controls has no square in the running cost.

    The cost of the next period's state may then bound it.
    """
    if not form.is_discrete_time:
        return False
    times = np.arange(form.horizon if form.horizon < math.inf else 1)
    weights = (
        form.matrices(times)
        .N[:, : form.n_player_controls, : form.n_player_controls]
        .mean(axis=0, keepdims=True)
    )
    return bool(abs(_least(weights)[0][0]) < _ROUNDING)


def concave_terms(form: Form, times: Array) -> str:
    """Quotes each cost that is not convex at some of the `times`."""
    (_, _, M, L, N, G, _), concave = form.matrices(times), []
    for one, (x, u) in zip(form.populations, form.blocks, strict=True):
        hessian = np.block([[M[:, x, x], L[:, u, x].mT], [L[:, u, x], N[:, u, u]]])
        pairs = ((one.running, hessian), (one.terminal, G[:, x, x]))
        concave += [cost for cost, x in pairs if x.size and _least(x)[0].min() < -_ROUNDING]
    return " and ".join(
        f"{cost.key} has {_as_written(cost, cost.quadratic)!r}, which is not "
        + _SHAPES[cost.is_reward]
        for cost in concave
    )


def no_best_response(form: Form, times: Array, time: float) -> NoEquilibrium:
    """For a cost to go that is not convex at `time`. It quotes what is concave at the `times`."""
    cause = f"a player has no best response at t = {time:.4g}"
    if quotes := concave_terms(form, times):
        cause = f"{quotes.partition(' has ')[0]}: {cause}, and could gain without bound: {quotes}"
    else:
        cause += ", where the cost to go is not convex in the control"
    return NoEquilibrium(cause, "weigh the control more", time)


def is_positive(matrices: Array) -> Array:
    """Whether each is finite and positive definite, whatever the units."""
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    return np.asarray(_least(np.where(is_finite, matrices + matrices.mT, 0))[0] > _ROUNDING)


def pins(curvature: Array, slope: Array) -> Array:
    """A diagonal to add to the `curvature`, which sets to 0 each control that nothing depends on.

    The last period's control is one, if it is free and there is no terminal cost.
    """
    is_idle = ~(curvature.any(axis=-1) | curvature.any(axis=-2) | slope.any(axis=-1))
    return np.asarray(np.expand_dims(is_idle, -1) * np.eye(curvature.shape[-1]))


def is_semidefinite(matrix: Array, tolerance: float = 1e-7) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units.

    A row whose diagonal entry is rounding beside the largest one is measured against that rounding.
    """
    sizes = np.abs(matrix.diagonal())
    floor = np.diag(np.full(len(matrix), _ROUNDING * sizes.max(initial=0)))
    return not matrix.size or bool(_least((matrix + floor)[None])[0][0] > -tolerance)


def is_bounded_below(hessian: Array, slopes: Array, tolerance: float = 1e-11) -> bool:
    """Whether ½ vᵀ hessian v + vᵀ s is bounded below in v, for each column s of the `slopes`."""
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    is_free = sizes**2 <= np.finfo(float).eps ** 2 * np.max(sizes, initial=0) ** 2
    rest = np.abs(np.hstack([hessian, slopes]))
    if (rest[is_free] > _ROUNDING * rest.max(axis=0, initial=0)).any():
        return False
    sizes = sizes[~is_free, None]
    values, vectors = np.linalg.eigh(hessian[np.ix_(~is_free, ~is_free)] / sizes / sizes.T)
    scaled = slopes[~is_free] / sizes
    unopposed = np.abs(vectors[:, values < tolerance].T @ scaled)
    is_flat = unopposed <= tolerance**0.5 * np.abs(scaled).max(axis=0, initial=0)
    return bool((values > -tolerance).all() and is_flat.all())


def _check_weights(population: Population, weights: Array, times: Array, B: Array) -> None:
    """N may vanish at some times, where the cost to go may yet be convex in the control.

    It may vanish at all times for a use of the controls that moves the states by `B`.
    """
    cost, controls = population.running, population.controls
    key, squares = cost.key, _as_written(cost, _in_controls(population))
    if (is_concave := _least(weights)[0] < -_ROUNDING).any():
        when = f" at t = {times[is_concave.argmax()]:.4g}" * (not is_concave.all())
        advice = "costs are minimised, so if this is a reward, write it under running_reward"
        if cost.is_reward:
            advice = "rewards are maximised, so if this is a cost, write it under running_cost"
        raise InputError(
            f"{key}: {squares!r} is {_SHAPES[not cost.is_reward]} in the control{when}, so a "
            f"player could gain without bound; {advice}"
        )
    (lowest,), (direction,) = _least(weights.mean(axis=0, keepdims=True))
    rows = np.abs(B).max(axis=(0, 2), keepdims=True)
    moves = B / np.where(rows > 0, rows, 1)
    moved = (moves.mT @ moves).mean(axis=0, keepdims=True)
    if lowest < _ROUNDING and moved.any():
        scale = np.abs(weights).max() / moved.max() or 1
        (lowest,), (direction,) = _least(weights.mean(axis=0, keepdims=True) + scale * moved)
    if lowest < _ROUNDING:
        owners = [name for name, one in controls.items() for _ in range(one.size)]
        name = owners[np.abs(direction).argmax()]
        square = f"sum({name}^2)" if controls[name].shape else f"{name}^2"
        kind, mend = ("reward", "subtract") if cost.is_reward else ("cost", "add")
        raise InputError(
            f"{key}: its squares of the controls, {squares!r}, leave some use of {name} free, "
            f"and a {kind} must be strictly {_SHAPES[cost.is_reward]} in them; {mend} a term such "
            f"as {square} / 2"
        )


def _as_written(cost: Cost, term: Formula) -> str:
    """A reward's terms were negated, to make a cost."""
    if not cost.is_reward or term.is_zero:
        return spell(term)
    return spell(term.parts[0] if term.operation == "negative" else elementwise("negative", term))


def _in_controls(population: Population) -> Formula:
    """The running cost's terms of degree two in the controls."""
    without_states = Substitution({x: zeros(x.shape) for x in population.states.values()})
    return without_states(population.running.quadratic)


def _least(matrices: Array) -> tuple[Array, Array]:
    """The least eigenvalue of each symmetric matrix, whatever the units, and its eigenvector."""
    sizes = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(matrices / sizes[:, None] / sizes[..., None])
    return values[:, 0], vectors[..., 0]
