"""The boundary of the public interface, at which every failure becomes a `RunError`."""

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
    """Makes `call` raise a `RunError` for any failure that the package did not foresee.

    The original exception is its cause. A wrong list of arguments, a warning that was made an
    error, a closed pipe and whatever a user's callback raises are left as they are.
    """

    @functools.wraps(call)
    def guarded(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        try:
            return call(*arguments, **keywords)
        except NumericalFailure as error:  # Its text is only the reason.
            raise RunError(f"a computation broke down in this game: {error}") from error
        except (RunError, Warning, BrokenPipeError):
            raise
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            if not frames or any(frame.name == call_back.__name__ for frame in frames):
                raise
            raise RunError(_explanation(error, frames)) from error

    return guarded


def call_back(callback: Callable[[Value], object], argument: Value) -> None:
    """Calls a user's `callback`, whose exceptions are their own."""
    callback(argument)


def _explanation(error: Exception, frames: list[traceback.FrameSummary]) -> str:
    if isinstance(error, MemoryError):
        return f"memory ran out: {str(error) or 'the game or the sample is too large'}"
    if isinstance(error, OSError):
        return f"a file could not be used: {error}"
    own = [frame for frame in frames if Path(frame.filename).is_relative_to(_PACKAGE)] or frames
    place = f"{Path(own[-1].filename).name}, line {own[-1].lineno}"
    return (
        f"a computation failed in a way that mfg_tf does not foresee ({type(error).__name__}: "
        f"{error}, in {place}); please report it with the config"
    )
