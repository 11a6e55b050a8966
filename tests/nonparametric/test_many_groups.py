"""Many groups take little memory, and an identifier is refused."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import make_competing_target, make_target
from dynhaz.nonparametric import (
    aalen_johansen,
    gray_test,
    interval_hazards,
    kaplan_meier,
    nelson_aalen,
    rank_test,
)

N = 30_000
TIME, CAUSE = np.random.default_rng(0).exponential(size=N), np.arange(N) % 7 % 3
Y, CAUSES = make_target(TIME, CAUSE > 0), make_competing_target(TIME, CAUSE)


@pytest.mark.parametrize(
    "call",
    [
        lambda groups: repr(kaplan_meier(Y, groups)),
        lambda groups: kaplan_meier(Y, groups).restricted_mean(1),
        lambda groups: nelson_aalen(Y, groups).at([1, 2]),
        lambda groups: aalen_johansen(CAUSES, groups).summary(),
        lambda groups: rank_test(Y, groups),
        lambda groups: rank_test(Y, groups, robust=True),
    ],
)
def test_memory_stays_below_one_table_of_groups_by_times(call):
    tracemalloc.start()
    try:
        call(np.arange(N) % 100)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * N * 100 / 2


@pytest.mark.filterwarnings("ignore:The risk set")
@given(st.integers(0, 10**6))
def test_the_arrays_are_those_of_each_group_alone(seed):
    rng = np.random.default_rng(seed)
    start, group = rng.integers(0, 4, 30) * (np.arange(30) > 2), np.arange(30) % 3
    y = make_target(start + rng.integers(1, 9, 30), rng.random(30) < 0.6, start)
    curves = pickle.loads(pickle.dumps(kaplan_meier(y, group)))
    for k in range(3):
        alone, rows = kaplan_meier(y[group == k]).at(curves.times), y[group == k][:, None]
        for name in ("estimate", "se", "lower", "upper"):
            assert_allclose(getattr(curves, name)[k], getattr(alone, name)[0])
        at_risk = (rows["start"] < curves.times) & (curves.times <= rows["stop"])
        assert_array_equal(curves.at_risk[k], at_risk.sum(axis=0))
        censored = (rows["stop"] == curves.times) & ~rows["event"]
        assert_array_equal(curves.censored[k], censored.sum(axis=0))
    assert_array_equal(replace(curves, labels=list("abc")).median(), curves.median())


@pytest.mark.parametrize(
    "call",
    [
        lambda ids: kaplan_meier(Y, ids),
        lambda ids: nelson_aalen(Y, TIME),
        lambda ids: aalen_johansen(CAUSES, ids),
        lambda ids: aalen_johansen(make_competing_target(TIME, 1 + ids)),
        lambda ids: interval_hazards(Y, groups=ids),
        lambda ids: rank_test(Y, ids),
        lambda ids: gray_test(CAUSES, ids, 1),
    ],
)
def test_an_identifier_is_refused_with_its_size(call):
    with pytest.raises(ValueError, match=r"30,000 .* looks like an identifier.* GiB"):
        call(np.arange(N))


def test_what_is_too_large_is_refused_with_its_size():
    curves = kaplan_meier(Y, np.arange(N) % 1600)
    with pytest.raises(ValueError, match=r"1,600 curves at 200,000 times would need 2\.38 GiB"):
        curves.at(np.linspace(0, 1, 200_000))
    with pytest.raises(ValueError, match=r"Drawing 1,600 curves .* GiB"):
        curves.plot()
    with pytest.raises(ValueError, match=r"Gray's test of 1,600 groups .* GiB"):
        gray_test(CAUSES, np.arange(N) % 1600, 1)


@pytest.mark.parametrize(
    ("call", "n", "limit"),
    [(rank_test, 5000, 2000), (rank_test, 30_000, 3000), (kaplan_meier, 120_000, 12_000)],
)
def test_a_refusal_gives_the_limit_for_its_rows(call, n, limit):
    with pytest.raises(
        ValueError, match=f"these rows the limit is {limit:,} groups: one for every"
    ):
        call(make_target(1.0 + np.arange(n), np.ones(n)), np.arange(n) % (limit + 1))
