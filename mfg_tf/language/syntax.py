"""Turns a formula's text into a syntax tree.

A regular expression translates the notation of papers and of MATLAB, such as ^, x² and [1 0; 0 1],
into Python's, and the module `ast` parses the result. Each node can be traced back to the user's
own text, for error messages.
"""

import ast
import re
import warnings

from mfg_tf.config.text import plain

_SYMBOLS = {"^": "**", "×": "*", "·": "*", "⋅": "*", "∙": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_LOWERED = str.maketrans(_RAISED, "0123456789+-")
_LETTER = rf"[^\W{_RAISED}]"
_TOKEN = re.compile(
    rf"(?<!{_LETTER})(?<!\.)(?:(?:np|numpy|math|tf\.math|tf)\.(?!T\b)(?:linalg\.)?)?"
    rf"((?!\d){_LETTER}(?:{_LETTER}|[\u0300-\u036f])*)|([{_RAISED}]+)|(\.(?=[*/^])|(?<!\d)\.(?=[-+]))|."
)
"""A name, with any accents as in x̄, and without a library's prefix. Or a raised number, or the
point of an elementwise operator such as `.*`, or else one character. The point in `1.-A` belongs
to the number."""
_MATLAB_ROWS = re.compile(r"\[((?:[^\[\]]|\[[^\[\];]*\])*)\]")
"""A pair of square brackets, whose contents may hold indices but no other matrix."""
_MATLAB_SEPARATOR = re.compile(r"\s*,\s*|(?<=[\w.)\]])\s+(?=[-+]?[\w.(])")
"""A comma, or a space between two entries. So `1 -1` is two entries, and `1 - 1` is one."""


class Syntax:
    """The syntax `tree` of a `text`. The names in it are placeholders, which `name` translates."""

    def __init__(self, text: str) -> None:
        self.text = " ".join(plain(text).split())
        if ";" in text:
            self.text = _MATLAB_ROWS.sub(_as_rows, self.text)
        if "#" in self.text:
            raise ValueError("a formula cannot hold a comment; remove the #")
        self._names: list[str] = []
        self._spans: list[tuple[int, int]] = []
        """For each byte that Python reads, the part of the text that it stands for."""
        source = _TOKEN.sub(self._translate, self.text)
        with warnings.catch_warnings(action="error"):
            self.tree = ast.parse(source, mode="eval").body

    def _translate(self, match: re.Match[str]) -> str:
        """Translates one token into Python, and records where it came from.

        A name becomes a placeholder, since Python reserves `lambda` and rewrites `ϖ` as `π`.
        """
        name, raised, point = match.groups()
        if name:
            source = f"_{len(self._names)}"
            self._names.append(name)
        elif raised:
            source = f"**({raised.translate(_LOWERED)})"
        else:
            source = "" if point else _SYMBOLS.get(match[0], match[0])
        self._spans += [match.span()] * len(source.encode())
        return source

    def name(self, node: ast.Name) -> str:
        """Returns the user's name for which the placeholder `node` stands."""
        if not re.fullmatch(r"_\d+", node.id) or int(node.id[1:]) >= len(self._names):
            raise ValueError(f"unknown name {self.quote(node)!r}")
        return self._names[int(node.id[1:])]

    def has_prefix(self, node: ast.Name) -> bool:
        """Whether the name was written with a library's prefix, as in np.pi."""
        return self.quote(node) != self.name(node)

    def _span(self, node: ast.expr) -> tuple[int, int]:
        """Returns where `node` starts and ends in the user's text."""
        return self._spans[node.col_offset][0], self._spans[(node.end_col_offset or 0) - 1][1]

    def quote(self, node: ast.expr) -> str:
        """Returns the user's own text of `node`."""
        return self.text[slice(*self._span(node))]

    def operator(self, node: ast.BinOp) -> str:
        """Returns the operator as it was written, such as `.*`, or "" for a superscript."""
        return self.text[self._span(node.left)[1] : self._span(node.right)[0]].strip("() ")


def unchained(node: ast.expr) -> tuple[ast.expr, list[ast.BinOp]]:
    """Flattens `a + b * c - d` into its first operand, and the operations that follow in turn.

    Python nests such a chain as deep as it is long, so no pass may recurse along it.
    """
    links = []
    while isinstance(node, ast.BinOp):
        links.append(node)
        node = node.left
    return node, links[::-1]


def _as_rows(match: re.Match[str]) -> str:
    """Rewrites MATLAB's `[1 -1; 0 a]` as a list of rows, and its column `[1; 2]` as a vector."""
    if ";" not in match[1]:
        return match[0]
    rows = [_entries(row) for row in map(str.strip, match[1].split(";")) if row]
    if all(len(row) == 1 for row in rows):
        return f"[{', '.join(row[0] for row in rows)}]"
    return f"[{', '.join('[' + ', '.join(row) + ']' for row in rows)}]"


def _entries(row: str) -> list[str]:
    """Splits a row of MATLAB's at the commas and spaces that are outside any brackets."""
    entries = []
    start = 0
    for separator in _MATLAB_SEPARATOR.finditer(row):
        entry = row[start : separator.start()]
        if sum(map(entry.count, "([")) == sum(map(entry.count, ")]")):
            entries.append(entry)
            start = separator.end()
    return [*entries, row[start:]] if row[start:] else entries
