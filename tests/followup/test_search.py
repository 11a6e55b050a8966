"""Searches through an index give what numpy's do."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from dynhaz.followup.search import count_below, count_up_to


@pytest.mark.parametrize("n_limits", [10, 5000])
@pytest.mark.parametrize(
    "values", [[], [0.0], [-2.0, 0.0, 0.0, 5e-324, 1.0, 1e12], np.arange(-20, 20) / 10]
)
def test_counts_are_those_of_searchsorted(values, n_limits):
    values, rng = np.array(values, dtype=float), np.random.default_rng(0)
    near = [values, np.nextafter(values, np.inf), np.nextafter(values, -np.inf), [-np.inf, np.inf]]
    limits = rng.choice(np.concatenate(near), n_limits)
    assert_array_equal(count_up_to(values, limits), np.searchsorted(values, limits, side="right"))
    assert_array_equal(count_below(values, limits), np.searchsorted(values, limits))
