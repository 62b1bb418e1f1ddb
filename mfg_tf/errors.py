"""The ways in which a run ends early, each with its exit status."""

import difflib
import reprlib
from collections.abc import Iterable


class RunError(Exception):
    """A failure that is explained in one line, such as a full disk."""

    exit_status = 1


class InputError(RunError, ValueError):
    """A config, file, flag or user's function is wrong. The message says which, and the fix."""

    exit_status = 2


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
    """Advice for a misspelt `word`: the nearest known one, or else all of them."""
    names = list(known)
    spellings = {name.lower(): name for name in names}
    nearest = difflib.get_close_matches(word.lower(), spellings, n=1)
    if nearest:
        return f"did you mean '{spellings[nearest[0]]}'?"
    return f"use one of {', '.join(names[:40])}"
