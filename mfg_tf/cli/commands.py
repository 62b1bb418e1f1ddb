"""What every command shares: parsing absl flags, `--help`, one-line errors and exit statuses."""

import io
import os
import signal
import sys
import textwrap
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

from absl import app, flags, logging

import mfg_tf
from mfg_tf.base.backend import keep_freed_memory
from mfg_tf.base.errors import InputError, RunError, public, suggestion

HELP_FLAGS = ("--help", "-h", "-help", "--helpshort")
VERSION = f"mfg-tf {mfg_tf.__version__}"
_BROKEN_PIPE = 141
"""The exit status 128 + SIGPIPE. It is written out because Windows does not define SIGPIPE."""


def prepare_streams() -> None:
    """Makes output appear line by line, with a stand-in for a character that cannot be encoded."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace", line_buffering=True)


def run_command(main: Callable[[], int | None]) -> NoReturn:
    """Parses the flags, calls `main`, and exits with its status or that of its error."""

    @public
    def main_with_quiet_logging(_: list[str]) -> int | None:
        if not flags.FLAGS["verbosity"].present:  # absl would show every library's INFO lines.
            logging.set_verbosity(logging.WARNING)
        return main()

    prepare_streams()
    keep_freed_memory()
    try:
        app.run(main_with_quiet_logging, flags_parser=_parse)
    except BrokenPipeError:  # The program that reads the output, such as `head`, has closed it.
        # Python flushes standard output as it exits, which must not fail a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(_BROKEN_PIPE)
    except RunError as error:
        # A status from 128 up means that a signal stopped the run, which is not an error.
        label = "error: " if error.exit_status < 128 else ""
        print(label + " ".join(str(error).split("\n")), file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(128 + signal.SIGINT)
    raise AssertionError("app.run always exits")


def _parse(argv: list[str]) -> list[str]:
    """Parses the flags for absl, with our own `--help`, `--version` and messages for mistakes."""
    # Libraries define flags too. absl files the command's own under the name of its script.
    command_flags = {
        flag.name: flag for flag in flags.FLAGS.flags_by_module_dict().get(argv[0], [])
    }
    if not set(argv).isdisjoint((*HELP_FLAGS, "--version")):
        print(VERSION if "--version" in argv else _help(command_flags.values()))
        sys.exit(0)
    try:
        rest: list[str] = flags.FLAGS(argv)
    except flags.UnrecognizedFlagError as error:
        raise InputError(
            f"unknown flag --{error.flagname}; {suggestion(error.flagname, sorted(command_flags))}"
        ) from None
    except flags.Error as error:
        raise InputError(f"{error}; see --help") from None
    if rest[1:]:
        raise InputError(f"unexpected argument {rest[1]!r}; write flags as --name=value")
    return rest


def _help(command_flags: Iterable["flags.Flag[Any]"]) -> str:
    """The text of `--help`: the docstring of the command's module, and then its flags."""
    lines = [sys.modules["__main__"].__doc__ or ""]
    for flag in command_flags:
        text = flag.help.partition(";\n")[0]  # This drops a sentence that absl appends.
        if flag.default_unparsed:
            text += f" The default is {flag.default_unparsed}."
        start = f"  --{flag.name:<14}"
        lines.append(textwrap.fill(text, 100, initial_indent=start, subsequent_indent=" " * 18))
    return "\n".join(lines)


def device_flags() -> tuple["flags.FlagHolder[str]", "flags.FlagHolder[bool]"]:
    """Defines `--devices` and `--require_gpu` for the command that is being run."""
    devices_help = "auto (every GPU, or TF_CONFIG's workers), one, slurm or cpu:N."
    require_gpu_help = "Fail at once, with TensorFlow's reason, if there is no GPU."
    return (
        flags.DEFINE_string("devices", "auto", devices_help, module_name=sys.argv[0]),
        flags.DEFINE_bool("require_gpu", False, require_gpu_help, module_name=sys.argv[0]),
    )


def required(holder: "flags.FlagHolder[str | None]") -> str:
    """Returns the value of a flag that the user must give."""
    if not holder.value:
        raise InputError(f"--{holder.name} is missing; see --help")
    return holder.value
