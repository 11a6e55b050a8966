import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from support import cohort

from dynhaz import CoxPoisson, FrailtyCox, make_target
from dynhaz.covariates import CovariateTable, merge_covariates

X, TIME, EVENT = cohort()
X["city"] = "c" + (X.index % 5).astype(str)
RNG = np.random.default_rng(0)
EDGES = [np.r_[0, np.sort(RNG.choice(100, k, replace=False) + 1), 130] for k in range(5)]
AIR = pd.concat(
    pd.DataFrame({"city": f"c{k}", "start": e[:-1], "stop": e[1:], "pm": RNG.normal(size=k + 1)})
    for k, e in enumerate(EDGES)
).sample(frac=1, random_state=0)
TABLE = CovariateTable(AIR, "city")


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_merge_by_hand(frame):
    table = CovariateTable(
        frame({"k": [1, 1, 2], "start": [0, 5, 0], "stop": [5, 9, 9], "v": [0.1, 0.2, 0.3]}), "k"
    )
    merged, y, origin = merge_covariates(
        frame({"k": [1, 2, 1]}), make_target([7, 3, 5], [1, 0, 1]), table
    )
    assert_array_equal(merged, [[1, 0.1], [1, 0.2], [2, 0.3], [1, 0.1]])
    assert_array_equal(y, make_target([5, 7, 3, 5], [0, 1, 0, 1], [0, 5, 0, 0], origin))


@pytest.mark.parametrize(
    "model",
    [
        CoxPoisson(robust=True),
        CoxPoisson("efron", strata="site"),
        CoxPoisson("exact"),
        FrailtyCox("site"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("late_entry", [False, True])
def test_a_secondary_table_gives_the_fit_of_the_merged_one(model, late_entry):
    y = make_target(TIME, EVENT, np.floor(TIME / 3) if late_entry else None)
    merged, target, origin = merge_covariates(X, y, TABLE)
    merged = merged.drop(columns="city")
    lean, full = (
        clone(model).set_params(secondary=TABLE).fit(X, y),
        clone(model).fit(merged, target),
    )
    assert lean.coef_names_ == full.coef_names_
    assert_allclose([lean.coef_, lean.coef_se_], [full.coef_, full.coef_se_], rtol=1e-6)
    assert lean.score(X, y) == pytest.approx(full.score(merged, target))
    assert_allclose(
        lean.residuals(X, y), np.bincount(origin, full.residuals(merged, target)), atol=1e-6
    )
    person = np.bincount(origin).argmax()
    own, times = origin == person, np.linspace(1, TIME[person], 9)
    curve = lean.predict_survival_function(X.iloc[[person]], times, given=target["start"][own][0])[
        0
    ]
    assert_allclose(
        curve, full.predict_survival_along(merged[own], target["start"][own], times), atol=1e-6
    )
    lower, upper = lean.predict_survival_interval(
        X.iloc[[person]], times[-1:], given=target["start"][own][0]
    )
    assert lower < curve[-1] < upper
    assert np.corrcoef(lean.predict(X), X.age)[0, 1] > 0.3


def test_the_merged_table_is_never_stored():
    rng, n, years = np.random.default_rng(0), 10_000, 80
    rows = np.column_stack([rng.normal(size=(n, 10)), rng.integers(20, size=n)])
    y = make_target(rng.integers(60, years, n), rng.random(n) < 0.3)
    key, year = np.divmod(np.arange(20 * years), years)
    table = CovariateTable(
        {"k": key, "start": year, "stop": year + 1, "v": rng.normal(size=len(key))}, "k", on=10
    )
    model = CoxPoisson(secondary=table).fit(rows[:200], y[:200])
    tracemalloc.start()
    model.fit(rows, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * 60 * rows.nbytes


@pytest.mark.parametrize(
    ("air", "message"),
    [
        (AIR[AIR.city != "c2"], "no key 'c2'"),
        (
            AIR[(AIR.city != "c4") | (AIR.start != EDGES[4][1])],
            "does not cover the follow-up of key 'c4'",
        ),
        (AIR.assign(start=AIR.start + 1 * (AIR.start == 0)), "does not cover"),
        (pd.concat([AIR, AIR[:1]]), "overlap"),
        (AIR.assign(pm=np.nan), "`pm` is missing"),
        (AIR.drop(columns="stop"), "no column 'stop'"),
    ],
)
def test_a_bad_table_is_explained(air, message):
    with pytest.raises(ValueError, match=message):
        CoxPoisson(secondary=CovariateTable(air, "city")).fit(X, make_target(TIME, EVENT))
