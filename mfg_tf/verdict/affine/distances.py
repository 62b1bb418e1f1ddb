"""How far apart two affine feedbacks are, in their controls and in the means that they lead to.

For controls α and α′ that are applied to the same players, with N the control's weight in the
cost, `feedback_gap` is the relative L² norm

    √( ∫ E (α − α′)ᵀN (α − α′) dt  /  ∫ E α′ᵀN α′ dt ).

The integral in the denominator is called the energy of α′. Both are computed from two moments.

`mean_errors` is the distance from the population's mean m to the equilibrium's, by a linear
sensitivity equation. Let y = (m, 1), and let δ y be Newton's step of the mean control towards the
equilibrium. To first order, that step moves the mean by δm, where

    d δm = (C δm + B̄ δ y) dt,        δm(0) = 0.

Here C is the mean's closed loop, and B̄ is the derivative of its drift in the mean control. The
second moments of δm solve Sylvester and Lyapunov equations, so nothing is sampled. They are written
on the centred vector ỹ = (m − E m, 1), so that a small variance about a distant mean is not lost.
Equations of the same kind give the displacement of a state by the common noise alone.

A *law* (`Law`) is an affine game, a feedback, and the moments of a population that plays it. Its
*clock* is the kind of time in which it is solved: time steps Δ, continuous time, or an infinite
horizon. The `instants` below are that clock's labels for times. The law's *spread* is the
covariance of the players about m, and its `conditional_laws` are those in each regime. A feedback
is α = −η (x − m) − D y for a player's state x, with the *gain* η and the *mean gain* D. A `Curve`
is a matrix as a function of the instants.
"""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import NumericalFailure
from mfg_tf.euler.problem import RESOLUTION
from mfg_tf.exact.affine_game import join_blocks, zero_padded
from mfg_tf.exact.clocks import Curve, Equation, batches
from mfg_tf.exact.law import Law
from mfg_tf.exact.law_selection import law_of
from mfg_tf.exact.occupation import GrowingOccupation
from mfg_tf.verdict.figures import control_blocks, relative_mean_errors

ERROR_ESTIMATE_TOLERANCE = 0.1
"""The relative tolerance of equations that estimate an error. That error is usually rounding, which
a tighter tolerance would spend its time resolving."""
_DISPLACEMENT_TOLERANCE = 1e-5
"""The displacement enters only a secondary figure, so it trades some accuracy for speed."""


def feedback_gap(played: Law, reference: Law) -> tuple[float, float]:
    """The distance from the `played` feedback to the `reference`, and the reference's energy.

    Both feedbacks are applied to the population of the `reference`, at the quadrature times of
    `played`. Prices are measured apart from the players' controls, and the larger distance counts.
    """
    form = reference.form
    played_instants, weights = played.clock.quadrature([*played.feedback, *reference.curves])
    reference_instants = reference.clock.instants(played.clock.times(played_instants))
    squared_gaps, energy = np.zeros([2, form.controls])
    regimes = zip(played.conditional_laws, reference.conditional_laws, strict=True)
    batch_rows = batches(len(reference_instants), 4 * form.dim**2)
    for (law, reference_law), rows in product(regimes, batch_rows):
        instants = reference_instants[rows]
        points = reference_law.sigma_points(instants).mT  # These match two moments of y.
        n_points = points.shape[-1]
        N = law.game.matrices(played_instants[rows]).N
        if form.is_coupled:  # In such a game N may be singular.
            N = np.eye(N.shape[-1])
        N = N * (weights[rows] * reference_law.probability(instants))[:, None, None]
        gain, mean_gain = law.feedback.at(played_instants[rows])
        reference_gain, reference_mean_gain = reference_law.feedback.at(instants)
        # The players' spread about the mean and the mean itself add separate terms.
        for matrix, reference_matrix, moment in (
            (gain, reference_gain, reference_law.spread(instants)),
            (mean_gain @ points, reference_mean_gain @ points, np.eye(n_points) / n_points),
        ):
            gap = matrix - reference_matrix
            squared_gaps += np.sum(N @ gap @ moment * gap, axis=(0, 2))
            energy += np.sum(N @ reference_matrix @ moment * reference_matrix, axis=(0, 2))
        # A control that is 0 but for rounding must not make the relative distance large.
        rounding = RESOLUTION * np.abs(reference_mean_gain) @ np.abs(points)
        energy += np.sum(N @ rounding * rounding, axis=(0, 2)) / n_points
    controls, prices = slice(form.n_player_controls), slice(form.n_player_controls, None)
    largest = max(
        squared_gaps[block].sum() / (energy[block].sum() or 1) for block in (controls, prices)
    )
    return math.sqrt(largest), energy[controls].sum()


def mean_errors(law: Law, newton_steps: Sequence[Curve], step_inputs: list[Curve]) -> list[float]:
    """The largest root mean square of δm over time, relative to how far the mean moves.

    The results are the whole game's, and then each named population's. The `newton_steps` hold δ
    for each regime, and depend on the curves `step_inputs`.
    """
    form = law.form
    try:
        instants, squared_errors = _squared_errors(law, newton_steps, step_inputs)
    except (NumericalFailure, np.linalg.LinAlgError):  # δm is unknown, so it counts as infinite.
        return [math.inf] * len(control_blocks(form))
    variances = _diagonals(law.covariance, instants, form.dim)
    spreads = _diagonals(law.spread, instants, form.dim)
    means = law.mean(instants)[:, :-1, 0]
    rounding = RESOLUTION * np.abs(means).max()
    return relative_mean_errors(form, np.abs(squared_errors), means, variances, spreads, rounding)


def _squared_errors(
    law: Law, newton_steps: Sequence[Curve], step_inputs: list[Curve]
) -> tuple[Array, Array]:
    """Some instants, and the mean square `[instants, dim]` of each component of δm at them."""
    clock = law.clock
    if not (law.form.needs_joint_moments or isinstance(law, GrowingOccupation)):
        moments = _error_moments(law, newton_steps[0], step_inputs)
        instants = np.append(clock.quadrature([moments])[0], law.game.end)
        return instants, _diagonals(moments, instants, law.form.dim)

    # The equations for δm do not cover regimes, jumps, multiplicative noise or an infinite mean
    # square. There only the change in E m is measured, by playing the corrected feedback.
    def corrected_mean_gain(instants: Array) -> Array:
        steps = np.hstack([step(instants) for step in newton_steps])
        return law.feedback.mean_gain(instants) - steps

    mean_gain = clock.tabulate(corrected_mean_gain, [*law.feedback, *step_inputs])
    feedback = law.feedback._replace(mean_gain=mean_gain)
    instants = np.append(clock.quadrature(law.curves)[0], law.game.end)
    change = law_of(law.game, feedback).mean(instants) - law.mean(instants)
    return instants, change[:, :-1, 0] ** 2


def _error_moments(law: Law, newton_step: Curve, step_inputs: list[Curve]) -> Curve:
    """E[δm δmᵀ]. Its source depends on E[δm ỹᵀ], which is therefore solved for first."""
    dt = law.clock.step

    closed_loop = partial(_closed_loop, law)

    def forcing(instants: Array) -> Array:
        """B̄ δ as a matrix on ỹ."""

        def compute() -> Array:
            mean_B = law.game.dynamics(instants)[1][:, :-1]
            return centred(mean_B @ newton_step(instants), law.mean(instants))

        return law.game.cached(newton_step, instants, compute)

    # On a time grid, each source also has the terms of order Δ from the product of two steps.
    def cross_source(instants: Array) -> Array:
        source = forcing(instants) @ second_moments(law, instants)
        return np.asarray(source + dt * source @ law.centred_drift(instants).mT) if dt else source

    def square_source(instants: Array) -> Array:
        F = forcing(instants)
        half = cross(instants) @ F.mT
        if dt:
            moments = second_moments(law, instants)
            half += dt * (closed_loop(instants) @ half + F @ moments @ F.mT / 2)
        return half + half.mT

    inputs = [*step_inputs, *law.curves]
    tolerance = ERROR_ESTIMATE_TOLERANCE
    cross = _cross_moment(law, closed_loop, cross_source, law.centred_drift, inputs, tolerance)
    return _cross_moment(law, closed_loop, square_source, closed_loop, [cross], tolerance)


def _closed_loop(law: Law, instants: Array) -> Array:
    """C, the matrix on m of the mean's drift under the law's feedback."""
    return law.closed(instants)[:, :-1, :-1]


def displacement_moments(law: Law, with_cross_moment: bool) -> list[Curve]:
    """The moments of the displacement d of an uncontrolled state by the common noise alone.

    The displacement has the drift A d, where A is the game's matrix on a player's own state. The
    list holds E[d dᵀ], and then E[d mᵀ] if `with_cross_moment`.
    """

    def open_loop(instants: Array) -> Array:
        return law.game.matrices(instants).A

    drifts: list[Curve] = [open_loop]
    if with_cross_moment:
        drifts.append(partial(_closed_loop, law))
    # The source `law.shocks` is the covariance per unit time of the noise in m.
    return [
        _cross_moment(law, open_loop, law.shocks, drift, law.curves, _DISPLACEMENT_TOLERANCE)
        for drift in drifts
    ]


def centred(matrix: Array, mean: Array) -> Array:
    """Rewrites a matrix on y as a matrix on ỹ = (m − E m, 1), given the `mean` of y."""
    return join_blocks(matrix[..., :-1], matrix @ mean)


def second_moments(law: Law, instants: Array) -> Array:
    """E[ỹ ỹᵀ], as `[instants, dim + 1, dim + 1]`."""
    moments = zero_padded(law.covariance(instants), 1, 1)
    moments[:, -1, -1] = 1
    return moments


def _cross_moment(
    law: Law, left: Curve, source: Curve, right: Curve, inputs: list[Curve], tolerance: float
) -> Curve:
    """Solves Y′ = source + left Y + Y rightᵀ from Y = 0.

    Then Y = E[v wᵀ], for processes v and w whose drifts have the matrices `left` and `right`.
    """
    equation = Equation(lambda instants: (source(instants), left(instants), right(instants).mT))
    shape = law.form.dim, right(0 * law.game.end).shape[-1]
    return law.clock.solve(equation, np.zeros(shape), inputs=inputs, tolerance=tolerance)


def _diagonals(curve: Curve, instants: Array, dim: int) -> Array:
    """The diagonals `[instants, dim]` of a curve of matrices, in batches to save memory."""
    return np.concatenate(
        [np.einsum("kii->ki", curve(instants[rows])) for rows in batches(len(instants), dim**2)]
    )
