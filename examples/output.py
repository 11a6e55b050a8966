"""Where the examples put their figures."""

from pathlib import Path
from typing import Any


def save(figure: Any, name: str) -> None:
    """Write a figure to build/ under the current directory."""
    path = Path("build") / f"{name}.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=130)
    print(f"\nSaved {path}")
