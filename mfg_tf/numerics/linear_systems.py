"""The growth rates and the long-run behaviour of a linear system with a constant matrix C.

    z′ = C z                        in continuous time, for which the `step` Δ is 0
    z[k+1] = z[k] + Δ C z[k]        in discrete time

A *root* is an eigenvalue of C. Discrete time is described by C too, and not by the transition
matrix I + Δ C, so that the same tolerances serve both kinds of time.

`ModalDecomposition` is a block diagonalisation. The Schur form and Parlett's recurrence give
C = V T V⁻¹, where T couples only equal roots, or roots that all decay. The part of z(t) that does
not decay is then a sum of terms c tᵏ exp(λ t), from which limits and averages over time follow.

Whether a mode decays, and whether a quantity depends on it, are questions about exact zeros. No
norm of the whole of C can answer them, since its rates and units may differ by many orders of
magnitude. So C is brought to triangular form one strongly connected block at a time, which keeps
its zeros exact. Each root is judged against its own block, and each sum against its own terms.
"""

import math
from collections.abc import Iterator

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.polynomials import (
    CANCELLATION_TOLERANCE,
    ExponentialPolynomial,
    ExponentialTerm,
)
from mfg_tf.numerics.sylvester import triangular_sylvester

ROOT_TOLERANCE = 1e-7
"""How far rounding may move a double root, relative to the size of the matrix. A double root moves
by about the square root of the machine precision."""
ROUNDING = 1e-12
"""The relative error assumed in an entry of C, and in a root relative to the norm of its block."""
_NO_CORRECT_DIGITS = 1e-14
"""A sum that is under this fraction of the size of its terms has no correct digit."""
_WIDEST_SPLIT = 1e-4
"""How far rounding may split a triple root, relative to the norm of its block."""
_DECAYING = -1
"""The label that all the decaying roots share. Any other label is a group of equal roots."""


def growth(roots: Array, step: float) -> Array:
    """Returns the exponential growth rate of the mode of each root λ.

    That is Re λ in continuous time and log|1 + Δ λ| / Δ in discrete time. It is inf for a root
    that is not finite.

    >>> growth(np.array([-0.5]), 0).tolist(), np.exp(growth(np.array([-1.5]), 1)).tolist()
    ([-0.5], [0.5])
    """
    with np.errstate(all="ignore"):
        rates = np.log(np.abs(1 + step * roots)) / step if step else roots.real
    return np.where(np.isfinite(roots), rates, np.inf)


def fastest_growth(matrix: Array, step: float) -> float:
    """Returns the largest growth rate of any mode. With Δ = 0 it is the spectral abscissa."""
    return float(growth(np.linalg.eigvals(matrix), step).max(initial=-np.inf))


def spectral_radius(matrices: Array) -> Array:
    """Returns the largest modulus of an eigenvalue, for each of the `matrices` `[…, n, n]`."""
    return np.asarray(np.abs(np.linalg.eigvals(matrices)).max(axis=-1, initial=0))


def second_moment_drift(matrix: Array, step: float) -> Array:
    """Returns C ⊗ I + I ⊗ C + Δ C ⊗ C, the matrix of the system for z zᵀ flattened by rows."""
    identity = np.eye(len(matrix))
    return np.asarray(np.kron(matrix, identity + step * matrix) + np.kron(identity, matrix))


def dependencies(matrix: Array) -> Array:
    """Returns the transitive closure of the pattern of nonzero entries, by repeated squaring.

    Entry `[i, j]` tells whether coordinate i depends on coordinate j, directly or through others.
    Every coordinate depends on itself.
    """
    reachable = ((matrix != 0) | np.eye(len(matrix), dtype=bool)).astype(float)
    for _ in range(len(matrix).bit_length()):
        reachable = np.sign(reachable @ reachable)
    return reachable > 0


def without_rounding(
    values: Array, sizes: Array | float, tolerance: float = CANCELLATION_TOLERANCE
) -> Array:
    """Sets each value to 0 that is at most `tolerance` times the size of the terms that gave it."""
    return np.where(np.abs(values) > tolerance * sizes, values, 0)


def product_with_exact_zeros(
    left: Array, right: Array, tolerance: float = CANCELLATION_TOLERANCE
) -> Array:
    """Multiplies two matrices, and gives an exact 0 wherever the terms of a sum cancel."""
    return without_rounding(left @ right, np.abs(left) @ np.abs(right), tolerance)


class ModalDecomposition:
    """The block diagonalisation C = V T V⁻¹, and the long-run quantities that follow from it.

    The roots that decay faster than the rate `slowest_decay` share one block of T, and are left out
    of every expansion. The other roots are called *lasting*, and each distinct one has a triangular
    block. `slowest_decay` is 0 unless an expansion is to be multiplied by another that grows.

    V is kept as U X, where U makes C triangular and the unit triangular X decouples the blocks. In
    the methods, `rows` is a matrix `[outputs, len(z)]` that defines the outputs `rows` z.
    """

    def __init__(self, matrix: Array, step: float, slowest_decay: float = 0.0) -> None:
        self.step = step
        triangle, self._basis, self._inverse_basis, errors = _triangular_form(matrix, step)
        self._labels = _label_roots(triangle, errors, step, slowest_decay)
        self._blocks, self._decoupling = _decouple(triangle, self._labels)  # T and X

    @property
    def decay_rates(self) -> Array:
        """The rates of decay of the modes that are left out of the expansions."""
        return -growth(self._blocks.diagonal()[self._labels == _DECAYING], self.step)

    def _modal_rows(self, rows: Array, tolerance: float = CANCELLATION_TOLERANCE) -> Array:
        """Returns `rows` V, with 0 for each sum that cancels to within the `tolerance`."""
        return product_with_exact_zeros(
            product_with_exact_zeros(rows, self._basis, tolerance), self._decoupling, tolerance
        )

    def _modal_columns(self, columns: Array) -> Array:
        """Returns V⁻¹ `columns`, by back substitution."""
        solution = product_with_exact_zeros(self._inverse_basis, columns)
        for i in reversed(range(len(solution))):
            solution[i] = product_with_exact_zeros(
                np.append(1, -self._decoupling[i, i + 1 :]), solution[i:]
            )
        return solution

    def _lasting_terms(
        self, rows: Array, starts: Array, tolerance: float = CANCELLATION_TOLERANCE
    ) -> Iterator[tuple[Array, complex, int]]:
        """Yields the coefficients, the rate and the degree of each lasting term of `rows` z(t).

        Each column of `starts` is a value of z(0), and the coefficients are `[outputs, starts]`.
        """
        modal_rows, modal_starts = self._modal_rows(rows, tolerance), self._modal_columns(starts)
        for label in np.unique(self._labels[self._labels != _DECAYING]):
            indices = np.flatnonzero(self._labels == label)
            rate, nilpotent = _rate_and_nilpotent(self._blocks[np.ix_(indices, indices)], self.step)
            # The Taylor series of the exponential of a nilpotent matrix is finite.
            taylor_term, degree = modal_starts[indices], 0
            while taylor_term.any():
                yield (
                    product_with_exact_zeros(modal_rows[:, indices], taylor_term, tolerance),
                    rate,
                    degree,
                )
                degree += 1
                taylor_term = product_with_exact_zeros(nilpotent, taylor_term) / degree

    def expansions(self, rows: Array, start: Array) -> list[ExponentialPolynomial]:
        """Returns the lasting part of each output as a function of time, from z(0) = `start`."""
        terms = list(self._lasting_terms(rows, start[:, None]))
        expansions = [self._expansion(terms, output, column=0) for output in range(len(rows))]
        # A finite limit may be a small difference of large numbers. It is computed again with a
        # tighter tolerance, so that it keeps all the digits that it has.
        limits = self._constant_terms(rows, start, _NO_CORRECT_DIGITS)
        for output, expansion in enumerate(expansions):
            if not any(term.rate or term.degree for term in expansion.terms):
                expansions[output] = ExponentialPolynomial.of(limits[output], bool(self.step))
        return expansions

    def _constant_terms(self, rows: Array, start: Array, tolerance: float) -> Array:
        """Returns the term of each output that does not depend on t, from z(0) = `start`."""
        constants = (
            coefficients[:, 0].real
            for coefficients, rate, degree in self._lasting_terms(rows, start[:, None], tolerance)
            if not rate and not degree
        )
        return sum(constants, np.zeros(len(rows)))

    def _expansion(
        self, terms: list[tuple[Array, complex, int]], output: int, column: int
    ) -> ExponentialPolynomial:
        """Builds one `output` from the `_lasting_terms`, for the start in one `column`."""
        nonzero_terms = (
            ExponentialTerm(complex(coefficients[output, column]), rate, degree)
            for coefficients, rate, degree in terms
            if coefficients[output, column]
        )
        return ExponentialPolynomial(nonzero_terms, bool(self.step))

    def average(self, start: Array) -> Array:
        """Returns the constant term of z(t), which is its average over time if z is bounded."""
        return self._constant_terms(np.eye(len(start)), start, CANCELLATION_TOLERANCE)

    def has_lasting_response(self, rows: Array, columns: Array) -> Array:
        """Tells whether each output has a lasting response to a shift of z along some column."""
        responds = np.zeros(len(rows), bool)
        for coefficients, _, _ in self._lasting_terms(rows, columns):
            responds |= coefficients.any(axis=1)
        return responds

    def standard_deviations(self, rows: Array, start_factor: Array, noise: Array) -> Array:
        """Returns the limit of each output's standard deviation, when z has additive noise.

        `start_factor` is a matrix R for which R Rᵀ is the covariance of z(0), and `noise` is such a
        factor of the noise's covariance per unit time. The limit is inf if noise reaches the output
        through a lasting mode, since the noise then accumulates. Otherwise the variance is the
        stationary one, plus the squares of the lasting responses to the columns of R.
        """
        accumulates_noise = self.has_lasting_response(rows, noise)
        stationary = self.stationary_covariance(rows, noise)
        terms = list(self._lasting_terms(rows, start_factor))
        limits = np.full(len(rows), np.inf)
        for output in np.flatnonzero(~accumulates_noise).tolist():
            responses = (self._expansion(terms, output, j) for j in range(start_factor.shape[1]))
            squares = (response * response for response in responses if response.terms)
            from_noise = ExponentialPolynomial.of(stationary[output, output], bool(self.step))
            limits[output] = sum(squares, from_noise).square_root_limit()
        return limits

    def stationary_covariance(self, rows: Array, noise: Array) -> Array:
        """Returns the stationary covariance that `noise` gives the outputs through decaying modes.

        It solves a Lyapunov equation in the decaying block of T.
        """
        decays = self._labels == _DECAYING
        modal_noise = self._modal_columns(noise)[decays]
        modal_rows = self._modal_rows(rows, tolerance=0)[:, decays]
        block = self._blocks[np.ix_(decays, decays)]
        # Reversing the order of the columns makes the transposed block upper triangular.
        source = (modal_noise @ modal_noise.conj().T)[:, ::-1]
        transposed = block.conj().T[::-1, ::-1]
        covariance = triangular_sylvester(block, transposed, self.step, shift=0, right_side=source)[
            :, ::-1
        ]
        return np.asarray((modal_rows @ covariance @ modal_rows.conj().T).real)


def connected_blocks(matrix: Array) -> list[Array]:
    """Returns the indices of each strongly connected component of the matrix's graph.

    A component comes before all those that it depends on, so the order is block upper triangular.
    """
    from graphlib import TopologicalSorter

    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, connection="strong")
    members = [np.flatnonzero(labels == label) for label in range(count)]
    depends_on = {
        label: set(labels[matrix[indices].any(axis=0)].tolist()) - {label}
        for label, indices in enumerate(members)
    }
    return [members[label] for label in TopologicalSorter(depends_on).static_order()][::-1]


def _triangular_form(matrix: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """Returns the upper triangular U⁻¹ C U, then U, U⁻¹ and the error of each root.

    U consists of the balancing and the Schur vectors of each strongly connected block.
    """
    from scipy.linalg import matrix_balance, rsf2csf, schur

    basis, inverse = np.zeros([2, *matrix.shape], complex)
    errors = np.zeros(len(matrix))
    triangles = []
    offset = 0
    for indices in connected_blocks(matrix):
        block = matrix[np.ix_(indices, indices)]
        # LAPACK would leave a block with a large diagonal unbalanced, and the result would then
        # depend on the units. So only the entries off the diagonal are balanced.
        off_diagonal = block - np.diag(block.diagonal())
        scales = matrix_balance(off_diagonal, permute=False, separate=True)[1][0]
        block = block * scales / scales[:, None]
        triangle, schur_vectors = rsf2csf(*schur(block))
        norm = float(np.linalg.norm(block, 1))
        span = slice(offset, offset + len(indices))
        _join_split_roots(triangle, norm, step)
        errors[span] = ROUNDING * norm
        triangles.append((span, without_rounding(triangle, norm, ROUNDING)))
        # The Schur vectors have length 1, so their entries are judged against that size.
        schur_vectors = without_rounding(schur_vectors, sizes=1, tolerance=_NO_CORRECT_DIGITS)
        basis[indices, span] = scales[:, None] * schur_vectors
        inverse[span, indices] = schur_vectors.conj().T / scales
        offset = span.stop
    transformed = np.triu(
        product_with_exact_zeros(inverse, product_with_exact_zeros(matrix, basis))
    )
    for span, triangle in triangles:
        transformed[span, span] = triangle
    return transformed, basis, inverse, errors


def _join_split_roots(triangle: Array, norm: float, step: float) -> None:
    """Replaces the parts of a multiple root by their mean, in place.

    Rounding splits a defective root widely, but moves the mean of its parts very little. Two roots
    are joined if their condition numbers let rounding explain the distance between them. Roots
    that clearly decay are left alone.
    """
    from scipy.sparse.csgraph import connected_components

    roots = triangle.diagonal().copy()
    candidates = np.flatnonzero(growth(roots, step) > -_WIDEST_SPLIT * norm)
    distances = np.abs(roots[candidates, None] - roots[candidates])
    has_neighbour = np.sum(distances <= _WIDEST_SPLIT * norm, axis=1) > 1
    candidates = candidates[has_neighbour]
    distances = distances[np.ix_(has_neighbour, has_neighbour)]
    if len(candidates):
        # To first order, rounding moves a root by its condition number times the error in C.
        radii = [ROUNDING * _condition_number(triangle, i, ROUNDING * norm) for i in candidates]
        max_distances = norm * np.fmin(np.minimum.outer(radii, radii), _WIDEST_SPLIT)
        count, labels = connected_components(distances <= max_distances)
        for label in range(count):
            parts = candidates[labels == label]
            triangle[parts, parts] = roots[parts].mean()


def _condition_number(triangle: Array, i: int, least_gap: float) -> float:
    """Returns the condition number of root `i`: the product of its two eigenvectors' norms.

    The left and right eigenvectors are both 1 at `i`. Distances to other roots are raised to
    `least_gap`, which keeps the result finite.
    """
    from scipy.linalg import solve_triangular

    gaps = triangle.diagonal() - triangle[i, i]
    shifted = triangle.copy()
    np.fill_diagonal(shifted, np.where(np.abs(gaps) > least_gap, gaps, least_gap))
    right = solve_triangular(shifted[:i, :i], triangle[:i, i])
    left = solve_triangular(shifted[i + 1 :, i + 1 :], triangle[i, i + 1 :], trans="T")
    return math.hypot(1, *np.abs(right)) * math.hypot(1, *np.abs(left))


def _label_roots(triangle: Array, errors: Array, step: float, slowest_decay: float) -> Array:
    """Gives one label to each group of lasting roots that are equal to within their errors.

    In place, the roots of a group are set to the most accurate of them, and a real or imaginary
    part that is within its error of 0 is set to 0.
    """
    roots = triangle.diagonal()
    real, imaginary = without_rounding(np.array([roots.real, roots.imag]), errors, tolerance=1)
    roots = real + 1j * imaginary
    labels = np.full(len(roots), _DECAYING)
    is_lasting = growth(roots, step) >= -slowest_decay - errors
    # A root has the label of decay until a group takes it. The most accurate roots choose first.
    for i in np.flatnonzero(is_lasting)[np.argsort(errors[is_lasting])]:
        if labels[i] == _DECAYING:
            is_equal = np.abs(roots - roots[i]) <= errors + errors[i]
            # A root that is clear of 0 stays apart from it, however large another's error is.
            is_equal &= (roots == 0) == (roots[i] == 0)
            is_equal &= is_lasting & (labels == _DECAYING)
            labels[is_equal] = i
            roots[is_equal] = roots[i]
    np.fill_diagonal(triangle, roots)
    return labels


def _decouple(triangle: Array, labels: Array) -> tuple[Array, Array]:
    """Returns T and the unit triangular X with `triangle` X = X T.

    T couples only roots with the same label. Row i of X solves a triangular system in the rows
    below it, as in Parlett's recurrence.
    """
    from scipy.linalg import solve_triangular

    blocks = np.diag(triangle.diagonal())
    decoupling = np.eye(len(triangle), dtype=complex)
    sizes = np.abs(decoupling)  # |X|, against which each sum is tested for cancellation.
    indices = np.arange(len(triangle))
    for i in reversed(indices.tolist()):
        below = slice(i + 1, None)
        row = triangle[i, below]
        right_side = without_rounding(
            row @ decoupling[below, below], np.abs(row) @ sizes[below, below]
        )
        has_same_label = labels[below] == labels[i]
        blocks[i, below] = right_side * has_same_label
        others = indices[below][~has_same_label]
        right_side = right_side[~has_same_label]
        if right_side.any():
            shifted = blocks[np.ix_(others, others)] - triangle[i, i] * np.eye(len(others))
            solution = solve_triangular(shifted, right_side, trans="T", check_finite=False)
            term_sizes = np.abs(solution) @ np.abs(shifted) / np.abs(shifted.diagonal())
            decoupling[i, others] = without_rounding(solution, term_sizes)
            sizes[i] = np.abs(decoupling[i])
    return blocks, decoupling


def _rate_and_nilpotent(block: Array, step: float) -> tuple[complex, Array]:
    """Returns λ and the nilpotent N for which a `block` with one root evolves as exp(λ t) exp(N t).

    In continuous time, λ I + N is the block itself. In discrete time it is log(I + Δ block) / Δ.
    """
    root = complex(block[0, 0])
    nilpotent = np.triu(block, 1)
    if not step:
        return root, nilpotent
    multiplier = 1 + step * root
    # This is log|1 + Δ root|, in a form that stays accurate for a root near 0.
    log_modulus = math.log1p(step * (2 * root.real + step * abs(root) ** 2)) / 2
    # The root's relative error is taken as ten times that of an entry of C, to be safe.
    if not abs(log_modulus) > ROUNDING * abs(step * root) * 10:
        log_modulus = 0.0  # The multiplier lies on the unit circle, but for rounding.
    # The Taylor series of log(I + ratio) is finite, since the ratio is nilpotent.
    ratio = step * nilpotent / multiplier
    logarithm = np.zeros_like(ratio)
    power, order = ratio, 1
    while power.any():
        logarithm += power / order
        power, order = -product_with_exact_zeros(power, ratio), order + 1
    return complex(log_modulus, np.angle(multiplier)) / step, logarithm / step
