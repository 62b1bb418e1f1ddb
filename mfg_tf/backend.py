"""Importing TensorFlow without its start-up noise, and the settings that a run needs."""

import contextlib
import gc
import os
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import cache
from typing import Any

from mfg_tf.errors import InputError, RunError

_UNUSED_BY_KERAS = ("scipy.signal", "matplotlib.pyplot")
_precision_lock = threading.Lock()
_earlier_precisions: list[bool] = []


def _is_quiet() -> bool:
    return os.environ.get("TF_CPP_MIN_LOG_LEVEL") == "3"


@contextlib.contextmanager
def _held_stderr() -> Iterator[None]:
    """Holds back what native code writes to standard error, and shows it only on a failure."""
    if not _is_quiet():
        yield
        return
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as held:
        os.dup2(held.fileno(), 2)
        try:
            yield
        except Exception:
            held.seek(0)
            os.write(original, held.read())
            raise
        finally:
            os.dup2(original, 2)
            os.close(original)


@contextlib.contextmanager
def lean_imports() -> Iterator[None]:
    """Loads libraries sooner, for a command, which has its process to itself.

    Their objects last until it ends, so the garbage collector need never look at them. And Keras
    goes without the modules that it would import, if it found them, for sound and for galleries.
    """
    if "tensorflow" in sys.modules:
        yield
        return
    hidden = [name for name in _UNUSED_BY_KERAS if name not in sys.modules]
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
    """TensorFlow, with GPU memory growth on. Set TF_CPP_MIN_LOG_LEVEL=0 to see its messages."""
    keras: Any = getattr(sys.modules.get("keras"), "backend", None)
    if hasattr(keras, "backend") and (name := keras.backend()) != "tensorflow":
        raise InputError(
            f"Keras has been imported on {name}, and learning needs it on TensorFlow; set "
            "KERAS_BACKEND=tensorflow before importing keras, and start Python again"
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
    os.environ["KERAS_BACKEND"] = "tensorflow"
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    with _held_stderr():
        import tensorflow as tf

        gpus = tf.config.list_physical_devices("GPU")
    if _is_quiet():
        tf.get_logger().setLevel("ERROR")
    for gpu in gpus:
        with contextlib.suppress(RuntimeError, ValueError):  # The caller has set it up, or a limit.
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf, os.getpid()


def start_xla() -> None:
    """Has XLA announce itself unseen, as TensorFlow 2.19 does at any log level.

    The devices cannot be configured after this. A run's own programs will meet any error.
    """
    tf = load_tensorflow()
    with _held_stderr(), contextlib.suppress(tf.errors.OpError):
        tf.function(lambda x: -x, jit_compile=True, autograph=False)(tf.constant(1.0))


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Turns TensorFloat-32 off, with which recent GPUs round a product's inputs to 10 bits.

    The setting is the whole process's, so the last thread to leave restores the caller's.
    """
    settings = load_tensorflow().config.experimental
    with _precision_lock:
        _earlier_precisions.append(settings.tensor_float_32_execution_enabled())
        settings.enable_tensor_float_32_execution(False)
    try:
        yield
    finally:
        with _precision_lock:
            settings.enable_tensor_float_32_execution(_earlier_precisions.pop())
