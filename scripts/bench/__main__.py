"""Prints the benchmarks as one Markdown table.

usage: python -m scripts.bench [affine] [accuracy] [speed] [scaling]
                              [--seeds 0 1 2] [--rows NAME ...]
"""

import argparse
import os
import platform
from pathlib import Path

from mfg_tf.cluster.devices import describe_machine
from mfg_tf.heap import keep_freed_memory
from scripts.bench import accuracy, affine, scaling, speed
from scripts.running import fresh_folder


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    name = next(
        (line.split(": ")[1] for line in lines if line.startswith("model name")), platform.machine()
    )
    machine = describe_machine(1)
    devices, version = ", ".join(machine["devices"]), machine["versions"]["tensorflow"]
    return f"{name}, {os.cpu_count()} cores, TensorFlow {version} on {devices}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["affine", "accuracy", "speed", "scaling"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--rows", nargs="+", choices=accuracy.ROWS, default=list(accuracy.ROWS))
    arguments, folder = parser.parse_args(), fresh_folder("bench")
    keep_freed_memory()
    parts = {
        "affine": affine.rows(folder),
        "accuracy": accuracy.rows(folder, arguments.rows, arguments.seeds),
        "speed": speed.rows(),
        "scaling": scaling.rows(folder),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    print(
        f"{hardware()}; runs in {folder}\n\n"
        "| benchmark | result | seconds | peak GB |\n|---|---|---|---|"
    )
    for part in arguments.parts:
        for row in parts[part]:
            print(f"| {' | '.join(row)} |", flush=True)


main()
