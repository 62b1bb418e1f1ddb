"""Reading the text of a user's file, recognising the numbers and names in it, and hashing it.

Configs, data files and formulas share these functions. Text that was pasted from a paper or saved
by a spreadsheet has typographic minus signs and spaces, which count as the ordinary ones.
"""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

from mfg_tf.base.errors import InputError

_TYPOGRAPHY = (
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\ufeff\u200b", "")
)
_NUMBER = re.compile(r"[+-]?(\d+(_\d+)*\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
"""A decimal number. Its exponent may be marked by d, as in Fortran."""
_NUMBER_LIKE_PRODUCT = re.compile(
    r"([+-]?(?!1[a-zA-Z])(?:\d+|\d*\.\d*[1-9]))([dDeE])(?:([+-])([1-9]\d*)|(\d))"
)
"""A number that may be a product, as 2d-1 and 0.5e1 may. Its groups are the factor, the letter, and
then either a sign and a term, or one digit that would end the name."""
_PLAIN_DIGITS = str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789")


def check_file(path: Path, limit: int, advice: str) -> None:
    """Refuses anything but a regular file of at most `limit` bytes. A larger one gets `advice`."""
    if not path.is_file():
        raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}")
    size = path.stat().st_size
    if size > limit:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,}; {advice}")


def decoded(path: Path) -> str:
    """Returns the text of a file in UTF-8, UTF-16 or UTF-32, with `\\n` line ends.

    Any other byte becomes U+FFFD. A legacy code page therefore loses its accented letters, and
    none of its bytes is ever guessed to be a digit or a sign.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = data.decode(json.detect_encoding(data), errors="replace")
    # Python's csv module ends its lines with \r\r\n on Windows, unless it is told not to.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path) -> str:
    """Returns the text of a config, and refuses one with an undecodable byte outside a comment."""
    text = decoded(path)
    for number, line in enumerate(text.split("\n"), 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}, line {number}: not Unicode text; save it as UTF-8")
    return text


def sha256(data: bytes) -> str:
    """The SHA-256 of `data`, in hexadecimal."""
    return hashlib.sha256(data).hexdigest()


def without_typography(text: str) -> str:
    """Makes typographic minus signs and spaces ordinary, and removes invisible characters."""
    for typographic, ordinary in _TYPOGRAPHY.items():
        text = text.replace(typographic, ordinary)
    return text


def plain(text: str) -> str:
    """Returns `text` without typographic signs, and without the spaces around it."""
    return without_typography(text).strip()


def as_number(text: str) -> int | float | None:
    """Returns the decimal number that `text` spells, or None if it is no number.

    >>> as_number("1e-2"), as_number(" 010 "), as_number("1,5")
    (0.01, 10, None)
    """
    text = plain(text)
    if not _NUMBER.fullmatch(text):
        return None
    if len(text) < 20 and re.fullmatch(r"[+-]?[\d_]+", text):  # A longer one overflows int64.
        return int(text)
    return float(text.lower().replace("d", "e"))


def as_product(number: str) -> tuple[str, str] | None:
    """Gives the second reading of a `number` such as 2d-1, which may be a product with no *.

    It returns the name that the product would use, and the product as a formula. It returns None
    if nobody would write that product, as with a factor of 1 or 2.0, or a term of 05.

    >>> as_product("2d-1"), as_product("0.5e1"), as_product("1e-3")
    (('d', '2 * d - 1'), ('e1', '0.5 * e1'), None)
    """
    match = _NUMBER_LIKE_PRODUCT.fullmatch(plain(number))
    if not match:
        return None
    factor, letter, sign, term, digit = match.groups("")
    product = f"{factor} * {letter}{digit}"
    return letter + digit, f"{product} {sign} {term}" if sign else product


def counts_from(start: int, labels: list[Any]) -> bool:
    """Whether the `labels`, as text, are the whole numbers from `start` upwards."""
    return all(str(label) == str(number) for number, label in enumerate(labels, start))


def is_name(text: str) -> bool:
    """Whether `text` is a name: letters of any script, digits or subscript digits, and _."""
    return text.translate(_PLAIN_DIGITS).isidentifier()
