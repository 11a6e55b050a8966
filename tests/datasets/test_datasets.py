import numpy as np
import pytest
import textbook
from numpy.testing import assert_array_equal

from dynhaz.datasets import (
    load_pbc,
    load_pbc_visits,
    load_rotterdam,
    load_veteran,
    make_dynamic_hazard,
)


@pytest.mark.parametrize(
    ("load", "shape", "n_events"),
    [
        (load_pbc, (416, 5), 160),
        (load_pbc_visits, (1807, 5), 125),
        (load_veteran, (137, 4), 128),
        (load_rotterdam, (2982, 5), 1670),
    ],
)
def test_bundled_tables(load, shape, n_events):
    data = load()
    assert (data.data.shape, data.target["event"].sum()) == (shape, n_events)
    assert "Therneau" in data.DESCR
    assert list(load(return_X_y=True, as_frame=True)[0]) == data.feature_names


@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
@pytest.mark.parametrize(("order", "n_visits"), [(1, 1), (2, 3)])
def test_the_score_of_the_true_paths_is_noise(link, order, n_visits):
    X, y, truth = make_dynamic_hazard(
        2500, 2, 6, link=link, order=order, n_visits=n_visits, random_state=0
    )
    statistic = 0
    for t, coef in enumerate(np.c_[truth.intercept, truth.coef]):
        rows, *rest = textbook.risk_set(y, t, t + 1, link)
        u, U, _ = textbook.fisher_sums(link, np.c_[np.ones(len(rows)), X[rows]], coef, *rest)
        statistic += u @ np.linalg.solve(U, u)
    assert 5 < statistic < 42  # chi-square with 18 degrees of freedom


def test_simulation_is_seeded():
    assert_array_equal(*(make_dynamic_hazard(random_state=5)[1] for _ in range(2)))
