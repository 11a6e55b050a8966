"""What the benchmarks share: timing, tables, and calling R."""

import json
import os
import platform
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).parent
THREADS = 2


def describe_machine() -> None:
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def best_time(work: Callable[[], Any], repeats: int = 3) -> float:
    """Return the shortest of several runs, in seconds."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def print_row(*cells: Any, header: bool = False) -> None:
    """Print one row of a Markdown table."""
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |",
        flush=True,
    )
    if header:
        print("|" + "---|" * len(cells))


def has_r_package(name: str) -> bool:
    """Say if R and one of its packages are installed, and tell the reader if not."""
    check = f"quit(status = !requireNamespace('{name}', quietly = TRUE))"
    if shutil.which("Rscript") and subprocess.run(["Rscript", "-e", check]).returncode == 0:
        return True
    print(f"The R package {name} is not installed, so it is left out of the comparison.\n")
    return False


def run_r(script: str, columns: dict[str, Any], *arguments: Any) -> Any:
    """Run a script of ``peers/`` on a table, and return the JSON on its last line."""
    with tempfile.TemporaryDirectory() as folder:
        for name, values in columns.items():
            np.asarray(values, dtype=np.float64).tofile(Path(folder) / name)
        command = ["Rscript", script, folder, *map(str, arguments)]
        # The peers bring their own threads, which a threaded BLAS would only fight.
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(
            command,
            cwd=HERE / "peers",
            env=environment,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
        )
    return json.loads(output.stdout.splitlines()[-1])


def as_columns(X: Any, y: Any) -> dict[str, Any]:
    """Return the table that the R scripts read."""
    names = y.dtype.names
    return {
        "id": y["subject"] if "subject" in names else np.arange(1, len(y) + 1),
        "start": y["start"] if "start" in names else np.zeros(len(y)),
        "stop": y["stop"],
        "event": y["event"],
        **{f"x{j:02}": column for j, column in enumerate(np.asarray(X).T)},
    }
