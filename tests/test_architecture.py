"""Imports point only downward, and the public surface is explicit."""

import ast
import importlib
from pathlib import Path

import pytest

import dynhaz

PACKAGE = Path(dynhaz.__file__).parent
# Lowest first. A module may import from its own layer and from those before it.
LAYERS = [
    "arrays exceptions extras linalg newton params quadrature quasinewton summary",
    "target validation columns labels covariates effects",
    "kernels links binning risksets curves lifetable concordance residuals separation inference",
    "statespace filters",
    "base contract progress wrappers datasets",
    "dynamic cox frailty multilevel competing rates",
    "metrics plotting",
    "nonparametric model_selection distributed __init__",
]
LAYER_OF = {name: k for k, layer in enumerate(LAYERS) for name in layer.split()}
PUBLIC = [
    "",
    ".covariates",
    ".datasets",
    ".distributed",
    ".exceptions",
    ".filters",
    ".frailty",
    ".links",
    ".metrics",
    ".model_selection",
    ".nonparametric",
    ".plotting",
    ".rates",
    ".summary",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_downward():
    for path in PACKAGE.rglob("*.py"):
        own = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for package, module in (name.split(".")[:2] for name in imports_of(path) if "." in name):
            assert package != "dynhaz" or LAYER_OF[module] <= LAYER_OF[own], (
                f"{path} imports {module}"
            )
            assert package != "sklearn" or own not in (
                "statespace",
                "filters",
                "kernels",
                "links",
            ), path


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_are_documented(name):
    module = importlib.import_module(f"dynhaz{name}")
    reference = (Path(__file__).parents[1] / "docs" / "api.md").read_text()
    assert f"automodule:: dynhaz{name}\n" in reference
    assert all(getattr(module, each).__doc__ for each in module.__all__)
