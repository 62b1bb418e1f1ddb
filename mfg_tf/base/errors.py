"""The ways in which a run ends early, each with its exit status."""

import copyreg
import difflib
import re
import reprlib
import unicodedata
from collections.abc import Iterable
from typing import Any


class RunError(Exception):
    """A failure that is explained in one line, such as a full disk."""

    exit_status = 1

    def __reduce__(self) -> Any:
        """Subclasses have arguments of their own, and must still get back from a pool's worker."""
        return copyreg.__newobj__, (type(self), *self.args), vars(self)  # type: ignore[attr-defined]


class InputError(RunError, ValueError):
    """A config, file, flag or user's function is wrong. The message says which, and the fix."""

    exit_status = 2


class Undefined(InputError):
    """A user's formula or function fails at some point, from which a search may step back."""


class NoEquilibrium(InputError):
    """Going back from the horizon, the game's solution ceases to exist at `time`."""

    def __init__(self, cause: str, remedy: str, time: float, is_too_long: bool = True) -> None:
        super().__init__(f"{cause}; {remedy}" + ", or shorten the horizon" * is_too_long)
        self.cause, self.remedy, self.time = cause, remedy, time


class NumericalFailure(ArithmeticError):
    """A computation broke down, on a game that may well have an answer. The text says why."""


class Diverged(RunError, ArithmeticError):
    """The run blew up. The last good model is in the run folder."""

    exit_status = 3


class Interrupted(RunError):
    """A signal stopped the run."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"stopped by signal {signal_number}; the same command continues the run")
        self.exit_status = 128 + signal_number


_BRIEF = reprlib.Repr()
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxlevel = 2


def bad_value(key: str, value: object, problem: str) -> InputError:
    """The error `key = value: problem`, with a long value cut short."""
    return InputError(f"{key} = {' '.join(_BRIEF.repr(value).split())}: {problem}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown `word`: a known one that it may be a slip for, or else all of them.

    >>> suggestion("runing_cots", ["running_cost"]), suggestion("I", ["pi", "t"])
    ("did you mean 'running_cost'?", 'use one of pi, t')
    """
    names = list(known)
    likely = nearest(word, names)
    return f"did you mean '{likely}'?" if likely else f"use one of {', '.join(names[:40])}"


def nearest(word: str, names: Iterable[str]) -> str | None:
    """The name that `word` is most likely a slip for, if any."""
    likely = (name for name in names if _is_slip(_in_latin(word), _in_latin(name)))
    return max(likely, key=lambda name: _likeness(word, name), default=None)


def _in_latin(name: str) -> str:
    """
    >>> _in_latin("λ₁")
    'lambda1'
    """

    def spelt(letter: re.Match[str]) -> str:
        return unicodedata.name(letter[0]).split()[-1].lower().replace("lamda", "lambda")

    return re.sub("[α-ω]", spelt, unicodedata.normalize("NFKC", name.replace("ϖ", "varpi")))


def _likeness(first: str, second: str) -> float:
    return difflib.SequenceMatcher(None, first.lower(), second.lower()).ratio()


def _is_slip(word: str, name: str) -> bool:
    """Word by word, since `control_cost` is near `control_offset` and means something else."""
    typed, meant = (re.findall(r"\d+|[^\W\d_]+", one[:200].lower()) for one in (word, name))
    if "".join(typed) == "".join(meant):
        return len(word) > 1  # In mathematics, A is not a.

    def is_near(a: str, b: str) -> bool:
        is_close = sorted(a) == sorted(b) or _likeness(a, b) >= 0.8
        return a == b or (a[0] == b[0] and not a.isdigit() and is_close)

    return len(typed) == len(meant) and all(map(is_near, typed, meant))
