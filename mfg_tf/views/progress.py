"""What a run says while it trains: a bar on a terminal, and plain lines elsewhere."""

import math
import time
import warnings
from typing import Self

from rich import progress
from rich.console import Console

from mfg_tf.records import Iteration

_SECONDS_A_LINE = 5


class Silent:
    """Says nothing, and raises warnings as Python's own."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        pass

    def say(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        """Passes a warning on, unless an earlier one began with the same words."""
        if not any(text.split(":")[0] == earlier.split(":")[0] for earlier in self.warnings):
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


class Display(Silent):
    def __init__(self) -> None:
        super().__init__()
        self.console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
        self.bar = progress.Progress(
            progress.MofNCompleteColumn(),
            progress.BarColumn(bar_width=16),
            progress.TextColumn("{task.description}", markup=False),
            console=self.console,
            transient=True,
            disable=not (self.console.is_terminal or self.console.is_jupyter),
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

    def say(self, text: str) -> None:
        self.console.print(text)

    def _warn(self, text: str) -> None:
        Console(stderr=True, soft_wrap=True).out(f"warning: {text}", highlight=False)

    def show(self, record: Iteration, pace: float) -> None:
        super().show(record, pace)
        price = (
            f"{record.trajectories:,} trajectories"
            if record.cost is None
            else f"cost {record.cost:.4g}"
        )
        left = f"  {pace * (record.planned - record.number):.0f} s left in round" if pace else ""
        error = "" if record.relative_error is None else f"  error {record.relative_error:.2%}"
        text = f"{price}  ESS {record.effective_sample_size:,.0f}{error}{left}"
        self.bar.update(self.task, completed=record.number, total=record.planned, description=text)
        is_due = (
            record.number == record.planned or time.monotonic() > self.last_line + _SECONDS_A_LINE
        )
        if self.bar.disable and is_due:
            self.last_line = time.monotonic()
            self.say(f"iteration {record.number}/{record.planned}  {text}")
