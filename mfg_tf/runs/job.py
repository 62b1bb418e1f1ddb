"""Matching a config to a run folder: a new run, one to continue, or someone else's.

All of this happens before TensorFlow is imported.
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
from mfg_tf.learning.planning.configuring import is_continuous, on_grid, with_method
from mfg_tf.learning.planning.defaults import Plan
from mfg_tf.learning.planning.memory import estimate_gb, exact_gb
from mfg_tf.learning.planning.parts import ONE_CPU, Hardware, Parts, choose_parts
from mfg_tf.learning.planning.time_steps import StepChoice
from mfg_tf.lowering.games import lower
from mfg_tf.methods.richardson import extrapolated
from mfg_tf.results.result import saved_steps, with_saved_affinity
from mfg_tf.runs.choosing import Exact, choose, path_step
from mfg_tf.runs.folder import RunFolder, grid_facts
from mfg_tf.runs.identity import check_same_keys, check_same_run, identity
from mfg_tf.runs.locking import locked
from mfg_tf.solutions.affine_solution import saved_exactly
from mfg_tf.solutions.extrapolation import Extrapolated
from mfg_tf.solutions.solution import Solution

Expected = Hardware | Callable[[], Hardware]
"""As a function, it is asked only if a learner has to be planned."""
_OUTCOME_KEYS = sorted(ADJUSTABLE - {"checkpoint_seconds", "max_memory_gb"})


@dataclass(frozen=True)
class Job:
    """A resolved `config`, where its run lives, and what is left to do."""

    config: Config
    problem: Problem
    folder: RunFolder | None
    manifest: dict[str, Any]
    request: Config
    hardware: Hardware
    parts: Parts | None = None
    """The learner's, if the run trains."""
    plan: Plan | None = None
    """Where its training begins, unless that has begun."""
    exact: Exact | None = None
    solved: tuple[Solution, list[Iteration]] | None = None
    """An exact answer that the folder already holds, and which can only be judged again."""
    planning_seconds: float = 0.0

    def on(self, hardware: Hardware) -> "Job":
        """Planned again, if TensorFlow has found other devices than were expected."""
        if hardware == self.hardware or self.plan is None:
            return replace(self, hardware=hardware)
        return match_job(self.request, self.folder, hardware, is_chief=False)

    @property
    def goal(self) -> dict[str, Any]:
        """The adjustable settings that a finished run must have had, to need no more work."""
        return {key: getattr(self.config, key) for key in _OUTCOME_KEYS}

    @property
    def description(self) -> str:
        config, form = self.config, self.problem.form
        how = f"{config.model.kind}, {config.paths:,} paths an iteration"
        if config.method == "best_response":
            how = f"Algorithm {config.algorithm}, {how}"
        elif self.solved:
            how = "judging its exact answer again"
        elif self.exact and not self.parts:
            how = self.exact.how
        whose = "the social optimum, " * (form.objective == "social")
        return f"method {config.method}: {how}; {whose}dimension {form.dim}, {self.when}"

    @property
    def when(self) -> str:
        form, steps = self.problem.form, f"{self.problem.steps} steps"
        ever = "for ever, " * form.has_infinite_horizon
        if form.is_discrete_time:
            return f"{ever}in periods" if ever else f"{self.problem.steps} periods"
        if not self.is_continuous:
            return steps + " (time_steps chosen)" * self.chose_steps
        if not self.problem.grid.is_even:
            steps = f"{self.problem.steps} uneven steps"
        elif ever:
            steps = f"steps of {self.problem.dt:.2g}"
        has_grid = self.parts or not form.is_affine
        return f"{ever}in continuous time" + f", extrapolated from {steps}" * bool(has_grid)

    def memory_gb(self, widenings: int = 0) -> float:
        """The estimate for each device."""
        if not self.parts:
            return exact_gb(self.problem)
        return estimate_gb(self.config, self.problem, self.parts, self.hardware.replicas, widenings)

    @property
    def is_continuous(self) -> bool:
        return is_continuous(self.config)

    def in_time(self, solution: Solution) -> Solution:
        """A stepped `solution` is taken to continuous time, unless the config has steps."""
        is_wanted = self.is_continuous and not solution.is_continuous
        return extrapolated(solution) if is_wanted else solution

    @property
    def chose_steps(self) -> bool:
        """Whether `time_steps` was left for planning to choose."""
        is_open = "time_steps" not in self.manifest.get("request", {"time_steps": None})
        return is_open and not self.problem.form.is_discrete_time

    @property
    def has_most_steps(self) -> bool:
        """Whether that choice met its cap, of which uneven steps fall a little short."""
        choice = StepChoice.of(self.problem.form, is_trained=bool(self.parts))
        return self.chose_steps and self.problem.steps >= 0.9 * choice.most

    @property
    def is_finished(self) -> bool:
        """Whether it needs no more work. Any file that is damaged must be made again."""
        if not self.folder or (summary := self.folder.summary()).get("goal") != self.goal:
            return False
        return summary["status"].endswith("converged") and self.folder.results() is not None


def default_workdir(name: str, config: Config) -> Path:
    """`runs/NAME-HASH`, so that the same command finds its run and another gets its own."""
    digest = hashlib.sha256(json.dumps(fingerprint(config)).encode()).hexdigest()
    return Path("runs", f"{re.sub(r'[^A-Za-z0-9_-]+', '_', Path(name).stem)}-{digest[:8]}")


@contextlib.contextmanager
def open_job(
    request: Config, workdir: Path | None, hardware: Expected, *, is_chief: bool = True
) -> Iterator[Job]:
    """The job for `request`, with its folder locked if this process is the one that writes."""
    folder = RunFolder(workdir) if workdir else None
    # A new run is checked before its folder is locked, so that bad input leaves nothing behind.
    job = None
    if folder and not folder.manifest():
        job = match_job(request, folder, hardware, is_chief=is_chief)
    with locked(folder.path) if folder and is_chief else contextlib.nullcontext():
        if job is None or (folder and folder.manifest()):
            job = match_job(request, folder, hardware, is_chief=is_chief)
        yield job


def match_job(
    request: Config,
    folder: RunFolder | None,
    hardware: Expected = ONE_CPU,
    *,
    is_chief: bool = True,
) -> Job:
    """Checks `request` and its folder, and writes nothing."""
    job = _planned_job(request, folder, hardware, is_chief)
    if folder and is_chief and not job.is_finished:
        folder.check_writable(job.config, job.problem)
    return job


def _planned_job(
    request: Config, folder: RunFolder | None, hardware: Expected, is_chief: bool
) -> Job:
    manifest = folder.manifest() if folder else None
    saved = folder.config() if folder and manifest and folder.config_file.exists() else None
    expected = cache(hardware if callable(hardware) else lambda: hardware)
    started, (config, form) = time.monotonic(), lower(request)
    if folder and manifest and saved:
        steps = saved_steps(manifest)
        form = with_saved_affinity(form, manifest)
        if (
            form.has_infinite_horizon or "window" in manifest
        ):  # Another game may not fit on its window.
            check_same_keys(folder, fingerprint(request), manifest["request"], prefix="game")
        problem = on_grid(config, form.on_window(manifest), steps)
        manifest = check_same_run(request, problem, folder, manifest)
        config = _continued(saved, config)
        if folder.has_model():
            job = resumed_job(with_method(config, problem), problem, folder, manifest, request)
            if job.solved or job.parts:
                return replace(job, hardware=expected()) if job.parts else job
    elif folder and is_chief and not manifest:
        folder.check_vacant()
    config, problem, exact, plan = choose(config, form, expected)
    if folder and manifest and not saved:
        manifest = check_same_run(request, problem, folder, manifest)
    config = config if saved else with_choices(request, config)
    _check_start(config, problem)
    box = plan.pilot.box if plan else None
    manifest = manifest or identity(request, problem, box) | {"attempts": []}
    manifest |= grid_facts(problem)
    job = Job(config, problem, folder, manifest, request, ONE_CPU, exact=exact)
    if plan:
        plan = replace(plan, config=Resolved(config))
        return replace(job, parts=plan.parts, plan=plan, hardware=expected())
    return replace(job, planning_seconds=time.monotonic() - started)


def resumed_job(
    config: Config, problem: Problem, folder: RunFolder, manifest: dict[str, Any], request: Config
) -> Job:
    """That of a folder with a model in it. It has no `parts` if there is nothing to train."""
    job = Job(config, problem, folder, manifest, request, ONE_CPU, exact=path_step(config, problem))
    with contextlib.suppress(InputError, KeyError, ValueError):
        arrays, history = folder.results() or folder.last_results()
        if (
            history
            and history[-1].sampling == "exact"
            and (found := saved_exactly(problem, arrays))
        ):
            return replace(job, solved=(Extrapolated.if_saved(found, arrays), history))
    if may_be_exact(config) and (problem.form.is_affine or (job.exact and not config.continuation)):
        return job
    return replace(job, parts=choose_parts(config, problem))


def _continued(saved: Config, request: Config) -> Config:
    """The saved choices, with the live game and the adjustable keys of `request`."""
    kept = {key: value for key, value in saved if key in saved.model_fields_set - ADJUSTABLE}
    adjusted = {
        key: value for key, value in request if key in request.model_fields_set & ADJUSTABLE
    }
    return Config(**kept | adjusted | {"game": request.game})


def _check_start(config: Config, problem: Problem) -> None:
    if (start := config.start_from) is None:
        return
    if isinstance(start, Start):
        controls, dim = start.policy.gain.shape[1:]
    else:
        earlier = RunFolder(start_folder(start))
        if not (earlier.manifest() and earlier.has_model()):
            raise bad_value("start_from", start, "holds no saved run; give a run folder")
        with as_saved():
            form = lower(earlier.config())[1]
        controls, dim = form.controls, form.dim
    if (dim, controls) != (problem.dim, problem.controls):
        sizes = f"{dim} states and {controls} controls"
        raise bad_value("start_from", start, f"its game has {sizes}, unlike this one")
