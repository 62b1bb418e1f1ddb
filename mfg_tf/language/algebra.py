"""Symbolic algebra on formulas: collecting terms by degree, substitution, and linear maps.

A formula is an expression graph, whose variables belong to *sources*, such as a player's states or
the population's means. `Sorter` writes it as p₀ + p₁ + p₂, where pₖ is a homogeneous polynomial of
degree k in the variables of some chosen sources. The coefficients may be any functions of the
other variables. That is how a drift is found to be linear, and a cost to be quadratic.

A vector is never split into its components. In the player's state x, with the mean E[x],
`sum((x - E[x])^2)` becomes `sum(E[x]^2)`, `sum(-2 * x * E[x])` and `sum(x^2)`, whatever the size
of x.

A node's `parts` are its operands, and its `reads` are the sources on which it depends.
"""

from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.formulas import Formula, constant, walk

Terms = dict[int, Formula]
"""A polynomial's homogeneous parts by degree. Each has the shape of the whole, and none is zero."""

REARRANGEMENTS = frozenset({"index", "transpose", "gather"})
"""The operations that only select or reorder entries."""
_LINEAR = REARRANGEMENTS | {"negative", "sum", "stack", "concatenate"}
POLYNOMIAL = _LINEAR | {"add", "subtract", "multiply", "matmul", "square"}
"""The operations that make a polynomial from polynomials."""
_MAX_INTERMEDIATE_SIZE = 2**24
"""`matrix_of` works in batches of about so many numbers. More is faster, and takes more memory."""


class NotPolynomial(Exception):
    """A formula is not a polynomial of the allowed degree.

    `node` is the first part at fault. Its `degree` is None if it is no polynomial at all.
    """

    def __init__(self, node: Formula, degree: float | None = None) -> None:
        super().__init__(node.operation)
        self.node = node
        self.degree = degree


class Sorter:
    """Splits formulas into homogeneous polynomials in the variables of some `sources`.

    It raises `NotPolynomial` for a degree above `max_degree`. It remembers each node that it has
    sorted, so formulas that share a definition share its terms too.
    """

    def __init__(self, sources: frozenset[str], max_degree: int) -> None:
        self.sources = sources
        self.max_degree = max_degree
        self._sorted: dict[Formula, Terms] = {}

    def __call__(self, formula: Formula) -> Terms:
        """Returns the terms of `formula` by degree, working from the leaves of its graph up."""
        for node in walk(formula, lambda node: node in self._sorted or self._is_coefficient(node)):
            terms = {degree: term for degree, term in self._sort(node).items() if not term.is_zero}
            for term in terms.values():  # An error about a term quotes the text that it came from.
                term.quote = term.quote or (None if term.name else node.quote)
            self._sorted[node] = terms
        return self._terms(formula)

    def accepts(self, formula: Formula) -> bool:
        """Whether `formula` is a polynomial of at most `max_degree` in the chosen sources."""
        try:
            self(formula)
        except NotPolynomial:
            return False
        return True

    def _is_coefficient(self, node: Formula) -> bool:
        """Whether `node` does not depend on the chosen sources."""
        return node.is_zero or not node.reads & self.sources

    def _terms(self, node: Formula) -> Terms:
        """The terms of a node that has been visited, or that needs no visit."""
        if node.is_zero:
            return {}
        return {0: node} if self._is_coefficient(node) else self._sorted[node]

    def _sort(self, node: Formula) -> Terms:
        """Combines the terms of the node's operands by the rule for its operation."""
        operation = node.operation
        parts = [self._terms(part) for part in node.parts]
        is_coefficient = [set(part) <= {0} for part in parts]
        if operation == "variable":
            return {1: node}
        if all(is_coefficient):  # Every variable in it was multiplied by 0.
            return {0: self._linear(node, 0)}
        if operation in ("add", "subtract"):
            return {degree: self._sum(node, degree) for degree in parts[0] | parts[1]}
        if operation in _LINEAR:
            return {degree: self._linear(node, degree) for degree in set().union(*parts)}
        if operation == "divide" and is_coefficient[1]:
            return {degree: self._linear(node, degree, coefficient=1) for degree in parts[0]}
        if operation == "where" and is_coefficient[0]:
            return {
                degree: self._linear(node, degree, coefficient=0) for degree in parts[1] | parts[2]
            }
        if operation in ("multiply", "matmul"):
            return self._product(node, *parts)
        if operation == "square":
            return self._square(node, parts[0])
        if operation == "pow" and node.parts[1].value is not None:
            return self._power(node, parts[0], np.unique(node.parts[1].value))
        raise NotPolynomial(node)

    def _term(self, node: Formula, degree: int) -> Formula:
        """The term of this `degree` of a visited node, which may be 0."""
        return self._terms(node).get(degree) or tensors.zeros(node.shape)

    def _linear(self, node: Formula, degree: int, coefficient: int | None = None) -> Formula:
        """The term of this `degree` of a `node` that is linear in its parts.

        The part at the position `coefficient` is a divisor or a condition, and is kept whole.
        """
        parts = [
            self._term(part, 0 if position == coefficient else degree)
            for position, part in enumerate(node.parts)
        ]
        return node if parts == list(node.parts) else node.with_parts(parts)

    def _sum(self, node: Formula, degree: int) -> Formula:
        """The term of this `degree` of a sum or a difference."""
        left, right = (self._term(part, degree) for part in node.parts)
        if left.is_zero and node.operation == "subtract":
            return tensors.stretched(tensors.elementwise("negative", right), node.shape)
        if left.is_zero or right.is_zero:
            return tensors.stretched(right if left.is_zero else left, node.shape)
        return self._linear(node, degree)

    def _product(self, node: Formula, left: Terms, right: Terms) -> Terms:
        """Multiplies out a product, in which the degrees of the factors add up."""
        terms: Terms = {}
        for left_degree, right_degree in product(left, right):
            self._check_degree(node, max(left) + max(right))
            term = node.with_parts([left[left_degree], right[right_degree]])
            degree = left_degree + right_degree
            terms[degree] = tensors.plus(terms[degree], term) if degree in terms else term
        return terms

    def _square(self, node: Formula, base: Terms) -> Terms:
        """Expands (a + b)² as a² + 2ab + b², where a has degree 0 and b has degree 1."""
        self._check_degree(node, 2 * max(base))
        terms = {2 * degree: tensors.elementwise("square", term) for degree, term in base.items()}
        if len(base) == 2:
            terms[1] = tensors.multiplied(constant(2), tensors.multiplied(base[0], base[1]))
        return terms

    def _power(self, node: Formula, base: Terms, exponents: Array) -> Terms:
        """Expands a power. Its distinct `exponents` must be a single one of 0, 1 and 2."""
        exponent = exponents[0]
        if len(exponents) > 1 or exponent < 0 or exponent % 1:
            raise NotPolynomial(node)
        self._check_degree(node, exponent * max(base))
        powers = {0: {0: constant(1)}, 1: base}
        terms = powers[exponent] if exponent in powers else self._square(node, base)
        return {degree: tensors.stretched(term, node.shape) for degree, term in terms.items()}

    def _check_degree(self, node: Formula, degree: float) -> None:
        if degree > self.max_degree:
            raise NotPolynomial(node, degree)


class Substitution:
    """Replaces some variables by formulas of the same shapes, and simplifies the result.

    It remembers each node that it has rewritten, so formulas that shared a part still share it.
    """

    def __init__(self, replacements: Mapping[Formula, Formula]) -> None:
        self.sources = frozenset().union(*(variable.reads for variable in replacements))
        self._rewritten = dict(replacements)

    def __call__(self, formula: Formula) -> Formula:
        rewritten = self._rewritten
        for node in walk(formula, lambda node: node in rewritten or not node.reads & self.sources):
            rewritten[node] = _simplified(node, [rewritten.get(part, part) for part in node.parts])
            if not rewritten[node].name:
                rewritten[node].quote = rewritten[node].quote or node.quote
        return rewritten.get(formula, formula)


def vanishing(variables: Iterable[Formula]) -> dict[Formula, Formula]:
    """Returns the replacements with which a `Substitution` sets the `variables` to 0."""
    return {variable: tensors.zeros(variable.shape) for variable in variables}


def _simplified(node: Formula, parts: list[Formula]) -> Formula:
    """Rebuilds `node` on other `parts`, and leaves out a factor of 1 or a term of 0."""
    if not parts:
        return node
    is_linear = node.operation in _LINEAR or node.operation == "where"
    operands = parts[1:] if node.operation == "where" else parts  # This leaves out the condition.
    if node.operation == "multiply":
        formula = tensors.multiplied(*parts)
    elif node.operation in ("add", "subtract") and parts[1].is_zero:
        formula = tensors.stretched(parts[0], node.shape)
    elif node.operation == "add" and parts[0].is_zero:
        formula = tensors.stretched(parts[1], node.shape)
    elif is_linear and all(operand.is_zero for operand in operands):
        formula = tensors.zeros(node.shape)
    else:
        formula = node.with_parts(parts)
    return tensors.zeros(node.shape) if formula.is_zero else formula


def matrix_of(term: Formula, sizes: dict[str, int], times: Array) -> Array:
    """Computes the matrix of a vector `term` that is linear in some sources, at the `multiplied`.

    Column j is the term's value at the j-th unit vector. `sizes` has the length of each source, in
    the order of the columns. The result has the shape `[steps or 1, rows, columns]`, with one step
    if the term does not depend on time.
    """
    columns = sum(sizes.values())
    edges = np.cumsum(list(sizes.values()))[:-1]
    # Constants are left out, since they are not repeated for each step and column.
    largest_size = max(node.size for node in walk(term) if node.value is None or node is term)
    steps = len(times) if term.reads - set(sizes) else 1
    blocks = []
    batches = min(columns, 1 + columns * steps * largest_size // _MAX_INTERMEDIATE_SIZE)
    for unit_vectors in np.array_split(np.eye(columns), batches):
        sources = dict(zip(sizes, np.split(unit_vectors[None], edges, axis=-1), strict=True))
        with np.errstate(all="ignore"):
            values = term.evaluate(times, **sources)
        blocks.append(np.broadcast_to(values, [steps, len(unit_vectors), term.size]))
    return np.concatenate(blocks, axis=1).mT + 0.0  # This turns −0 into 0.
