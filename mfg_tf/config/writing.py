"""Writing a config out: as files from which it can be run again, and as a fingerprint.

The fingerprint is what a run folder compares to decide whether a config asks for the same run.
"""

import io
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from mfg_tf.config.functions import UserFunction
from mfg_tf.config.games import DECLARATIONS
from mfg_tf.config.references import Start
from mfg_tf.config.schema import ADJUSTABLE, Config
from mfg_tf.config.sections import flatten, given
from mfg_tf.config.text import sha256

NETWORK_FILE = "inputs/network.keras"
_LONGEST_INLINE = 400
"""An array with more numbers goes in a `.npy` file, which keeps `config.yaml` readable."""


class _Dumper(yaml.SafeDumper):
    """A YAML writer that writes a repeated value in full each time, and never as an alias."""

    def ignore_aliases(self, data: Any) -> bool:
        """Returns True for all `data`, which tells PyYAML to make no alias for it."""
        return True


def _represent_text(dumper: yaml.SafeDumper, text: str) -> yaml.Node:
    """Quotes any text but a plain word, since it could be read as another kind of value."""
    is_word = re.fullmatch(r"[^\W\d]\w*", text) and text.lower() not in ("true", "false", "null")
    return dumper.represent_scalar("tag:yaml.org,2002:str", text, style=None if is_word else '"')


def _represent_list(dumper: yaml.SafeDumper, items: list[Any]) -> yaml.Node:
    """Writes a list on one line, unless it holds text or other lists."""
    is_row = not any(isinstance(item, str | list) for item in items)
    return dumper.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=is_row)


_Dumper.add_representer(str, _represent_text)
_Dumper.add_representer(list, _represent_list)


def config_files(
    config: Config, name_input: Callable[[str, bytes], str] = lambda name, _: name
) -> dict[str, bytes]:
    """The contents of `config.yaml` and of every file that it needs, by relative path.

    The other files hold the config's large arrays, its Python modules, the user's Keras network,
    and a `Start`, which is an equilibrium in memory that serves as a warm start. `config.yaml`
    comes last, so a caller that writes the files in order never leaves it without its inputs.
    `name_input` chooses the name of an array or a network, given its usual name and its contents.
    """
    files: dict[str, bytes] = {}

    def store_input(name: str, data: bytes) -> dict[str, str]:
        name = name_input(name, data)
        files[name] = data
        return {"file": name}

    def store(value: Any, key: str) -> Any:
        """Returns `value` as plain YAML data, and adds to `files` whatever it must refer to."""
        if isinstance(value, dict):
            stored = {name: store(entry, name) for name, entry in value.items()}
            if set(value) == {"python", "size"} and isinstance(value["python"], UserFunction):
                stored["python"] = value["python"].name
            return stored
        if isinstance(value, UserFunction):
            files.update(value.sources())
            return {"python": value.name}
        if isinstance(value, Start):
            files.update({f"{Start.FOLDER}/{name}": data for name, data in value.files.items()})
            return Start.FOLDER
        array = _large_array(value)
        if array is not None:
            buffer = io.BytesIO()
            np.save(buffer, array)
            return store_input(f"inputs/{len(files)}_{key}.npy", buffer.getvalue())
        if isinstance(value, list | np.ndarray):
            return [store(entry, key) for entry in value]
        return value.item() if isinstance(value, np.generic) else value

    data = given(config)
    if config.model.network is not None:
        data["model"]["network"] = store_input(NETWORK_FILE, network_bytes(config.model.network))
    text = yaml.dump(
        store(data, ""), Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=1e6
    )
    return files | {"config.yaml": text.encode()}


def config_text(config: Config) -> str:
    """The text of the `config.yaml` that `config_files` gives."""
    return config_files(config)["config.yaml"].decode()


def fingerprint(config: Config) -> dict[str, Any]:
    """The keys that were set and that define a run, as JSON values under dotted names.

    Keys that may change when a run is continued are left out. A large array is represented by its
    digest, and a function by its name.
    """

    def as_json(value: Any) -> Any:
        array = _large_array(value)
        if array is not None:
            return f"array {array.shape} {sha256(array.tobytes())[:16]}"
        if isinstance(value, list | np.ndarray):
            return [as_json(entry) for entry in value]
        if isinstance(value, dict):
            return [[name, as_json(entry)] for name, entry in value.items()]
        if isinstance(value, UserFunction):
            return value.name
        if isinstance(value, Start):
            return repr(value)
        return value.item() if isinstance(value, np.generic) else value

    data = given(config)
    data.pop("chosen", None)
    populations = data["game"].get("populations", {})
    for section in (data["game"], *populations.values()):
        # The order of declared names is that of the coordinates, and flattening would lose it.
        for key in section.keys() & DECLARATIONS:
            section[key] = as_json(section[key])
    flat = flatten(data) | {"seed": config.seed}
    if populations:
        flat["game.populations"] = list(populations)
    if config.model.network is not None:
        flat["model.network"] = "keras"
    return {key: as_json(flat[key]) for key in sorted(flat) if key not in ADJUSTABLE}


def _large_array(value: Any) -> Any:
    """Returns `value` as floats if it is an array too large for config.yaml, and otherwise None."""
    try:
        array = np.asarray(value) if isinstance(value, list | np.ndarray) else np.empty(0)
    except ValueError:  # The rows have different lengths.
        return None
    is_large = array.dtype.kind in "biuf" and array.size > _LONGEST_INLINE
    return np.ascontiguousarray(array, dtype=float) if is_large else None


def network_bytes(network: Any) -> bytes:
    """The contents of the `.keras` file of a `network`, which is a Keras model or a file's path."""
    if isinstance(network, Path):
        return network.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "network.keras")
        network.save(path)
        return path.read_bytes()
