"""What a method of solving games must provide, and what a run provides to it.

A run asks each method in turn for its `objection` to the game, and takes the first that has none.
That method makes a `Plan` before anything is written. It then solves the game, and its answer is
judged and saved. Later, the same method rebuilds the answer from the saved arrays.

Only `objection`, `plan`, `solve`, `load` and `judge` have to be written. Everything else here has a
default that suits a method which solves a game in one go.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import InputError
from mfg_tf.base.records import Iteration, Stop
from mfg_tf.cluster.signals import StopRequest
from mfg_tf.config.schema import Config
from mfg_tf.euler.best_response import Box
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware
from mfg_tf.model.game import Model
from mfg_tf.quadratic.terms import Policy
from mfg_tf.results.solution import Solution
from mfg_tf.verdict.figures import Verdict
from mfg_tf.views.progress import SilentDisplay

T = TypeVar("T")


@dataclass(frozen=True)
class Task:
    """A game as it was written, with the settings under which it is to be solved."""

    model: Model
    config: Config
    chooses_steps: bool = False
    """Whether the user left the number of time steps for the method to choose."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """The `Plan.facts` of a saved run. A new run has none."""
    _reductions: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)

    def reduced(self, reduction: Callable[["Task"], T]) -> T:
        """Returns `reduction(self)`, which is computed once for all the methods that share it.

        A *reduction* rewrites the game in the form that a family of methods solves, such as the
        linear-quadratic standard form. It raises an `InputError` if the game has no such form.
        """
        if reduction not in self._reductions:
            try:
                self._reductions[reduction] = reduction(self)
            except InputError as refusal:
                self._reductions[reduction] = refusal
        result: T = self._reductions[reduction]
        if isinstance(result, InputError):
            raise result
        return result


class Answer(NamedTuple):
    """A solution, with what the method has to report about how it was found."""

    solution: Solution
    stop: Stop
    """Why the method stopped."""
    last_step: float = 0.0
    """The size of the last update, relative to the control. It is 0 for an exact solution."""
    caveats: tuple[str, ...] = ()
    """Remarks for the user that do not make the answer fail."""
    is_recorded: bool = False
    """Whether the method has added its own iterations to the run's history, and has saved them.
    Otherwise the run records the whole solve as one iteration."""
    verdict: Verdict | None = None
    """The verdict, if the method has already asked the run for one."""
    widenings: int = 0
    """How many times hidden units were added to a network whose training had stalled."""


class Judging(NamedTuple):
    """The settings of a verdict."""

    seed: int
    tolerance: float
    effort: int = 1
    """A multiple of the method's own sample size. A run uses 1, and `evaluate` uses more."""
    history: Sequence[Iteration] = ()
    """The iterations that led to the solution."""
    heartbeat: Callable[[], None] = lambda: None
    """A long computation calls this regularly. It raises if the run has been asked to stop."""


class Run(Protocol):
    """The run in which a method solves. A method that solves in one go needs only `heartbeat`."""

    display: SilentDisplay
    history: list[Iteration]
    stop: StopRequest
    strategy: Any
    """The `tf.distribute.Strategy` that spreads training over devices and processes, or None."""
    is_chief: bool
    """Whether this process judges and writes. When several train together, only one does."""
    has_folder: bool
    contexts: ExitStack
    """A context that is entered here stays open until the answer has been judged and reported."""

    def heartbeat(self) -> None:
        """Raises `Interrupted` if a signal has arrived. Long computations call it regularly."""

    def starting_policy(self) -> Policy | None:
        """Returns the feedback that the config's `start_from` names, if it names one."""

    def begin(self, history: list[Iteration]) -> None:
        """Writes the folder's first files, and takes over the `history` of earlier attempts.

        The run calls this before `solve`, unless the plan `trains`. The method must then call it.
        """

    def add_iteration(self, record: Iteration) -> None:
        """Appends a record to the history, and logs it for TensorBoard."""

    def call_back(self, record: Iteration) -> None:
        """Passes a record to the user's callback, if there is one."""

    def judge(self, solution: Solution) -> Verdict:
        """Returns the method's verdict on a solution, with the run's seed and tolerance."""

    @property
    def is_save_due(self) -> bool:
        """Whether `checkpoint_seconds` have passed since the last `save`."""

    def save(self, arrays: Mapping[str, Array], failure: Exception | None = None) -> None:
        """Saves an answer and the history, with a summary that stands if the run ends here."""

    def save_checkpoint(
        self, answer: Mapping[str, Array], others: Mapping[str, Array], **progress: Any
    ) -> None:
        """Saves the arrays of an answer, any `others`, and the `progress` as JSON."""

    def read_checkpoint(
        self, read: Callable[[dict[str, Array], dict[str, Array], dict[str, Any]], T]
    ) -> tuple[T, list[Iteration]]:
        """Applies `read` to the parts of the newest whole checkpoint, and adds its history."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    """All that is decided before a game is solved. A method may subclass it, to keep more."""

    method: "Method"
    """The method that will solve the game. A method may hand a game over, by naming another."""
    model: Model
    config: Config
    """The config, with every automatic choice filled in."""
    summary: str
    """A few words that tell the user how the game will be solved."""
    facts: Mapping[str, Any] = field(default_factory=dict)
    """What planning found that the config does not state. It is saved as JSON in `run.json`."""
    trains: bool = False
    """Whether the method trains in TensorFlow, and continues from its own checkpoints."""
    warnings: Sequence[str] = ()
    box: Box | None = None
    """In a game whose costs come from a user's simulator, the count of the calls made to it."""

    def describe_time(self) -> str:
        """Says how time is discretised."""
        return f"horizon {self.model.horizon}"

    def notes(self) -> list[str]:
        """Returns the comments that `--print_config` adds below the config."""
        return []

    def memory_gb(self, replicas: int = 1, widenings: int = 0) -> float:
        """Estimates the memory on each of `replicas` devices, or returns 0 if there is no estimate.

        A network needs more after so many `widenings`, each of which adds hidden units.
        """
        return 0.0

    def iteration_fields(self, solution: Solution, run: Run) -> dict[str, Any]:
        """Returns further fields of the `Iteration` that stands for a solve in one go."""
        return {}

    def review(self, solution: Solution, verdict: Verdict, last: Iteration, stop: Stop) -> Verdict:
        """Adds to a verdict any objections, caveats and figures on how the game was solved."""
        return verdict

    def remedy(self, verdict: Verdict, last: Iteration, stop: Stop) -> str:
        """Says what a user can change, if the verdict's errors are over the tolerance."""
        return "the method has stopped short of the equilibrium"


class Method(ABC):
    """A way of solving games. `mfg_tf.methods.choice.METHODS` lists them."""

    name: str
    """The tag that `run.json` keeps, by which a saved run finds its method. It may never change."""

    @abstractmethod
    def objection(self, task: Task) -> str | None:
        """Says why this method does not take the task, or returns None. It solves nothing.

        It must object to anything that it would otherwise ignore, such as `objective: social` or a
        setting of another method. It may instead raise the `InputError` of a reduction.
        """

    @abstractmethod
    def plan(self, task: Task, hardware: Callable[[], Hardware]) -> Plan:
        """Makes every automatic choice, or refuses the task. It writes nothing.

        Finding the `hardware` may be slow, so only a method that trains should call it.
        """

    def restore(self, task: Task) -> Plan:
        """Returns the plan of a saved run, from `task.facts` and the config that it saved."""
        return self.plan(task, lambda: ONE_CPU)

    @abstractmethod
    def solve(self, plan: Any, run: Run) -> Answer:
        """Carries out one of this method's own plans."""

    @abstractmethod
    def load(self, plan: Any, arrays: Mapping[str, Array]) -> Solution:
        """Rebuilds a solution from its `arrays`. A `KeyError` or `ValueError` means damage."""

    @abstractmethod
    def judge(self, solution: Solution, judging: Judging) -> Verdict:
        """Measures a solution's cost, exploitability and errors. It never changes the solution."""
