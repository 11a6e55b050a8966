"""fit_dask on Parquet, beside a fit in memory: dask_scale.py [millions of rows, default 12]."""

import pickle
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import THREADS, best_time, describe_machine, print_row
from distributed import Client, LocalCluster

from dynhaz import DynamicHazard, make_target
from dynhaz.distributed import fit_dask
from dynhaz.distributed.storage import needs_disk
from dynhaz.dynamic.fit.binned import PartitionedRows

N_FEATURES, N_BINS, ROWS_IN_FILE, HELD_MILLIONS = 8, 20, 1_000_000, 5
MODEL = DynamicHazard(filter="laplace", bins=np.arange(N_BINS + 1), n_threads=THREADS)


def write_file(folder: str, seed: int) -> None:
    """Write rows whose baseline hazard rises, and whose first effect fades."""
    rng = np.random.default_rng(seed)
    X, start = rng.standard_normal((ROWS_IN_FILE, N_FEATURES)), rng.uniform(0, N_BINS, ROWS_IN_FILE)
    wait = rng.exponential(
        np.exp(3 - start / N_BINS - X[:, 0] * (1 - start / N_BINS) - 0.1 * X[:, 1:].sum(axis=1))
    )
    failure, leaves = start + np.maximum(wait, 1e-6), np.minimum(start + 8, N_BINS)
    frame = (
        pd.DataFrame(X)
        .add_prefix("x")
        .assign(start=start, stop=np.minimum(failure, leaves), event=failure < leaves)
    )
    frame.to_parquet(Path(folder) / f"{seed:04}.parquet", compression=None, use_dictionary=False)


def timed_fit(files: list[Path]) -> tuple[float, int, float]:
    """Return the seconds, the sweeps, and the bytes to and from the workers in a full sweep."""
    sweep, sizes = PartitionedRows.sweep, []

    def counted(rows: Any, path: Any, information: bool = True) -> Any:
        result = sweep(rows, path, information)
        sizes.append(len(rows._parts) * len(pickle.dumps((path, result))))
        return result

    PartitionedRows.sweep = counted
    began = time.perf_counter()
    fit_dask(MODEL, dd.read_parquet(files), "stop", "event", "start")
    PartitionedRows.sweep = sweep
    return time.perf_counter() - began, len(sizes), max(sizes) / 1e6


if __name__ == "__main__":
    describe_machine()
    millions = int(sys.argv[1]) if len(sys.argv) > 1 else 12
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "memory_limit": "2GB",
        "silence_logs": 40,
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=THREADS, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        if not needs_disk(client, millions * 10**6, N_FEATURES):
            sys.exit(f"{millions} million rows would be held on the workers. Give more.")
        client.gather(
            [
                client.submit(write_file, folder, seed)
                for seed in range(millions * 10**6 // ROWS_IN_FILE)
            ]
        )
        files = sorted(Path(folder).iterdir())
        few = files[: HELD_MILLIONS * 10**6 // ROWS_IN_FILE]
        table = pd.read_parquet(few)
        X, y = (
            table.iloc[:, :N_FEATURES].to_numpy(),
            make_target(table.stop, table.event, table.start),
        )
        local = best_time(lambda: MODEL.fit(X, y), 2) / len(y)
        timed_fit(files[:2])  # the workers load the kernels
        print_row(
            "Fit",
            "Rows",
            "Parquet, GB",
            "Seconds",
            "Microseconds a row",
            "Times in memory",
            "Sweeps",
            "MB a sweep",
            header=True,
        )
        print_row("In memory", f"{len(y):,}", "", local * len(y), 1e6 * local, 1.0, "", "")
        for name, chosen in {"Held on the workers": few, "Spilled to disk": files}.items():
            (seconds, sweeps, sent), n_rows = timed_fit(chosen), len(chosen) * ROWS_IN_FILE
            size = sum(file.stat().st_size for file in chosen) / 1e9
            print_row(
                name,
                f"{n_rows:,}",
                size,
                seconds,
                1e6 * seconds / n_rows,
                seconds / n_rows / local,
                sweeps,
                sent,
            )
