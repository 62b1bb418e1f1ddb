"""A formula as an expression graph of checked operations. No text is ever executed.

A formula is written for one point, and its `shape` is that of its value there. Evaluated, in NumPy
or TensorFlow, it has two more axes in front: `[steps or 1, paths or 1, *shape]`.

A definition that is used twice is one node with two parents. Every pass over the graph visits each
node once, so its time is at most proportional to the length of the text.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array, Tensor, like

TIME, MEANS, MEAN_CONTROLS, VARIANCES = "times", "means", "mean_controls", "variances"
STATES, CONTROLS, COSTATES = "states", "controls", "costates"
DT, PRIVATE_NOISE, COMMON_NOISE = "dt", "private_noise", "common_noise"
"""The sources that a formula can depend on. Each is a vector, and a variable is a slice of one.
The means are the population's mean state m, and the mean controls are its mean control ā."""
PYTHON = "python"
"""The operation of a user's function of t and the means. Its `function` has a `pull_back`, which
gives vector-Jacobian products."""
OWN = frozenset({STATES, CONTROLS})
"""The sources that are a single player's own."""
POPULATION = frozenset({MEANS, MEAN_CONTROLS, VARIANCES})
"""The sources that all players share. A factor, which is a shared state, is among the means, and a
price is among the mean controls."""
DIFFERENTIALS = frozenset({DT, PRIVATE_NOISE, COMMON_NOISE})
"""The sources that are increments over one time step."""


class NotANumber(ValueError):
    """A constant part of a formula is infinite or undefined."""


class Quote(NamedTuple):
    """Some of a user's `text`, and the config's `key` that holds it."""

    key: str
    text: str


@dataclass(eq=False, repr=False)
class Formula:
    """A node of an expression graph, whose value is the `function` of its operands, `parts`.

    A node with no operands is a variable or a constant, and its `function` is given the sources.
    """

    operation: str
    shape: tuple[int, ...]
    function: Callable[..., Tensor]
    parts: tuple["Formula", ...] = ()
    reads: frozenset[str] = frozenset()
    """The sources that it depends on."""
    value: Array | None = None
    """Its value if it is a constant, and otherwise None."""
    is_zero: bool = False
    """Whether it is 0 at every point, as `k * m` is when k is 0."""
    name: str = ""
    """The name by which it is printed, if the user or the language has given it one."""
    quote: Quote | None = None
    """What it was parsed or derived from, for error messages."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def _program(self) -> list[tuple["Formula", list["Formula"]]]:
        """Lists the nodes in order, each with the operands whose values can then be freed."""
        nodes = list(walk(self))
        last_use = {part: node for node in nodes for part in node.parts}
        return [(node, [part for part in node.parts if last_use[part] is node]) for node in nodes]

    def evaluate(self, times: Tensor, **sources: Tensor) -> Tensor:
        """Evaluates the formula at `times [steps]`, given its sources as `[steps, paths, ·]`."""
        sources[TIME] = times[:, None, None]
        values: dict[Formula, Tensor] = {}
        for node, no_longer_needed in self._program:
            arguments = [values[part] for part in node.parts] or [sources]
            values[node] = node.function(*arguments)
            for part in no_longer_needed:
                values.pop(part, None)
        return values[self]

    def with_parts(self, parts: Iterable["Formula"]) -> "Formula":
        """Applies the same operation to other parts of the same shapes."""
        return combine(self.operation, self.shape, self.function, *parts)


def walk(root: Formula, skip: Callable[[Formula], bool] = lambda _: False) -> Iterator[Formula]:
    """Yields each node of the graph once, after its parts. It leaves out the nodes to `skip`."""
    seen = set()
    pending = [(root, False)]  # A node is ready once its operands have been put on this stack.
    while pending:
        node, is_ready = pending.pop()
        if is_ready:
            yield node
        elif node not in seen and not skip(node):
            seen.add(node)
            pending += [(node, True), *((part, False) for part in reversed(node.parts))]


def constant(value: float | Array) -> Formula:
    """Returns the formula that has this `value` at every point."""
    array = np.asarray(value, dtype=float)

    def function(sources: dict[str, Tensor]) -> Tensor:
        return like(array[None, None], sources[TIME])

    return Formula("constant", array.shape, function, value=array, is_zero=not array.any())


def variable(name: str, source: str, shape: tuple[int, ...] = (), start: int = 0) -> Formula:
    """Returns a variable that is the number or vector at the position `start` of its `source`."""
    position = slice(start, start + shape[0]) if shape else start

    def function(sources: dict[str, Tensor]) -> Tensor:
        return sources[source][:, :, position]

    return Formula("variable", shape, function, reads=frozenset({source}), name=name)


def combine(
    operation: str, shape: tuple[int, ...], function: Callable[..., Tensor], *parts: Formula
) -> Formula:
    """Applies `function` to the values of `parts`: now if they are constant, else when called."""
    values = [part.value[None, None] for part in parts if part.value is not None]
    if len(values) < len(parts):
        reads = frozenset().union(*(part.reads for part in parts))
        # A product is 0 if a factor is, whatever the variables are.
        factors = {"multiply": parts, "matmul": parts, "divide": parts[:1], "negative": parts}
        is_zero = any(part.is_zero for part in factors.get(operation, ()))
        return Formula(operation, shape, function, parts, reads, is_zero=is_zero)
    with np.errstate(all="ignore"):
        value = function(*values)[0, 0]
    if not np.isfinite(value).all():
        raise NotANumber("part of it is not a finite number; check divisions, roots and logarithms")
    return constant(value)
