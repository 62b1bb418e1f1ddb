"""What the commands share: flags, one-line errors and exit statuses."""

import io
import os
import signal
import sys
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from absl import app, flags, logging

import mfg_tf
from mfg_tf.base.errors import InputError, RunError, suggestion
from mfg_tf.base.faults import public
from mfg_tf.base.heap import keep_freed_memory

HELP_FLAGS = ("--help", "-h", "-help", "--helpshort")
VERSION = f"mfg-tf {mfg_tf.__version__}"
_BROKEN_PIPE = 141
"""128 + SIGPIPE, which Windows does not define."""


def prepare_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Parses the flags, calls `main`, and exits with its status or that of its error."""

    @public
    def quietly(_: list[str]) -> int | None:
        if not flags.FLAGS["verbosity"].present:  # absl would show every library's INFO lines.
            logging.set_verbosity(logging.WARNING)
        return main()

    prepare_streams()
    keep_freed_memory()
    try:
        app.run(quietly, flags_parser=_parse)
    except BrokenPipeError:  # Its reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_BROKEN_PIPE)
    except RunError as error:
        label = "error: " if error.exit_status < 128 else ""
        print(label + " ".join(str(error).split("\n")), file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    raise AssertionError("app.run always exits")


def _parse(argv: list[str]) -> list[str]:
    own = {flag.name: flag for flag in flags.FLAGS.flags_by_module_dict().get(argv[0], [])}
    if not set(argv).isdisjoint((*HELP_FLAGS, "--version")):
        print(VERSION if "--version" in argv else _help(own.values()))
        sys.exit(0)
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


def _help(own: Iterable["flags.Flag[Any]"]) -> str:
    lines = [sys.modules["__main__"].__doc__ or ""]
    for flag in own:
        default = f" The default is {flag.default_unparsed}." * bool(flag.default_unparsed)
        text = flag.help.partition(";\n")[0] + default  # absl appends a sentence of its own.
        start = f"  --{flag.name:<14}"
        lines.append(textwrap.fill(text, 100, initial_indent=start, subsequent_indent=" " * 18))
    return "\n".join(lines)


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
