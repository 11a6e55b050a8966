"""How the time and the memory of a default fit grow with rows and bins."""

import sys
import time
import tracemalloc

from common import THREADS, best_time, describe_machine, print_row

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard


def measure(n_subjects: int, n_features: int, n_bins: int, repeats: int = 2) -> float:
    X, y, _ = make_dynamic_hazard(n_subjects, n_features, 20, random_state=0)
    model = DynamicHazard(bins=n_bins, n_threads=THREADS)
    # numpy reports its arrays to tracemalloc; the kernels' scratch space is a few kilobytes.
    tracemalloc.start()
    began = time.perf_counter()
    model.fit(X, y)
    seconds, peak = time.perf_counter() - began, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    if repeats:
        seconds = best_time(lambda: model.fit(X, y), repeats)
    print_row(f"{n_subjects:,}", n_features, n_bins, model.n_iter_, seconds, peak / X.nbytes)
    return seconds


if __name__ == "__main__":
    describe_machine()
    DynamicHazard().fit(*make_dynamic_hazard(random_state=0)[:2])
    print_row("Rows", "Columns", "Bins", "Passes", "Seconds", "Extra memory / X", header=True)
    base, rows, bins = (
        measure(*size) for size in [(100_000, 10, 30), (10**6, 10, 30), (100_000, 10, 300)]
    )
    measure(500_000, 20, 50)
    if "--large" in sys.argv:
        measure(10**7, 20, 30, repeats=0)
    print(
        f"\nTen times the rows: {rows / base:.1f} times the time. Ten times the bins: "
        f"{bins / base:.1f}."
    )
