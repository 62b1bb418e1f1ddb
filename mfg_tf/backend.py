"""Importing TensorFlow without its start-up noise."""

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from typing import Any


@contextlib.contextmanager
def _held_stderr() -> Iterator[None]:
    """Holds back what native code writes to standard error, and shows it only on a failure."""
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


@cache
def load_tensorflow() -> Any:
    """TensorFlow, with GPU memory growth on. Set TF_CPP_MIN_LOG_LEVEL=0 to see its messages."""
    os.environ["KERAS_BACKEND"] = "tensorflow"
    quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"
    with _held_stderr() if quiet else contextlib.nullcontext():
        import tensorflow as tf

        gpus = tf.config.list_physical_devices("GPU")
    if quiet:
        tf.get_logger().setLevel("ERROR")
    for gpu in gpus:
        with contextlib.suppress(RuntimeError):  # The caller has already set the GPUs up.
            tf.config.experimental.set_memory_growth(gpu, True)
    return tf
