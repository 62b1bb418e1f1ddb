"""A description of the code and the values that a live Python function can reach.

A digest of source files cannot stand in for this. A function passed from Python may have no file,
may hold its parameters in a closure or an object, and may outlive an edit to its file.

The description is a tree of dicts that follows the names in the user's code, so that a difference
can be reported by name. Its leaves are digests, or None for what is not to be compared.
Descriptions are comparable only within one minor version of Python.
"""

import contextlib
import datetime
import dis
import json
import os
import random
import sys
import time
import types
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cached_property, partial
from numbers import Number
from pathlib import PurePath
from typing import Any

import numpy as np

from mfg_tf.config.modules import is_library
from mfg_tf.runs.digests import array_digest, text_digest

Tree = dict[str, "Tree"] | str | None
OPAQUE = "opaque"
"""The leaf for an object that cannot be looked into."""
_TYPE = "<type>"
_NOT_IMPORTED = object()
_INCIDENTAL_METHODS = ("__repr__", "__str__", "__eq__", "__hash__")
"""These methods are skipped. They read every attribute of a dataclass, and define no game."""
_ATTRIBUTE_READS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM")
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_MOST_BRANCHES = 200
"""A larger dict is one leaf, to keep `run.json` small."""
_DIGITS = 10
"""Numbers are rounded, since another machine may compute their last digits differently."""


def describe(function: object, *, scalars_only: bool = False) -> Tree:
    """Describes the code of `function` and every value that it can reach, as a tree of digests.

    It follows closures, defaults, globals and attributes. An installed library is represented by
    its name alone, and files that the function opens are not read. With `scalars_only`, arrays and
    collections are left blank.
    """
    mentioned: set[str] = set()
    # Code that is reached late may mention an attribute of an object that was met early. So the
    # traversal is repeated until it finds no new names.
    while True:
        walk = (_ScalarWalk if scalars_only else _Walk)(frozenset(mentioned))
        tree = walk.describe(function)
        if walk.names_seen <= mentioned:
            return tree
        mentioned |= walk.names_seen


def without_changes(before: Tree, after: Tree) -> Tree:
    """Returns `after`, with a blank wherever it differs from `before`.

    Given descriptions from before and after a call, this removes the function's counters and
    caches.
    """
    if isinstance(before, dict) and isinstance(after, dict):
        if before.keys() != after.keys() and _TYPE not in after:
            return (
                None  # A dict whose keys change is a cache. An object's attributes go one by one.
            )
        return {name: without_changes(before.get(name, "absent"), after[name]) for name in after}
    return after if before in (after, None) else None


def without_varying_scalars(tree: Tree, first: Tree, second: Tree) -> Tree:
    """Blanks the parts of `tree` at which two descriptions made with `scalars_only` differ."""
    if isinstance(tree, dict) and isinstance(first, dict) and isinstance(second, dict):
        return {
            name: without_varying_scalars(branch, first.get(name), second.get(name))
            for name, branch in tree.items()
        }
    varies = isinstance(first, str) and isinstance(second, str) and first != second
    return None if varies else tree


def differences(then: Tree, now: Tree, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yields the path of names to each part that differs. A blank part differs from nothing."""
    if isinstance(then, dict) and isinstance(now, dict):
        for name in sorted(now | then, reverse=True):  # Names come before the code as a whole.
            step = path if name.startswith("<") else (*path, name)
            yield from differences(then.get(name, "absent"), now.get(name, "absent"), step)
    elif then != now and None not in (then, now):
        yield path


def opaque_parts(tree: Tree, path: tuple[str, ...] = ()) -> Iterator[tuple[str, ...]]:
    """Yields the path of names to each object that could not be inspected."""
    if tree == OPAQUE:
        yield path
    elif isinstance(tree, dict):
        for name, branch in tree.items():
            yield from opaque_parts(branch, path if name.startswith("<") else (*path, name))


class _Walk:
    """One traversal of the objects that a function can reach.

    It follows only those attributes of an object whose names are `mentioned` in the code. So a
    function that reads `options.slope` does not depend on `options.iterations`.
    """

    def __init__(self, mentioned: frozenset[str]) -> None:
        self.mentioned = mentioned
        self.names_seen: set[str] = set()
        """The attributes that are read, and the strings, in the code that this pass has met."""
        self._visited: dict[int, Any] = {}

    def describe(self, value: Any) -> Tree:
        try:
            return self._describe(value)
        except Exception:  # Any object may be met, and may refuse to be taken apart in any way.
            return OPAQUE

    def _describe(self, value: Any) -> Tree:
        if isinstance(value, _GENERATORS) or _is_absolute_path(value):
            return None  # These differ between processes, and between copies of a project.
        if value is os.environ or value is _NOT_IMPORTED:
            return None
        if isinstance(value, float):
            return text_digest(f"{value:.{_DIGITS}e}")
        if isinstance(value, Number | Enum | str | bytes | PurePath | range | None):
            return text_digest(repr(value))
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            return _rounded_digest(np.asarray(value))
        if _is_installed(value):
            return text_digest(getattr(value, "__qualname__", value.__name__))
        if isinstance(value, tuple) and not hasattr(value, "_fields"):
            return self._leaf(value)
        if id(value) in self._visited:
            return None
        self._visited[id(value)] = value  # It is held, so that nothing else takes its id.
        if isinstance(value, set | frozenset):
            return self._leaf(sorted(self._leaf([member]) for member in value))
        if isinstance(value, list) and all(isinstance(entry, float) for entry in value):
            return _rounded_digest(np.array(value))
        if isinstance(value, list | np.ndarray):
            return self._leaf(list(value))
        if isinstance(value, Mapping):
            if len(value) > _MOST_BRANCHES or not all(isinstance(key, str) for key in value):
                return self._leaf(list(value.items()))
            return self._branches(value)
        return self._branches(self._parts(value))

    def _leaf(self, values: Any) -> str:
        """One digest for a whole sequence of values."""
        return text_digest(json.dumps([self.describe(value) for value in values]))

    def _branches(self, parts: Mapping[str, Any]) -> Tree:
        return {name: self.describe(parts[name]) for name in sorted(parts)}

    def _parts(self, value: Any) -> dict[str, Any]:
        """The values that `value` refers to, by name. Names in angle brackets are our own."""
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.MethodType):
            return {"<function>": value.__func__, "self": value.__self__}
        if isinstance(value, partial):
            return {"<function>": value.func, "args": value.args, "keywords": value.keywords}
        if isinstance(value, property):
            return {"<function>": value.fget}
        if isinstance(value, cached_property):
            return {"<function>": value.func}
        if isinstance(value, types.ModuleType):
            return {name: part for name, part in vars(value).items() if self._is_read(name)}
        if isinstance(value, type):
            members = {
                name: member
                for name, member in vars(value).items()
                if self._is_read(name)
                or (_is_special(name) and callable(member) and name not in _INCIDENTAL_METHODS)
            }
            return members | {f"<base {i}>": base for i, base in enumerate(value.__bases__)}
        return {_TYPE: type(value)} | self._instance_parts(value)

    def _function_parts(self, function: types.FunctionType) -> dict[str, Any]:
        """A function's closure, the globals and modules that it names, its defaults and code."""
        code = function.__code__
        parts = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                parts[name] = cell.cell_contents
        if _is_installed_name(function.__globals__.get("__name__")):  # It is a library's wrapper.
            wrapped = getattr(function, "__wrapped__", None)
            return parts if wrapped is None else {"<function>": wrapped}
        for inner in _nested_code(code):
            self.names_seen.update(text for text in inner.co_consts if isinstance(text, str))
            for instruction in dis.get_instructions(inner):
                name = instruction.argval
                if instruction.opname in _ATTRIBUTE_READS:
                    self.names_seen.add(name)
                elif instruction.opname == "IMPORT_NAME":
                    parts[f"import {name}"] = sys.modules.get(name, _NOT_IMPORTED)
                elif instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and not _is_special(name):
                    parts.setdefault(name, function.__globals__.get(name))
        parts |= {name: part for name, part in vars(function).items() if self._is_read(name)}
        defaults = {"<defaults>": function.__defaults__, "<keywords>": function.__kwdefaults__}
        return parts | defaults | {"<code>": _instructions(code)}

    def _instance_parts(self, value: Any) -> dict[str, Any]:
        """The state of an object that is not a function, a class, a module or a collection."""
        if hasattr(value, "__wrapped__"):
            return {"<function>": value.__wrapped__}
        if hasattr(value, "_fields"):
            return {"<values>": tuple(value)}
        if hasattr(value, "get_weights"):
            return {"weights": value.get_weights()}
        if hasattr(value, "__array__"):
            return {"<values>": np.asarray(value), "<labels>": getattr(value, "axes", None)}
        attributes = _attributes(value)
        if not attributes:  # A type that is written in C may show its state only to pickle.
            recipe = value.__reduce_ex__(4)
            return {
                "<values>": [
                    list(entry) if isinstance(entry, Iterator) else entry for entry in recipe
                ]
            }
        # A library's methods are not followed, so the attributes that they read are unknown. All
        # the arrays and functions that such an object holds are therefore included.
        is_foreign = any(map(_is_installed, type(value).__mro__[:-1]))
        return {
            name: part
            for name, part in attributes.items()
            if not isinstance(getattr(type(value), name, None), cached_property)
            and (
                self._is_read(name)
                or (is_foreign and isinstance(part, np.ndarray | types.FunctionType))
            )
        }

    def _is_read(self, name: str) -> bool:
        return name in self.mentioned and not _is_special(name)


class _ScalarWalk(_Walk):
    """A pass that leaves arrays and collections blank, and describes only single values."""

    def _describe(self, value: Any) -> Tree:
        if isinstance(value, datetime.date | datetime.time | time.struct_time):
            return repr(value)
        description = super()._describe(value)
        is_collection = isinstance(value, list | tuple | set | frozenset | np.ndarray | Mapping)
        return None if is_collection and isinstance(description, str) else description


def _attributes(value: Any) -> dict[str, Any]:
    """An object's attributes, from both its `__dict__` and its slots."""
    state: Any = object.__getstate__(value)
    in_dict, slots = state if isinstance(state, tuple) else (state, None)
    return {**(in_dict or {}), **(slots or {})}


def _nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yields `code`, and that of every function, class and comprehension defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_code(constant)


def _instructions(code: types.CodeType) -> tuple[Any, ...]:
    """The bytecode with its names and constants, and without its file or line numbers."""
    constants = (
        _instructions(entry) if isinstance(entry, types.CodeType) else entry
        for entry in code.co_consts
    )
    return code.co_code, code.co_exceptiontable, code.co_names, tuple(constants)


def _rounded_digest(array: Any) -> str:
    """The digest of an array, with floats rounded to `_DIGITS` digits of its largest entry."""
    if array.dtype.kind != "f":
        return text_digest(array_digest(array))
    scale = float(np.abs(array[np.isfinite(array)]).max(initial=0)) or 1.0
    rounded = np.round(array.astype(float) / scale, _DIGITS) + 0.0  # Adding 0 turns -0 into 0.
    return text_digest(f"{scale:.{_DIGITS}e} {array_digest(rounded)}")


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_absolute_path(value: Any) -> bool:
    return isinstance(value, str | PurePath) and os.path.isabs(value)


def _is_installed(value: Any) -> bool:
    """Whether `value` is a library's module, class or function, holding nothing of the user's."""
    if isinstance(value, np.ufunc):
        return True
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType | type | None)
    if isinstance(value, types.ModuleType):
        return _is_installed_name(value.__name__)
    if isinstance(value, type | types.FunctionType):
        return "<" not in value.__qualname__ and _is_installed_name(value.__module__)
    return False


def _is_installed_name(module_name: str | None) -> bool:
    """Whether the module is built in, installed, or part of mfg_tf."""
    package = (module_name or "").partition(".")[0]
    if package == "mfg_tf" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    return package != "__main__" and file is not None and is_library(file)
