"""Matching a config to a run folder, to find what work is left.

An empty folder gets a new run, whose method and settings are planned here. A folder that holds the
same run is continued with its saved choices. A folder that holds another run is refused. All of
this happens before TensorFlow is imported, so that bad input is refused quickly.
"""

import contextlib
import hashlib
import json
import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

from mfg_tf.base.cautions import as_saved
from mfg_tf.base.errors import InputError, bad_value
from mfg_tf.base.records import Iteration
from mfg_tf.config.choices import may_be_exact, with_choices
from mfg_tf.config.schema import ADJUSTABLE, Config, Resolved
from mfg_tf.config.start_copies import start_folder
from mfg_tf.config.starts import Start
from mfg_tf.config.writing import fingerprint
from mfg_tf.euler.problem import Problem
from mfg_tf.feedbacks.exact import restored_exact_solution
from mfg_tf.feedbacks.extrapolation import with_saved_correction
from mfg_tf.feedbacks.linear import LinearFeedback
from mfg_tf.learning.planning.configuring import is_continuous, on_grid, with_method
from mfg_tf.learning.planning.defaults import Plan
from mfg_tf.learning.planning.memory import estimate_gb, exact_gb
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware, Parts, choose_parts
from mfg_tf.learning.planning.time_steps import StepChoice
from mfg_tf.lowering.games import lower
from mfg_tf.methods.richardson import extrapolated
from mfg_tf.results.result import saved_steps, with_saved_affinity
from mfg_tf.runs.choosing import ExactStep, choose_method, path_step
from mfg_tf.runs.folder import RunFolder, grid_facts
from mfg_tf.runs.identity import check_same_keys, check_same_run, identity
from mfg_tf.runs.locking import locked

ExpectedHardware = Hardware | Callable[[], Hardware]
"""The devices that a run expects. If this is a function, it is called only if the run trains."""
_GOAL_KEYS = sorted(ADJUSTABLE - {"checkpoint_seconds", "max_memory_gb"})
"""The keys that may change between the attempts at a run, and that affect what it ends with."""


@dataclass(frozen=True)
class Job:
    """A run that is ready to be carried out: its game, its folder, and what is left to do."""

    config: Config
    """The resolved config, with every automatic choice made."""
    problem: Problem
    folder: RunFolder | None
    manifest: dict[str, Any]
    """The entries of `run.json`."""
    request: Config
    """The config as the user gave it."""
    hardware: Hardware
    parts: Parts | None = None
    """The components of the learning algorithm. They are None if the run trains nothing."""
    plan: Plan | None = None
    """How training begins. It is None if training resumes from a checkpoint."""
    exact: ExactStep | None = None
    """The solve without training that ends the run, if it has one."""
    solved: tuple[LinearFeedback, list[Iteration]] | None = None
    """An exact answer that the folder already holds, with its history. It is only judged again."""
    planning_seconds: float = 0.0

    def on(self, hardware: Hardware) -> "Job":
        """Returns the job for the devices that TensorFlow has found.

        A new run is planned again if they are not the ones that were expected.
        """
        if hardware == self.hardware or self.plan is None:
            return replace(self, hardware=hardware)
        return match_job(self.request, self.folder, hardware, is_chief=False)

    @property
    def goal(self) -> dict[str, Any]:
        """The adjustable settings that a finished run must have had, to need no more work."""
        return {key: getattr(self.config, key) for key in _GOAL_KEYS}

    @property
    def description(self) -> str:
        """One line that tells the user how the game will be solved."""
        config, form = self.config, self.problem.form
        method = f"{config.model.kind}, {config.paths:,} paths an iteration"
        if config.method == "best_response":
            method = f"Algorithm {config.algorithm}, {method}"
        elif self.solved:
            method = "judging its exact answer again"
        elif self.exact and not self.parts:
            method = self.exact.description
        game = f"dimension {form.dim}, {self._describe_time()}"
        if form.objective == "social":
            game = f"the social optimum, {game}"
        return f"method {config.method}: {method}; {game}"

    def _describe_time(self) -> str:
        problem, form = self.problem, self.problem.form
        if form.is_discrete_time:
            if form.horizon.is_infinite:
                return "infinite horizon, in discrete time"
            return f"{problem.steps} periods"
        steps = f"{problem.steps} steps"
        if not self.is_continuous:
            return f"{steps} (time_steps chosen)" if self.chose_steps else steps
        if not problem.grid.is_even:
            steps = f"{problem.steps} uneven steps"
        elif form.horizon.is_infinite:
            steps = f"steps of {problem.dt:.2g}"
        text = "in continuous time"
        if form.horizon.is_infinite:
            text = f"infinite horizon, {text}"
        if self.parts or not form.is_affine:
            text += f", extrapolated from {steps}"
        return text

    def memory_gb(self, widenings: int = 0) -> float:
        """Estimates the memory that each device needs, after so many `widenings` of the model."""
        if not self.parts:
            return exact_gb(self.problem)
        return estimate_gb(self.config, self.problem, self.parts, self.hardware.replicas, widenings)

    @property
    def is_continuous(self) -> bool:
        """Whether the config asks for the answer in continuous time."""
        return is_continuous(self.config)

    def extrapolated_if_needed(self, solution: LinearFeedback) -> LinearFeedback:
        """Extrapolates a solution on time steps to continuous time, if the config asks for that."""
        if self.is_continuous and not solution.is_continuous:
            return extrapolated(solution)
        return solution

    @property
    def chose_steps(self) -> bool:
        """Whether `time_steps` was left for planning to choose."""
        # The copy of an equilibrium that another run starts from has no request.
        is_left_out = "request" in self.manifest and "time_steps" not in self.manifest["request"]
        return is_left_out and not self.problem.form.is_discrete_time

    @property
    def step_choice(self) -> StepChoice:
        """The aim and the cap under which planning chooses the steps of this game."""
        return StepChoice.of(self.problem.form, is_trained=bool(self.parts))

    @property
    def has_most_steps(self) -> bool:
        """Whether the chosen steps have reached their cap. Uneven ones stop just short of it."""
        return self.chose_steps and self.problem.steps >= 0.9 * self.step_choice.most

    @property
    def is_finished(self) -> bool:
        """Whether the folder has a verdict for the present `goal`, and undamaged results."""
        if not self.folder:
            return False
        summary = self.folder.summary()
        if summary.get("goal") != self.goal:
            return False
        has_verdict = summary["status"] in ("converged", "not_converged")
        return has_verdict and self.folder.results() is not None


def default_workdir(name: str, config: Config) -> Path:
    """Returns `runs/NAME-HASH`, so the same command finds its run and another gets a new one."""
    digest = hashlib.sha256(json.dumps(fingerprint(config)).encode()).hexdigest()
    return Path("runs", f"{re.sub(r'[^A-Za-z0-9_-]+', '_', Path(name).stem)}-{digest[:8]}")


@contextlib.contextmanager
def open_job(
    request: Config, workdir: Path | None, hardware: ExpectedHardware, *, is_chief: bool = True
) -> Iterator[Job]:
    """Yields the job for `request`, with its folder locked if this process is the one to write."""
    folder = RunFolder(workdir) if workdir else None
    # A new run is checked before its folder is locked, so that bad input leaves nothing behind.
    job = None
    if folder and not folder.manifest():
        job = match_job(request, folder, hardware, is_chief=is_chief)
    with locked(folder.path) if folder and is_chief else contextlib.nullcontext():
        # Another process may have begun a run there before the lock was taken.
        if job is None or (folder and folder.manifest()):
            job = match_job(request, folder, hardware, is_chief=is_chief)
        yield job


def match_job(
    request: Config,
    folder: RunFolder | None,
    hardware: ExpectedHardware = ONE_CPU,
    *,
    is_chief: bool = True,
) -> Job:
    """Checks `request` against its folder, and plans what is left to do. It writes nothing."""
    job = _planned_job(request, folder, hardware, is_chief)
    if folder and is_chief and not job.is_finished:
        folder.check_writable(job.config, job.problem)
    return job


def _planned_job(
    request: Config, folder: RunFolder | None, hardware: ExpectedHardware, is_chief: bool
) -> Job:
    """Resumes the folder's run if it has an answer to go on from, and otherwise plans the run.

    A run may have been stopped after it wrote only its manifest, or only that and its config.
    """
    manifest = folder.manifest() if folder else None
    saved_config = folder.config() if folder and manifest and folder.config_file.exists() else None
    expected_hardware = cache(hardware if callable(hardware) else lambda: hardware)
    started = time.monotonic()
    config, form = lower(request)
    if folder and manifest and saved_config:
        form = with_saved_affinity(form, manifest)
        if form.horizon.is_infinite or "window" in manifest:
            # Another game may fail on the saved window, so the games are compared before that.
            check_same_keys(folder, fingerprint(request), manifest["request"], prefix="game")
        problem = on_grid(config, form.on_window(manifest), saved_steps(manifest))
        manifest = check_same_run(request, problem, folder, manifest)
        config = _config_to_continue(saved_config, config)
        if folder.has_answer():
            job = resumed_job(with_method(config, problem), problem, folder, manifest, request)
            if job.parts:
                return replace(job, hardware=expected_hardware())
            if job.solved:
                return job
    elif folder and is_chief and not manifest:
        folder.check_vacant()

    config, problem, exact, plan = choose_method(config, form, expected_hardware)
    if not saved_config:
        if folder and manifest:
            manifest = check_same_run(request, problem, folder, manifest)
        config = with_choices(request, config)
    _check_start(config, problem)
    if not manifest:
        box = plan.pilot.box if plan else None
        manifest = identity(request, problem, box) | {"attempts": []}
    manifest |= grid_facts(problem)
    job = Job(config, problem, folder, manifest, request, ONE_CPU, exact=exact)
    if plan:
        plan = replace(plan, config=Resolved(config))
        return replace(job, parts=plan.parts, plan=plan, hardware=expected_hardware())
    return replace(job, planning_seconds=time.monotonic() - started)


def resumed_job(
    config: Config, problem: Problem, folder: RunFolder, manifest: dict[str, Any], request: Config
) -> Job:
    """Returns the job of a folder that has saved an answer.

    A finished exact answer is loaded as `solved`. A run that trains gets its `parts`. A job with
    neither is an exact solve that has to be done again.
    """
    job = Job(config, problem, folder, manifest, request, ONE_CPU, exact=path_step(config, problem))
    with contextlib.suppress(InputError, KeyError, ValueError):  # The answer may be damaged.
        arrays, history = folder.results() or folder.checkpointed_results()
        if history and history[-1].sampling == "exact":
            solution = restored_exact_solution(problem, arrays)
            if solution:
                return replace(job, solved=(with_saved_correction(solution, arrays), history))
    if may_be_exact(config) and (problem.form.is_affine or (job.exact and not config.continuation)):
        return job
    return replace(job, parts=choose_parts(config, problem))


def _config_to_continue(saved: Config, request: Config) -> Config:
    """Combines the `saved` choices with the adjustable keys and the game of the `request`.

    The game is the request's, because only that one has Python functions that can be called.
    """
    kept = {key: value for key, value in saved if key in saved.model_fields_set - ADJUSTABLE}
    adjusted = {
        key: value for key, value in request if key in request.model_fields_set & ADJUSTABLE
    }
    return Config(**kept | adjusted | {"game": request.game})


def _check_start(config: Config, problem: Problem) -> None:
    """Refuses a `start_from` that holds no run, or has other numbers of states and controls."""
    start = config.start_from
    if start is None:
        return
    if isinstance(start, Start):
        controls, dim = start.policy.gain.shape[1:]
    else:
        earlier_run = RunFolder(start_folder(start))
        if not (earlier_run.manifest() and earlier_run.has_answer()):
            raise bad_value("start_from", start, "holds no saved run; give a run folder")
        with as_saved():
            _, form = lower(earlier_run.config())
        controls, dim = form.controls, form.dim
    if (dim, controls) != (problem.dim, problem.controls):
        sizes = f"{dim} states and {controls} controls"
        raise bad_value("start_from", start, f"its game has {sizes}, unlike this one")
