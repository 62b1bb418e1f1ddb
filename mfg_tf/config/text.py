"""Text and numbers as editors, Windows and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from mfg_tf.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans(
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
    if (size := path.stat().st_size) > limit:
        raise InputError(f"{path}: {size:,} bytes is over the limit of {limit:,}; {advice}")


def read_text(path: Path, *, names_matter: bool = True) -> str:
    """The file's text with `\\n` line ends, decoded as its first bytes declare.

    A legacy code page cannot be told from another. It is refused if `names_matter`, and
    otherwise its letters are replaced, which leaves the numbers intact.
    """
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    text = re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")
    for number, line in enumerate(text.split("\n") if names_matter else [], 1):
        if "\ufffd" in re.split(r"(?:^|\s)#", line)[0]:
            raise InputError(f"{path}, line {number}: not {encoding} text; save it as UTF-8")
    return text


def plain(text: str) -> str:
    """`text` with typographic minus signs and spaces made ordinary, and trimmed."""
    return text.translate(_TYPOGRAPHY).strip()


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
    if not (match := _PRODUCT.fullmatch(plain(number))):
        return None
    factor, letter, sign, term, digit = match.groups("")
    return letter + digit, f"{factor} * {letter}{digit}" + f" {sign} {term}" * bool(sign)


def is_name(text: str) -> bool:
    """Letters of any script, digits, which may be subscripts, and _."""
    return text.translate(_LOWERED).isidentifier()
