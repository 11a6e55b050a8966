"""Imports point only downward, and the public surface is explicit."""

import ast
import importlib
import re
from collections import Counter
from functools import cache
from pathlib import Path

import pytest

import dynhaz

PACKAGE = Path(dynhaz.__file__).parent
ROOT = Path(__file__).parents[1]
# Folders, lowest first. One may import from those before it, so there is no cycle.
FOLDERS = [
    *("support", "exceptions", "summary", "numerics", "kernels", "inputs", "covariates"),
    *("links", "followup", "statespace", "filters", "interface", "incidence", "base", "datasets"),
    *("dynamic", "gam", "cox", "frailty", "multilevel", "competing", "landmark", "rates"),
    *("metrics", "plotting", "nonparametric", "inspection", "model_selection", "distributed"),
]
WITHOUT_SCIKIT_LEARN = {"support", "numerics", "kernels", "links", "statespace", "filters"}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text())))


def imports_of(path):
    for node in nodes_of(path):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folders_in(path):
    return {each.relative_to(path).parts[0] for each in path.glob("*/**/*.py")}


def test_every_module_is_in_a_known_folder():
    assert {path.name for path in PACKAGE.glob("*.py")} == {"__init__.py", "__main__.py"}
    assert folders_in(PACKAGE) == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_downward(folder):
    allowed = FOLDERS[: FOLDERS.index(folder) + 1]
    for path in (PACKAGE / folder).rglob("*.py"):
        for package, part, *_ in (name.split(".") for name in imports_of(path) if "." in name):
            assert package != "dynhaz" or part in allowed, f"{path} imports {part}"
            assert package != "sklearn" or folder not in WITHOUT_SCIKIT_LEARN, path


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_says_in_a_line_what_belongs_there(folder):
    assert len(importlib.import_module(f"dynhaz.{folder}").__doc__.splitlines()) == 1
    assert f"`{folder}/`" in (ROOT / "docs" / "architecture.md").read_text()


def test_the_tests_mirror_the_package():
    assert folders_in(ROOT / "tests") - {"saved"} <= set(FOLDERS)


def test_public_names_are_documented():
    documented = set(re.findall(r"automodule:: (\S+)", (ROOT / "docs" / "api.md").read_text()))
    modules = [dynhaz, *(importlib.import_module(f"dynhaz.{folder}") for folder in FOLDERS)]
    public = [module for module in modules if hasattr(module, "__all__")]
    assert {module.__name__ for module in public} == documented
    assert all(getattr(module, name).__doc__ for module in public for name in module.__all__)


WORKFLOWS = ["metrics", "plotting", "inspection", "model_selection"]
MODELS = ["dynamic", "gam", "cox", "frailty", "multilevel", "competing"]


def nodes_in(folders):
    for path in (each for folder in folders for each in (PACKAGE / folder).rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        yield from ((name, node) for node in nodes_of(path))


def test_workflows_know_no_model():
    """Only the check of DynamicHazard's approximation imports one, and tests for its class."""
    known = {
        path
        for path, node in nodes_in(WORKFLOWS)
        if isinstance(node, ast.ImportFrom)
        and re.match(
            rf"dynhaz$|dynhaz\.({'|'.join(MODELS)}|base\.(contract|estimator))", node.module
        )
    }
    assert known == {"inspection/approximation.py"}
    tested = [
        ast.unparse(node.args[1])
        for _, node in nodes_in(WORKFLOWS)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    ]
    classes = {node.name for _, node in nodes_in([*MODELS, "base"]) if type(node) is ast.ClassDef}
    assert [each for each in tested if classes & set(re.findall(r"[\w.]+", each))] == [
        "DynamicHazard"
    ]


def test_workflows_read_no_private_attribute_of_a_model():
    def private_name(node):
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) != "self":
            return node.attr
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            return getattr(node.args[1], "value", None)

    # These belong to named tuples, and to the results of workflows.
    of_others = {"_replace", "_asdict", "_make", "_fields", "_repr_html_", "_bins"}
    found = {
        f"{path}: {name}"
        for path, node in nodes_in(WORKFLOWS)
        if re.match(r"_[a-z]", str(name := private_name(node))) and name not in of_others
    }
    assert found == set()


def test_no_model_is_typed_any():
    names = {"model", "models", "estimator", "estimators", "final", "fitted"}
    untyped = {
        f"{path}: {node.arg}"
        for path, node in nodes_in(FOLDERS)
        if isinstance(node, ast.arg) and node.arg in names and "Any" in ast.unparse(node)
    }
    assert untyped == set()


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes_in(FOLDERS) if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
