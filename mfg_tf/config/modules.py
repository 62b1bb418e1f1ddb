"""Finding the source files that a user's Python function needs, without running any of them."""

import ast
import os
import sysconfig
from collections.abc import Iterator
from pathlib import Path

_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_INSTALLED_FOLDERS = {"site-packages", "dist-packages"}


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
