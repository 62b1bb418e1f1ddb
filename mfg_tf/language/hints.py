"""The form that works, for notation from papers and from other languages."""

import re
import unicodedata
from collections.abc import Mapping

from mfg_tf.language.formulas import Formula
from mfg_tf.language.functions import UNARY

_TRANSPOSE = "for a transpose, write A.T, and x @ Q @ x for a quadratic form"
_IDENTITY = "for the identity, write eye(n); where a matrix is wanted, a number is that multiple"
_FINITE = "every number must be finite"
_STATE_OR_MEAN = r"[xX]_?\d*|[xXm]_?(bar|mean|\u0304)|E"
_NAMES = {
    "I": _IDENTITY,
    "Id": _IDENTITY,
    "eye": _IDENTITY,
    "e": "for a power of e, write exp(…)",
    **dict.fromkeys(("inf", "Inf", "infinity", "nan", "NaN"), _FINITE),
}
FUNCTIONS = {
    "transpose": "write A.T",
    "dot": "write a @ b",
    "matmul": "write A @ B",
    "trace": "write sum(diag(A))",
    "tr": "write sum(diag(A))",
    "identity": "write eye(n)",
    "array": "write the list alone, as [[1, 0], [0, 1]]",
    "relu": "write max(x, 0)",
    "heaviside": "write (x > 0)",
    "erfc": "write 1 - erf(x)",
    "sinc": "write sin(x) / x, with where(…) at 0",
    "log2": "write log(x) / log(2)",
    "atanh": "write log((1 + x) / (1 - x)) / 2",
    "acosh": "write log(x + sqrt(x^2 - 1))",
    **dict.fromkeys(("expm", "sqrtm", "logm"), "work the matrix out, and give it as a parameter"),
}
"""Functions that do not exist, though one of a near spelling may."""
_SYNTAX = {
    r"‖|\|\|": "for a norm, write norm(x)",
    r"\|": "for |x|, write abs(x), or norm(x) for a vector's length",
    r"(?<=[\w)\]])\.?['′’]": f"{_TRANSPOSE}; for a value in the next period, write x[t+1]",
    r"[•⟨⊙∘]|^<.*,.*>$": "write a @ b for the dot product, or a .* b for the elementwise one",
    r"^[^\[]*;": "put a matrix in brackets, as [1 0; 0 1]",
    r"√": "for a root, write sqrt(x)",
    r"∞|\.inf\b": _FINITE,
    r"[\\{}]": "write it without LaTeX, as (a) / (b), exp(x) or x^(2)",
    r"^(\[*[-+]?[\d.]+[\], ]+)*\[*[-+]?[\d.]+ +[-+]?[\d.]+([\], ]|$)": (
        "write commas between numbers, as [1, 0], and rows as [[1, 0], [0, 1]] or [1 0; 0 1]"
    ),
}


def for_syntax(text: str) -> str | None:
    return next((hint for pattern, hint in _SYNTAX.items() if re.search(pattern, text)), None)


def for_name(name: str, known: Mapping[str, Formula], has_equations: bool) -> str | None:
    """For a `name` that is not `known`, in a game as equations or else as matrices."""
    if name.endswith("ᵀ"):
        return _TRANSPOSE
    spelt = unicodedata.normalize("NFKC", name)
    numbered = re.fullmatch(r"(.+?)_?(\d+)", spelt)
    if numbered and (whole := numbered[1]) in known and known[whole].shape:
        return f"for a component, write {whole}[0] to {whole}[{known[whole].shape[0] - 1}]"
    barred = re.fullmatch(r"(.+?)(_?bar|_mean|\u0304)", unicodedata.normalize("NFD", name))
    if has_equations and (name == "m" or (barred and barred[1] in known)):
        return f"for the population's mean, write E[{barred[1] if barred else 'x'}]"
    if not has_equations and "m" in known and re.fullmatch(_STATE_OR_MEAN, spelt):
        return (
            "a mean_field reads the population's mean, m; the player's own x enters through "
            "the matrix under state"
        )
    if name in UNARY:
        return f"it is a function, so write {name}(x), and {name}(x)^2 for its square"
    return _NAMES.get(numbered[1] if numbered and numbered[1] == "I" else name)
