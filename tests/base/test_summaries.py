"""What the summaries of models with constant coefficients say, and their warnings."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from support import censored, load, table

import dynhaz
from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    FrailtyCox,
    MultilevelAFT,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.frailty import Nested
from dynhaz.summary import Summary

COLON = table("colon").assign(
    group=lambda d: d.id // 4, extent=lambda d: d.extent.astype("category")
)
X, Y = COLON[["lev5fu", "extent", "group"]], make_target(COLON.stop, COLON.event)
CAUSES = make_competing_target(COLON.stop, COLON.event * (1 + COLON.id % 2))
MODELS = [
    CoxPoisson(robust="group"),
    FrailtyCox("group"),
    MultilevelAFT("group", n_nodes=1),
    MultilevelHazard("group", n_nodes=1),
]
COMPETING = [
    CauseSpecific(CoxPoisson(robust="group")),
    pytest.param(
        ClusteredCompetingRisks("group", covariance="none", n_threads=1),
        marks=pytest.mark.xdist_group("competing"),
    ),
]
every_model = pytest.mark.parametrize("model", MODELS + COMPETING, ids=lambda m: type(m).__name__)
MERGED = X.assign(
    extent=np.array(["", "inner", "inner", "serosa", "beyond"])[table("colon").extent]
)


def fit(model, rows):
    is_competing = isinstance(model, CauseSpecific | ClusteredCompetingRisks)
    return clone(model).fit(rows, CAUSES if is_competing else Y)


def statistic(fact):
    return float(fact.split()[0])


def test_a_table_prints_some_columns_and_converts_all():
    summary = Summary("T", ["a", "b"], {"u": [1.5, np.nan], "v": [7, 8]}, shown=["u"])
    assert str(summary).split() == ["T", "u", "a", "1.5", "b"]
    assert "<th>v</th>" not in summary._repr_html_()
    assert list(summary.to_pandas()) == ["u", "v"]
    del vars(summary)["shown"], vars(summary)["remarks"]  # as an earlier release saved it
    assert "v" in str(pickle.loads(pickle.dumps(summary)))


@every_model
def test_counts_reference_levels_and_joint_tests(model):
    facts = fit(model, MERGED).summary().facts
    assert [facts[name] for name in ("rows", "subjects", "events")] == [911, 911, 441]
    assert facts["reference levels"] == "extent = beyond"
    joint = [fact for name, fact in facts.items() if "Wald test of" in name]
    assert joint
    assert all("on 2 df" in fact for fact in joint)
    assert not any("lev5fu" in name for name in facts)


def test_subjects_are_not_rows():
    rows, y = load("cgd")
    facts = CoxPoisson().fit(rows, y).summary().facts
    assert [facts[name] for name in ("rows", "subjects", "events")] == [203, 128, 76]


@every_model
def test_a_column_that_was_not_estimated_says_so(model):
    with pytest.warns(UserWarning, match="constant|collinear"):
        summary = fit(model, MERGED.assign(same=1.0, twice=2 * X.lev5fu)).summary()
    frame = summary.to_pandas()
    is_missing = frame.index.str.contains("same|twice")
    assert frame[is_missing].isna().all(axis=None)
    assert frame.se[~is_missing].gt(0).all()
    assert [r == "not estimated" for r in summary.remarks] == is_missing.tolist()
    assert re.search(r"same +not estimated", str(summary))
    assert "<td>not estimated</td>" in summary._repr_html_()


@every_model
def test_a_separating_column_is_marked(model):
    rows = MERGED.assign(spared=(COLON.event == 0) & (COLON.id % 5 == 0))
    with pytest.warns(UserWarning, match="separates"):
        summary = fit(model, rows).summary()
    marked = [name for name, r in zip(summary.index, summary.remarks, strict=True) if r]
    assert marked
    assert all("spared" in name for name in marked)


@every_model
def test_no_covariates(model):
    summary = fit(model, X[["group"]]).summary()
    assert "events: 441" in str(summary)
    assert "test" not in str(summary)
    assert len(summary.index) or "no covariates" in str(summary)
    assert len(summary.to_pandas()) == len(summary.index)


@pytest.mark.parametrize(
    ("ties", "expected"),
    [
        ("breslow", [35.86611231, 34.42752742, 17.00919585]),
        ("efron", [35.84418188, 34.41461806, 17.00438485]),
    ],
)
def test_robust_tests_match_coxph(ties, expected):
    # coxph(Surv(stop, event) ~ lev5fu + extent + strata(sex), cluster = group, weights = w)
    model = CoxPoisson(ties, strata="sex", robust="group")
    facts = model.fit(X.assign(sex=COLON.sex), Y, 1 + COLON.id % 3).summary().facts
    found = model.wald_test(), model._fields["score_test"], model.wald_test("extent")
    assert_allclose([test[0] for test in found], expected, rtol=1e-7)
    for name, value in zip(
        ["Wald test", "score test", "Wald test of extent"], expected, strict=True
    ):
        assert facts[name].startswith(f"{value:.4g} on")
        assert facts[name].endswith("(robust)")
    assert facts["independent clusters"] == 233
    assert "likelihood-ratio test" not in facts


def test_joint_tests_of_splines_and_interactions_match_r():
    pytest.importorskip("formulaic")
    kept = (COLON.extent != 1).to_numpy()
    rows = COLON[kept].assign(extent=lambda d: d.extent.cat.remove_unused_categories())
    model = CoxPoisson("efron", formula="lev5fu * extent + bs(age, df=4)").fit(rows, Y[kept])
    expected = {"extent": 15.6175245147, "bs(age, df=4)": 4.7927397918, "lev5fu:extent": 0.38511445}
    for term, value in expected.items():
        assert model.wald_test(term).statistic == pytest.approx(value, rel=1e-6)
        assert model.summary().facts[f"Wald test of {term}"] == model.wald_test(term).describe()


def test_a_joint_test_matches_survreg():
    model = MultilevelAFT().fit(X[["lev5fu", "extent"]], Y)
    assert model.wald_test("extent").statistic == pytest.approx(25.6791428, rel=1e-5)


def test_a_factor_times_log_time_is_one_term():
    model = MultilevelHazard(time_interactions="extent").fit(MERGED[["lev5fu", "extent"]], Y)
    assert model.wald_test("extent:log(t)") == model.wald_test([3, 4])
    assert model.wald_test("extent") == model.wald_test([1, 2])
    assert "on 2 df" in model.summary().facts["Wald test of extent:log(t)"]


@pytest.mark.xdist_group("competing")
def test_joint_tests_of_clustered_competing_risks():
    model = ClusteredCompetingRisks("group", covariance="none", n_threads=1)
    summary = model.fit(MERGED, CAUSES).summary()
    # A joint test does not depend on the reference level.
    other = clone(model).fit(MERGED.replace("beyond", "z"), CAUSES)
    assert model.wald_test("extent").df == 8
    assert_allclose(model.wald_test("extent"), other.wald_test("extent"), rtol=1e-5)
    name = "Wald test of extent in timing 2"
    assert summary.facts[name] == other.summary().facts[name]
    z = summary.to_pandas().z[["timing 2: extent[inner]", "timing 2: extent[serosa]"]]
    assert statistic(summary.facts[name]) >= (z**2).max() * 0.999


def test_random_slopes_show_their_correlation():
    rng = np.random.default_rng(0)
    cluster, x = np.arange(3000) // 15, rng.normal(2, 1, 3000)
    a, b = rng.multivariate_normal([0, 0], [[1, -0.3], [-0.3, 0.25]], 200)[cluster].T
    y = censored(np.exp(a + b * x + 0.3 * rng.normal(size=3000)), np.inf)
    model = MultilevelAFT(1, slopes=0, distribution="lognormal", n_nodes=1)
    facts, (cov,) = model.fit(np.c_[x, cluster], y).summary().facts, model.covariances_
    correlation = cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])
    assert correlation == pytest.approx(np.corrcoef(a, b)[0, 1], abs=0.06)
    assert f"correlation {correlation:.3f} with the intercept" in facts["slope of x0 by x1"]
    assert facts["intercept by x1"] == f"variance {cov[0, 0]:.4g} at X = 0"


@pytest.mark.parametrize("model", [CoxPoisson(robust="group"), FrailtyCox("group", robust=True)])
def test_robust_errors_from_few_clusters_warn(model):
    with pytest.warns(UserWarning, match="rest on only 2 clusters"):
        facts = fit(model, MERGED.assign(group=COLON.sex)).summary().facts
    assert facts["Wald test"].startswith("not available")
    with pytest.warns(UserWarning, match="rest on only 29 clusters"):
        fit(model, MERGED.assign(group=COLON.id % 29))
    fit(model, MERGED.assign(group=COLON.id % 30))


@pytest.mark.parametrize(
    ("model", "levels"),
    [
        (FrailtyCox("ward", formula="x"), "ward"),
        (FrailtyCox(Nested("site", "ward"), tol=1e-3), ["site", "ward"]),
        (MultilevelAFT("ward", n_nodes=1), "ward"),
        (MultilevelHazard(["site", "ward"], n_nodes=1), ["site", "ward"]),
    ],
)
def test_the_advice_on_ties_keeps_the_clusters(model, levels):
    if model.formula:
        pytest.importorskip("formulaic")
    rng, ward = np.random.default_rng(0), np.arange(1500) % 20
    rows = pd.DataFrame({"x": rng.integers(2, size=1500), "ward": ward, "site": ward // 4})
    y = censored(np.ceil(rng.exponential(2 * np.exp(-0.7 * rows.x))), 6)
    with pytest.warns(UserWarning, match="heavily tied") as caught:
        model.fit(rows, y)
    advised = eval(re.search(r"Use (Multi.*\))", str(caught[0].message))[1], vars(dynhaz))
    assert (advised.levels, advised.link, advised.formula) == (levels, "cloglog", model.formula)


@pytest.mark.parametrize("law", ["weibull", "lognormal"])
def test_ties_on_a_fine_clock_do_not_alarm_a_log_time_model(law):
    # Insulation lives at four temperatures: `motors` in R's MASS, from Kalbfleisch and Prentice.
    time = np.repeat(
        [
            8064,
            1764,
            2772,
            3444,
            3542,
            3780,
            4860,
            5196,
            5448,
            408,
            1344,
            1440,
            1680,
            408,
            504,
            528,
        ],
        [10, 1, 1, 1, 1, 1, 1, 1, 3, 2, 2, 1, 5, 2, 3, 5],
    )
    y = make_target(time, ~np.isin(time, [8064, 5448, 1680, 528]))
    MultilevelAFT(distribution=law).fit(np.repeat([150, 170, 190, 220], 10)[:, None], y)


@pytest.mark.parametrize("scale", [0.3, 1.0])
def test_coarse_rounding_alarms_it_despite_stray_times(scale):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=1200)
    time = np.ceil(3 * np.exp(-0.7 * x) * rng.exponential(size=1200) ** scale)
    with pytest.warns(UserWarning, match="heavily tied"):
        model = MultilevelAFT().fit(x[:, None], censored(time, rng.uniform(1, 12, 1200)))
    assert model.coef_[0] > -0.7 + 2 * model.coef_se_[0]


def test_moments_claim_no_direction_for_repeated_events():
    data = table("cgd")
    # Follow-up ends at a subject's second infection.
    data = data[data.groupby("id").cumcount() < 2]
    y = make_target(data.stop, data.event, data.start, data.id)
    with pytest.warns(UserWarning, match=r"about 1 subject\. .*either direction"):
        FrailtyCox("id", method="blup").fit(data[["treated", "id"]], y)
