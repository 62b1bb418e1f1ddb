"""Digests of what a config only names: Python functions and Keras networks."""

import hashlib
import io
import json
import sys
import sysconfig
import types
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np

_PLAIN = bool | int | float | complex | str | bytes | PurePath | range | slice | np.generic | None
_LIBRARIES = tuple(sysconfig.get_path(one) for one in ("stdlib", "purelib", "platlib"))
_LABELS = ("name", "module", "shared_object_id", "compile_config", "seed")
"""What two builds of one Keras architecture need not share."""


def code_digest(function: object) -> str | None:
    """Of its code and of all that the code names, or None if some of that cannot be seen.

    Installed libraries go by their names, and a file that it opens is not followed.
    """
    try:
        return _digest("\n".join(_parts(function, (), {})))
    except Exception:  # Any object may be met, and may refuse to be taken apart in any way.
        return None


def _parts(value: Any, names: tuple[str, ...], seen: dict[int, Any]) -> Iterator[str]:
    """`names` are those that the nearest code uses, and so all that it can ask of a module."""
    if isinstance(value, _PLAIN) or value is Ellipsis:
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield array_digest(value)
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_parts(one, names, seen)) for one in value)
    elif _is_installed(value):
        yield getattr(value, "__qualname__", value.__name__)
    elif isinstance(value, list | tuple):
        yield f"{len(value)} entries"
        for one in value:
            yield from _parts(one, names, seen)
    elif id(value) not in seen:
        seen[id(value)] = value  # Held, so that nothing else takes its id.
        if isinstance(value, types.FunctionType):
            names = _names_in(value.__code__)
        yield from _parts(_contents(value, names), names, seen)


def _contents(value: Any, names: tuple[str, ...]) -> list[Any]:
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType):
        cells = [one.cell_contents for one in value.__closure__ or ()]
        read = [value.__globals__.get(name) for name in names]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, read]
    if isinstance(value, types.ModuleType):
        return [vars(value).get(name) for name in names]
    if isinstance(value, type):
        own = [(k, one) for k, one in vars(value).items() if callable(one) or k[0] != "_"]
        return [value.__bases__, own]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    return [one if not isinstance(one, Iterator) else list(one) for one in value.__reduce_ex__(4)]


def _names_in(code: types.CodeType) -> tuple[str, ...]:
    inner = (one for one in code.co_consts if isinstance(one, types.CodeType))
    return (*code.co_names, *(name for one in inner for name in _names_in(one)))


def _is_installed(value: Any) -> bool:
    """Whether it is a library's module, class or function, and holds nothing of the user's."""
    if isinstance(value, np.ufunc):
        return True
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType | type | None)
    if isinstance(value, type | types.FunctionType) and "<" not in value.__qualname__:
        value = sys.modules.get(value.__module__)
    if not isinstance(value, types.ModuleType):
        return False
    file = getattr(value, "__file__", None) or ""
    return value.__name__ in sys.builtin_module_names or file.startswith(_LIBRARIES)


def network_digests(data: bytes) -> tuple[str, str]:
    """Of the architecture and the weights in a `.keras` file. It does not start TensorFlow."""
    import h5py

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        layers, weights = archive.read("config.json"), archive.read("model.weights.h5")
    arrays: list[Any] = []
    with h5py.File(io.BytesIO(weights)) as file:
        file.visititems(lambda _, one: arrays.append(one[()]) if hasattr(one, "dtype") else None)
    places: dict[str, int] = {}

    def unnamed(node: Any) -> Any:
        """Keras numbers layers as they are made, so each goes by its place."""
        if isinstance(node, dict):
            if isinstance(node.get("name"), str):
                places.setdefault(node["name"], len(places))
            return {key: unnamed(one) for key, one in node.items() if key not in _LABELS}
        if isinstance(node, list):
            return [places.get(x, x) if isinstance(x, str) else unnamed(x) for x in node]
        return node

    architecture = json.dumps(unnamed(json.loads(layers)), sort_keys=True)
    return _digest(architecture), _digest("".join(map(array_digest, arrays)))


def array_digest(array: Any) -> str:
    array = np.asarray(array)
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype} {array.shape} {hashlib.sha256(data).hexdigest()[:16]}"


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]
