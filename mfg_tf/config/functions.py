"""A user's Python function, named in a config and imported only when it is first called."""

import contextlib
import importlib
import importlib.util
import os
import pickle
import sys
from collections.abc import Callable, Iterator
from functools import reduce
from pathlib import Path
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config.modules import local_modules

_helpers: dict[str, tuple[Path, bytes]] = {}
"""The file and source of each module that a function has imported from beside its config."""


class UserFunction:
    """The function `name`, spelt `module:function`.

    The module is looked for in `folder`, beside the config, and then on Python's path. Unless
    `trusted`, it is never imported.
    """

    def __init__(self, name: str, folder: Path | None = None, *, trusted: bool = True) -> None:
        self.name = name
        self.folder = folder
        self.trusted = trusted
        self._function: Callable[..., Any] | None = None

    @classmethod
    def wrap(cls, function: Callable[..., Any]) -> "UserFunction":
        name = getattr(function, "__qualname__", f"<{type(function).__name__}>")
        wrapped = cls(f"{getattr(function, '__module__', None)}:{name}")
        wrapped._function = function
        return wrapped

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: object) -> "UserFunction":
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A function that another process could not unpickle goes by its name, as in a folder."""
        state = dict(vars(self))
        try:
            pickle.dumps(self._function)
        except (pickle.PicklingError, AttributeError, TypeError):
            state["_function"] = None
        return state | ({"_function": None} if self.folder else {})

    @property
    def module_name(self) -> str:
        return self.name.partition(":")[0]

    @property
    def local_file(self) -> Path | None:
        """The module's file, if it lies beside the config."""
        module = self.module_name
        if self.folder is None or not all(part.isidentifier() for part in module.split(".")):
            return None
        file = self.folder / f"{module.replace('.', '/')}.py"
        return file if file.is_file() else None

    def source_files(self) -> dict[str, Path]:
        """The function's module and all that it imports from `folder`, by relative path."""
        if self.folder is None:
            return {}
        files = local_modules(self.folder, self.module_name)
        return {file.relative_to(self.folder).as_posix(): file for file in files}

    def load(self) -> Callable[..., Any]:
        if self._function is None:
            self._function = self._import()
        return self._function

    def _import(self) -> Callable[..., Any]:
        if not self.trusted:
            raise InputError(
                f"this needs the Python function {self.name}, and loading a run executes no "
                "code; if you trust the run, pass --trust_code to mfg-tf evaluate, or "
                "trust_code=True to mfg_tf.load"
            )
        module_name, _, attribute = self.name.partition(":")
        try:
            with _importing_from(self.folder):
                # Loading by path keeps two configs' modules of the same name apart.
                file = self.local_file
                spec = file and importlib.util.spec_from_file_location(
                    f"_user_{hash(file):x}", file
                )
                if file and spec:
                    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
                    exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
                else:
                    module = importlib.import_module(module_name)
            function: Any = reduce(getattr, attribute.split("."), module)
        except Exception as error:
            raise InputError(
                f"cannot import {self.name} ({type(error).__name__}: {error}); define it at the "
                "top level of a module beside the config or on PYTHONPATH"
            ) from error
        if not callable(function):
            raise InputError(f"{self.name} is not a function")
        return function


@contextlib.contextmanager
def _importing_from(folder: Path | None) -> Iterator[None]:
    """Puts `folder` first on Python's path, and has its modules imported as they now are."""
    if folder is None:
        yield
        return
    if any(_is_outdated(name, folder) for name in _helpers):
        while _helpers:  # The others may hold what they took from the outdated one.
            _forget(_helpers.popitem()[0])
    search_path, skips_bytecode, known = sys.path.copy(), sys.dont_write_bytecode, set(sys.modules)
    sys.path.insert(0, str(folder))
    # Python trusts a .pyc file by the source's size and second, so it could miss a quick edit.
    sys.dont_write_bytecode = True
    importlib.invalidate_caches()
    try:
        yield
    finally:
        sys.path[:], sys.dont_write_bytecode = search_path, skips_bytecode
        for name in sys.modules.keys() - known:
            file = _source_file(name, folder)
            if file and str(file) == getattr(sys.modules[name], "__file__", None):
                _helpers[name] = file, file.read_bytes()


def _source_file(module_name: str, folder: Path) -> Path | None:
    path = folder.joinpath(*module_name.split("."))
    return next(filter(os.path.isfile, (path / "__init__.py", Path(f"{path}.py"))), None)


def _is_outdated(module_name: str, folder: Path) -> bool:
    """Whether `folder` has a module of this name that is not the one that was imported."""
    file = _source_file(module_name, folder)
    return file is not None and (file, file.read_bytes()) != _helpers[module_name]


def _forget(module_name: str) -> None:
    """Unloads a module, and the packages above it, which keep it as an attribute."""
    while module_name:
        sys.modules.pop(module_name, None)
        module_name = module_name.rpartition(".")[0]
