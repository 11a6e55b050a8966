"""With `robust`, rows that repeat their cluster add no certainty."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dynhaz import CoxPoisson, HazardGAM, make_target


def cohort(seed, n=500):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "noise", "other"])
    time = rng.exponential(np.exp(-0.6 * X["x"]))
    return X, make_target(np.minimum(time, 2), time < 2)


@pytest.mark.parametrize("n_levels", [0, 150])
@pytest.mark.parametrize("link", ["exponential", "cloglog"])
def test_copies_of_each_subject_change_little(link, n_levels):
    X, y = cohort(0)
    if n_levels:
        X["ward"] = pd.Categorical(np.arange(len(X)) % n_levels)
    plain = HazardGAM(link).fit(X, y)
    copies = np.repeat(np.arange(len(X)), 5)
    rows = X.assign(id=np.arange(len(X)))
    robust = HazardGAM(link, plain.bins_, robust="id").fit(rows.iloc[copies], y[copies])
    (terms, se), (own, own_se) = (
        plain.predict_terms(X, return_se=True),
        robust.predict_terms(rows, return_se=True),
    )
    assert np.abs((own - terms) / se).mean() < 0.15
    assert_allclose(own_se.mean(axis=0), se.mean(axis=0), rtol=0.15)
    assert robust.summary().facts["design effect"] == pytest.approx(5, rel=0.15)


def hospitals(seed):
    rng = np.random.default_rng(seed)
    hospital = np.repeat(np.arange(60), 25)
    shared, frailty = rng.normal(size=(2, 60))[:, hospital]
    X = pd.DataFrame({"x": rng.normal(size=1500), "shared": shared, "hospital": hospital})
    time = rng.exponential(np.exp(-0.6 * X["x"] - 0.8 * frailty))
    return X, make_target(np.minimum(time, 1), time < 1)


def test_a_column_of_whole_clusters_stays_unclear_and_has_the_error_of_cox():
    clear, ratios = 0, []
    for seed in range(12):
        X, y = hospitals(seed)
        model = HazardGAM(linear="shared", robust="hospital").fit(X, y)
        clear += "unclear" not in model.summary().remarks[1]
        rows = X[:1].assign(shared=X["shared"].mean() + 1)
        se = model.predict_terms(rows, return_se=True)[1][0, 1]
        ratios.append(se / CoxPoisson(robust="hospital").fit(X, y).coef_se_[1])
    assert clear <= 1
    assert np.mean(ratios) == pytest.approx(1, abs=0.25)


def test_partitions_give_the_same_fit():
    dd = pytest.importorskip("dask.dataframe")
    from dynhaz.distributed import fit_dask

    X, y = hospitals(0)
    frame = dd.from_pandas(X.assign(t=y["stop"], e=y["event"]).sample(frac=1, random_state=0), 3)
    found = fit_dask(HazardGAM(robust="hospital"), frame, time="t", event="e")
    expected = HazardGAM(robust="hospital").fit(X, y).predict_terms(X, return_se=True)
    assert_allclose(found.predict_terms(X, return_se=True), expected, atol=1e-6)


def test_a_group_of_columns_fades_by_itself():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 14))
    time = rng.exponential(np.exp(-0.5 * X[:, :6].sum(axis=1)))
    y, noise = make_target(np.minimum(time, 2), time < 2), list(range(6, 14))
    together, apart = (HazardGAM(groups=g).fit(X, y).predict_terms(X) for g in (None, [noise]))
    assert apart[:, noise].std() < 0.9 * together[:, noise].std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"robust": "ward"}, "`robust` names 'ward'"),
        ({"robust": "hospital", "categorical": "hospital"}, "give the column twice"),
        ({"groups": ["x", "shared"]}, "lists of columns"),
        ({"groups": [["x"], ["x", "shared"]]}, "in two lists"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        HazardGAM(**options).fit(*hospitals(0))
