"""The packages: imports go one way, and each is shipped."""

import ast
from pathlib import Path

import pytest
from setuptools import Distribution

import mfg_tf

ROOT = Path(__file__).parents[2]
PACKAGE = Path(mfg_tf.__file__).parent
ORDER = (
    "base", "config", "storage", "numerics", "language", "quadratic", "exact", "euler", "lowering",
    "solutions", "newton", "verdict", "methods", "learning", "reference", "results", "cluster",
    "views", "runs", "equilibrium", "api", "anarchy", "cli", "train", "evaluate", "sweep",
    "selftest", "worker", "__main__",
)  # fmt: skip
PARTS = sorted(
    {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} - {"__init__.py"}
)


def imported(part):
    """The parts of the package that it imports, inside functions too."""
    for path in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mfg_tf":
                yield from node.module.split(".")[1:2] or [one.name for one in node.names]


def test_every_package_is_installed(monkeypatch):
    monkeypatch.chdir(ROOT)
    (distribution := Distribution()).parse_config_files()
    distribution.set_defaults()
    found = {
        ".".join(file.relative_to(PACKAGE.parent).parts[:-1]) for file in PACKAGE.rglob("*.py")
    }
    assert found | {"mfg_tf.configs", "mfg_tf.configs.paper"} <= set(distribution.packages)


@pytest.mark.parametrize("part", PARTS)
def test_nothing_imports_back_up(part):
    allowed = ORDER[: ORDER.index(part.removesuffix(".py")) + 1]
    assert set(imported(part)) <= set(allowed)
