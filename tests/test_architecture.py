"""Imports point only downward, and the public surface is explicit."""

import ast
import importlib
import re
from pathlib import Path

import pytest

import dynhaz

PACKAGE = Path(dynhaz.__file__).parent
ROOT = Path(__file__).parents[1]
# Folders, lowest first. One may import from those before it, so there is no cycle.
FOLDERS = [
    *("support", "exceptions", "summary", "numerics", "kernels", "inputs", "covariates"),
    *("links", "followup", "statespace", "filters", "base", "datasets"),
    *("dynamic", "gam", "cox", "frailty", "multilevel", "competing", "rates"),
    *("metrics", "plotting", "nonparametric", "inspection", "model_selection", "distributed"),
]
WITHOUT_SCIKIT_LEARN = {"support", "numerics", "kernels", "links", "statespace", "filters"}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def folders_in(path):
    return {each.relative_to(path).parts[0] for each in path.glob("*/**/*.py")}


def test_every_module_is_in_a_known_folder():
    assert [path.name for path in PACKAGE.glob("*.py")] == ["__init__.py"]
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
