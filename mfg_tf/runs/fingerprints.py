"""Fingerprints of a user's Python functions, by which a later process can tell if they changed.

A config only names a function, so a run records three things about it. Each sees changes that the
others miss.

- Its *probes* are checksums of its values at fixed points. They see into libraries and files, but
  only at those points.
- Its *description* has SHA-256 digests of its source and of every value that it can reach, through
  closures, defaults, globals and attributes. It is a tree of dicts that follows the names in the
  user's code, so that a difference can be reported by name.
- A *source digest* covers a whole file of the user's code. The function's module has one if it lies
  in the config's folder, and so does every module that it imports from there.

Here a `Model` is the game as the user wrote it.
"""

import ast
import contextlib
import datetime
import dis
import inspect
import json
import linecache
import os
import random
import sys
import textwrap
import types
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from functools import cache, cached_property, partial
from numbers import Number
from pathlib import PurePath
from time import struct_time
from typing import Any

import numpy as np

from mfg_tf.base.arrays import Array
from mfg_tf.base.errors import Undefined
from mfg_tf.config.functions import UserFunction, is_library
from mfg_tf.config.text import sha256
from mfg_tf.model.game import Model
from mfg_tf.model.python_terms import PythonTerm

Probes = Sequence[float | None]
Tree = dict[str, "Tree"] | str | None
"""A description. A leaf is a digest, or None for what is not to be compared."""
Route = tuple[str, ...]
"""The names that lead to a part of a description. Those in angle brackets are not the user's."""

# Saved folders hold probes, so neither these numbers nor the points that they give may change.
# More points would notice a narrower change, and would call the user's function more often.
_MOST_TIMES = 33
_MEANS_PER_CALL = 8
_DISTANCES = (0.1, 1.0, 10.0, 100.0)
"""How far the points lie from the initial mean, as multiples of the `scale` in `probes`."""
PROBED_TRAJECTORIES = 4
"""The trajectories that probing asks of a black box: two paths, each simulated twice."""

_OPAQUE = "opaque"
"""The leaf for an object that cannot be looked into."""
_SCALAR = "="
"""This begins the leaf of a single value, as opposed to an array or a collection."""
_TYPE = "<type>"
"""The branch for an instance's class. It tells an instance's description from a dict's."""
_NOT_IMPORTED = object()
"""This stands for a module that a function would import, and that has not been loaded yet."""
_DIGITS = 10
"""Numbers are rounded to so many digits, since another machine may get other last digits."""
_MOST_BRANCHES = 200
"""A larger dict is one leaf, to keep `run.json` small."""
_GENERATORS = np.random.Generator | np.random.RandomState | random.Random
_CLOCK_READINGS = datetime.date | datetime.time | struct_time
_INCIDENTAL_METHODS = ("__repr__", "__str__", "__eq__", "__hash__")
"""These methods are skipped. They read every attribute of a dataclass, and define no game."""
_WRAPPERS = {
    types.MethodType: ("__func__", "__self__"),
    partial: ("func", "args", "keywords"),
    property: ("fget",),
    cached_property: ("func",),
}
"""The attributes in which each of Python's wrappers holds a function and its arguments."""


def probe_times(times: Array) -> list[float]:
    """Picks the times at which to probe, evenly from among the `times` of a grid."""
    steps = np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int))
    return times[steps].tolist()


def probes(model: Model, times: Sequence[float], box_steps: int) -> list[float | None]:
    """Evaluates each Python function at the `times`, both near the initial mean and far from it.

    An entry is None where a function is undefined. A black box, which is a simulator that gives
    only a player's total cost, adds its costs on two paths of `box_steps` steps.
    """
    start = model.initial.mean
    values: list[float | None] = []
    for term in model.python_terms:
        pattern = fixed_pattern(len(times), _MEANS_PER_CALL, model.dim)
        # `term.unit` is a typical distance over which the function's slope changes.
        scale = term.unit + np.abs(start)
        for time, offsets in zip(times, scale * pattern, strict=True):
            values += [_checksum(term, time, start + distance * offsets) for distance in _DISTANCES]
    # A game may have both a black box and formulas for its costs. The box is then not probed.
    if model.box and not model.knows_costs:
        pattern = fixed_pattern(box_steps + 1, 2, model.dim)
        values += repeatable_costs(model.box, pattern[:-1], start + (1 + np.abs(start)) * pattern)
    return values


def probes_agree(now: Probes, then: Probes | None) -> bool:
    """Whether two lists of probes are the same up to rounding. No list agrees with None."""
    first, second = np.array(now, float), np.array(then, float)
    if first.shape != second.shape:
        return False
    return np.allclose(first, second, rtol=1e-6, atol=1e-12, equal_nan=True)


def fixed_pattern(*shape: int) -> Array:
    """Returns sin 1, sin 2, …, which are scattered over [−1, 1] and need no random generator."""
    return np.sin(np.arange(1, 1 + np.prod(shape))).reshape(shape)


def _checksum(term: PythonTerm, time: float, means: Array) -> float | None:
    """Adds up a function's values, with irregular weights so that changes seldom cancel."""
    try:
        values = term(np.array([time]), means[None]).ravel()
    except Undefined:
        return None
    return float(values @ (2 + np.cos(np.arange(values.size) ** 2)))


def repeatable_costs(box: UserFunction, actions: Array, means: Array) -> list[float]:
    """Returns a black box's cost on each path, for a player who starts at the mean.

    `actions` is `[steps, paths, dim]`, and `means` has one step more. The list is empty unless two
    calls give the same finite costs.
    """
    function = box.load()
    arguments = (means[0], actions.swapaxes(0, 1), means.swapaxes(0, 1))
    answers = []
    for _ in range(2):
        with contextlib.suppress(Exception):  # A black box need not accept these paths.
            # A box takes the starts, the actions, the means and a seed, which is 0 here. It gets
            # copies, in case it changes its arguments.
            answers.append(np.array(function(*(array.copy() for array in arguments), 0), float))
    is_repeated = len(answers) == 2 and np.array_equal(answers[0], answers[1])
    return list(answers[0].ravel()) if is_repeated and np.isfinite(answers).all() else []


def describe(function: object) -> Tree:
    """Describes the code of `function` and every value that it can reach, as a tree of digests.

    An installed library is represented by its name alone, and files that the function opens are not
    read.
    """
    # Code that is reached late may mention an attribute of an object that was met early. So the
    # traversal is repeated until it finds no new names.
    mentioned: set[str] = set()
    while True:
        count = len(mentioned)
        tree = _Traversal(mentioned).describe(function)
        if len(mentioned) == count:
            return tree


def differences(then: Tree, now: Tree, route: Route = ()) -> Iterator[Route]:
    """Yields the route to each part that differs. A part that is None is not compared."""
    if isinstance(then, dict) and isinstance(now, dict):
        # A message names the first difference. Reversing the order puts the user's own names before
        # `<code>` and the like, which say less about what has changed.
        for name in sorted(now | then, reverse=True):
            yield from differences(then.get(name, ""), now.get(name, ""), (*route, name))
    elif then != now and None not in (then, now):
        yield route


def without_changes(before: Tree, after: Tree) -> Tree:
    """Returns `after`, with None wherever it differs from `before`.

    Given descriptions from before and after a call, this removes the function's counters and
    caches. A dict whose keys change becomes None as a whole. An instance that gains or changes an
    attribute loses only that attribute.
    """
    if (
        isinstance(before, dict)
        and isinstance(after, dict)
        and (before.keys() == after.keys() or _TYPE in after)
    ):
        return {name: without_changes(before.get(name, ""), after[name]) for name in after}
    return after if before in (after, None) else None


def opaque_parts(tree: Tree) -> list[Route]:
    """Lists the route to each object that could not be looked into."""
    return list(_leaves_that_begin(_OPAQUE, tree))


def differing_scalars(first: Tree, second: Tree) -> set[Route]:
    """The routes to the single values that differ. Arrays and collections are left out.

    Given two imports of the same source, this finds values such as `T0 = time.time()`, which are no
    part of the game.
    """
    return set(differences(first, second)).intersection(_leaves_that_begin(_SCALAR, first))


def _leaves_that_begin(prefix: str, tree: Tree, route: Route = ()) -> Iterator[Route]:
    """Yields the route to each leaf whose text begins with `prefix`."""
    if isinstance(tree, dict):
        for name, branch in tree.items():
            yield from _leaves_that_begin(prefix, branch, (*route, name))
    elif tree and tree.startswith(prefix):
        yield route


class _Traversal:
    """One depth-first traversal of the objects that a function can reach.

    It follows only those attributes of an object whose names are `mentioned` in the code. So a
    function that reads `options.slope` does not depend on `options.iterations`. It adds to that set
    the attributes and the strings of all the code that it meets.
    """

    def __init__(self, mentioned: set[str]) -> None:
        self.mentioned = mentioned
        self._visited: dict[int, Any] = {}

    def describe(self, value: Any) -> Tree:
        """The description of `value`, or the leaf `_OPAQUE` if looking into it fails."""
        try:
            return self._describe(value)
        except Exception:  # Any object may be met, and may refuse to be taken apart in any way.
            return _OPAQUE

    def _describe(self, value: Any) -> Tree:
        """Gives a leaf for a number, an array or a sequence, and a dict for anything with names."""
        is_full_path = isinstance(value, str | PurePath) and os.path.isabs(value)
        if is_full_path or isinstance(value, _GENERATORS) or value is os.environ:
            return None  # These differ between processes, and between copies of a project.
        if value is _NOT_IMPORTED:
            return None
        if isinstance(value, float | np.floating):
            return _SCALAR + text_digest(f"{value:.{_DIGITS}e}")
        if isinstance(value, _CLOCK_READINGS | np.generic):
            return _SCALAR + text_digest(str(value))
        if isinstance(value, Number | Enum | str | bytes | PurePath | range | None):
            return _SCALAR + text_digest(repr(value))
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return _rounded_digest(np.asarray(value))
        if _is_installed(value):
            return text_digest(getattr(value, "__qualname__", value.__name__))
        if isinstance(value, tuple) and not hasattr(value, "_fields"):
            return self._leaf(value)
        if id(value) in self._visited:
            return None  # It was described where it was first met, and this also ends any cycle.
        self._visited[id(value)] = value  # Keeping the value stops Python from reusing its id.
        if isinstance(value, set | frozenset):
            return self._leaf(sorted(self._leaf([member]) for member in value))
        if isinstance(value, list) and all(isinstance(entry, float) for entry in value):
            return _rounded_digest(np.array(value))
        if isinstance(value, list | np.ndarray):
            return self._leaf(value)
        if not isinstance(value, Mapping):
            value = self._parts(value)
        elif len(value) > _MOST_BRANCHES or not all(isinstance(key, str) for key in value):
            return self._leaf(value.items())
        return {name: self.describe(value[name]) for name in sorted(value)}

    def _leaf(self, values: Any) -> str:
        """One digest for a whole sequence of values."""
        return text_digest(json.dumps([self.describe(value) for value in values]))

    def _parts(self, value: Any) -> dict[str, Any]:
        """The values that `value` refers to, by name."""
        if isinstance(value, types.FunctionType):
            return self._function_parts(value)
        if isinstance(value, types.ModuleType):
            return self._mentioned_among(vars(value))
        if isinstance(value, type):
            special_methods = {
                name: member
                for name, member in vars(value).items()
                if _is_special(name) and callable(member) and name not in _INCIDENTAL_METHODS
            }
            bases = {f"<base {index}>": base for index, base in enumerate(value.__bases__)}
            return self._mentioned_among(vars(value)) | special_methods | bases
        for wrapper, names in _WRAPPERS.items():
            if isinstance(value, wrapper):
                return {f"<{name}>": getattr(value, name) for name in names}
        return {_TYPE: type(value)} | self._instance_parts(value)

    def _function_parts(self, function: types.FunctionType) -> dict[str, Any]:
        """A function's closure, the globals and modules that it names, its defaults and its code.

        `inspect.getclosurevars` would not do. It misses a global that only an inner function or a
        comprehension reads, and in Python 3.11 it takes the `shape` of `m.shape` for a global.
        """
        code = function.__code__
        parts = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The variable has no value yet.
                parts[name] = cell.cell_contents
        if _is_installed_name(function.__globals__.get("__name__")):  # It is a library's wrapper.
            wrapped = getattr(function, "__wrapped__", None)
            return parts if wrapped is None else {"<function>": wrapped}
        for inner in _nested_code(code):
            self.mentioned.update(text for text in inner.co_consts if isinstance(text, str))
            for instruction in dis.get_instructions(inner):
                operation, name = instruction.opname, instruction.argval
                if operation in ("LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR", "IMPORT_FROM"):
                    self.mentioned.add(name)
                elif operation == "IMPORT_NAME":
                    parts[f"import {name}"] = sys.modules.get(name, _NOT_IMPORTED)
                elif operation in ("LOAD_GLOBAL", "LOAD_NAME") and not _is_special(name):
                    parts.setdefault(name, function.__globals__.get(name))
        parts["<code>"] = _source_of(code) or _compiled_form(code)
        parts["<defaults>"] = (function.__defaults__, function.__kwdefaults__)
        return parts | self._mentioned_among(vars(function))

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
        state: Any = object.__getstate__(value)
        if not state:  # A type that is written in C may show its state only to pickle.
            recipe = value.__reduce_ex__(4)
            entries = [list(entry) if isinstance(entry, Iterator) else entry for entry in recipe]
            return {"<values>": entries}
        if isinstance(state, tuple):  # It has slots, which come after any `__dict__`.
            state = (state[0] or {}) | state[1]
        # A library's methods are not followed, so the attributes that they read are unknown. All
        # the arrays and functions that an instance of a library's class holds are therefore
        # included. The last class in `__mro__` is `object`, which does not count.
        has_library_class = any(map(_is_installed, type(value).__mro__[:-1]))
        held = {
            name: part
            for name, part in state.items()
            if has_library_class and isinstance(part, np.ndarray | types.FunctionType)
        }
        return {
            name: part
            for name, part in (held | self._mentioned_among(state)).items()
            if not isinstance(getattr(type(value), name, None), cached_property)
        }

    def _mentioned_among(self, attributes: Mapping[str, Any]) -> dict[str, Any]:
        """The `attributes` whose names the code mentions, apart from those like `__dict__`."""
        names = self.mentioned.intersection(attributes)
        return {name: attributes[name] for name in names if not _is_special(name)}


@cache
def _source_of(code: types.CodeType) -> tuple[Any, ...] | None:
    """The parameters and the statements of a function, without its comments and its layout.

    The result is None if no source can be trusted to be the function's. A function from `exec` or a
    plain REPL has no source, and a file may have been edited since it was imported. For a lambda,
    `inspect.getsource` gives whole lines, which may hold a second lambda or only part of the first.
    """
    linecache.checkcache(code.co_filename)
    with contextlib.suppress(OSError, SyntaxError, ValueError):
        text = "".join(linecache.getlines(code.co_filename))
        module = compile(text, code.co_filename, "exec", dont_inherit=True)
        if code.co_name != "<lambda>" and code in _nested_code(module):
            definition: Any = ast.parse(textwrap.dedent(inspect.getsource(code))).body[0]
            return code.co_varnames[: code.co_argcount], *map(ast.unparse, definition.body)
    return None


def _compiled_form(code: types.CodeType) -> tuple[Any, ...]:
    """Stands in for the source of a function that has none. It depends on Python's version."""
    constants = (
        _compiled_form(entry) if isinstance(entry, types.CodeType) else entry
        for entry in code.co_consts
    )
    names = (code.co_names, code.co_varnames, code.co_freevars)
    return sys.implementation.cache_tag, code.co_code, code.co_exceptiontable, names, *constants


def _nested_code(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yields `code`, and that of every function, class and comprehension defined inside it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested_code(constant)


def _is_special(name: str) -> bool:
    return name.startswith("__") and name.endswith("__")


def _is_installed(value: Any) -> bool:
    """Whether `value` is a library's module, class or function, holding nothing of the user's."""
    if isinstance(value, types.BuiltinFunctionType):
        return isinstance(value.__self__, types.ModuleType | type | None)
    if isinstance(value, types.ModuleType):
        return _is_installed_name(value.__name__)
    if isinstance(value, type | types.FunctionType):
        # A name with `<locals>` or `<lambda>` in it may be a closure over the user's values.
        return "<" not in value.__qualname__ and _is_installed_name(value.__module__)
    return isinstance(value, np.ufunc)


def _is_installed_name(module_name: str | None) -> bool:
    """Whether the module is built in, installed, or part of mfg_tf."""
    package = (module_name or "").partition(".")[0]
    if package == "mfg_tf" or package in sys.builtin_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None)
    return package != "__main__" and file is not None and is_library(file)


def source_digest(source: bytes) -> str:
    """The digest of a module's source, apart from its comments and its layout. It runs nothing."""
    try:
        return text_digest(ast.unparse(ast.parse(source)))
    except (SyntaxError, ValueError):
        return text_digest(repr(source))


def _rounded_digest(array: Any) -> str:
    """The digest of an array, with floats rounded to `_DIGITS` digits of its largest entry."""
    if array.dtype.kind != "f":
        return text_digest(array_digest(array))
    scale = float(np.abs(array[np.isfinite(array)]).max(initial=0)) or 1.0
    rounded = np.round(array.astype(float) / scale, _DIGITS) + 0.0  # Adding 0 turns -0 into 0.
    return text_digest(f"{scale:.{_DIGITS}e} {array_digest(rounded)}")


def array_digest(array: Any) -> str:
    """The dtype and shape of an array, with a digest of its entries."""
    array = np.asarray(array)
    data = repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
    return f"{array.dtype} {array.shape} {sha256(data)[:16]}"


def text_digest(text: str) -> str:
    """The first 16 hexadecimal digits of the SHA-256 of `text`."""
    return sha256(text.encode(errors="replace"))[:16]
