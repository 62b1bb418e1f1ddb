"""A user's Python function, named in a config and imported only when it is first called."""

import importlib
import pickle
from collections.abc import Callable
from functools import reduce
from pathlib import Path
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config.importing import FolderImporter
from mfg_tf.config.modules import local_modules


class UserFunction:
    """A reference to a Python function, whose `name` has the form `module:function`.

    The module is looked for in `folder`, which is the config's, and then on Python's path. Unless
    the function is `trusted`, its module is never imported, and `load` raises an error.
    """

    def __init__(self, name: str, folder: Path | None = None, *, trusted: bool = True) -> None:
        self.name = name
        self.folder = folder
        self.trusted = trusted
        self._function: Callable[..., Any] | None = None

    @classmethod
    def wrap(cls, function: Callable[..., Any]) -> "UserFunction":
        """Makes a reference to a function that was passed from Python, and needs no import."""
        name = getattr(function, "__qualname__", f"<{type(function).__name__}>")
        wrapped = cls(f"{getattr(function, '__module__', None)}:{name}")
        wrapped._function = function
        return wrapped

    def __repr__(self) -> str:
        return self.name

    def __deepcopy__(self, memo: object) -> "UserFunction":
        """Copies of a config share the function, so that its module runs only once."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out a function that cannot be unpickled, so that it is imported by name instead.

        That includes any function from `folder`, since its module may have been loaded under a
        private name.
        """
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
        """Returns the function, and imports it the first time."""
        if self._function is None:
            self._function = self._import()
        return self._function

    def load_afresh(self) -> Callable[..., Any]:
        """Returns another copy of the function, by running its `source_files` again."""
        if self.trusted and self.folder:
            FolderImporter(self.folder).reload_helpers()
        return self._import()

    def _import(self) -> Callable[..., Any]:
        if not self.trusted:
            raise InputError(
                f"this needs the Python function {self.name}, and loading a run executes no "
                "code; if you trust the run, pass --trust_code to mfg-tf evaluate, or "
                "trust_code=True to mfg_tf.load"
            )
        module_name, _, attribute = self.name.partition(":")
        try:
            if self.folder is None:
                module = importlib.import_module(module_name)
            elif file := self.local_file:
                module = FolderImporter(self.folder).import_file(file)
            else:
                module = FolderImporter(self.folder).import_module(module_name)
            function: Any = reduce(getattr, attribute.split("."), module)
        except Exception as error:
            raise InputError(
                f"cannot import {self.name} ({type(error).__name__}: {error}); define it at the "
                "top level of a module beside the config or on PYTHONPATH"
            ) from error
        if not callable(function):
            raise InputError(f"{self.name} is not a function")
        return function
