"""Advice for notation from papers and other languages: how to write the same thing in a formula."""

import re
import unicodedata
from collections.abc import Mapping

from mfg_tf.language.formulas import Formula
from mfg_tf.language.functions import UNARY

_TRANSPOSE = "for a transpose, write A.T, and x @ Q @ x for a quadratic form"
_IDENTITY = "for the identity, write eye(n); where a matrix is wanted, a number is that multiple"
_FINITE = "every number must be finite"
_NOISE = "for a random term, declare a noise; for a random start, give a law under initial"
_NOW = "is always read at the current time, which in a terminal cost is T"
PRODUCTS = "write each product with *, and bracket a divisor or an exponent: 2 * a, 1 / (2 * a)"
PART = "for the positive part write max(x, 0), and for the negative part max(-x, 0)"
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
    **dict.fromkeys(("n", "normal", "randn", "rand", "uniform"), _NOISE),
    **dict.fromkeys(("expm", "sqrtm", "logm"), "work the matrix out, and give it as a parameter"),
}
"""Advice on functions that do not exist here, for which a near spelling would mislead."""
_SYNTAX = {
    r"‖|\|\|": "for a norm, write norm(x)",
    r"\bE *[\[(][^|]*\|[^|]*$": "E[x] is already conditional on the common noise; write it alone",
    r"\|": "for |x|, write abs(x), or norm(x) for a vector's length",
    r"(?<=[\w)\]])\.?['′’](?!\d)": f"{_TRANSPOSE}; for a value in the next period, write x[t+1]",
    r"[•⟨⊙∘]|^<.*,.*>$": "write a @ b for the dot product, or a .* b for the elementwise one",
    r"^[^\[]*;": "put a matrix in brackets, as [1 0; 0 1]",
    r"√": "for a root, write sqrt(x)",
    r"∞|\.inf\b": _FINITE,
    r"\^ *\(?[-+]\)? *($|[*/)^])|[⁺⁻](?![⁰¹²³⁴⁵⁶⁷⁸⁹])|[)\]](₊|_\+)": PART,
    r"[)\]](_\{?t\}?|\(t\))(?!\w)|_\{t\}": f"drop the t, since each name {_NOW}",
    r"_\{t *\+ *1\}": "for a value in the next period, write x[t+1]",
    r"\d *%(?! *[\w(])": "write a percentage as a decimal, 0.05 for 5%",
    r"^[-+]?[1-9]\d{0,2}([ '’]\d{3})+(\.\d*)?$": (
        "write a number with no thousands separator, and a vector with commas, as [1, 500]"
    ),
    r"[\\{}]": "write it without LaTeX, as (a) / (b), exp(x) or x^(2)",
    r"^(\[*[-+]?[\d.]+[\], ]+)*\[*[-+]?[\d.]+ +[-+]?[\d.]+([\], ]|$)": (
        "write commas between numbers, as [1, 0], and rows as [[1, 0], [0, 1]] or [1 0; 0 1]"
    ),
}


def for_syntax(text: str) -> str | None:
    """Advice on a `text` that does not parse, if it has a sign that is known from elsewhere."""
    return next((hint for pattern, hint in _SYNTAX.items() if re.search(pattern, text)), None)


def for_name(name: str, known: Mapping[str, Formula], has_equations: bool) -> str | None:
    """Advice on a `name` that is not `known`, in a game as equations or else as matrices."""
    if name.endswith("ᵀ"):
        return _TRANSPOSE
    spelt = unicodedata.normalize("NFKC", name)
    if "⁄" in spelt:
        return "write a fraction with / and *, as 1/2 * x"
    if hint := _for_subscript(name, known):
        return hint
    numbered = re.fullmatch(r"(.+?)_?(\d+)", spelt)
    if numbered and numbered[1] in known and known[numbered[1]].shape:
        return _for_component(numbered[1], known[numbered[1]])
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


def _for_component(name: str, vector: Formula) -> str:
    return f"for a component, write {name}[0] to {name}[{vector.shape[0] - 1}]; indices start at 0"


def _for_subscript(name: str, known: Mapping[str, Formula]) -> str | None:
    """Advice on `x_t`, `dWt` or `x_i`, where the name without its subscript is known."""
    match = re.fullmatch(r"(.+?)(?:_(i?t|s|T|i)|([ₜᵢ])|(?<=^d.)(t))", name)
    if not match or (match[1] != "E" and not (match[1] in known and known[match[1]].reads)):
        return None
    bare, mark = match[1], unicodedata.normalize("NFKC", match[match.lastindex or 0])
    if mark == "T":
        return f"{bare} {_NOW}, so there, and only there, write {bare} for {name}"
    if mark == "i" and bare != "E":
        whose = f"a player's own has no index, so write {bare} for {name}"
        return f"{whose}, or {bare}[0] for its first component" if known[bare].shape else whose
    return f"write {bare} for {name}, with no subscript"


def for_call(name: str, formula: Formula, argument: str) -> str:
    """Advice on `name(argument)`, where the name is that of a `formula` and not of a function."""
    if formula.shape and argument.isdecimal():
        return _for_component(name, formula)
    if not formula.reads and argument == "t" and formula.shape:
        return (
            f"for its row in period t, write {name}[t], or for a series in continuous time, "
            f"interp(t, times, {name})"
        )
    if not formula.reads and argument == "t":
        return (
            f"{name} is a constant, so drop the (t); a function of time goes under game.definitions"
        )
    if formula.reads and re.fullmatch(r"[Ts0]|t *[-+].*|[-+] *1", argument):
        return (
            f"{name} {_NOW}. No other time can be read: give a start as a parameter, and a delay "
            "as a state of its own"
        )
    product = f"write {name} * (…) if it multiplies the bracket"
    return f"{product}, or {name} alone if the bracket only lists what it depends on"
