"""mfg_tf and mean-field-tools on stiff systemic risk, against the continuous-time solution.

usage: python -m scripts.peer.compare PEER_PYTHON [PEER_ITERATIONS]

The exact control is −(η(t) + q)(x − m), with m = ε W. Each solver is judged on its own paths,
and the peer is credited with the best of its iterations.
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import mfg_tf
from mfg_tf.base.arrays import Array, rms
from mfg_tf.euler.walks import draw_increments
from scripts.exact import systemic_risk_gain
from scripts.running import fresh_folder, train

CONFIG, STEPS = "benchmarks/systemic_risk_stiff", 800


def control_error(controls: Array, gaps: Array) -> float:
    """Relative to the exact control, for `gaps` x − m as `[steps, players]`."""
    gain = systemic_risk_gain(np.arange(len(gaps)) / len(gaps), a=2, q=1, e=10, c=0.1)
    exact = -gain[:, None] * gaps
    return rms(controls - exact) / rms(exact)


def ours(folder: Path) -> None:
    seconds, _ = train(CONFIG, folder / "mfg_tf", f"time_steps={STEPS}")
    equilibrium, rng = mfg_tf.load(folder / "mfg_tf"), np.random.default_rng(0)
    problem = equilibrium._solution.require_linear("the benchmark").problem
    shocks = problem.epsilon * draw_increments(problem, rng, 2000)
    exact_means = np.concatenate([0 * shocks[:1], shocks.cumsum(axis=0)])
    states, means = np.asarray(problem.initial.sample(2000, np.array([0, 1]))), 0 * shocks[0]
    controls, gaps = [], []
    for step, shock in enumerate(shocks):
        controls.append(equilibrium.control(step, states, means))
        gaps.append(states - exact_means[step])
        mean_controls = equilibrium.control(step, means, means)
        drift = problem.couplings.drift(
            problem.times[step, None], means[None], mean_controls[None]
        )[0]
        private = problem.sigma * problem.dt**0.5 * rng.standard_normal(states.shape)
        states = problem.advance(step, states, controls[-1], drift) + private + shock
        means = problem.advance(step, means, mean_controls, drift) + shock
    error = control_error(np.array(controls)[..., 0], np.array(gaps)[..., 0])
    print(f"mfg_tf, {STEPS} steps: control error {error:.2%} in {seconds:.0f} s, whole process")


def theirs(output: Path) -> None:
    saved = np.load(output)
    errors = [control_error(*pair) for pair in zip(saved["controls"], saved["gaps"], strict=True)]
    best = int(np.argmin(errors))
    print(
        f"mean-field-tools: best control error {errors[best]:.2%} at iteration {best + 1}, "
        f"last {errors[-1]:.2%} after {len(errors)} iterations and {saved['seconds'][-1]:.0f} s"
    )


def main() -> None:
    folder, iterations = fresh_folder("peer"), sys.argv[2] if sys.argv[2:] else "130"
    ours(folder)
    driver = [
        sys.argv[1],
        str(Path(__file__).with_name("driver.py")),
        iterations,
        str(folder / "peer.npz"),
    ]
    with (folder / "peer.log").open("w") as log:
        subprocess.run(driver, stdout=log, stderr=log, check=True)
    theirs(folder / "peer.npz")


if __name__ == "__main__":
    main()
