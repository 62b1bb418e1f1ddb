"""Text and numbers as editors, Windows and spreadsheets save them."""

import json
import re
from pathlib import Path

from mfg_tf.base.errors import InputError

_TYPOGRAPHY = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b", "")
)
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
_PRODUCT = re.compile(r"([+-]?(?!1[a-zA-Z])(?:\d+|\d*\.\d*[1-9]))([dDeE])(?:([+-])([1-9]\d*)|(\d))")
_LOWERED = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


def check_file(path: Path, limit: int, advice: str) -> None:
    """Refuses anything but a regular file of at most `limit` bytes."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,}; {advice}")


def decoded(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, with `\\n` line ends.

    Any other byte becomes U+FFFD. A legacy code page therefore loses its accented letters, and
    none of its bytes is ever guessed to be a digit or a sign.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = data.decode(json.detect_encoding(data), errors="replace")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def read_text(path: Path) -> str:
    """The text of a config. Its names matter, so only a comment may have lost a letter."""
    text = decoded(path)
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}, line {number}: not Unicode text; save it as UTF-8")
    return text


def without_typography(text: str) -> str:
    """`text` with typographic minus signs and spaces made ordinary."""
    for typographic, ordinary in _TYPOGRAPHY.items():
        text = text.replace(typographic, ordinary)
    return text


def plain(text: str) -> str:
    """`text` without typography, and trimmed."""
    return without_typography(text).strip()


def as_number(text: str) -> int | float | None:
    """The decimal number that `text` spells, if any.

    >>> as_number("1e-2"), as_number(" 010 "), as_number("1,5")
    (0.01, 10, None)
    """
    text = plain(text)
    if not _NUMBER.fullmatch(text):
        return None
    if len(text) < 20 and re.fullmatch(r"[+-]?[\d_]+", text):
        return int(text)
    return float(text.lower().replace("d", "e"))


def as_product(number: str) -> tuple[str, str] | None:
    """A name that the exponent of a `number` may be instead, and the formula that it then is.

    Nobody writes a factor of 1 or 2.0, or a term of 05, so those are only numbers.

    >>> as_product("2d-1"), as_product("0.5e1"), as_product("1e-3")
    (('d', '2 * d - 1'), ('e1', '0.5 * e1'), None)
    """
    match = _PRODUCT.fullmatch(plain(number))
    if not match:
        return None
    factor, letter, sign, term, digit = match.groups("")
    product = f"{factor} * {letter}{digit}"
    return letter + digit, f"{product} {sign} {term}" if sign else product


def is_name(text: str) -> bool:
    """Whether `text` is a name: letters of any script, digits or subscript digits, and _."""
    return text.translate(_LOWERED).isidentifier()
