"""What the commands share: flags, one-line errors and exit statuses."""

import io
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

from absl import app, flags

from mfg_tf.errors import InputError, RunError, suggestion
from mfg_tf.heap import keep_freed_memory


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Parses the flags, calls `main`, and exits with its status or that of its error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)
    keep_freed_memory()
    try:
        app.run(lambda _: main(), flags_parser=_parse)
    except BrokenPipeError:  # Its reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(128 + signal.SIGPIPE)
    except RunError as error:
        label = "error: " if error.exit_status < 128 else ""
        print(label + " ".join(str(error).split("\n")), file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    raise AssertionError("app.run always exits")


def _parse(argv: list[str]) -> list[str]:
    own = {flag.name for flag in flags.FLAGS.flags_by_module_dict().get(argv[0], [])}
    try:
        rest: list[str] = flags.FLAGS(argv)
    except flags.UnrecognizedFlagError as error:
        raise InputError(
            f"unknown flag --{error.flagname}; {suggestion(error.flagname, sorted(own))}"
        ) from None
    except flags.Error as error:
        raise InputError(f"{error}; see --help") from None
    if rest[1:]:
        raise InputError(f"unexpected argument {rest[1]!r}; write flags as --name=value")
    return rest


def device_flags() -> tuple["flags.FlagHolder[str]", "flags.FlagHolder[bool]"]:
    """Defines `--devices` and `--require_gpu` for the command that is being run."""
    choices = "auto (every GPU, or TF_CONFIG's workers), one, slurm or cpu:N."
    demand = "Fail at once, with TensorFlow's reason, if there is no GPU."
    return (
        flags.DEFINE_string("devices", "auto", choices, module_name=sys.argv[0]),
        flags.DEFINE_bool("require_gpu", False, demand, module_name=sys.argv[0]),
    )


def required(holder: "flags.FlagHolder[str | None]") -> str:
    if not holder.value:
        raise InputError(f"--{holder.name} is missing; see --help")
    return holder.value
