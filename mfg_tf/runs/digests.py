"""SHA-256 digests of the inputs that a config only names: modules, networks and earlier runs.

A run is continued only if these inputs are unchanged. Each digest ignores differences that cannot
affect the answer, such as a module's comments or a layer's name.
"""

import ast
import hashlib
import io
import json
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array

_LABELS = ("name", "module", "shared_object_id", "compile_config", "seed")
"""The keys of a Keras config that may differ between two builds of one architecture."""


def source_digest(file: Path) -> str:
    """The digest of a Python file, apart from its comments and its layout. It runs nothing."""
    try:
        return text_digest(ast.unparse(ast.parse(file.read_bytes())))
    except (SyntaxError, ValueError):
        return text_digest(repr(file.read_bytes()))


def feedback_digest(arrays: Mapping[str, Array]) -> str:
    """The digest of the arrays in a run's `feedback.npz`.

    Saved folders hold this digest, so the text that is hashed must never change.
    """
    entries = (f"2 entries\n{name!r}\n{array_digest(array)}" for name, array in arrays.items())
    return text_digest("\n".join([f"{len(arrays)} entries", *entries]))


def network_digests(data: bytes) -> tuple[str, str]:
    """The digests of a `.keras` file's architecture and weights, without starting TensorFlow."""
    import h5py

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        layers, weights = archive.read("config.json"), archive.read("model.weights.h5")
    arrays: list[Any] = []
    with h5py.File(io.BytesIO(weights)) as file:
        file.visititems(lambda _, item: arrays.append(item[()]) if hasattr(item, "dtype") else None)
    positions: dict[str, int] = {}

    def unnamed(node: Any) -> Any:
        """Drops the labels, and refers to each layer by its order of appearance.

        Keras numbers its default names as layers are made, so they differ between two builds.
        """
        if isinstance(node, dict):
            if isinstance(node.get("name"), str):
                positions.setdefault(node["name"], len(positions))
            return {key: unnamed(entry) for key, entry in node.items() if key not in _LABELS}
        if isinstance(node, list):
            return [
                positions.get(entry, entry) if isinstance(entry, str) else unnamed(entry)
                for entry in node
            ]
        return node

    architecture = json.dumps(unnamed(json.loads(layers)), sort_keys=True)
    return text_digest(architecture), text_digest("".join(map(array_digest, arrays)))


def has_random_weights(network: Any) -> bool:
    """Whether a Keras model still has the weights that its unseeded initializers drew.

    A script that builds such a model gets other weights each time, without having asked for any.
    An initializer repeats its draw when it is called again, which shows if a weight was changed.
    """
    is_random = False
    for layer in _innermost_layers(network):
        for weight in layer.weights:
            initializer = getattr(layer, f"{weight.name}_initializer", None)
            if initializer is None:  # A custom layer need not keep its initializer.
                is_random = True
            elif np.array_equal(initializer(weight.shape, weight.dtype), weight.numpy()):
                is_random |= initializer.get_config().get("seed", 0) is None
            else:
                return False
    return is_random


def _innermost_layers(layer: Any) -> Iterator[Any]:
    """Yields the layers of a model that contain no other layers."""
    if not hasattr(layer, "layers"):
        yield layer
    for inner in getattr(layer, "layers", ()):
        yield from _innermost_layers(inner)


def array_digest(array: Any) -> str:
    """The dtype and shape of an array, with a digest of its entries."""
    array = np.asarray(array)
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype} {array.shape} {hashlib.sha256(data).hexdigest()[:16]}"


def text_digest(text: str) -> str:
    """The first 16 hexadecimal digits of the SHA-256 of `text`."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
