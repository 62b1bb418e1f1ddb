"""Importing TensorFlow, and the settings of the whole process that training needs.

Those are the level of its log, the precision of matrix products on a GPU, and when the C library's
`malloc` returns XLA's memory to the system. That last setting has an effect only with glibc.

Standard error is never redirected. Native code can end the process with no Python exception, and
what it has printed is then the only explanation.
"""

import contextlib
import ctypes
import gc
import logging
import os
import sys
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from mfg_tf.base.errors import InputError, RunError

_UNUSED_BY_KERAS = ("scipy.signal", "matplotlib.pyplot")
"""Slow modules that Keras imports if it can, for features that this package does not use."""
_PYTHON_LOG_LEVELS = {"1": logging.WARNING, "2": logging.ERROR, "3": logging.ERROR}
"""The level of TensorFlow's Python logger that goes with each `TF_CPP_MIN_LOG_LEVEL`."""
# These are the codes of two parameters of `mallopt`, from <malloc.h>.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
_precision_lock = threading.Lock()
_earlier_precisions: list[bool] = []
"""A stack of the TensorFloat-32 settings that the open `full_precision` blocks found."""


@contextlib.contextmanager
def lean_imports() -> Iterator[None]:
    """Speeds up the import of TensorFlow within this block, in ways that affect the whole process.

    The block is therefore only for commands, and not for calls from a user's program. The garbage
    collector is paused, and afterwards ignores the new objects, which last until the process ends
    anyway. Keras is kept from importing its optional modules for audio and for plotting.
    """
    if "tensorflow" in sys.modules:
        yield
        return
    hidden = [name for name in _UNUSED_BY_KERAS if name not in sys.modules]
    # Importing a module whose entry is None raises ImportError, as if it were not installed.
    sys.modules.update(dict.fromkeys(hidden))  # type: ignore[arg-type]
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        for name in hidden:
            del sys.modules[name]


def load_tensorflow() -> Any:
    """Imports and returns TensorFlow, with GPU memory growth on and its INFO messages off.

    It refuses if Keras already has another back end, or if this process was forked after the
    import.
    """
    # Keras is looked up and not imported, since importing it would fix its back end.
    keras: Any = getattr(sys.modules.get("keras"), "backend", None)
    if hasattr(keras, "backend") and keras.backend() != "tensorflow":
        raise InputError(
            f"Keras has been imported on {keras.backend()}, and learning needs it on TensorFlow; "
            "set KERAS_BACKEND=tensorflow before importing keras, and start Python again"
        )
    tf, process = _first_import()
    if process != os.getpid():
        raise RunError(
            "TensorFlow hangs in a process that was forked after it had run; start workers with "
            'spawn, as in multiprocessing.get_context("spawn").Pool()'
        )
    return tf


@cache
def _first_import() -> tuple[Any, int]:
    """Imports and configures TensorFlow once. It also returns the id of the process that did so."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    native_level = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1")
    import tensorflow as tf

    # A Python logger that the caller has already made quieter is left alone.
    if native_level in _PYTHON_LOG_LEVELS and tf.get_logger().level <= logging.INFO:
        tf.get_logger().setLevel(_PYTHON_LOG_LEVELS[native_level])
    for gpu in tf.config.list_physical_devices("GPU"):
        # This fails if the caller has already used the GPU, or has set a limit on its memory.
        with contextlib.suppress(RuntimeError, ValueError):
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf, os.getpid()


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turns off TensorFloat-32, with which recent GPUs round a product's inputs to 10 bits.

    The setting belongs to the whole process, so the last thread to leave this block restores the
    setting that the first one found.
    """
    settings = load_tensorflow().config.experimental
    with _precision_lock:
        _earlier_precisions.append(settings.tensor_float_32_execution_enabled())
        settings.enable_tensor_float_32_execution(enabled=False)
    try:
        yield
    finally:
        with _precision_lock:
            settings.enable_tensor_float_32_execution(_earlier_precisions.pop())


def _in_libc(name: str) -> Any:
    """The C library's function of this name, or None if there is none or this is not Linux."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def keep_freed_memory() -> None:
    """Stops `malloc` from returning XLA's scratch buffers to the system after every call.

    Faulting their pages in again costs about as much as the sampling that uses them. So blocks
    below 32 MB come from the heap, and up to 256 MB at its top stay with the process when they are
    free.
    """
    if mallopt := _in_libc("mallopt"):
        mallopt(_MMAP_THRESHOLD, 2**25)
        mallopt(_TRIM_THRESHOLD, 2**28)


def release_freed_memory() -> None:
    """Returns freed memory to the system now, which is worthwhile between two phases of a run.

    Each thread allocates from its own arena, so NumPy cannot reuse what XLA's threads have freed.
    """
    if trim := _in_libc("malloc_trim"):
        trim(0)  # The argument is the number of free bytes to keep.
