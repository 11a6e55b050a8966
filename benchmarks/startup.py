"""Time a first fit, which compiles, and later fits in new processes."""

import compileall
import os
import subprocess
import sys
import tempfile

from common import HERE, best_time, describe_machine, print_row

IMPORTS = "import sklearn.base, numba"
FIT = (
    "from dynhaz import DynamicHazard; from dynhaz.datasets import load_pbc;"
    "DynamicHazard().fit(*load_pbc(return_X_y=True))"
)

if __name__ == "__main__":
    describe_machine()
    compileall.compile_dir(HERE.parent / "dynhaz", quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as cache:

        def run(code: str) -> None:
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)

        first = best_time(lambda: run(FIT), repeats=1)
        pairs = [[best_time(lambda c=code: run(c), 1) for code in (IMPORTS, FIT)] for _ in range(7)]
    imports, later = map(min, zip(*pairs, strict=True))
    print_row("New process", "Seconds", "More than the imports", header=True)
    print_row("Import scikit-learn and numba", imports, "")
    print_row("Fit pbc, compiling", first, first - imports)
    print_row("Fit pbc, from the cache", later, later - imports)
