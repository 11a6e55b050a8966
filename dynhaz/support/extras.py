"""Imports of optional packages, with an error that says what to install."""

import importlib
from typing import Any

_EXTRA_OF = {
    "matplotlib": "plot",
    "pandas": "pandas",
    "dask": "dask",
    "distributed": "dask",
    "formulaic": "formula",
}


def require(module: str, purpose: str) -> Any:
    """Import an optional module."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it, or install dynhaz with the "
            f"[{_EXTRA_OF[package]}] extra."
        ) from error
