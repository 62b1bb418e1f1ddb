"""Turning any failure in a public function or command into a `RunError` with a plain message."""

import functools
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

from mfg_tf.base.errors import NumericalFailure, RunError

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
_PACKAGE = Path(__file__).parents[1]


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
            if not frames or any(frame.name == call_back.__name__ for frame in frames):
                raise
            raise RunError(_explanation(error, frames)) from error

    return guarded


def call_back(callback: Callable[[Value], object], argument: Value) -> None:
    """Calls a user's `callback`. When `public` finds this frame in a traceback, it lets it pass."""
    callback(argument)


def _explanation(error: Exception, frames: list[traceback.FrameSummary]) -> str:
    """Words an unforeseen error. For a probable bug, it names the last line of ours that ran."""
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
