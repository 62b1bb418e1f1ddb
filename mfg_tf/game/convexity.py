"""Whether a player of a game written as equations has a best response, and if not, why not."""

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.errors import InputError
from mfg_tf.game.problem import Problem
from mfg_tf.game.riccati import NoBestResponse, Riccati
from mfg_tf.language.algebra import Substitution
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import zeros
from mfg_tf.lowering.equations import Cost, SortedGame
from mfg_tf.lowering.populations import Members

_ROUNDING = 1e-12
"""An eigenvalue under this, in a matrix scaled to a unit diagonal, is 0."""


def check_convex(game: SortedGame, problem: Problem) -> None:
    _, B, M, L, N, G, _ = problem.matrices
    concave = []
    for members, (x, u), running, terminal in zip(
        game.names.members, game.names.blocks(), game.running, game.terminal, strict=True
    ):
        if not B[..., u].any():
            advice = "put one in a drift, as u * dt"
            raise InputError(f"{members.key}.dynamics: no control moves a state; {advice}")
        _check_controls(members, running, N[:, u, u], problem.times)
        hessian = np.block([[M[:, x, x], L[:, u, x].mT], [L[:, u, x], N[:, u, u]]])
        pairs = ((running, hessian), (terminal, G[:, x, x]))
        concave += [cost for cost, matrix in pairs if _least(matrix)[0].min() < -_ROUNDING]
    if not concave:
        return
    try:
        Riccati.of(problem)
    except NoBestResponse as error:
        quotes = " and ".join(f"{cost.key} has {spell(cost.quadratic)!r}" for cost in concave)
        raise InputError(
            f"{concave[0].key}: a player has no best response at t = {error.time:.4g}, and could "
            f"gain without bound: {quotes}, which is not convex; weigh the control more, or "
            "shorten the horizon"
        ) from None


def _check_controls(members: Members, cost: Cost, weights: Array, times: Array) -> None:
    """N may vanish at some times, where the cost to go may yet be convex in the control."""
    key, controls = cost.key, members.controls
    if (is_concave := _least(weights)[0] < -_ROUNDING).any():
        when = f" at t = {times[is_concave.argmax()]:.4g}" * (not is_concave.all())
        raise InputError(
            f"{key}: {spell(_in_controls(members, cost))!r} is concave in the control{when}, so a "
            "player could gain without bound; costs are minimised, so if this is a reward, "
            "negate it"
        )
    (lowest,), (direction,) = _least(weights.mean(axis=0, keepdims=True))
    if lowest < _ROUNDING:
        owners = [name for name, one in controls.items() for _ in range(one.size)]
        name = owners[np.abs(direction).argmax()]
        square = f"sum({name}^2)" if controls[name].shape else f"{name}^2"
        raise InputError(
            f"{key}: its squares of the controls, {spell(_in_controls(members, cost))!r}, "
            f"leave some use of {name} free, and a cost must be strictly convex in them; add a "
            f"term such as {square} / 2"
        )


def _in_controls(members: Members, cost: Cost) -> Formula:
    """The running cost's terms of degree two in the controls."""
    without_states = Substitution({x: zeros(x.shape) for x in members.states.values()})
    return without_states(cost.quadratic)


def _least(matrices: Array) -> tuple[Array, Array]:
    """The least eigenvalue of each symmetric matrix, whatever the units, and its eigenvector."""
    sizes = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(matrices / sizes[:, None] / sizes[..., None])
    return values[:, 0], vectors[..., 0]
