"""What a run says as it goes: a bar on a terminal or in a notebook, and plain lines elsewhere."""

import contextlib
import math
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from html import escape
from typing import Any, Self

from rich import progress
from rich.console import Console

from mfg_tf.base.records import Iteration
from mfg_tf.views.numbers import rounded

_SECONDS_A_LINE, _FIRST_REMINDER = 5, 4


class Silent:
    """Says nothing, and raises warnings as Python's own."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.shows_reward = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def say(self, text: str) -> None:
        pass

    def busy(self, task: str) -> contextlib.AbstractContextManager[None]:
        """A `task` with no steps to count, of which a user is reminded if it takes long."""
        return contextlib.nullcontext()

    def warn(self, text: str) -> None:
        """Passes a warning on, unless it has been given already."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._warn(text)

    def _warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def show(self, record: Iteration, pace: float) -> None:
        for note in record.notes:
            if note.startswith("warning: "):
                self.warn(note.removeprefix("warning: "))
            else:
                self.say(note)


class _Watched(Silent):
    """What a terminal and a notebook share."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def say(self, text: str) -> None:
        self.console.print(text)

    def _warn(self, text: str) -> None:
        print(f"warning: {text}", file=sys.stderr)

    @contextlib.contextmanager
    def busy(self, task: str) -> Iterator[None]:
        started, done = time.monotonic(), threading.Event()

        def remind() -> None:
            while not done.wait(max(_FIRST_REMINDER, (time.monotonic() - started) / 2)):
                print(f"still {task}, after {time.monotonic() - started:.0f} s", file=sys.stderr)

        (reminder := threading.Thread(target=remind, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            reminder.join()


class Display(_Watched):
    def __init__(self) -> None:
        super().__init__()
        self.bar = progress.Progress(
            progress.MofNCompleteColumn(),
            progress.BarColumn(bar_width=16),
            progress.TextColumn("{task.description}", markup=False),
            console=self.console,
            transient=True,
            disable=not self.console.is_terminal,
        )
        self.task = self.bar.add_task("compiling", total=None)
        self.last_line = -math.inf

    def __enter__(self) -> Self:
        if not self.bar.disable:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def show(self, record: Iteration, pace: float) -> None:
        super().show(record, pace)
        text = _status(record, pace, self.shows_reward)
        self.bar.update(self.task, completed=record.number, total=record.planned, description=text)
        is_due = (
            record.number == record.planned or time.monotonic() > self.last_line + _SECONDS_A_LINE
        )
        if self.bar.disable and is_due:
            self.last_line = time.monotonic()
            self.say(f"iteration {record.number}/{record.planned}  {text}")


class Notebook(_Watched):
    """One output that is updated in place, and needs no widgets."""

    def __init__(self) -> None:
        super().__init__()
        self.output: Any = None

    def __enter__(self) -> Self:
        display = sys.modules["IPython.display"].display
        self.output = self.output or display(_bar("compiling", ""), raw=True, display_id=True)
        return self

    def say(self, text: str) -> None:
        print(text)

    def show(self, record: Iteration, pace: float) -> None:
        super().show(record, pace)
        status = _status(record, pace, self.shows_reward)
        text = f"iteration {record.number}/{record.planned}  {status}"
        self.output.update(_bar(text, f'value="{record.number}" max="{record.planned}"'), raw=True)


def make_display() -> Silent:
    is_notebook = Console().is_jupyter and "IPython.display" in sys.modules
    return Notebook() if is_notebook else Display()


def _bar(text: str, attributes: str) -> dict[str, str]:
    return {"text/plain": text, "text/html": f"<progress {attributes}></progress> {escape(text)}"}


def _status(record: Iteration, pace: float, is_reward: bool) -> str:
    price = f"{record.trajectories:,} trajectories"
    if record.cost is not None:
        name, value = ("reward", -record.cost) if is_reward else ("cost", record.cost)
        price = f"{name} {rounded(value, record.cost_stderr)}"
    steps_left = record.planned - record.number
    left = f"  {pace * steps_left:.0f} s left in round" if pace and steps_left else ""
    error = "" if record.relative_error is None else f"  error {record.relative_error:.2%}"
    return f"{price}  ESS {record.effective_sample_size:,.0f}{error}{left}"
