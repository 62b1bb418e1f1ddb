"""Draws the experiments of the paper's last section, and prints their figures.

usage: python -m scripts.reproduce [NUMBER ...] [--full] [--output DIR]
"""

import argparse
import time
from pathlib import Path

from mfg_tf.base.backend import keep_freed_memory
from mfg_tf.views.figures import png
from scripts.reproduce import high_dimension, low_dimension, selection
from scripts.running import PICTURES

EXPERIMENTS = {
    1: selection.potentials,
    2: low_dimension.learnt_costs,
    3: low_dimension.common_noise_errors,
    4: low_dimension.both_noises_errors,
    5: high_dimension.variances,
    6: high_dimension.sparse,
    7: high_dimension.dense,
    8: selection.histograms,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("numbers", nargs="*", type=int, default=list(EXPERIMENTS))
    parser.add_argument(
        "--full", action="store_true", help="use the paper's sample sizes in 2 to 4"
    )
    parser.add_argument("--output", type=Path, default=PICTURES)
    arguments = parser.parse_args()
    if not set(arguments.numbers) <= set(EXPERIMENTS):
        parser.error("the experiments are numbered 1 to 8")
    keep_freed_memory()
    low_dimension.SAMPLE.paths = 400_000 if arguments.full else low_dimension.SAMPLE.paths
    for number in arguments.numbers:
        print(f"experiment {number}: {EXPERIMENTS[number].__doc__}", flush=True)
        started, path = time.perf_counter(), arguments.output / f"paper_{number}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(png(EXPERIMENTS[number]()))
        print(f"  drew {path.name} in {time.perf_counter() - started:.0f} s", flush=True)


main()
