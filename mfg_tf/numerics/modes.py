"""The long run of a constant linear system: z′ = C z, or z[k+1] = z + Δ C z.

Whether a mode decays, and whether a quantity depends on it, are questions about exact zeros. No
norm of the whole of C can answer them, since its rates and units may differ by many orders of
magnitude. So C is brought to triangular form one strongly connected block at a time, which keeps
its zeros exact. Each root is judged against its own block, and each sum against its own terms.
"""

import math
from collections.abc import Iterator

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.numerics.expansions import CANCELLED, Expansion, Term
from mfg_tf.numerics.spectra import growth, triangular_sylvester

ROUNDING = 1e-12
"""The relative error of an entry of C, or of a root beside the norm of its block."""
_LAST_DIGITS = 1e-14
"""A sum under this share of its terms has no correct digit."""
_WIDEST_SPLIT = 1e-4
"""Of a block's norm: how far rounding may move the parts of a triple root."""
_DECAYING = -1
"""The label that all the decaying roots share."""


def without_rounding(values: Array, sizes: Array, share: float = CANCELLED) -> Array:
    """`values`, with 0 for each that is under a `share` of the `sizes` of its terms."""
    return np.where(np.abs(values) > share * sizes, values, 0)


def product(left: Array, right: Array, share: float = CANCELLED) -> Array:
    """The matrix product, with an exact 0 wherever the terms of a sum cancel."""
    return without_rounding(left @ right, np.abs(left) @ np.abs(right), share)


class Modes:
    """Block diagonalisation, C = V T V⁻¹, with one triangular block of T for each lasting root.

    The roots that decay faster than `slowest_decay` share one block, and are left out of every
    expansion. That rate is 0 unless an expansion is to be multiplied by one that grows.
    """

    def __init__(self, matrix: Array, step: float, slowest_decay: float = 0.0) -> None:
        self.step = step
        triangle, self._rotation, self._inverse_rotation, errors = _triangular_form(matrix, step)
        self._labels = _label_roots(triangle, errors, step, slowest_decay)
        self._blocks, self._shear = _decouple(triangle, self._labels)

    @property
    def decay_rates(self) -> Array:
        """Of the modes that are left out of the expansions."""
        return -growth(self._blocks.diagonal()[self._labels == _DECAYING], self.step)

    def _on_modes(self, rows: Array, share: float = CANCELLED) -> Array:
        """`rows` V"""
        return product(product(rows, self._rotation, share), self._shear, share)

    def _in_modes(self, columns: Array) -> Array:
        """V⁻¹ `columns`, by back substitution."""
        found = product(self._inverse_rotation, columns)
        for i in reversed(range(len(found))):
            found[i] = product(np.append(1, -self._shear[i, i + 1 :]), found[i:])
        return found

    def _lasting_terms(
        self, rows: Array, columns: Array, share: float = CANCELLED
    ) -> Iterator[tuple[Array, complex, int]]:
        """The coefficients `[rows, columns]`, rate and degree of each term of rows z(t)."""
        left, right = self._on_modes(rows, share), self._in_modes(columns)
        for label in np.unique(self._labels[self._labels != _DECAYING]):
            places = np.flatnonzero(self._labels == label)
            rate, nilpotent = _generator(self._blocks[np.ix_(places, places)], self.step)
            moved, degree = right[places], 0
            while moved.any():
                yield product(left[:, places], moved, share), rate, degree
                degree += 1
                moved = product(nilpotent, moved) / degree

    def expansions(self, rows: Array, start: Array) -> list[Expansion]:
        """What lasts of each of the `rows` times z(t), from z(0) = `start`."""
        terms = list(self._lasting_terms(rows, start[:, None]))
        found = [self._expansion(terms, i, 0) for i in range(len(rows))]
        # A limit may be a small difference of large numbers, and keeps all the digits that it has.
        limits = self._constants(rows, start, _LAST_DIGITS)
        for i, expansion in enumerate(found):
            if not any(term.rate or term.degree for term in expansion.terms):
                found[i] = Expansion([Term(limits[i])], bool(self.step))
        return found

    def _constants(self, rows: Array, start: Array, share: float) -> Array:
        terms = self._lasting_terms(rows, start[:, None], share)
        constants = (c[:, 0].real for c, rate, degree in terms if not rate and not degree)
        return sum(constants, np.zeros(len(rows)))

    def _expansion(self, terms: list[tuple[Array, complex, int]], i: int, j: int) -> Expansion:
        own = (Term(complex(c[i, j]), rate, degree) for c, rate, degree in terms if c[i, j])
        return Expansion(own, bool(self.step))

    def average(self, start: Array) -> Array:
        """The constant term of z(t), which is its average over time if z is bounded."""
        return self._constants(np.eye(len(start)), start, CANCELLED)

    def remembers(self, rows: Array, columns: Array) -> Array:
        """Whether each of the `rows` keeps a trace of a move of z along any of the `columns`."""
        found = np.zeros(len(rows), bool)
        for coefficients, _, _ in self._lasting_terms(rows, columns):
            found |= coefficients.any(axis=1)
        return found

    def deviations(self, rows: Array, start: Array, noise: Array) -> Array:
        """The limit of the standard deviation of each of the `rows` times z, under additive noise.

        The `start` and the `noise` in a unit of time are square roots of covariances.
        """
        is_shaken = self.remembers(rows, noise)
        settled, terms = self.settled_covariance(rows, noise), self._lasting_terms(rows, start)
        kept, found = list(terms), np.full(len(rows), np.inf)
        for i in np.flatnonzero(~is_shaken).tolist():
            parts = (self._expansion(kept, i, j) for j in range(start.shape[1]))
            variance = Expansion([Term(settled[i, i])], bool(self.step))
            found[i] = sum((part * part for part in parts if part.terms), variance).root_limit()
        return found

    def settled_covariance(self, rows: Array, noise: Array) -> Array:
        """The covariance that `noise` gives to rows z through the decaying modes, in the limit."""
        decays = self._labels == _DECAYING
        shocks, left = self._in_modes(noise)[decays], self._on_modes(rows, 0)[:, decays]
        block = self._blocks[np.ix_(decays, decays)]
        # Reversing the order of the columns makes the transposed block upper triangular.
        source, transposed = (shocks @ shocks.conj().T)[:, ::-1], block.conj().T[::-1, ::-1]
        covariance = triangular_sylvester(block, transposed, self.step, 0, source)[:, ::-1]
        return np.asarray((left @ covariance @ left.conj().T).real)


def _connected_blocks(matrix: Array) -> list[Array]:
    """The strongly connected components, each before all those that it depends on."""
    from graphlib import TopologicalSorter

    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(matrix != 0, connection="strong")
    members = [np.flatnonzero(labels == label) for label in range(count)]
    sources = {
        label: set(labels[matrix[places].any(axis=0)].tolist()) - {label}
        for label, places in enumerate(members)
    }
    return [members[label] for label in TopologicalSorter(sources).static_order()][::-1]


def _triangular_form(matrix: Array, step: float) -> tuple[Array, Array, Array, Array]:
    """U⁻¹ C U, U, U⁻¹ and the error of each root, from the Schur form of each block."""
    from scipy.linalg import matrix_balance, rsf2csf, schur

    rotation, inverse = np.zeros([2, *matrix.shape], complex)
    triangles, errors, first = [], [], 0
    for places in _connected_blocks(matrix):
        block = matrix[np.ix_(places, places)]
        # LAPACK would leave a block whose diagonal is large unbalanced, and so in the user's units.
        couplings = block - np.diag(block.diagonal())
        scales = matrix_balance(couplings, permute=False, separate=True)[1][0]
        block = block * scales / scales[:, None]
        triangle, basis = rsf2csf(*schur(block))
        norm, own = float(np.linalg.norm(block, 1)), slice(first, first + len(places))
        errors.append(_join_split_roots(triangle, norm, step))
        triangles.append((own, without_rounding(triangle, np.array(norm), ROUNDING)))
        basis = without_rounding(basis, np.array(1e-2), ROUNDING)
        rotation[places, own] = scales[:, None] * basis
        inverse[own, places] = basis.conj().T / scales
        first = own.stop
    whole = np.triu(product(inverse, product(matrix, rotation)))
    for own, triangle in triangles:
        whole[own, own] = triangle
    return whole, rotation, inverse, np.concatenate(errors)


def _join_split_roots(triangle: Array, norm: float, step: float) -> Array:
    """Replaces the parts of a multiple root by their mean, in place, and returns each root's error.

    Rounding splits a defective root widely, but moves the mean of its parts very little.
    """
    from scipy.sparse.csgraph import connected_components

    roots, errors = triangle.diagonal().copy(), np.full(len(triangle), ROUNDING * norm)
    doubtful = np.flatnonzero(growth(roots, step) > -_WIDEST_SPLIT * norm)
    distances = np.abs(roots[doubtful, None] - roots[doubtful])
    has_neighbour = np.sum(distances <= _WIDEST_SPLIT * norm, axis=1) > 1
    doubtful, distances = doubtful[has_neighbour], distances[np.ix_(has_neighbour, has_neighbour)]
    if len(doubtful):
        radii = [ROUNDING * _condition(triangle, i, ROUNDING * norm) for i in doubtful]
        reach = norm * np.fmin(np.minimum.outer(radii, radii), _WIDEST_SPLIT)
        count, labels = connected_components(distances <= reach)
        for label in range(count):
            parts = doubtful[labels == label]
            triangle[parts, parts] = roots[parts].mean()
    return errors


def _condition(triangle: Array, i: int, least_gap: float) -> float:
    """The condition number of the root at `i`: the product of its two eigenvectors' norms."""
    from scipy.linalg import solve_triangular

    shifted, gaps = triangle.copy(), triangle.diagonal() - triangle[i, i]
    np.fill_diagonal(shifted, np.where(np.abs(gaps) > least_gap, gaps, least_gap))
    right = solve_triangular(shifted[:i, :i], triangle[:i, i])
    left = solve_triangular(shifted[i + 1 :, i + 1 :], triangle[i, i + 1 :], trans="T")
    return math.hypot(1, *np.abs(right)) * math.hypot(1, *np.abs(left))


def _label_roots(triangle: Array, errors: Array, step: float, slowest_decay: float) -> Array:
    """Gives equal roots one label. In place, it makes them exactly equal, and exactly real."""
    roots = triangle.diagonal()
    roots = without_rounding(roots.real, errors, 1) + 1j * without_rounding(roots.imag, errors, 1)
    labels = np.full(len(roots), _DECAYING)
    lasts = growth(roots, step) >= -slowest_decay - errors
    for i in np.flatnonzero(lasts)[np.argsort(errors[lasts])]:
        if labels[i] == _DECAYING:
            # A root that is clear of 0 stays apart from it, however large another's error is.
            is_equal = (np.abs(roots - roots[i]) <= errors + errors[i]) & (
                (roots == 0) == (roots[i] == 0)
            )
            is_equal &= lasts & (labels == _DECAYING)
            labels[is_equal], roots[is_equal] = i, roots[i]
    np.fill_diagonal(triangle, roots)
    return labels


def _decouple(triangle: Array, labels: Array) -> tuple[Array, Array]:
    """T and the unit triangular X with `triangle` X = X T, where T joins only equal labels.

    Row i of X solves a triangular system in the rows below it, as in Parlett's recurrence.
    """
    from scipy.linalg import solve_triangular

    blocks, shear = np.diag(triangle.diagonal()), np.eye(len(triangle), dtype=complex)
    sizes, places = np.abs(shear), np.arange(len(triangle))
    for i in reversed(places.tolist()):
        below = slice(i + 1, None)
        row = triangle[i, below]
        side = without_rounding(row @ shear[below, below], np.abs(row) @ sizes[below, below])
        is_same = labels[below] == labels[i]
        blocks[i, below] = side * is_same
        others, side = places[below][~is_same], side[~is_same]
        if side.any():
            shifted = blocks[np.ix_(others, others)] - triangle[i, i] * np.eye(len(others))
            found = solve_triangular(shifted, side, trans="T", check_finite=False)
            terms = np.abs(found) @ np.abs(shifted) / np.abs(shifted.diagonal())
            shear[i, others] = without_rounding(found, terms)
            sizes[i] = np.abs(shear[i])
    return blocks, shear


def _generator(block: Array, step: float) -> tuple[complex, Array]:
    """λ and the nilpotent N for which a `block` with one root flows by exp(λ t) exp(N t)."""
    root, nilpotent = complex(block[0, 0]), np.triu(block, 1)
    if not step:
        return root, nilpotent
    factor = 1 + step * root
    size = math.log1p(step * (2 * root.real + step * abs(root) ** 2)) / 2
    size = size if abs(size) > ROUNDING * abs(step * root) * 10 else 0.0
    # The logarithm's series ends, since the matrix is nilpotent.
    ratio = step * nilpotent / factor
    power, logarithm, order = ratio, np.zeros_like(ratio), 1
    while power.any():
        logarithm += power / order
        power, order = -product(power, ratio), order + 1
    return complex(size, np.angle(factor)) / step, logarithm / step
