"""Whether a player has a best response, and if not, why not."""

import math

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError, NoEquilibrium
from mfg_tf.game.form import Form
from mfg_tf.game.pieces import Cost, Population
from mfg_tf.game.terms import Matrices
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise, zeros

_ROUNDING = 1e-12
"""An eigenvalue under this, in a matrix scaled to a unit diagonal, is 0."""
_SHAPES = "convex", "concave"
"""What a cost must be, and a reward."""


def check_controls(form: Form, matrices: Matrices, times: Array) -> None:
    """Each population's controls must move its states, and must cost something."""
    for population, (_, u) in zip(form.populations, form.blocks, strict=True):
        if population.players < math.inf or form.is_mixed:  # The means or the noise may bound them.
            continue
        if population.states and not matrices.B[..., u].any():
            advice = "put one in a drift, as u * dt"
            raise InputError(f"{population.key}.dynamics: no control moves a state; {advice}")
        _check_weights(population, matrices.N[:, u, u], times)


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


def is_semidefinite(matrix: Array, tolerance: float = 1e-7) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units.

    A row whose diagonal entry is rounding beside the largest one is measured against that rounding.
    """
    sizes = np.abs(matrix.diagonal())
    floor = np.diag(np.full(len(matrix), _ROUNDING * sizes.max(initial=0)))
    return not matrix.size or bool(_least((matrix + floor)[None])[0][0] > -tolerance)


def _check_weights(population: Population, weights: Array, times: Array) -> None:
    """N may vanish at some times, where the cost to go may yet be convex in the control."""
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
