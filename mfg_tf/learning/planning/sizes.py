"""The size of a run's model, of its iterations and of its minibatches."""

import math
from dataclasses import dataclass
from typing import Any, TypeVar

from mfg_tf.config.schema import Config
from mfg_tf.config.sections import Section
from mfg_tf.euler.problem import Problem
from mfg_tf.learning.planning import memory
from mfg_tf.learning.planning.parts import Hardware, Parts
from mfg_tf.learning.planning.survey import FEW_DIRECTIONS

S = TypeVar("S", bound=Section)


def filled(section: S, *, force: bool = False, **values: Any) -> S:
    """`section` with each of `values` that the user left unset."""
    keep = set() if force else section.model_fields_set
    return section.model_copy(update={key: values[key] for key in values if key not in keep})


@dataclass(frozen=True)
class Sizes:
    widths: tuple[int, int, int] = (40, 64, 96)
    widenings: int = 2
    newton_rate: float = 0.03
    """The narrowest network's learning rate on Newton's target. It falls as the root of width."""
    rows: int = 4096
    """Steps × paths in a minibatch: enough to hide the fixed cost of an Adam step."""
    inputs_a_batch: int = 2**15
    """A network with many inputs hides it with fewer rows, and learns more from more steps, …"""
    least_rows: int = 384
    """… down to so many."""
    numbers_a_bank: int = 2**22
    """Caps a bank's rows × dimension. Larger ones take more memory, and are no faster."""
    gpu_factor: int = 16
    """Each GPU takes this many times a CPU's rows, so that a product has some 10⁵ of them, …"""
    gpu_gigabytes: float = 4.0
    """… as long as that fits in a small card. These two are worked out, and not measured."""

    def with_model(
        self,
        config: Config,
        problem: Problem,
        parts: Parts,
        rank: int,
        needs_joint_moments: bool = False,
    ) -> Config:
        model, given = config.model, config.model.model_fields_set
        exact_degree = 0 if parts.is_deterministic else 1 if problem.form.is_affine else None
        suits_hermite = exact_degree is not None or (
            parts.sampler == "fixed_paths" and problem.dim <= 2
        )
        if model.network is not None:
            model = filled(model, kind="keras")
        elif (suits_hermite or "degree" in given) and not given & {
            "width",
            "depth",
            "inputs",
            "waves",
            "widenings",
        }:
            model = filled(model, kind="hermite")
        else:
            model = filled(model, kind="mlp")

        if model.kind == "hermite":
            usual = {1: 10, 2: 8, 3: 4}.get(problem.dim, 2)
            model = filled(model, degree=usual if exact_degree is None else exact_degree)
        elif model.kind != "keras":
            # One notch wider for many inputs or outputs, and one for high accuracy or mixed ridges.
            notch = (max(4 * rank, problem.controls) > 8) + (
                config.accuracy < 0.005 or needs_joint_moments
            )
            width = 32 if model.kind == "mlp_per_step" else self.widths[notch]
            model = filled(model, width=width, depth=2, inputs=rank)
        if model.kind == "mlp":
            ridges = model.inputs * (2 if needs_joint_moments else 1)
            waves = max(16 * math.ceil(ridges / 8) + 32, model.width)
            model = filled(model, waves=waves if model.inputs > FEW_DIRECTIONS else 0)
        return filled(config, model=model, force=True)

    def with_widenings(
        self, config: Config, problem: Problem, parts: Parts, replicas: int, is_sized: bool
    ) -> Config:
        """As many as fit in memory, unless the user has sized the model or width is no limit."""
        if config.model.kind != "mlp":
            return config

        def fits(times: int) -> bool:
            return (
                memory.estimate_gb(config, problem, parts, replicas, times) <= config.max_memory_gb
            )

        ends_on_path = parts.target == "newton" and not problem.epsilon
        is_fixed = (
            is_sized or parts.keeps_one_bank or ends_on_path or parts.gain in ("box", "joint")
        )
        times = 0 if is_fixed else sum(map(fits, range(1, self.widenings + 1)))
        return filled(config, model=filled(config.model, widenings=times), force=True)

    def _is_brief(self, config: Config, problem: Problem, parts: Parts) -> bool:
        """Whether short iterations do: whole Newton steps, and the narrowest net of its kind."""
        is_whole = parts.target == "newton" and not (config.continuation or problem.planner)
        is_narrow = config.model.width <= self.widths[bool(config.model.waves)]
        return is_whole and is_narrow and config.accuracy >= Config.model_fields["accuracy"].default

    def sized_for(
        self, hardware: Hardware, config: Config, problem: Problem, parts: Parts
    ) -> Config:
        """Larger minibatches on GPUs, unless the user has chosen, or the host sets the pace."""
        is_on_host = problem.form.python_terms or problem.form.box or parts.sampler == "fixed_paths"
        is_free = not (
            is_on_host or parts.is_deterministic or "batch" in config.adam.model_fields_set
        )
        if config.bank_rows * problem.dim > self.numbers_a_bank and not hardware.has_gpus:
            config = filled(config, bank_rows=self.numbers_a_bank // problem.dim)
        factor = self.gpu_factor * hardware.replicas if hardware.has_gpus and is_free else 1
        room = min(self.gpu_gigabytes, config.max_memory_gb)
        while factor > 1:
            larger = filled(config, bank_rows=factor * config.bank_rows)
            larger = self._with_training(larger, problem, parts, factor)
            if memory.estimate_gb(larger, problem, parts, hardware.replicas) <= room:
                return larger
            factor //= 2
        return self._with_training(config, problem, parts, 1)

    def _with_training(self, config: Config, problem: Problem, parts: Parts, factor: int) -> Config:
        model, is_observed = config.model, parts.target == "observed"
        # A model with weights of its own at each step needs a whole batch at each step.
        is_shared = model.kind in ("mlp", "keras") or (model.kind == "hermite" and model.degree < 2)
        is_brief = self._is_brief(config, problem, parts)
        rows = self.rows // 2 if is_brief else self.rows
        if model.waves and not is_observed:
            rows = min(max(self.inputs_a_batch // model.inputs, self.least_rows), rows)
        least = 2 if problem.form.is_stationary else 8  # Every step then informs every other.
        batch = factor * (max(rows // problem.head, least) if is_shared else 256)
        if parts.is_deterministic and not is_observed:
            paths, steps = 1, 32
        elif config.sampling == "weighted" or parts.sampler == "fixed_paths":
            paths, steps = batch * (256 if model.kind != "mlp_per_step" else 128), 256
        else:
            # Fresh paths lower the error more than a second pass does, but cost too much if the
            # model reads few of their directions. Weights need all paths in one bank.
            is_cheap = parts.target == "newton" and problem.dim <= 4 * model.inputs
            is_fresh = is_observed or model.waves or is_cheap
            steps = 40 if is_brief else 64
            paths = batch * (steps if is_fresh else steps // 2)
        has_variate = config.estimator == "noiseless" and parts.gain in ("probe", "riccati")
        averaging_rate = 1.4 if problem.epsilon else 1.0
        config = filled(
            config, paths=paths, averaging_rate=averaging_rate, control_variate=has_variate
        )

        rate = 0.02 if model.kind == "hermite" else 0.01
        if model.kind == "mlp" and parts.target == "newton" and not config.continuation:
            rate = round(
                self.newton_rate
                * math.sqrt(self.widths[0] / max(model.width, model.waves, self.widths[0])),
                3,
            )
        rate /= 3 if is_observed else 2 if config.continuation else 1
        adam = filled(config.adam, batch=batch, learning_rate=rate)
        adam = filled(adam, batch=min(adam.batch, config.paths), force=True)
        adam = filled(
            adam, steps=max(steps, math.ceil(config.paths / adam.batch))
        )  # Use every path.
        return filled(config, adam=adam, force=True)
