"""Progress and warnings during a run: a bar on a terminal or in a notebook, or lines in a log.

The terminal's bar is drawn by the library rich. It counts up to the end of the current *round*,
which is the group of iterations that a run plans before it decides whether to go on.
"""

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
from mfg_tf.views.text import rounded

_SECONDS_PER_LINE = 5
"""Output that is not a terminal gets a line this often, and at the end of each round. A shorter
interval would fill the log of a long run."""
_FIRST_REMINDER = 4
"""After this many seconds, the user is told that a long task is still running."""


class SilentDisplay:
    """The interface of all displays. This one prints nothing, and issues Python warnings.

    Attributes:
        warnings: the distinct warnings so far, which the run's summary keeps.
        shows_reward: whether to show the reward instead of the cost.
    """

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.shows_reward = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def say(self, text: str) -> None:
        """Prints a message, if this display prints anything."""

    def busy(self, task: str) -> contextlib.AbstractContextManager[None]:
        """Wraps a task that has no steps to count. A visible display reports it if it is slow."""
        return contextlib.nullcontext()

    def warn(self, text: str) -> None:
        """Records and issues a warning, unless it has been issued already."""
        if text not in self.warnings:
            self.warnings.append(text)
            self._warn(text)

    def _warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=2)

    def show(self, record: Iteration, seconds_per_iteration: float) -> None:
        """Reports one iteration. Every display passes on its notes and its warnings."""
        for note in record.notes:
            if note.startswith("warning: "):
                self.warn(note.removeprefix("warning: "))
            else:
                self.say(note)


class _PrintingDisplay(SilentDisplay):
    """The base of the visible displays, which print messages, warnings and reminders."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)

    def say(self, text: str) -> None:
        self.console.print(text)

    def _warn(self, text: str) -> None:
        print(f"warning: {text}", file=sys.stderr)

    @contextlib.contextmanager
    def busy(self, task: str) -> Iterator[None]:
        started = time.monotonic()
        done = threading.Event()

        def remind() -> None:
            # The interval grows with the time elapsed, so a very long task prints few lines.
            while not done.wait(max(_FIRST_REMINDER, (time.monotonic() - started) / 2)):
                print(f"still {task}, after {time.monotonic() - started:.0f} s", file=sys.stderr)

        reminder = threading.Thread(target=remind, daemon=True)
        reminder.start()
        try:
            yield
        finally:
            done.set()
            reminder.join()


class TerminalDisplay(_PrintingDisplay):
    """Shows a progress bar on a terminal, or occasional plain lines if output is redirected."""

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
        self.last_line_time = -math.inf

    def __enter__(self) -> Self:
        if not self.bar.disable:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def show(self, record: Iteration, seconds_per_iteration: float) -> None:
        super().show(record, seconds_per_iteration)
        text = _status(record, seconds_per_iteration, self.shows_reward)
        self.bar.update(self.task, completed=record.number, total=record.planned, description=text)
        ends_round = record.number == record.planned
        is_due = ends_round or time.monotonic() > self.last_line_time + _SECONDS_PER_LINE
        if self.bar.disable and is_due:
            self.last_line_time = time.monotonic()
            self.say(f"iteration {record.number}/{record.planned}  {text}")


class NotebookDisplay(_PrintingDisplay):
    """Shows an HTML progress bar in a notebook. It is updated in place, and needs no widgets."""

    def __init__(self) -> None:
        super().__init__()
        self.output: Any = None

    def __enter__(self) -> Self:
        display = sys.modules["IPython.display"].display
        self.output = self.output or display(_html_bar("compiling", ""), raw=True, display_id=True)
        return self

    def say(self, text: str) -> None:
        print(text)

    def show(self, record: Iteration, seconds_per_iteration: float) -> None:
        super().show(record, seconds_per_iteration)
        status = _status(record, seconds_per_iteration, self.shows_reward)
        text = f"iteration {record.number}/{record.planned}  {status}"
        attributes = f'value="{record.number}" max="{record.planned}"'
        self.output.update(_html_bar(text, attributes), raw=True)


def make_display() -> SilentDisplay:
    """Returns the visible display that suits where the program is running."""
    is_notebook = Console().is_jupyter and "IPython.display" in sys.modules
    return NotebookDisplay() if is_notebook else TerminalDisplay()


def _html_bar(text: str, attributes: str) -> dict[str, str]:
    """Returns a progress bar as the MIME bundle that IPython displays."""
    return {"text/plain": text, "text/html": f"<progress {attributes}></progress> {escape(text)}"}


def _status(record: Iteration, seconds_per_iteration: float, shows_reward: bool) -> str:
    """Describes an iteration: its cost, effective sample size (ESS), error and remaining time."""
    if record.cost is None:  # The game is a black box.
        parts = [f"{record.trajectories:,} trajectories"]
    elif shows_reward:
        parts = [f"reward {rounded(-record.cost, record.cost_stderr)}"]
    else:
        parts = [f"cost {rounded(record.cost, record.cost_stderr)}"]
    parts.append(f"ESS {record.effective_sample_size:,.0f}")
    if record.relative_error is not None:
        parts.append(f"error {record.relative_error:.2%}")
    iterations_left = record.planned - record.number
    if seconds_per_iteration and iterations_left:
        parts.append(f"{seconds_per_iteration * iterations_left:.0f} s left in round")
    return "  ".join(parts)
