"""A user's Python function that a config names: finding its source files, and importing it.

A config refers to a function as `{python: module:function}`. `UserFunction` holds that reference,
and imports the module only when the function is first needed. `local_modules` lists the files that
a run folder must keep a copy of, by following `import` statements without running any code.

The module is looked for in the config's folder. That folder is not left on Python's path, where its
files would hide libraries of the same name, and where two configs could not each have a module of
one name. `FolderImporter` puts it there only while the user's own code is importing something. An
`import` statement inside a function runs long after its module was loaded, so each of the user's
modules gets a version of `__import__` that knows the folder. A *helper* is a module from that
folder which has been imported under its own name.
"""

import ast
import builtins
import contextlib
import importlib
import importlib.util
import os
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any

from mfg_tf.base.errors import InputError
from mfg_tf.config.sections import Section, flatten, given

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_INSTALLED_FOLDERS = {"site-packages", "dist-packages"}
_helpers: dict[str, tuple[Path, bytes]] = {}
"""The file and source of each module in `sys.modules` that came from beside a config."""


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
        """The function as a config names it, `module:function`."""
        return self.name

    def __deepcopy__(self, memo: object) -> "UserFunction":
        """Copies of a config share the function, so that its module runs only once."""
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out a function that cannot be unpickled, so that it is imported by name instead.

        Any function from `folder` is left out, since its module may have been loaded under a
        private name.
        """
        if self.folder is None:
            with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
                pickle.dumps(self._function)
                return vars(self).copy()
        return vars(self) | {"_function": None}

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

    def sources(self) -> dict[str, bytes]:
        """The source of the function's module and of all it imports from `folder`, by file name."""
        if self.folder is None:
            return {}
        files = local_modules(self.folder, self.module_name)
        return {file.relative_to(self.folder).as_posix(): file.read_bytes() for file in files}

    def load(self) -> Callable[..., Any]:
        """Returns the function, and imports it the first time."""
        if self._function is None:
            self._function = self._import()
        return self._function

    def load_afresh(self) -> Callable[..., Any]:
        """Returns another copy of the function, by running its `sources` again."""
        if self.trusted and self.folder:
            FolderImporter(self.folder).reload_helpers()
        return self._import()

    def _import(self) -> Callable[..., Any]:
        """Imports the module and returns the function, or raises an `InputError` saying why not."""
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
            function: Any = attrgetter(attribute)(module)
        except Exception as error:
            raise InputError(
                f"cannot import {self.name} ({type(error).__name__}: {error}); define it at the "
                "top level of a module beside the config or on PYTHONPATH"
            ) from error
        if not callable(function):
            raise InputError(f"{self.name} is not a function")
        return function


def functions_of(config: Section) -> dict[str, UserFunction]:
    """The Python functions that `config` names, wherever they stand, by their dotted keys."""
    entries = flatten(given(config))
    return {key: value for key, value in entries.items() if isinstance(value, UserFunction)}


class FolderImporter:
    """Imports modules from `folder` in preference to Python's path.

    A module whose file has been edited is run again. During an import, this object is a finder on
    `sys.meta_path`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._imported: dict[tuple[Any, ...], ModuleType] = {}
        """The module that each `import` statement in the user's code first got."""

    def import_module(self, name: str) -> ModuleType:
        """Imports a module by its name, as `importlib.import_module` does."""
        with self._searching_folder():
            return importlib.import_module(name)

    def import_file(self, file: Path) -> ModuleType:
        """Runs `file` as a new module, under a name that no other file's module has."""
        name = f"_user_{hash(file):x}"
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec is not None
        with self._searching_folder():
            module = sys.modules[name] = importlib.util.module_from_spec(spec)
            _Loader(name, file, self).exec_module(module)
        return module

    def reload_helpers(self) -> None:
        """Runs again the modules that have been imported from the folder so far."""
        names = [name for name in _helpers if _source_file(name, self.folder)]
        _unload_helpers()
        for name in sorted(names):
            self.import_module(name)

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Returns a spec with our `_Loader` for a module in the folder.

        For any other module it returns None, which leaves the module to Python's own finders.
        """
        file = _source_file(name, self.folder)
        spec = PathFinder.find_spec(name, path, target) if file else None
        if file is None or spec is None or spec.origin != os.path.abspath(file):
            return None
        spec.loader = _Loader(name, file, self)
        return spec

    def run_import_statement(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        """Stands for `__import__` in the user's modules, and has its arguments.

        A statement keeps the module that it first got. So a function that is called many times
        stays fast, and is not affected by a later edit or by another config's module of that name.
        """
        fromlist = tuple(fromlist or ())
        package = (globals or {}).get("__package__")
        statement = (package, name, fromlist, level)
        if statement not in self._imported:
            top_level = name.partition(".")[0]
            # The folder is put on the path only for the user's own modules, and not for libraries.
            is_in_folder = (
                level or _source_file(top_level, self.folder) or (self.folder / top_level).is_dir()
            )
            with self._searching_folder() if is_in_folder else contextlib.nullcontext():
                self._imported[statement] = __import__(name, globals, locals, fromlist, level)
        return self._imported[statement]

    @contextlib.contextmanager
    def _searching_folder(self) -> Iterator[None]:
        """Puts the folder first on Python's path, once any outdated helpers are unloaded."""
        if self in sys.meta_path:  # One of the user's modules is importing another.
            yield
            return
        if any(_is_outdated(name, self.folder) for name in _helpers):
            _unload_helpers()  # All must go, since any helper may have imported the outdated one.
        earlier_path = sys.path.copy()
        earlier_modules = set(sys.modules)
        sys.path.insert(0, str(self.folder))
        sys.meta_path.insert(sys.meta_path.index(PathFinder), self)
        importlib.invalidate_caches()
        try:
            yield
        finally:
            sys.path[:] = earlier_path
            sys.meta_path.remove(self)
            for name in sys.modules.keys() - earlier_modules:
                file = _source_file(name, self.folder)
                if file and os.path.abspath(file) == getattr(sys.modules[name], "__file__", None):
                    _helpers[name] = file, file.read_bytes()


class _Loader(SourceFileLoader):
    """Runs a user's module with the `__import__` of its folder."""

    def __init__(self, name: str, file: Path, importer: FolderImporter) -> None:
        super().__init__(name, os.path.abspath(file))
        self._importer = importer

    def exec_module(self, module: ModuleType) -> None:
        """Compiles the module's source afresh, and runs it in the module's namespace.

        Python checks a .pyc file only against the source's size and its time of modification in
        whole seconds, so it could miss a quick edit.
        """
        code = compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)
        namespace = vars(module)
        namespace["__builtins__"] = vars(builtins) | {
            "__import__": self._importer.run_import_statement
        }
        exec(code, namespace)


def _source_file(module_name: str, folder: Path) -> Path | None:
    """The file in `folder` that holds the package or module of this name, if there is one."""
    path = folder.joinpath(*module_name.split("."))
    return next(filter(os.path.isfile, (path / "__init__.py", Path(f"{path}.py"))), None)


def _is_outdated(module_name: str, folder: Path) -> bool:
    """Whether `folder` has a module of this name that is not the one that was imported."""
    file = _source_file(module_name, folder)
    return file is not None and (file, file.read_bytes()) != _helpers[module_name]


def _unload_helpers() -> None:
    """Unloads every helper, and the packages above it, which keep it as an attribute."""
    while _helpers:
        name, _ = _helpers.popitem()
        while name:
            sys.modules.pop(name, None)
            name = name.rpartition(".")[0]


def is_library(file: str | os.PathLike[str]) -> bool:
    """Whether `file` belongs to Python's standard library or to an installed package."""
    path = Path(file)
    return path.is_relative_to(_STANDARD_LIBRARY) or not _INSTALLED_FOLDERS.isdisjoint(path.parts)


def local_modules(folder: Path, module_name: str) -> list[Path]:
    """The files in `folder` that hold the module and all that it imports, directly or not.

    Every `import` statement counts, even inside a function. A call of `importlib` is not followed.
    """
    files: set[Path] = set()
    pending = [module_name.split(".")]
    while pending:
        for file in _files_of(folder, pending.pop()):
            if file not in files:
                files.add(file)
                pending.extend(_imported_names(file, file.parent.relative_to(folder).parts))
    return sorted(files)


def _files_of(folder: Path, name: list[str]) -> Iterator[Path]:
    """The files that importing the dotted `name` runs: its own, and those of its packages."""
    for part in name:
        if not part.isidentifier():
            return
        yield from filter(Path.is_file, (folder / f"{part}.py", folder / part / "__init__.py"))
        folder = folder / part


def _imported_names(file: Path, package: tuple[str, ...]) -> Iterator[list[str]]:
    """The dotted names that `file` imports, each split at its dots and made absolute."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # Importing the module reports this better.
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parent = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            yield from ([*parent, *module, alias.name] for alias in node.names)
