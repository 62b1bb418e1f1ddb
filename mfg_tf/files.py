"""Writing files so that a reader finds the old one or the new one, and never half of either."""

import contextlib
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from mfg_tf.arrays import Array
from mfg_tf.config.text import as_number
from mfg_tf.errors import RunError

DAMAGE = (
    OSError,
    ValueError,
    KeyError,
    EOFError,
    NotImplementedError,
    zipfile.BadZipFile,
    zlib.error,
)
"""What reading a missing, cut or corrupted file can raise."""


def cannot_write(path: Path, cause: str) -> RunError:
    return RunError(
        f"cannot write {path}: {cause}; the last saved state is intact, "
        "so make room or fix the permissions, and rerun"
    )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` once it is whole and on disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error.strerror or str(error)) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_bytes(path: Path, data: bytes) -> None:
    with replacing(path) as file:
        file.write(data)


def write_json(path: Path, data: Any) -> None:
    """Strict JSON, in which a number that is not finite is null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(entry) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [finite(entry) for entry in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    write_bytes(path, json.dumps(finite(data), indent=1).encode() + b"\n")


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with replacing(path) as file:
        save_arrays(file, arrays)


def save_arrays(file: IO[bytes], arrays: Mapping[str, Any]) -> None:
    plain: dict[str, Any] = {name: np.asarray(one) for name, one in arrays.items()}
    assert not any(one.dtype.hasobject for one in plain.values()), "NumPy would pickle it"
    np.savez(file, **plain)


def read_arrays(path: Path) -> dict[str, Array]:
    """Every array of an `.npz`, with its checksum verified and no pickle accepted."""
    with path.open("rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
        return dict(archive)


def write_csv(path: Path, table: Any) -> None:
    """Columns or rows, in which text that a spreadsheet would run as a formula gets a quote."""
    import pandas as pd

    def cell(value: Any) -> Any:
        is_text = isinstance(value, str) and as_number(value) is None
        return f"'{value}" if is_text and value.lstrip().startswith(tuple("=+-@")) else value

    frame = pd.DataFrame(table)
    for name in frame.select_dtypes(exclude="number"):
        frame[name] = frame[name].map(cell)
    text = frame.rename(columns=cell).to_csv(index=False, lineterminator="\r\n")
    # Excel needs a byte-order mark to read anything but ASCII.
    write_bytes(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))
