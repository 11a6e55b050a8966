"""Check that ten times the rows costs at most 12 times the time and memory, for every public name.

    python benchmarks/growth.py                 # all cases, then the names that none covers
    python benchmarks/growth.py Cox 'fit\\b'     # the cases that match one of these patterns
    python benchmarks/growth.py --refusals      # what cannot fit, under a cap on memory

Event times are distinct and clusters have a fixed size, so both grow with the rows. Memory is the
peak of what a call allocates, its result included. Sorting alone grows 12.3 times from 20,000 rows,
and a table that leaves the processor's cache adds to that; a quadratic term shows as 30 to 100.
"""

import argparse
import gc
import re
import resource
import runpy
import signal
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from common import HERE, describe_machine, print_row
from growth_cases import WITHOUT_ROWS, Case, all_cases
from growth_refusals import FEASIBLE, REFUSALS

MOST_GROWTH = 12
# Below this ratio, fixed costs are so large a share that the case needs more rows to tell.
LEAST_GROWTH = 4
GIB = 2**30
CAP, REFUSAL_CAP = 8 * GIB, 3 * GIB
MOST_SECONDS, REFUSAL_SECONDS, FEASIBLE_SECONDS = 30, 5, 90

Clock = Callable[[], float]


@contextmanager
def within(seconds: float) -> Iterator[None]:
    """Raise TimeoutError after so much processor time."""
    deadline = time.process_time() + seconds

    def check(*_: Any) -> None:
        if time.process_time() > deadline:
            raise TimeoutError(f"over {seconds} s")

    # A timer on processor time itself would make that clock coarse.
    signal.signal(signal.SIGALRM, check)
    signal.setitimer(signal.ITIMER_REAL, 1, 1)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def seconds_of(work: Callable[[], Any], clock: Clock) -> float:
    with within(MOST_SECONDS):
        began = clock()
        work()
        return clock() - began


def peak_bytes(work: Callable[[], Any]) -> int:
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def measure(case: Case, scale: float, clock: Clock) -> tuple[float, float, float, float]:
    """Return the time and the memory on the larger table, each followed by its growth."""
    rows = int(case.rows * scale)
    small, large = case.prepare(rows // 10), case.prepare(rows)
    small()  # loads or compiles the kernels
    short, long = seconds_of(small, clock), seconds_of(large, clock)
    # Noise only ever adds time. Repeat what is cheap, and what seems to fail narrowly.
    for repeat in range(1, 6):
        short = min(short, seconds_of(small, clock))
        is_close = repeat < 3 and MOST_GROWTH < long / short < 2 * MOST_GROWTH
        if repeat * long > 0.1 and not is_close:
            break
        long = min(long, seconds_of(large, clock))
    few, many = peak_bytes(small), peak_bytes(large)
    return long, long / short, many / 2**20, many / few


def check_growth(cases: list[Case], scale: float, clock: Clock) -> list[str]:
    """Print a row for each case, and return the names of those that fail."""
    print_row("Case", "Rows", "Seconds", "Growth", "MiB", "Growth", "", header=True)
    failed = []
    for case in cases:
        rows = f"{int(case.rows * scale):,}"
        try:
            seconds, slower, memory, larger = measure(case, scale, clock)
        except (TimeoutError, MemoryError, ValueError) as error:
            print_row(case.name, rows, *"----", f"FAILS: {type(error).__name__}: {error}"[:150])
            failed.append(case.name)
            continue
        verdict = "mostly fixed costs" if slower < LEAST_GROWTH and seconds > 0.02 else ""
        # Ratios of a millisecond or of a few kilobytes are noise.
        if (slower > MOST_GROWTH and seconds > 1e-3) or (larger > MOST_GROWTH and memory > 0.1):
            verdict = "FAILS"
            failed.append(case.name)
        print_row(case.name, rows, seconds, slower, f"{memory:.1f}", larger, verdict)
    return failed


def uncovered(cases: list[Case]) -> list[str]:
    """Return the public functions and methods that have no case, and no reason to have none."""
    surface = runpy.run_path(str(HERE.parent / "tests" / "surface.py"))["surface"]()
    covered = {case.name.split()[0] for case in cases}
    covered |= {name.split(".")[0] for name in covered}  # a class, by its methods
    names = {
        re.sub(r"^dynhaz\.([a-z_]+\.)?|[<>]", "", path)
        for path, arguments in surface.items()
        if arguments and not re.fullmatch(r"<\w+>", path) and not re.search(WITHOUT_ROWS, path)
    }
    return sorted(names - covered)


def seconds_allowed(name: str) -> int:
    return FEASIBLE_SECONDS if re.search(FEASIBLE, name) else REFUSAL_SECONDS


def try_refusal(name: str) -> None:
    """Print how one oversized call ends. It runs in a process of its own."""
    work = REFUSALS[name]()
    resource.setrlimit(resource.RLIMIT_AS, (REFUSAL_CAP, REFUSAL_CAP))
    began = time.process_time()
    try:
        with within(seconds_allowed(name)):
            work()
        outcome = "done"
    except ValueError as error:
        outcome = f"refused: {error}" if re.search(r"\d", str(error)) else f"FAILS: {error}"
    except (MemoryError, TimeoutError) as error:
        outcome = f"FAILS: {type(error).__name__}: {error}"
    print_row(name, time.process_time() - began, " ".join(outcome.split()))


def check_refusals(names: list[str]) -> list[str]:
    """Print a row for each oversized call, and return those neither done nor refused quickly."""
    print_row("Call", "Seconds", "Outcome", header=True)
    failed = []
    for name in names:
        child = subprocess.run(
            [sys.executable, __file__, "--child", name], capture_output=True, text=True
        )
        if child.returncode:
            last_words = child.stderr.strip().splitlines()[-1:]
            print_row(name, "-", " ".join([f"FAILS: exit status {child.returncode}", *last_words]))
        print(child.stdout, end="", flush=True)
        if child.returncode or "FAILS" in child.stdout:
            failed.append(name)
    return failed


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", help="regular expressions for the cases to run")
    parser.add_argument("--refusals", action="store_true", help="try what cannot fit instead")
    parser.add_argument("--list", action="store_true", help="name the cases, and run none")
    parser.add_argument("--scale", type=float, default=1.0, help="multiply all sizes")
    parser.add_argument("--cpu", action="store_true", help="use processor time, on a busy machine")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.child:
        # A signal cannot interrupt compiled code, so the system must end a hang there.
        resource.setrlimit(resource.RLIMIT_CPU, (30 + seconds_allowed(options.child),) * 2)
        try_refusal(options.child)
        return 0

    cases = all_cases()
    names = list(REFUSALS) if options.refusals else [case.name for case in cases]
    names = [name for name in names if re.search("|".join(options.patterns), name)]
    if not names:
        parser.error("No case matches. See them with --list.")
    describe_machine()
    if options.list:
        print("\n".join(names))
        failed = []
    elif options.refusals:
        failed = check_refusals(names)
    else:
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
        gc.freeze()  # or each collection would walk all that is imported
        clock = time.process_time if options.cpu else time.perf_counter
        failed = check_growth([c for c in cases if c.name in names], options.scale, clock)
    missing = [] if options.refusals else uncovered(cases)
    print(
        f"\n{len(failed)} of {len(names)} cases fail. Not covered: {', '.join(missing) or 'none'}."
    )
    return int(bool(failed or missing))


if __name__ == "__main__":
    sys.exit(main())
