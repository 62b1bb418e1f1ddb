"""A nonlinear name as an outer function of affine arguments, whose law is known exactly."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.language import tensors
from mfg_tf.language.algebra import REARRANGEMENTS, NotPolynomial, Sorter, Substitution
from mfg_tf.language.formulas import OWN, VARIANCES, Formula, variable, walk
from mfg_tf.language.functions import COMPARISONS, compare
from mfg_tf.numerics.polynomials import Polynomial, TooManyTerms
from mfg_tf.quadratic.affinity import MOVING
from mfg_tf.quadratic.vectors import Unchecked, Vector

_ARGUMENTS = "arguments"
_BOUNDED = dict.fromkeys(("sin", "cos", "tanh", "erf", "sign"), (-1.0, 1.0))
_BOUNDED |= dict.fromkeys(("sigmoid", *COMPARISONS), (0.0, 1.0))
_BOUNDED |= dict.fromkeys(("asin", "acos", "atan", "atan2"), (-math.pi, math.pi))
_DISCONTINUOUS = COMPARISONS | {"sign", "floor", "ceil", "where", "atan2", "divide", "pow", "log"}
"""The operations that may jump, or be undefined, at a single point."""


class Composite:
    """The `arguments` are a name's largest affine parts, side by side.

    If it `keeps_variances`, no argument depends on Var or Std, and the outer function does.
    """

    def __init__(self, name: Vector, keeps_variances: bool = False) -> None:
        sort, parts = Sorter(MOVING | OWN, 1), dict[Formula, None]()

        def is_argument(node: Formula) -> bool:
            if not node.reads or (keeps_variances and VARIANCES in node.reads):
                return False
            try:
                sort(node)
            except NotPolynomial:
                return False
            parts[node] = None
            return True

        formula = _with_differences_compared(name.formula)
        list(walk(formula, is_argument))
        flat, stand_ins, first = [], {}, 0
        for part in parts:
            places = np.arange(1, part.size + 1)
            flat.append(tensors.gathered(part, places))
            stand_in = variable("", _ARGUMENTS, (part.size,), first)
            stand_ins[part] = tensors.gathered(stand_in, places.reshape(part.shape))
            first += part.size
        self.key, self.size = name.keys[0], name.size
        self.arguments: Vector = Unchecked(
            [("", tensors.concatenate(flat or [tensors.zeros((1,))]))]
        )
        self._outer = Substitution(stand_ins)(formula)

    def __call__(self, arguments: Array, variances: Array | None = None) -> Array:
        """`[points, components]` at `arguments [points, arguments]`."""
        sources = {_ARGUMENTS: arguments[None]}
        if variances is not None:
            sources[VARIANCES] = variances[None, None]
        with np.errstate(all="ignore"):
            values = self._outer.evaluate(np.zeros(1), **sources)
        return np.broadcast_to(values[0], [len(arguments), self.size])

    def expanded(
        self, arguments: list[Polynomial], variances: Array | None = None
    ) -> list[Polynomial] | None:
        """Each component as a `Polynomial`, if it is one and is not too long."""
        try:
            values = self(np.array([arguments], object), variances)
        except (TypeError, AttributeError, ValueError, ZeroDivisionError, TooManyTerms):
            return None
        return [Polynomial.of(value) for value in values[0]]

    @cached_property
    def growth(self) -> float:
        """A p for which it grows no faster than its arguments to the power p. It may be inf."""
        return _envelope_of(self._outer).growth

    @property
    def is_explosive(self) -> bool:
        """Whether it may grow faster than any power, so that far tails decide its moments."""
        return self.growth == math.inf

    @cached_property
    def is_bounded(self) -> bool:
        return _envelope_of(self._outer).is_bounded

    @cached_property
    def is_continuous(self) -> bool:
        return not any(node.operation in _DISCONTINUOUS for node in walk(self._outer))

    @cached_property
    def may_have_poles(self) -> bool:
        def is_singular(node: Formula) -> bool:
            if node.operation == "pow":
                return _envelope_of(node.parts[1]).low < 0
            if node.operation == "divide":
                low, high, _ = _envelope_of(node.parts[1])
                return low <= 0 <= high and node.parts[1].operation != "exp"
            return node.operation in ("tan", "inv")

        return not self.is_bounded and any(map(is_singular, walk(self._outer)))


def _with_differences_compared(formula: Formula) -> Formula:
    """With a > b as a − b > 0, since the difference may settle where neither side does."""
    rewritten = {
        node: compare(
            node.operation, tensors.elementwise("subtract", *node.parts), tensors.zeros(())
        )
        for node in walk(formula)
        if node.operation in COMPARISONS and all(part.reads & (MOVING | OWN) for part in node.parts)
    }
    return Substitution(rewritten)(formula)


class _Envelope(NamedTuple):
    """Bounds on all the components of a formula, and its order of `growth` in its arguments."""

    low: float = -math.inf
    high: float = math.inf
    growth: float = math.inf

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.high - self.low)


def _envelope_of(formula: Formula) -> _Envelope:
    """Interval arithmetic."""
    found: dict[Formula, _Envelope] = {}
    for node in walk(formula):
        with np.errstate(all="ignore"):
            envelope = _envelope(node, [found[part] for part in node.parts])
        found[node] = envelope._replace(growth=0.0) if envelope.is_bounded else envelope
    return found[formula]


def _envelope(node: Formula, parts: list[_Envelope]) -> _Envelope:
    operation = node.operation
    if node.value is not None:
        return _Envelope(float(node.value.min()), float(node.value.max()))
    if operation in _BOUNDED:
        return _Envelope(*_BOUNDED[operation])
    if not parts:
        return _Envelope(growth=1.0)
    lows, highs, growths = zip(*parts[1:] if operation == "where" else parts, strict=True)
    (low, high, growth), most = parts[0], max(growths)
    smallest, largest = max(low, -high, 0.0), max(-low, high)
    if operation in REARRANGEMENTS | {"stack", "concatenate", "where"}:
        return _Envelope(min(lows), max(highs), most)
    if operation in ("add", "sum"):
        count = node.parts[0].size // node.size if operation == "sum" else 1
        return _Envelope(count * sum(lows), count * sum(highs), most)
    if operation == "subtract":
        return _Envelope(low - highs[1], high - lows[1], most)
    if operation == "negative":
        return _Envelope(-high, -low, growth)
    if operation in ("minimum", "maximum"):
        pick = min if operation == "minimum" else max
        return _Envelope(pick(lows), pick(highs), most)
    if operation in ("multiply", "matmul"):
        count = node.parts[0].shape[-1] if operation == "matmul" else 1
        return _Envelope(*_product_range(parts[0][:2], parts[1][:2], count), sum(growths))
    if operation == "divide":
        if lows[1] <= 0 <= highs[1]:
            return _Envelope(growth=math.inf if growths[1] == math.inf else growth)
        return _Envelope(*_product_range((low, high), (1 / highs[1], 1 / lows[1])), growth)
    if operation in ("abs", "norm", "floor", "ceil", "softplus", "asinh", "log", "log1p", "sqrt"):
        is_positive = operation in ("abs", "norm", "softplus", "sqrt")
        reach = math.inf if operation.startswith("log") else largest * node.parts[0].size + 1
        return _Envelope(
            0.0 if is_positive else -reach, reach, growth / (2 if operation == "sqrt" else 1)
        )
    if operation == "square" or (operation == "pow" and lows[1] == highs[1] > 0):
        power = 2 if operation == "square" else lows[1]
        least, reach = (float(np.power(size, power)) for size in (smallest, largest))
        return _Envelope(least if low >= 0 or power % 2 == 0 else -reach, reach, power * growth)
    if operation == "exp":
        return _Envelope(float(np.exp(low)), float(np.exp(high)))
    if operation == "interp":
        reach = float(np.abs(node.function.keywords["values"]).max())  # type: ignore[attr-defined]
        return _Envelope(-reach, reach)
    return _Envelope()


def _product_range(
    left: tuple[float, ...], right: tuple[float, ...], count: int = 1
) -> tuple[float, float]:
    corners = [count * a * b if a and b else 0.0 for a in left for b in right]
    return min(corners), max(corners)
