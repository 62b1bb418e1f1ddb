"""Matching a config to a run folder, to find what work is left.

An empty folder gets a new run, whose method and settings are planned here. A folder that holds the
same run is continued with its saved choices. A folder that holds another run is refused. All of
this happens before TensorFlow is imported, so that bad input is refused quickly.

The *request* is the config as the user gave it, and the *manifest* is the folder's `run.json`. When
several processes train together, only one of them writes the folder, and it is called the *chief*.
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
from mfg_tf.config.choices import with_choices
from mfg_tf.config.references import Start, start_folder
from mfg_tf.config.schema import ADJUSTABLE, Config
from mfg_tf.config.writing import fingerprint
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware
from mfg_tf.methods.choice import method_for
from mfg_tf.methods.protocol import Plan, Task
from mfg_tf.model.game import Model
from mfg_tf.model.reading import read_model, rebound
from mfg_tf.results.solution import Solution
from mfg_tf.runs.folder import RunFolder
from mfg_tf.runs.identity import check_same_run, identity
from mfg_tf.runs.locking import locked

ExpectedHardware = Hardware | Callable[[], Hardware]
"""The devices that a run expects. If this is a function, it is called only if the run trains."""
_GOAL_KEYS = sorted(ADJUSTABLE - {"checkpoint_seconds", "max_memory_gb"})
"""The keys that may change between the attempts at a run, and that affect what it ends with."""


@dataclass(frozen=True)
class Job:
    """A run that is ready to be carried out: its plan, its folder, and what is left to do."""

    plan: Plan
    folder: RunFolder | None
    manifest: dict[str, Any]
    """The entries of `run.json`."""
    request: Config | None = None
    """The config as the user gave it, if the plan is a new one and was not restored."""
    hardware: Hardware = ONE_CPU
    solved: tuple[Solution, list[Iteration]] | None = None
    """A whole answer that the folder already holds, with its history. It is only judged again."""
    planning_seconds: float = 0.0

    @property
    def config(self) -> Config:
        """The resolved config, with every automatic choice made."""
        return self.plan.config

    @property
    def facts(self) -> dict[str, Any]:
        """The method's tag and what its planning found, from which the plan can be restored."""
        return {"method": self.plan.method.name, **self.plan.facts}

    @property
    def trains(self) -> bool:
        return self.plan.trains and not self.solved

    def on(self, hardware: Hardware) -> "Job":
        """Returns the job for the devices that TensorFlow has found.

        A new run is planned again if they are not the ones that were expected.
        """
        if hardware == self.hardware or self.request is None:
            return replace(self, hardware=hardware)
        return match_job(self.request, self.folder, hardware, is_chief=False)

    @property
    def goal(self) -> dict[str, Any]:
        """The adjustable settings that a finished run must have had, to need no more work."""
        return {key: getattr(self.config, key) for key in _GOAL_KEYS}

    @property
    def description(self) -> str:
        """One line that tells the user how the game will be solved."""
        plan = self.plan
        how = "judging its exact answer again" if self.solved else plan.summary
        game = f"dimension {plan.model.dim}, {plan.describe_time()}"
        if plan.model.objective == "social":
            game = f"the social optimum, {game}"
        return f"method {self.config.method or plan.method.name}: {how}; {game}"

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
    request: Config,
    workdir: Path | None,
    hardware: ExpectedHardware,
    *,
    is_chief: bool = True,
    like: Model | None = None,
) -> Iterator[Job]:
    """Yields the job for `request`, with its folder locked if this process is the one to write."""
    folder = RunFolder(workdir) if workdir else None
    # A new run is checked before its folder is locked, so that bad input leaves nothing behind.
    job = None
    if folder and not folder.manifest():
        job = match_job(request, folder, hardware, is_chief=is_chief, like=like)
    with locked(folder.path) if folder and is_chief else contextlib.nullcontext():
        # Another process may have begun a run there before the lock was taken.
        if job is None or (folder and folder.manifest()):
            job = match_job(request, folder, hardware, is_chief=is_chief, like=like)
        yield job


def match_job(
    request: Config,
    folder: RunFolder | None,
    hardware: ExpectedHardware = ONE_CPU,
    *,
    is_chief: bool = True,
    like: Model | None = None,
) -> Job:
    """Checks `request` against its folder, and plans what is left to do. It writes nothing.

    A game that differs only in its parameters from the model `like` is not parsed again.
    """
    job = _planned_job(request, like, folder, hardware, is_chief)
    if folder and is_chief and not job.is_finished:
        folder.check_writable(job.config, job.plan.model)
    return job


def _planned_job(
    request: Config,
    like: Model | None,
    folder: RunFolder | None,
    hardware: ExpectedHardware,
    is_chief: bool,
) -> Job:
    """Resumes the folder's run if it has an answer to go on from, and otherwise plans the run.

    A run may have been stopped after it wrote only its manifest, or only that and its config.
    """
    started = time.monotonic()
    expected_hardware = cache(hardware if callable(hardware) else lambda: hardware)
    model = rebound(like, request.game) if like else read_model(request.game)
    manifest = folder.manifest() if folder else None
    config = request
    has_saved_config = bool(folder and manifest and folder.config_file.exists())
    if folder and manifest:
        manifest = check_same_run(request, model, folder, manifest)
        if has_saved_config:
            config = _config_to_continue(folder.config(), request)
        if has_saved_config and folder.has_answer():
            job = resumed_job(restored_plan(model, config, manifest), folder, manifest)
            if job.trains:
                return replace(job, hardware=expected_hardware())
            if job.solved:
                return job
    elif folder and is_chief:
        folder.check_vacant()

    # A saved config may hold steps that planning chose, so the original request is consulted.
    asked = manifest["request"] if manifest else request.model_fields_set
    task = Task(model, config, "time_steps" not in asked and not model.is_discrete_time)
    plan = method_for(task).plan(task, expected_hardware)
    if not has_saved_config:
        plan = replace(plan, config=with_choices(request, plan.config))
    _check_start(plan.config, model)
    manifest = manifest or identity(request, model, plan.box) | {"attempts": []}
    job = Job(plan, folder, manifest, request)
    if plan.trains:
        return replace(job, hardware=expected_hardware())
    return replace(job, planning_seconds=time.monotonic() - started)


def restored_plan(model: Model, config: Config, facts: dict[str, Any]) -> Plan:
    """Returns the plan of a saved run, whose `facts` are in its manifest or are a `Job`'s."""
    # The copy of an equilibrium that another run starts from has no request.
    is_left_out = "request" in facts and "time_steps" not in facts["request"]
    task = Task(model, config, is_left_out and not model.is_discrete_time, facts)
    return method_for(task).restore(task)


def resumed_job(plan: Plan, folder: RunFolder, manifest: dict[str, Any]) -> Job:
    """Returns the job of a folder that has saved an answer.

    A method that solves in one go records one iteration, whose `sampling` is "exact". Its answer is
    complete, and so is loaded as `solved`, unless it is damaged.
    """
    with contextlib.suppress(InputError, KeyError, ValueError):
        arrays, history = folder.results() or folder.checkpointed_results()
        if history and history[-1].sampling == "exact":
            return Job(plan, folder, manifest, solved=(plan.method.load(plan, arrays), history))
    return Job(plan, folder, manifest)


def _config_to_continue(saved: Config, request: Config) -> Config:
    """Combines the `saved` choices with the adjustable keys and the game of the `request`.

    The game is the request's, because only that one has Python functions that can be called.
    """
    kept = {key: value for key, value in saved if key in saved.model_fields_set - ADJUSTABLE}
    adjusted = {
        key: value for key, value in request if key in request.model_fields_set & ADJUSTABLE
    }
    return Config(**kept | adjusted | {"game": request.game})


def _check_start(config: Config, model: Model) -> None:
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
            earlier = read_model(earlier_run.config().game)
        controls, dim = earlier.controls, earlier.dim
    if (dim, controls) != (model.dim, model.controls):
        sizes = f"{dim} states and {controls} controls"
        raise bad_value("start_from", start, f"its game has {sizes}, unlike this one")
