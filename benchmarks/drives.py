"""Time a whole default fit of the Backblaze drives beside R's: drives.py PATH_TO_CSV.

The table has columns id, start, stop and event (age in hours), then the covariates.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import THREADS, as_columns, best_time, describe_machine, has_r_package, print_row, run_r

from dynhaz import DynamicHazard, make_target

COUNTERS = ["power_cycles", "reallocated", "pending"]

if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    describe_machine()
    warnings.filterwarnings("ignore", "The bins leave out")  # both fits end at the same age
    table = pd.read_csv(sys.argv[1]).dropna().query("stop > start")
    table[COUNTERS] = np.log1p(table[COUNTERS])
    X, y = table.iloc[:, 4:], make_target(table.stop, table.event, table.start, table.id)
    theirs = np.nan
    if has_r_package("dynamichazard"):
        theirs = min(run_r("drives.R", as_columns(X, y), THREADS) for _ in range(2))
    print_row("Filter", "Rows", "Passes", "dynhaz, s", "R, s", "Speed-up", header=True)
    for filter in ("ekf", "laplace"):
        model = DynamicHazard(filter=filter, bins=720 * np.arange(61), n_threads=THREADS)
        ours = best_time(lambda model=model: model.fit(X, y), repeats=5)
        print_row(filter, f"{len(y):,}", model.n_iter_, ours, theirs, theirs / ours)
