"""Figures that need no display."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import matplotlib
from matplotlib import font_manager, style
from matplotlib.figure import Figure
from matplotlib.text import Text

_LEFT, _RIGHT, _BOTTOM, _TOP = 0.75, 0.15, 0.5, 0.35
"""The margins of a panel, in inches."""
_COLUMNS, _HEIGHT, _DOTS_AN_INCH = 3, 2.8, 90
_ROUNDING = 1e-9
_FONTS = ("font.family", "font.sans-serif", "font.serif")


class Picture(NamedTuple):
    title: str
    figure: Figure
    caption: str = ""


class _Shown(Figure):
    """A notebook shows it, even if pyplot has never been imported."""

    def _repr_png_(self) -> bytes:
        return png(self)

    def _repr_svg_(self) -> str | None:
        return (svg_if_needed(self) or b"").decode() or None


def panels(columns: int = 1, rows: int = 1, width: float = 4.6) -> tuple[Figure, list[Any]]:
    """A figure, with its axes in a flat list."""
    figure = Figure(figsize=(width * columns, 3.3 * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def grid(count: int, width: float = 3.9) -> tuple[Figure, list[Any]]:
    """So many panels, with fixed margins. Fitting them would take longer than the drawing."""
    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure, axes = _Shown(figsize=(width * columns, _HEIGHT * rows)), []
    for row, column in (divmod(i, columns) for i in range(count)):
        corner = (column + _LEFT / width) / columns, (rows - 1 - row + _BOTTOM / _HEIGHT) / rows
        size = (1 - (_LEFT + _RIGHT) / width) / columns, (1 - (_BOTTOM + _TOP) / _HEIGHT) / rows
        axes.append(one := figure.add_axes((*corner, *size)))
        one.spines[["top", "right"]].set_visible(False)
        one.locator_params(nbins=5)
    return figure, axes


def label_lines(axes: Any, lines: list[Any], labels: list[str]) -> None:
    """Matplotlib would leave out a label that starts with an underscore."""
    axes.legend(lines, [f" {label}" for label in labels], frameon=False, fontsize="small")


def unzoom(axes: Any) -> None:
    """Shows a curve that is flat but for rounding as flat."""
    low, high = axes.get_ylim()
    if high - low < _ROUNDING * max(abs(high), 1e-3):
        margin = 0.05 * abs(high) if abs(high) > 1e3 * (high - low) else 1
        axes.set_ylim(low - margin, high + margin)


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Whatever the user's matplotlibrc says, but for its fonts, which may have more scripts."""
    fonts = {str(key): one for key, one in matplotlib.rcParams.items() if key in _FONTS}
    with style.context(["default", fonts]):
        yield


def png(figure: Figure) -> bytes:
    return _saved(figure, format="png", dpi=_DOTS_AN_INCH)


def svg_if_needed(figure: Figure) -> bytes | None:
    """If its font lacks some letter: the picture with its text left for a browser to set."""
    if not any(map(_lacks_glyphs, figure.findobj(Text))):
        return None
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        return _saved(figure, format="svg")


def _lacks_glyphs(text: Text) -> bool:
    if (letters := text.get_text()).isascii():
        return False
    font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(one)) for one in letters if not one.isascii())


def _saved(figure: Figure, **options: Any) -> bytes:
    with warnings.catch_warnings():  # `svg_if_needed` is the answer to these.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure.savefig(buffer := io.BytesIO(), **options)
    return buffer.getvalue()
