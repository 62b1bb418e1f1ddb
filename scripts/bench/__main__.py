"""Prints the benchmarks as Markdown tables. A whole run writes them into docs/benchmarks.md.

usage: python -m scripts.bench [affine] [peers] [accuracy] [speed] [scaling]
                              [--seeds 0 1 2] [--rows NAME ...]
"""

import argparse
import os
import platform
import re
import sys
from pathlib import Path

from mfg_tf.base.backend import keep_freed_memory
from mfg_tf.cluster.devices import describe_machine
from scripts.bench import accuracy, affine, peers, scaling, speed
from scripts.running import PICTURES, fresh_folder

_PAGE = PICTURES.parent / "benchmarks.md"
_PARTS = ["affine", "peers", "accuracy", "speed", "scaling"]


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
    parser.add_argument("parts", nargs="*", default=_PARTS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--rows", nargs="+", choices=accuracy.ROWS, default=list(accuracy.ROWS))
    arguments, folder = parser.parse_args(), fresh_folder("bench")
    keep_freed_memory()
    parts = {
        "affine": affine.rows(folder),
        "peers": peers.rows(folder),
        "accuracy": accuracy.rows(folder, arguments.rows, arguments.seeds),
        "speed": speed.rows(),
        "scaling": scaling.rows(folder),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}")
    texts = {"hardware": f"{hardware()}, Python {platform.python_version()}."}
    print(f"{texts['hardware']} The runs are in {folder}")
    for part in arguments.parts:
        lines = [f"| {part} | result | seconds | peak GB |", "|---|---|---|---|"]
        print("", *lines, sep="\n")
        for row in parts[part]:
            lines.append(f"| {' | '.join(row)} |")
            print(lines[-1], flush=True)
        texts[part] = "\n".join(lines)
    if not sys.argv[1:]:
        between = re.compile(r"(<!--(\w+)-->\n).*?(<!--/\2-->)", re.DOTALL)
        page = between.sub(lambda x: f"{x[1]}{texts[x[2]]}\n\n{x[3]}", _PAGE.read_text("utf-8"))
        _PAGE.write_text(page, "utf-8")


main()
