import joblib
import pytest

from dynhaz.kernels.threads import available_threads

LIMITS = ("OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def threads_in_workers(**options):
    return joblib.Parallel(2, **options)(joblib.delayed(available_threads)() for _ in range(2))


@pytest.fixture(autouse=True)
def _no_limits(monkeypatch):
    for name in LIMITS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.xdist_group("loky")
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
