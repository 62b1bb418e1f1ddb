"""Finds equilibria of linear-quadratic mean field games.

usage: mfg-tf COMMAND [FLAGS]

  train      finds the equilibrium of a game
  evaluate   measures a saved run's accuracy, and simulates or exports it
  sweep      runs a grid of configs, on this machine or on Slurm
  selftest   checks this machine on games with known answers

For example:

  mfg-tf train --config=interbank --workdir=runs/interbank

`mfg-tf COMMAND --help` lists a command's flags, and `mfg-tf --version` prints the version.
"""

import runpy
import sys

from mfg_tf.base.errors import InputError, suggestion
from mfg_tf.cli.commands import HELP_FLAGS, VERSION, prepare_streams

_COMMANDS = ("train", "evaluate", "sweep", "selftest")


def main() -> int:
    """Runs a command just as `python -m mfg_tf.COMMAND` does."""
    prepare_streams()
    command, *flags = sys.argv[1:] or ["help"]
    if command in _COMMANDS:
        sys.argv[1:] = flags
        runpy.run_module(f"mfg_tf.{command}", run_name="__main__", alter_sys=True)
    elif command in ("help", *HELP_FLAGS):
        print(__doc__, end="")
    elif command == "--version":
        print(VERSION)
    else:
        print(
            f"error: unknown command {command!r}; {suggestion(command, _COMMANDS)}", file=sys.stderr
        )
        return InputError.exit_status
    return 0


if __name__ == "__main__":
    sys.exit(main())
