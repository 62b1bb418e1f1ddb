"""Helpers for laying out and saving Matplotlib figures, without pyplot and without a display."""

import contextlib
import io
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager, style
from matplotlib.figure import Figure
from matplotlib.text import Text

# The margins and the height of a panel, in inches.
_LEFT, _RIGHT, _BOTTOM, _TOP = 0.75, 0.15, 0.5, 0.35
_HEIGHT = 2.8

_MAX_COLUMNS = 3
_DPI = 90
"""A higher resolution is sharper, but enlarges the report, which embeds its images."""
_FLAT_TOLERANCE = 1e-9
"""A curve whose range is under this fraction of its size varies only by rounding."""
_FONT_SETTINGS = ("font.family", "font.sans-serif", "font.serif")


class Picture(NamedTuple):
    """A figure, with the title and the caption that the report gives it."""

    title: str
    figure: Figure
    caption: str = ""


class _NotebookFigure(Figure):
    """A figure that a notebook displays even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def _repr_svg_(self) -> str | None:
        return (svg_if_needed(self) or b"").decode() or None


def panels(columns: int = 1, rows: int = 1, width: float = 4.6) -> tuple[Figure, list[Any]]:
    """Returns a figure whose margins adapt to its labels, and its axes as a flat list.

    The `width` is that of one panel, in inches.
    """
    figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
    all_axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in all_axes:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, all_axes


def panel_grid(count: int, width: float = 3.9) -> tuple[Figure, list[Any]]:
    """Returns a figure with `count` panels that are each `width` inches wide, and their axes.

    The margins are fixed, because fitting them to the labels would take longer than the drawing.
    """
    columns = 2 if count == 4 else min(count, _MAX_COLUMNS)
    rows = math.ceil(count / columns)
    figure = _NotebookFigure(figsize=(width * columns, _HEIGHT * rows))
    size = (1 - (_LEFT + _RIGHT) / width) / columns, (1 - (_BOTTOM + _TOP) / _HEIGHT) / rows
    all_axes = []
    for index in range(count):
        row, column = divmod(index, columns)
        corner = (column + _LEFT / width) / columns, (rows - 1 - row + _BOTTOM / _HEIGHT) / rows
        axes = figure.add_axes((*corner, *size))
        axes.spines[["top", "right"]].set_visible(False)
        axes.locator_params(nbins=5)
        all_axes.append(axes)
    return figure, all_axes


def label_lines(axes: Any, lines: list[Any], labels: list[str]) -> None:
    """Adds a legend. A leading space stops Matplotlib from hiding a label such as `_x`."""
    axes.legend(lines, [f" {label}" for label in labels], frameon=False, fontsize="small")


def widen_flat_range(axes: Any) -> None:
    """Widens the vertical axis around a constant curve, so that rounding errors do not fill it."""
    low, high = axes.get_ylim()
    if high - low < _FLAT_TOLERANCE * max(abs(high), 1e-3):
        margin = 0.05 * abs(high) if abs(high) > 1e3 * (high - low) else 1
        axes.set_ylim(low - margin, high + margin)


@contextlib.contextmanager
def default_style() -> Iterator[None]:
    """Ignores the user's matplotlibrc, except for its fonts, which may cover more alphabets."""
    fonts = {str(key): value for key, value in matplotlib.rcParams.items() if key in _FONT_SETTINGS}
    with style.context(["default", fonts]):
        yield


def png(figure: Figure) -> bytes:
    return _render(figure, format="png", dpi=_DPI)


def svg_if_needed(figure: Figure) -> bytes | None:
    """Returns the figure as SVG if its font lacks a character that it uses, and otherwise None.

    The SVG keeps its text as text, so that a browser can set it in a font that has the character.
    """
    if not any(map(_lacks_glyphs, figure.findobj(Text))):
        return None
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        return _render(figure, format="svg")


def _lacks_glyphs(text: Text) -> bool:
    characters = [character for character in text.get_text() if not character.isascii()]
    if not characters:
        return False
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(character)) for character in characters)


def _render(figure: Figure, **options: Any) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings():  # `svg_if_needed` deals with missing characters.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer, **options)
    return buffer.getvalue()
