"""Exact algebra on formulas: sorting a polynomial's terms by degree, and substitution.

A vector is never taken apart. `sum((x - E[x])^2)` becomes `sum(E[x]^2)`, `sum(-2 * x * E[x])` and
`sum(x^2)`, whatever the size of x.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.formulas import Formula, constant, walk

Terms = dict[int, Formula]
"""A polynomial's homogeneous parts by degree. Each has its shape, and none is zero."""

REARRANGEMENTS = frozenset({"index", "transpose", "gather"})
_LINEAR = REARRANGEMENTS | {"negative", "sum", "stack", "concatenate"}
POLYNOMIAL = _LINEAR | {"add", "subtract", "multiply", "matmul", "square"}


class NotPolynomial(Exception):
    """`node` is the first part whose `degree` is too high. That is None if it is no polynomial."""

    def __init__(self, node: Formula, degree: float | None = None) -> None:
        super().__init__(node.operation)
        self.node, self.degree = node, degree


class Sorter:
    """Splits formulas into homogeneous polynomials in the variables of some `sources`.

    It raises `NotPolynomial` for a degree above `most`. It remembers each node that it has sorted,
    so formulas that share a definition share its terms too.
    """

    def __init__(self, sources: frozenset[str], most: int) -> None:
        self.sources, self.most = sources, most
        self._sorted: dict[Formula, Terms] = {}

    def __call__(self, formula: Formula) -> Terms:
        for node in walk(formula, lambda node: node in self._sorted or self._is_free(node)):
            terms = {k: term for k, term in self._sort(node).items() if not term.is_zero}
            for term in terms.values():
                term.quote = term.quote or (None if term.name else node.quote)
            self._sorted[node] = terms
        return self._terms(formula)

    def _is_free(self, node: Formula) -> bool:
        return node.is_zero or not node.reads & self.sources

    def _terms(self, node: Formula) -> Terms:
        return {} if node.is_zero else {0: node} if self._is_free(node) else self._sorted[node]

    def _sort(self, node: Formula) -> Terms:
        operation, parts = node.operation, [self._terms(part) for part in node.parts]
        is_common = [set(part) <= {0} for part in parts]
        if operation == "variable":
            return {1: node}
        if all(is_common):  # Every variable in it was multiplied by 0.
            return {0: self._linear(node, 0)}
        if operation in ("add", "subtract"):
            return {k: self._sum(node, k) for k in parts[0] | parts[1]}
        if operation in _LINEAR:
            return {k: self._linear(node, k) for k in set().union(*parts)}
        if operation == "divide" and is_common[1]:
            return {k: self._linear(node, k, common=1) for k in parts[0]}
        if operation == "where" and is_common[0]:
            return {k: self._linear(node, k, common=0) for k in parts[1] | parts[2]}
        if operation in ("multiply", "matmul"):
            return self._product(node, *parts)
        if operation == "square":
            return self._square(node, parts[0])
        if operation == "pow" and node.parts[1].value is not None:
            return self._power(node, parts[0], np.unique(node.parts[1].value))
        raise NotPolynomial(node)

    def _term(self, node: Formula, degree: int) -> Formula:
        return self._terms(node).get(degree) or tensors.zeros(node.shape)

    def _linear(self, node: Formula, degree: int, common: int | None = None) -> Formula:
        """The term of this `degree` of a `node` that is linear in its parts.

        The part at the position `common` is a divisor or a condition, and is kept whole.
        """
        parts = [
            self._term(part, 0 if i == common else degree) for i, part in enumerate(node.parts)
        ]
        return node if parts == list(node.parts) else node.with_parts(parts)

    def _sum(self, node: Formula, degree: int) -> Formula:
        left, right = (self._term(part, degree) for part in node.parts)
        if left.is_zero and node.operation == "subtract":
            return tensors.stretched(tensors.elementwise("negative", right), node.shape)
        if left.is_zero or right.is_zero:
            return tensors.stretched(right if left.is_zero else left, node.shape)
        return self._linear(node, degree)

    def _product(self, node: Formula, left: Terms, right: Terms) -> Terms:
        terms: Terms = {}
        for (j, first), (k, second) in product(left.items(), right.items()):
            self._check(node, max(left) + max(right))
            term = node.with_parts([first, second])
            terms[j + k] = tensors.plus(terms[j + k], term) if j + k in terms else term
        return terms

    def _square(self, node: Formula, base: Terms) -> Terms:
        self._check(node, 2 * max(base))
        terms = {2 * k: tensors.elementwise("square", term) for k, term in base.items()}
        if len(base) == 2:
            terms[1] = tensors.times(constant(2), tensors.times(base[0], base[1]))
        return terms

    def _power(self, node: Formula, base: Terms, exponents: Array) -> Terms:
        if len(exponents) > 1 or exponents[0] < 0 or exponents[0] % 1:
            raise NotPolynomial(node)
        self._check(node, exponents[0] * max(base))
        powers = {0: {0: constant(1)}, 1: base}
        terms = powers[exponents[0]] if exponents[0] in powers else self._square(node, base)
        return {k: tensors.stretched(term, node.shape) for k, term in terms.items()}

    def _check(self, node: Formula, degree: float) -> None:
        if degree > self.most:
            raise NotPolynomial(node, degree)


class Substitution:
    """Replaces some variables by formulas of their shapes."""

    def __init__(self, replacements: Mapping[Formula, Formula]) -> None:
        self.sources = frozenset().union(*(variable.reads for variable in replacements))
        self._done = dict(replacements)

    def __call__(self, formula: Formula) -> Formula:
        done = self._done
        for node in walk(formula, lambda node: node in done or not node.reads & self.sources):
            done[node] = _simplified(node, [done.get(part, part) for part in node.parts])
            if not done[node].name:
                done[node].quote = done[node].quote or node.quote
        return done.get(formula, formula)


def _simplified(node: Formula, parts: list[Formula]) -> Formula:
    """`node` on other `parts`, without a factor of 1 or a term of 0."""
    if not parts:
        return node
    linear_in = parts[1:] if node.operation == "where" else parts * (node.operation in _LINEAR)
    if node.operation == "multiply":
        formula = tensors.times(*parts)
    elif node.operation in ("add", "subtract") and parts[1].is_zero:
        formula = tensors.stretched(parts[0], node.shape)
    elif node.operation == "add" and parts[0].is_zero:
        formula = tensors.stretched(parts[1], node.shape)
    elif linear_in and all(part.is_zero for part in linear_in):
        formula = tensors.zeros(node.shape)
    else:
        formula = node.with_parts(parts)
    return tensors.zeros(node.shape) if formula.is_zero else formula


_NUMBERS = 2**24
"""Caps the size of one intermediate value, while a matrix is worked out."""


def matrix_of(term: Formula, sizes: dict[str, int], times: Array) -> Array:
    """The matrix `[steps or 1, rows, columns]` of a vector that is linear in some sources.

    Their `sizes` give the columns. The columns of a linear map are its values on the identity.
    """
    columns, edges = sum(sizes.values()), np.cumsum(list(sizes.values()))[:-1]
    largest = max(node.size for node in walk(term) if node.value is None or node is term)
    steps = len(times) if term.reads - set(sizes) else 1
    blocks = []
    count = min(columns, 1 + columns * steps * largest // _NUMBERS)
    for rows in np.array_split(np.eye(columns), count):
        units = dict(zip(sizes, np.split(rows[None], edges, axis=-1), strict=True))
        with np.errstate(all="ignore"):
            values = term.evaluate(times, **units)
        blocks.append(np.broadcast_to(values, [steps, len(rows), term.size]))
    return np.concatenate(blocks, axis=1).mT + 0.0  # This turns −0 into 0.
