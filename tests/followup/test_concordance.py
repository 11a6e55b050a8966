"""Concordance and its searches, against every pair and numpy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from dynhaz import make_target
from dynhaz.followup import concordance as module
from dynhaz.followup.search import SortedIndex, counting_order
from dynhaz.inputs.validation import check_followup

NUMBERS = st.lists(st.floats(allow_nan=False) | st.integers(-3, 3).map(float), min_size=1)


@given(NUMBERS, NUMBERS)
def test_an_index_counts_as_a_binary_search_does(values, limits):
    values, limits = np.sort(values), np.r_[limits, values]
    expected = np.searchsorted(values, limits, side="right")
    assert_array_equal(SortedIndex.of(values).count_up_to(limits), expected)


@given(st.lists(st.integers(0, 20)))
def test_counting_order_is_a_stable_sort(keys):
    keys = np.array(keys, dtype=np.intp)
    assert_array_equal(counting_order(keys), np.argsort(keys, kind="stable"))


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.sampled_from([4, 1000]))
def test_concordance_counts_every_pair(seed, late, changing, levels):
    rng, n = np.random.default_rng(seed), 600
    start = late * rng.integers(0, levels, n)
    stop, event = start + rng.integers(late, levels, n), rng.random(n) < rng.choice([0.2, 0.8])
    weight = rng.exponential(size=n) * (rng.random(n) < 0.9)
    changes = np.unique(rng.integers(0, 2 * levels, 8 * changing)).astype(float)
    strata = rng.integers(0, 1 if changing else rng.integers(1, 200), n)
    risks = rng.integers(-2, rng.choice([2, 500]), (n, len(changes) + 1))

    at_event = risks[:, np.searchsorted(changes, stop)]
    outlasts = (stop[:, None] > stop) | (stop[:, None] == stop) & ~event[:, None]
    pairs = outlasts & event & (strata[:, None] == strata) & ((start[:, None] < stop) | (not late))
    expected = np.average(
        (np.sign(at_event.diagonal() - at_event) + 1) / 2, weights=pairs * np.outer(weight, weight)
    )

    data = check_followup(make_target(stop, event, start if late else None), weight)
    rounded = risks * (1 + 1e-14 * rng.normal(size=risks.shape))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(module, "_ROWS_AT_ONCE", 256)
        found = module.concordance(data, lambda rows, k: rounded[rows, k], changes, strata)
    assert found == pytest.approx(expected, abs=1e-12)
