import gc
import pickle
import threading
import time

import joblib
import numpy as np
import pytest

from dynhaz.kernels.threads import Workers, available_threads

LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def threads_in_workers(**options):
    return joblib.Parallel(2, **options)(joblib.delayed(available_threads)() for _ in range(2))


@pytest.fixture(autouse=True)
def _no_limits(monkeypatch):
    for name in LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.xdist_group("loky")
@pytest.mark.slow
def test_processes_keep_to_the_limit_of_joblib():
    cores = joblib.cpu_count()
    assert available_threads() == cores
    assert sum(threads_in_workers()) <= max(cores, 2)


@pytest.mark.parametrize("limit", [None, *LIMITS])
def test_a_fit_inside_a_thread_of_joblib_uses_one(limit, monkeypatch):
    monkeypatch.setattr(joblib, "cpu_count", lambda: 8)
    if limit:
        monkeypatch.setenv(limit, "4")
    assert available_threads() == (4 if limit else 8)
    assert threads_in_workers(backend="threading") == [1, 1]


def together(n_threads, action):
    """Return a kernel that acts once that many threads are inside it."""
    barrier = threading.Barrier(n_threads, timeout=60)

    def kernel(tickets, out):
        tickets[0] = 1
        action(barrier.wait(), out)

    return kernel


def mark(index, out):
    time.sleep(0.003 * index)
    out[index] = 1


def test_helpers_come_awake_or_asleep_and_are_waited_for():
    with Workers(3) as workers:
        for pause, n_wanted in [(0, 3), (0, 2), (0.05, 3), (0.05, 2), (0, 3)]:
            time.sleep(pause)
            workers.run(together(n_wanted, mark), (), out := np.zeros(3), n_wanted)
            assert out.sum() == n_wanted
        assert pickle.loads(pickle.dumps(workers)).n_threads == 3


@pytest.mark.parametrize("in_the_caller", [False, True])
def test_an_error_on_any_thread_is_raised_and_the_next_job_runs(in_the_caller):
    caller = threading.current_thread()

    def fail(index, out):
        if (threading.current_thread() is caller) == in_the_caller:
            raise MemoryError("no room")

    with Workers(2) as workers:
        with pytest.raises(MemoryError, match="no room"):
            workers.run(together(2, fail), (), np.zeros(2), 2)
        workers.run(together(2, mark), (), out := np.zeros(2), 2)
    assert out.all()


def test_helpers_end_with_workers_that_nobody_closed():
    workers = Workers(2)
    (thread,) = workers._start()._threads
    del workers
    gc.collect()
    thread.join(60)
    assert not thread.is_alive()
