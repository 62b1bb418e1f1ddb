"""The functions that a formula may call, in NumPy and in TensorFlow."""

import numpy as np

from mfg_tf.arrays import Tensor, is_numpy

ALIASES = {
    "arcsin": "asin", "arccos": "acos", "arctan": "atan", "arctan2": "atan2", "arcsinh": "asinh",
    "ln": "log", "min": "minimum", "max": "maximum", "power": "pow", "expit": "sigmoid",
}  # fmt: skip
UNARY = (
    "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "exp", "expm1",
    "log", "log1p", "sqrt", "square", "abs", "sign", "floor", "ceil", "erf", "sigmoid", "softplus",
)  # fmt: skip
ARITY = dict.fromkeys(UNARY, 1) | dict.fromkeys(("minimum", "maximum", "atan2", "pow"), 2)
"""The elementwise functions, and how many arguments each takes."""


def operate(name: str, *arguments: Tensor, **options: int) -> Tensor:
    """Calls the function `name` of the library that the last argument belongs to."""
    if not is_numpy(arguments[-1]):
        import tensorflow as tf

        return getattr(tf if name in ("einsum", "tensordot") else tf.math, name)(
            *arguments, **options
        )
    if name in ("erf", "sigmoid", "softplus"):
        from scipy import special

        return getattr(special, "expit" if name == "sigmoid" else name)(*arguments)
    return getattr(np, name)(*arguments, **options)
