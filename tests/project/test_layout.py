"""The packages: each is shipped, imports go one way, and names are not reused."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import pytest
from setuptools import Distribution

import mfg_tf

ROOT = Path(__file__).parents[2]
PACKAGE = Path(mfg_tf.__file__).parent
ORDER = (
    "base", "config", "storage", "numerics", "language", "model", "quadratic", "exact", "euler",
    "lowering", "feedbacks", "newton", "verdict", "learning", "reference", "results", "moments",
    "cluster", "views", "methods", "runs", "equilibrium", "api", "anarchy", "cli", "train",
    "evaluate", "sweep", "selftest", "worker", "__main__",
)  # fmt: skip
PARTS = sorted(
    {path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob("*.py")} - {"__init__.py"}
)


def imported(part):
    """The parts of the package that it imports, inside functions too."""
    for path in [PACKAGE / part] if part.endswith(".py") else (PACKAGE / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "mfg_tf":
                yield from node.module.split(".")[1:2] or [alias.name for alias in node.names]


@pytest.mark.skipif(not (ROOT / "mfg_tf").exists(), reason="a wheel has no source to discover")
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


TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): ast.parse(path.read_bytes())
    for path in PACKAGE.rglob("*.py")
}


def nodes(tree, kind):
    return [node for node in ast.walk(tree) if isinstance(node, kind)]


def test_no_modules_import_one_another_in_a_circle():
    """Imports inside functions, and those that only a type checker sees, count too."""
    graph = {
        module: {
            name
            for node in nodes(tree, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name in TREES
        }
        for module, tree in TREES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(TREES)


def test_no_class_name_is_defined_twice():
    names = Counter(node.name for tree in TREES.values() for node in nodes(tree, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_no_variable_is_named_one():
    tests = {
        path: ast.parse(path.read_bytes()) for path in Path(__file__).parents[1].glob("*/*.py")
    }
    for name, tree in (TREES | tests).items():
        assert "one" not in {node.id for node in nodes(tree, ast.Name)}, name


def files_that_use(names, comparison):
    """The modules that use one of these names, or that have a comparison which matches."""
    return [
        module
        for module, tree in TREES.items()
        if names & {node.attr for node in nodes(tree, ast.Attribute)}
        or names & {node.id for node in nodes(tree, ast.Name)}
        or any(re.search(comparison, ast.unparse(node)) for node in nodes(tree, ast.Compare))
    ]


def test_few_files_branch_on_an_infinite_horizon():
    """The others ask a `Horizon`, or the `Ending` of a game on time steps."""
    comparison = r"(horizon|end_time|\.end) (==|<|!=) (math|np)\.inf|INFINITE"
    assert 0 < len(files_that_use({"is_infinite"}, comparison)) <= 22


def test_few_files_branch_on_a_planner():
    """The others ask an `Objective`."""
    names = {"planner", "has_planner", "is_planner", "SocialPlanner"}
    assert 0 < len(files_that_use(names, "'social'|'nash'")) <= 22


def test_results_views_and_the_driver_ask_no_solution_for_its_class():
    classes = {
        node.name
        for module, tree in TREES.items()
        if module.split(".")[1] in ("feedbacks", "methods")
        for node in nodes(tree, ast.ClassDef)
    }
    assert {"LinearSolution", "Tabulated"} <= classes
    for module, tree in TREES.items():
        if module.split(".")[1] not in ("feedbacks", "methods"):
            for call in nodes(tree, ast.Call):
                if ast.unparse(call.func) == "isinstance":
                    asked = {node.id for node in nodes(call.args[1], ast.Name)}
                    assert not asked & classes, module


def test_no_test_file_imports_another():
    for path in Path(__file__).parents[1].rglob("test_*.py"):
        imports = nodes(ast.parse(path.read_bytes()), ast.ImportFrom)
        assert [node.module for node in imports if ".test_" in node.module] == [], path
