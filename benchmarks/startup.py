"""A new process that imports and fits the veteran data, beside one with lifelines.

python startup.py [ESTIMATOR ...]
"""

import compileall
import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from common import HERE, describe_machine, print_row

from dynhaz.datasets import load_veteran

ROUNDS = 3
LIFELINES = """
import pandas, lifelines
lifelines.CoxPHFitter().fit(pandas.read_csv({table!r}), "stop", "event")
"""
OURS = """
import numpy as np
from dynhaz import {name}, make_competing_target, make_target
from dynhaz.datasets import load_veteran
X, y = load_veteran(return_X_y=True)
rows = np.arange(len(X))
clustered, paired = np.c_[X, rows % 20], np.c_[X[:, 0], rows // 2]
causes = make_competing_target(y["stop"], y["event"] * (1 + rows // 3 % 2))
visits = make_target(y["stop"], y["event"], 0 * rows, rows)
"""
FITS = {
    "CoxPoisson": "CoxPoisson().fit(X, y)",
    "DynamicHazard": "DynamicHazard().fit(X, y)",
    "HazardGAM": "HazardGAM().fit(X, y)",
    "FrailtyCox": "from dynhaz.frailty import Shared; FrailtyCox(Shared(-1)).fit(clustered, y)",
    "MultilevelHazard": "MultilevelHazard(levels=-1).fit(clustered, y)",
    "MultilevelAFT": "MultilevelAFT(levels=-1).fit(clustered, y)",
    "CauseSpecific": "from dynhaz import CoxPoisson; CauseSpecific(CoxPoisson()).fit(X, causes)",
    "FineGray": "FineGray(1).fit(X, causes)",
    "ClusteredCompetingRisks": "ClusteredCompetingRisks(-1).fit(paired, causes)",
    "Landmark": "Landmark(subject=-2, time=-1, horizon=90).fit(np.c_[X, rows, 0 * rows], visits)",
}


def seconds(code: str, cache: str) -> tuple[float, float]:
    """Return a new process's time on the clock, and on the processor."""
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    began, before = time.perf_counter(), os.times()
    command = [sys.executable, "-W", "ignore", "-c", code]
    subprocess.run(command, env=environment, check=True)
    after = os.times()
    user = after.children_user - before.children_user
    return time.perf_counter() - began, user + after.children_system - before.children_system


def one_round(theirs: str, ours: str) -> list[tuple[float, float]]:
    with tempfile.TemporaryDirectory() as cache:
        return [seconds(code, cache) for code in (theirs, ours, ours)]


if __name__ == "__main__":
    describe_machine()
    compileall.compile_dir(HERE.parent / "dynhaz", quiet=1)  # as pip does when it installs
    titles = "lifelines, s", "Empty cache, ratio", "By CPU time", "Next run, ratio", "By CPU time"
    print_row("Estimator", *titles, header=True)
    with tempfile.TemporaryDirectory() as folder:
        X, y = load_veteran(return_X_y=True)
        table = os.path.join(folder, "veteran.csv")
        names = ",".join([*(f"x{j}" for j in range(X.shape[1])), "stop", "event"])
        np.savetxt(table, np.c_[X, y["stop"], y["event"]], "%g", ",", header=names, comments="")
        for name in sys.argv[1:] or FITS:
            codes = LIFELINES.format(table=table), OURS.format(name=name) + FITS[name]
            theirs, first, later = np.min([one_round(*codes) for _ in range(ROUNDS)], axis=0)
            print_row(name, theirs[0], *first / theirs, *later / theirs)
