"""Whole runs, timed as a user starts them and compared with the exact equilibrium."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mfg_tf
from mfg_tf.base.arrays import rms
from mfg_tf.config.reading import read_config
from mfg_tf.euler.best_response import spreads
from mfg_tf.euler.problem import Problem
from mfg_tf.euler.walks import draw_increments, walk
from mfg_tf.learning.planning.configuring import configured_problem
from mfg_tf.quadratic.terms import Policy
from mfg_tf.reference.true_error import ReferenceIntercepts
from scripts.exact import exact_policy
from scripts.running import train


def _boxed(name: str) -> list[str]:
    box = f"game.black_box={{python: 'scripts.bench.boxes:{name}'}}"
    return [box, "game.running_cost={}", "game.terminal_cost={}"]


ROWS = {
    "strong_affine": ["benchmarks/strong_affine"],
    "strong_nonlinear": ["benchmarks/strong_nonlinear"],
    "slow_mean": ["benchmarks/slow_mean"],
    "trig2d_k1": ["quickstart"],
    "trig2d_k2": ["benchmarks/trig2d_k2"],
    "trig2d_k2_accurate": ["accurate/trig2d_k2"],
    "trig2d_k2_algorithm1": ["benchmarks/trig2d_k2", "algorithm=1"],
    "matrices_2d": ["benchmarks/matrices_2d"],
    "general_2d": ["benchmarks/general_2d"],
    "general_2d_equations": ["benchmarks/general_2d_equations"],
    "congestion": ["benchmarks/congestion"],
    "congestion_social": ["benchmarks/congestion", "game.objective=social"],
    "trig2d_k1_social": ["quickstart", "game.objective=social"],
    "storage": ["storage", "time_steps=109"],
    "merit_order": ["benchmarks/merit_order"],
    "fire_sale": ["benchmarks/fire_sale"],
    "sqrt_impact": ["benchmarks/sqrt_impact"],
    "systemic_risk": ["systemic_risk"],
    "systemic_risk_stiff": ["benchmarks/systemic_risk_stiff"],
    "dense_12_equations": ["benchmarks/dense_12_equations"],
    "dense_12_weighted": ["paper/dense_12"],
    "dense_20_weighted": ["paper/dense_20"],
    "dense_12_accurate": ["accurate/dense_12"],
    "dense_20_accurate": ["accurate/dense_20"],
    "dense_100_accurate": ["accurate/dense_100"],
    "full_rank_8": ["benchmarks/full_rank_8"],
    "full_rank_32": ["benchmarks/full_rank_32"],
    "full_rank_100": ["benchmarks/full_rank_100"],
    "pairs_24": ["benchmarks/pairs_24"],
    "sparse_12": ["benchmarks/sparse_12"],
    "sparse_24": ["benchmarks/sparse_24"],
    "selection_020": ["selection", "game.epsilon=0.2"],
    "selection_010": ["selection"],
    "selection_005": ["selection", "game.epsilon=0.05", "time_steps=400"],
    "selection_001": ["selection", "game.epsilon=0.01"],
    "two_peaks": ["benchmarks/two_peaks"],
    "trig2d_k1_box": ["quickstart", *_boxed("trigonometric")],
    "matrices_2d_box": ["benchmarks/matrices_2d", *_boxed("matrices")],
}
_ALSO_BY_THE_PAPER = {
    2: ("trig2d_k1", "trig2d_k2", "matrices_2d", "general_2d", "systemic_risk",
        "systemic_risk_stiff", "dense_12_accurate", "full_rank_8"),
    3: ("selection_020", "selection_010", "selection_005", "two_peaks"),
}  # fmt: skip
ROWS |= {
    f"{name}_algorithm{number}": [*ROWS[name], f"algorithm={number}"]
    for number, names in _ALSO_BY_THE_PAPER.items()
    for name in names
}


def rows(folder: Path, names: list[str], seeds: list[int]) -> Iterator[list[str]]:
    """One row a benchmark. Every figure is the worst over the seeds."""
    for name in names:
        config, *settings = ROWS[name]
        workdirs = {seed: folder / f"{name}-{seed}" for seed in seeds}
        costs = [train(config, workdirs[seed], *settings, f"seed={seed}") for seed in seeds]
        runs = [mfg_tf.load(workdir) for workdir in workdirs.values()]
        seconds, memory = np.max(costs, axis=0)
        yield [name, _result(name, runs), f"{seconds:.0f}", f"{memory:.1f}"]


def _control_error(problem: Problem, exact: Policy, run: "mfg_tf.Equilibrium") -> float:
    paths = int(np.clip(2**22 // (problem.steps * problem.dim**2), 256, 20_000))
    means, _, controls, _ = walk(
        problem, exact, draw_increments(problem, np.random.default_rng(1), paths)
    )
    played = np.array([run.control(k, m, m) for k, m in enumerate(means[:-1])])
    spread = spreads(problem, exact.gain)[:-1]
    gap, size = (
        rms(values) ** 2 + np.sum(gain @ spread * gain) / problem.steps
        for gain, values in ((run.gain - exact.gain, played - controls), (exact.gain, controls))
    )
    return float(np.sqrt(gap / size))


def _result(name: str, runs: list["mfg_tf.Equilibrium"]) -> str:
    problem, parts = runs[0]._solution.require_linear("the benchmark").problem, []
    if problem.form.box:
        problem = configured_problem(read_config(ROWS[name][0]))[1]
        parts.append(f"{max(run.summary['trajectories'] for run in runs):,} trajectories")
    # With so little noise the game on the grid has many equilibria, and only the end is known.
    if name != "selection_001" and (exact := exact_policy(runs[0].config, problem)):
        truth = ReferenceIntercepts(problem, exact, rows=2**16)
        relative = max(
            truth.errors(run._solution.require_linear("the benchmark").policy)[1] for run in runs
        )
        control = max(_control_error(problem, exact, run) for run in runs)
        parts += [f"error {_percent(relative)}", f"control {_percent(control)}"]
    if not runs[0]._solution.model.box:
        parts.append(f"estimate {_percent(max(run.summary['control_error'] for run in runs))}")
    if name == "selection_001":
        parts.append(f"ends at {max(run.simulate(4000).means[-1].mean() for run in runs):.4f}")
    failed = sum(run.summary["status"] != "converged" for run in runs)
    return ", ".join(parts + [f"{failed} NOT CONVERGED"] * bool(failed))


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share > 1e-5 else f"{share:.0e}"
