"""Simulated visits whose truth is known."""

import numpy as np
import pandas as pd

from dynhaz import make_target


def fleet(seed, n=80, end=None):
    """Wear rises at a unit's own rate, and it fails at 1. Only `sensor` reads that, with noise."""
    rng = np.random.default_rng(seed)
    life = rng.uniform(20, 60, n)
    last = life if end is None else np.minimum(life, rng.uniform(5, end, n))
    unit, age = np.nonzero(np.arange(60) < last[:, None])
    stop = np.minimum(age + 1, last[unit])
    X = pd.DataFrame({"unit": unit, "age": 1.0 * age})
    X["sensor"] = (age / life[unit]) ** 2 + rng.normal(0, 0.05, len(age))
    X["noise"] = rng.normal(size=len(age))
    return X, make_target(stop, stop == life[unit], age, unit), life[unit] - age


def patients(seed, n=200, effect=0.7):
    """Irregular visits with missing labs. The hazard is constant, and only `x` moves it."""
    rng = np.random.default_rng(seed)
    x, calm = rng.normal(size=(2, n))
    death = rng.exponential(6 / np.exp(effect * x))
    end = np.minimum(death, rng.uniform(4, 12, n))
    days = np.cumsum(np.c_[np.zeros(n), rng.uniform(0.2, 1.8, (n, 20))], axis=1)
    who, k = np.nonzero(days < end[:, None])
    start, stop = days[who, k], np.minimum(np.c_[days, np.full(n, np.inf)][who, k + 1], end[who])
    lab = np.exp(rng.normal(size=n)[who] + 0.4 * rng.normal(size=len(who)))
    X = pd.DataFrame({"id": np.char.add("p", who.astype(str)), "day": start, "x": x[who]})
    X["calm"], X["lab"] = calm[who], np.where(rng.random(len(who)) < 0.2, np.nan, lab)
    X["ward"] = np.where((k > 0) & (k % 2 == 0), None, np.array(["a", "b"])[who % 2])
    return X, make_target(stop, stop == death[who], start, X["id"])
