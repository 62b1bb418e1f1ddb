"""Convexity tests that decide whether a player has a best response, and the errors if they fail.

A player's state moves by A x + B α, and the quadratic parts of their costs are

    ½ xᵀM x + αᵀL x + ½ αᵀN α    while the game runs, and    ½ xᵀG x    at the horizon.

A best response exists if the cost-to-go is strictly convex in the control α. Definiteness is judged
by the least eigenvalue of a matrix after Jacobi scaling, which gives it a unit diagonal, so that no
test depends on the units of the variables.

The `form` is the game in this standard form. Its `blocks` are the slices of x and α that belong to
each population. A control is *free* if it has no quadratic running cost.
"""

import math

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError, NoEquilibrium
from mfg_tf.language.algebra import Substitution, vanishing
from mfg_tf.language.formulas import Formula
from mfg_tf.language.spelling import spell
from mfg_tf.language.tensors import elementwise
from mfg_tf.quadratic.form import Cost, Form, Population
from mfg_tf.quadratic.terms import Matrices

_ROUNDING = 1e-12
"""An eigenvalue of a scaled matrix counts as 0 below this size. A smaller value would take rounding
for curvature, and a larger one would refuse costs that are merely ill-conditioned."""
_SEMIDEFINITE = 1e-7
"""`is_semidefinite` allows scaled eigenvalues down to minus this, since its matrix may be the
result of a long computation."""
_FLAT = 1e-11
"""`is_bounded_below` takes the eigenvectors whose scaled eigenvalues are smaller than this for the
null space."""


def check_controls(form: Form, matrices: Matrices, times: Array) -> None:
    """Refuses a population whose controls have no effect, or whose cost does not bound them."""
    for population, (_, controls) in zip(form.populations, form.blocks, strict=True):
        # One of finitely many players moves the means, and under `needs_joint_moments` a control
        # may change the noise. Either effect may bound a control that its own cost does not.
        if population.players < math.inf or form.needs_joint_moments:
            continue
        B = matrices.B[..., controls]
        N = matrices.N[:, controls, controls]
        # A linear term in the control, or a cross term with the state, gives a reason to use it.
        has_motive = matrices.L[:, controls].any() or any(
            not population.running.slopes[name].is_zero for name in population.controls
        )
        # A state that no control moves is a player's type. If the controls would be 0 whatever it
        # is, they were most likely left out of the drift by mistake.
        if population.states and not (B.any() or has_motive):
            raise InputError(
                f"{population.key}.dynamics: no control moves a state, and the cost gives no "
                "reason to use one; put one in a drift, as u * dt"
            )
        _check_control_weights(population, N, times, B if form.has_free_controls else 0 * B)


def has_free_controls(form: Form) -> bool:
    """Whether the game is in discrete time and its N, averaged over time, is singular.

    Some combination of the controls then has no quadratic running cost. The cost of the next
    period's state may still bound it.
    """
    if not form.is_discrete_time:
        return False
    times = np.arange(form.horizon.varying_until or 1)  # A stationary game needs one period.
    count = form.n_player_controls
    average_N = form.matrices(times).N[:, :count, :count].mean(axis=0, keepdims=True)
    return bool(abs(_least_eigenvalues(average_N)[0]) < _ROUNDING)


def concave_terms(form: Form, times: Array) -> str:
    """Returns a text that quotes each cost that is not convex at some of the `times`, or ""."""
    _, _, M, L, N, G, _ = form.matrices(times)
    quotes = []
    for population, (states, controls) in zip(form.populations, form.blocks, strict=True):
        cross = L[:, controls, states]
        running = np.block([[M[:, states, states], cross.mT], [cross, N[:, controls, controls]]])
        terminal = G[:, states, states]
        for cost, hessian in ((population.running, running), (population.terminal, terminal)):
            if hessian.size and _least_eigenvalues(hessian).min() < -_ROUNDING:
                written = _as_written(cost, cost.quadratic)
                quotes.append(f"{cost.key} has {written!r}, which is not {_required_shape(cost)}")
    return " and ".join(quotes)


def no_best_response(form: Form, times: Array, time: float) -> NoEquilibrium:
    """Returns the error for a cost-to-go that is not convex in the control at `time`.

    The message quotes any cost that is not convex at some of the `times`.
    """
    cause = f"a player has no best response at t = {time:.4g}"
    if quotes := concave_terms(form, times):
        first_key = quotes.partition(" has ")[0]
        cause = f"{first_key}: {cause}, and could gain without bound: {quotes}"
    else:
        cause += ", where the cost-to-go is not convex in the control"
    return NoEquilibrium(cause, "weigh the control more", time)


def is_positive(matrices: Array) -> Array:
    """Whether each of the `matrices` `[count, n, n]` is finite and positive definite.

    A matrix that is not symmetric is judged by its symmetric part.
    """
    is_finite = np.isfinite(matrices).all(axis=(1, 2), keepdims=True)
    symmetric = np.where(is_finite, matrices + matrices.mT, 0)
    return np.asarray(_least_eigenvalues(symmetric) > _ROUNDING)


def idle_control_penalty(curvature: Array, slope: Array) -> Array:
    """Returns a diagonal matrix with a 1 for each control on which the cost does not depend.

    Adding it makes the condition `curvature` α + `slope` x = 0 regular, and sets those controls to
    0. An example is the last period's control, if it is free and there is no terminal cost.
    """
    is_idle = ~(curvature.any(axis=-1) | curvature.any(axis=-2) | slope.any(axis=-1))
    return np.asarray(np.expand_dims(is_idle, -1) * np.eye(curvature.shape[-1]))


def is_semidefinite(matrix: Array) -> bool:
    """Whether a symmetric matrix is positive semidefinite, whatever the units.

    The diagonal is first raised by the rounding error of its largest entry, so that the scaling
    does not magnify a row that holds only rounding errors.
    """
    sizes = np.abs(matrix.diagonal())
    floor = np.diag(np.full(len(matrix), _ROUNDING * sizes.max(initial=0)))
    return not matrix.size or bool(_least_eigenvalues((matrix + floor)[None])[0] > -_SEMIDEFINITE)


def is_bounded_below(hessian: Array, slopes: Array) -> bool:
    """Whether ½ vᵀ `hessian` v + vᵀs is bounded below in v, for each column s of the `slopes`.

    That holds if the Hessian is positive semidefinite, and each s is orthogonal to its null space.
    """
    sizes = np.sqrt(np.abs(hessian.diagonal()))
    # A variable with no square cannot be scaled, and must not appear in any other term either.
    has_no_square = sizes**2 <= np.finfo(float).eps ** 2 * np.max(sizes, initial=0) ** 2
    entries = np.abs(np.hstack([hessian, slopes]))
    if (entries[has_no_square] > _ROUNDING * entries.max(axis=0, initial=0)).any():
        return False
    kept = ~has_no_square
    sizes = sizes[kept, None]
    values, vectors = np.linalg.eigh(hessian[np.ix_(kept, kept)] / sizes / sizes.T)
    scaled_slopes = slopes[kept] / sizes
    along_null_space = np.abs(vectors[:, values < _FLAT].T @ scaled_slopes)
    # A slope is allowed the square root of the tolerance on the curvature.
    is_flat = along_null_space <= _FLAT**0.5 * np.abs(scaled_slopes).max(axis=0, initial=0)
    return bool((values > -_FLAT).all() and is_flat.all())


def _check_control_weights(population: Population, N: Array, times: Array, B: Array) -> None:
    """Refuses an N that has a negative eigenvalue at some time, or is singular on average.

    N may be singular at some times, since the cost-to-go may yet be convex in the control there. It
    may be singular at all times along a combination of the controls that moves the states by `B`.
    """
    cost, controls = population.running, population.controls
    without_states = Substitution(vanishing(population.states.values()))
    squares = _as_written(cost, without_states(cost.quadratic))
    is_concave = _least_eigenvalues(N) < -_ROUNDING
    if is_concave.any():
        when = "" if is_concave.all() else f" at t = {times[is_concave.argmax()]:.4g}"
        if cost.is_reward:
            shape = "convex"
            advice = "rewards are maximised, so if this is a cost, write it under running_cost"
        else:
            shape = "concave"
            advice = "costs are minimised, so if this is a reward, write it under running_reward"
        raise InputError(
            f"{cost.key}: {squares!r} is {shape} in the control{when}, so a player could gain "
            f"without bound; {advice}"
        )
    average_N = N.mean(axis=0, keepdims=True)
    (lowest,), (direction,) = _least_eigenpairs(average_N)
    # A direction in which N is singular is allowed if it moves the states, so BᵀB is added to N.
    # The rows of B are scaled first, so that the units of the states do not matter.
    row_sizes = np.abs(B).max(axis=(0, 2), keepdims=True)
    scaled_B = B / np.where(row_sizes > 0, row_sizes, 1)
    BtB = (scaled_B.mT @ scaled_B).mean(axis=0, keepdims=True)
    if lowest < _ROUNDING and BtB.any():
        scale = np.abs(N).max() / BtB.max() or 1
        (lowest,), (direction,) = _least_eigenpairs(average_N + scale * BtB)
    if lowest < _ROUNDING:
        names = [name for name, control in controls.items() for _ in range(control.size)]
        name = names[np.abs(direction).argmax()]
        square = f"sum({name}^2)" if controls[name].shape else f"{name}^2"
        kind, verb = ("reward", "subtract") if cost.is_reward else ("cost", "add")
        raise InputError(
            f"{cost.key}: its squares of the controls, {squares!r}, leave some use of {name} free, "
            f"and a {kind} must be strictly {_required_shape(cost)} in them; {verb} a term such "
            f"as {square} / 2"
        )


def _required_shape(cost: Cost) -> str:
    """Returns the word for the curvature that the user's cost or reward should have."""
    return "concave" if cost.is_reward else "convex"


def _as_written(cost: Cost, term: Formula) -> str:
    """Spells a `term` of a cost with the user's sign, since a reward was negated to make a cost."""
    if not cost.is_reward or term.is_zero:
        return spell(term)
    return spell(term.parts[0] if term.operation == "negative" else elementwise("negative", term))


def _least_eigenpairs(matrices: Array) -> tuple[Array, Array]:
    """Returns each symmetric matrix's least eigenvalue and eigenvector, after Jacobi scaling."""
    sizes = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
    sizes = np.where(sizes > 0, sizes, 1)
    values, vectors = np.linalg.eigh(matrices / sizes[:, None] / sizes[..., None])
    return values[:, 0], vectors[..., 0]


def _least_eigenvalues(matrices: Array) -> Array:
    return _least_eigenpairs(matrices)[0]
