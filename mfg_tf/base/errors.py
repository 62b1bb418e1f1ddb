"""The errors that end a run, each with its exit status, and helpers for wording their messages.

Every public function and command is wrapped in `public`, so that even a failure which nobody
foresaw reaches the user as a `RunError` with a plain message.
"""

import copyreg
import difflib
import functools
import re
import reprlib
import traceback
import unicodedata
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_PACKAGE = Path(__file__).parents[1]
_BRIEF = reprlib.Repr()
"""Formats a user's value for a message, cut short so that it fits on a line or two."""
_BRIEF.maxstring = _BRIEF.maxother = 80
_BRIEF.maxlevel = 2
_MIN_SIMILARITY = 0.8
"""One wrong letter in five has this similarity. A lower value would suggest unrelated names."""


class RunError(Exception):
    """A failure that is explained in one line, such as a full disk."""

    exit_status = 1

    def __reduce__(self) -> Any:
        """Pickles the error without calling `__init__`, whose arguments differ in subclasses.

        This lets any of them pass from a worker of a process pool back to its parent.
        """
        return copyreg.__newobj__, (type(self), *self.args), vars(self)  # type: ignore[attr-defined]


class InputError(RunError, ValueError):
    """A config, file, flag or user's function is wrong. The message says which, and the fix."""

    exit_status = 2


class Undefined(InputError):
    """A user's formula or function cannot be evaluated at some point.

    A search that chose the point may catch this, and try a shorter step.
    """


class NoEquilibrium(InputError):
    """The game has no equilibrium: solved backwards from the horizon, it blows up at `time`.

    The message gives the `cause` and the `remedy`. If `is_too_long`, it also advises a shorter
    horizon.
    """

    def __init__(self, cause: str, remedy: str, time: float, is_too_long: bool = True) -> None:
        message = f"{cause}; {remedy}"
        if is_too_long:
            message += ", or shorten the horizon"
        super().__init__(message)
        self.cause = cause
        self.remedy = remedy
        self.time = time


class NumericalFailure(ArithmeticError):
    """A computation broke down, on a game that may well have an answer. The text says why."""


class Diverged(RunError, ArithmeticError):
    """Training diverged. The last good model is in the run folder."""

    exit_status = 3


class Interrupted(RunError):
    """A signal stopped the run. The exit status is 128 plus its number, as in a shell."""

    def __init__(self, signal_number: int) -> None:
        super().__init__(f"stopped by signal {signal_number}; the same command continues the run")
        self.exit_status = 128 + signal_number


def bad_value(key: str, value: object, problem: str) -> InputError:
    """Builds the error `key = value: problem`, in which a long value is cut short."""
    return InputError(f"{key} = {' '.join(_BRIEF.repr(value).split())}: {problem}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """Advice for an unknown `word`: the known name that it may misspell, or else up to 40 names.

    >>> suggestion("runing_cots", ["running_cost"]), suggestion("I", ["pi", "t"])
    ("did you mean 'running_cost'?", 'use one of pi, t')
    """
    names = list(known)
    likely = nearest(word, names)
    return f"did you mean '{likely}'?" if likely else f"use one of {', '.join(names[:40])}"


def nearest(word: str, names: Iterable[str]) -> str | None:
    """The name that `word` is most likely a misspelling of, or None if none is close."""
    likely = (name for name in names if _is_misspelling(_in_latin(word), _in_latin(name)))
    return max(likely, key=lambda name: _similarity(word, name), default=None)


def _in_latin(name: str) -> str:
    """Spells out Greek letters, and turns subscripts into plain characters.

    >>> _in_latin("λ₁")
    'lambda1'
    """

    def spelt(letter: re.Match[str]) -> str:
        # Unicode's name for λ is "GREEK SMALL LETTER LAMDA".
        return unicodedata.name(letter[0]).split()[-1].lower().replace("lamda", "lambda")

    return re.sub("[α-ω]", spelt, unicodedata.normalize("NFKC", name.replace("ϖ", "varpi")))


def _similarity(first: str, second: str) -> float:
    """The similarity of two strings by `difflib`, from 0 to 1, ignoring case."""
    return difflib.SequenceMatcher(None, first.lower(), second.lower()).ratio()


def _is_misspelling(word: str, name: str) -> bool:
    """Whether `word` is a plausible misspelling of `name`.

    They are compared part by part, since `control_cost` resembles `control_offset` as a whole and
    means something else. Two parts match if they are equal, or if they start with the same letter
    and are anagrams or very similar. Numbers must be equal.
    """
    # A part is a run of digits or of letters. Long text is cut, since `difflib` is slow on it.
    typed, meant = (re.findall(r"\d+|[^\W\d_]+", text[:200].lower()) for text in (word, name))
    if "".join(typed) == "".join(meant):
        return len(word) > 1  # Single letters that differ in case, like A and a, are two symbols.

    def is_near(typed_part: str, meant_part: str) -> bool:
        is_close = (
            sorted(typed_part) == sorted(meant_part)
            or _similarity(typed_part, meant_part) >= _MIN_SIMILARITY
        )
        return typed_part == meant_part or (
            typed_part[0] == meant_part[0] and not typed_part.isdigit() and is_close
        )

    return len(typed) == len(meant) and all(map(is_near, typed, meant))


def public(call: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """A decorator that makes `call` raise a `RunError` for a failure that was not foreseen.

    The original exception becomes the cause of the new one. Four kinds pass through unchanged: a
    call with the wrong arguments, a warning that was turned into an error, a closed pipe, and
    whatever a user's callback raises.
    """

    @functools.wraps(call)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        try:
            return call(*arguments, **keywords)
        except NumericalFailure as error:  # Its text is a bare reason, which needs an introduction.
            raise RunError(f"a computation broke down in this game: {error}") from error
        except (RunError, Warning, BrokenPipeError):
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            # With no frame below this one, `call` was never entered: its arguments were wrong.
            has_wrong_arguments = not frames
            if has_wrong_arguments or any(frame.name == call_back.__name__ for frame in frames):
                raise
            raise RunError(_explanation(error, frames)) from error

    return guarded


def call_back(callback: Callable[[Value], object], argument: Value) -> None:
    """Calls a user's `callback`. This frame in a traceback tells `public` to let the error pass."""
    callback(argument)


def _explanation(error: Exception, frames: list[traceback.FrameSummary]) -> str:
    """Describes an unforeseen error. A probable bug is located at this package's last frame."""
    if isinstance(error, MemoryError):
        return f"memory ran out: {str(error) or 'the game or the sample is too large'}"
    if isinstance(error, OSError):
        return f"a file could not be used: {error}"
    our_frames = [
        frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)
    ] or frames
    place = f"{Path(our_frames[-1].filename).name}, line {our_frames[-1].lineno}"
    return (
        f"a computation failed in a way that mfg_tf does not foresee ({type(error).__name__}: "
        f"{error}, in {place}); please report it with the config"
    )
