"""Simulated fleets, with a row for each machine in each month."""

import numpy as np

from dynhaz import make_target


def wander(rng, n_months, start, step, half_life=np.inf):
    """Return paths that take steps of these sizes, and fall back to ``start``."""
    keep, lead, path = 2 ** (-1 / half_life), 0.0, []
    for _ in range(n_months):
        lead = keep * lead + rng.normal(size=len(start)) * step
        path.append(start + lead)
    return np.array(path)


def months_of(rng, path, n_machines, *, whole=False):
    """Return X, y and each row's month. The first reading creeps upwards, as age does."""
    month = np.repeat(np.arange(len(path)), n_machines)
    X = rng.normal(size=(len(month), path.shape[1] - 1))
    X[:, 0] += month / len(path)
    return X, outcomes(rng, path[month, 0] + (X * path[month, 1:]).sum(axis=1), month, whole), month


def outcomes(rng, log_hazard, month, whole=False):
    wait = rng.exponential(size=len(month)) / np.exp(log_hazard)
    stop = month + (1.0 if whole else np.minimum(wait, 1))
    return make_target(stop, wait < 1, start=month, subject=np.arange(len(month)))
