"""Importing a user's modules from the folder of their config.

That folder is not left on Python's path, where its files would hide libraries of the same name, and
where two configs could not each have a module of one name. It is put there only while the user's
own code is importing something. An `import` statement inside a function runs long after its module
was loaded, so each of the user's modules gets a version of `__import__` that knows the folder.
"""

import builtins
import contextlib
import importlib
import importlib.util
import os
import sys
from collections.abc import Iterator, Mapping, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import ModuleType
from typing import Any

_helpers: dict[str, tuple[Path, bytes]] = {}
"""The file and source of each module in `sys.modules` that came from beside a config."""


class FolderImporter:
    """Imports modules from `folder` before Python's path, as their files now are.

    While it imports, it is a finder on `sys.meta_path`.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._imported: dict[tuple[Any, ...], ModuleType] = {}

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
        """Gives the folder's modules our loader, and leaves all others to Python's finders."""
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
        arguments = (name, globals, locals, fromlist or (), level)
        package = (globals or {}).get("__package__")
        statement = (package, name, tuple(fromlist or ()), level)
        if statement not in self._imported:
            top_level = name.partition(".")[0]
            if level or _source_file(top_level, self.folder) or (self.folder / top_level).is_dir():
                with self._searching_folder():
                    self._imported[statement] = builtins.__import__(*arguments)
            else:
                self._imported[statement] = builtins.__import__(*arguments)
        return self._imported[statement]

    @contextlib.contextmanager
    def _searching_folder(self) -> Iterator[None]:
        """Puts the folder first on Python's path, once any outdated helpers are unloaded."""
        if self in sys.meta_path:  # One of the user's modules is importing another.
            yield
            return
        if any(_is_outdated(name, self.folder) for name in _helpers):
            _unload_helpers()  # The others may hold values that they took from the outdated one.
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
        # Python trusts a .pyc file by the source's size and second, so it could miss a quick edit.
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
