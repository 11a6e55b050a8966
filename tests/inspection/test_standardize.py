import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import trapezoid
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from support import (
    ESTIMATORS,
    competing_cohort,
    competing_rates,
    load,
    mgus,
    reference,
    variance_by_differences,
)

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    MultilevelHazard,
    make_target,
)
from dynhaz.inspection import averages, standardize

R, TIMES = reference("competing_risks"), [24, 60, 120, 240]
X, Y = mgus(untied=True)
ANY = make_target(Y["stop"], Y["event"])
NAMED = X.assign(male=np.where(X.male, "M", "F"))


def assert_like_ate(adjusted, risk, expected, own, rtol):
    # ate's errors are sums of squared residuals, and ours follow from the model.
    difference, ratio = adjusted.risk_difference, adjusted.risk_ratio
    assert_allclose(risk.ravel(), expected["risk"], rtol=rtol)
    assert_allclose(difference.estimate[1, *own], expected["difference"], rtol=rtol)
    assert_allclose(ratio.estimate[1, *own], expected["ratio"], rtol=rtol)
    assert_allclose(adjusted.curves.se[:, *own].ravel(), expected["se"], rtol=0.1)
    assert_allclose(difference.se[1, *own], expected["difference_se"], rtol=0.1)
    assert_allclose(ratio.se[1, *own], expected["ratio_se"], rtol=0.1)


@pytest.mark.parametrize(
    ("name", "model"),
    [("ate_cox", CoxPoisson(formula="age * male")), ("ate_strata", CoxPoisson(strata="male"))],
)
def test_survival_agrees_with_ate(name, model):
    adjusted = standardize(model.fit(NAMED, ANY), NAMED, "male", ["F", "M"], TIMES)
    assert_like_ate(adjusted, 1 - adjusted.curves.estimate, R[name], (), 1e-7)


@pytest.mark.parametrize("k", [0, 1])
def test_incidence_agrees_with_ate(k):
    adjusted = standardize(CauseSpecific(CoxPoisson()).fit(X, Y), X, "male", [0, 1], TIMES)
    # ate multiplies survival by each jump of the hazard, where survfit and we take 1 - exp(-jump).
    assert_like_ate(adjusted, adjusted.curves.estimate[:, k], R[f"ate_{k + 1}"], (k,), 0.005)


def test_errors_of_curves_and_time_lost_equal_the_delta_method_by_differences():
    rows, y = competing_cohort(150, period=0.5)
    rows["site"] %= 2
    model = CauseSpecific(CoxPoisson("efron", "site")).fit(rows, y)

    def outcomes(model):
        tables = [rows.assign(treated=value) for value in (0, 1)]
        F = np.array([model.predict_cumulative_incidence(t, [0.5, 1, 1.5]) for t in tables])
        each = np.stack([F[..., 1], F @ [0.5, 0.5, 0.3]], axis=-1)
        return np.array([each[0], each[1], each[1] - each[0]])

    here = outcomes(model)
    variance = variance_by_differences(model, lambda m: outcomes(m).mean(axis=1))
    variance += here.var(axis=1) / len(rows)
    found = standardize(model, rows, "treated", [0, 1], [1], horizon=1.8)
    for part, expected in enumerate([here.mean(axis=1), np.sqrt(variance)]):
        risks = np.r_[found.curves[part], found.risk_difference[part][1:]]
        lost = np.r_[found.restricted_mean[part], found.restricted_mean_difference[part][1:]]
        assert_allclose(np.dstack([risks, lost]), expected, rtol=1e-5)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_every_estimator_gives_the_mean_of_its_predictions(name):
    rows, y = competing_cohort(period=0.25)
    model = clone(ESTIMATORS[name]).fit(rows, make_target(y["stop"], y["event"]))
    adjusted = standardize(model, rows, "x", [-1, 0.5], [2, 0.6], n_draws=60)
    new = rows.assign(site=-1) if name in ("frailty", "multilevel", "aft") else rows
    for v, table in enumerate([new.assign(x=-1), new.assign(x=0.5)]):
        survival = model.predict_survival_function(table, [2, 0.6]).mean(axis=0)
        assert_allclose(adjusted.curves.estimate[v], survival, atol=1e-9)
        mean = model.predict_restricted_mean(table, 2).mean()
        assert adjusted.restricted_mean.estimate[v] == pytest.approx(mean, rel=1e-4)
    assert adjusted.restricted_mean_difference.estimate[1] == pytest.approx(
        np.diff(adjusted.restricted_mean.estimate)[0]
    )
    assert ((adjusted.curves.se > 0.015) & (adjusted.curves.se < 0.08)).all()


def test_draws_on_a_sample_of_rows_agree_with_the_delta_method():
    rows, y = competing_cohort(1500)
    rows = rows[["x", "treated"]]
    drawn, delta = (
        standardize(CauseSpecific(each).fit(rows, y), rows, "treated", [0, 1], horizon=2)
        for each in (MultilevelHazard(), CoxPoisson())
    )
    for name in ("restricted_mean", "restricted_mean_difference"):
        assert_allclose(getattr(drawn, name).se, getattr(delta, name).se, rtol=0.12)
    for v, k in np.ndindex(2, 2):
        errors = [np.interp([0.7, 1.3], a.times, a.curves.se[v, k]) for a in (drawn, delta)]
        assert_allclose(*errors, rtol=0.12)


@pytest.mark.slow
def test_intervals_cover_the_truth():
    everyone, truth = competing_cohort(100_000)[0], []
    for value in (0, 1):
        rates = competing_rates(everyone.assign(treated=value))
        total = rates.sum(axis=1, keepdims=True)
        risk = rates / total * -np.expm1(-2 * total)
        truth.append([risk.mean(axis=0), (2 * rates / total - risk / total).mean(axis=0)])
    errors = []
    for seed in range(200):
        rows, y = competing_cohort(150, seed)
        rows = rows[["x", "treated"]].to_numpy()
        found = standardize(CauseSpecific(CoxPoisson()).fit(rows, y), rows, 1, [0, 1], [2])
        both = np.array([np.array(found.risk_difference)[..., 0], found.restricted_mean_difference])
        errors.append((both[:, 0, 1] - np.diff(truth, axis=0)[0]) / both[:, 1, 1])
    assert np.mean(np.abs(errors) < 1.96) == pytest.approx(0.95, abs=0.04)  # 3 errors of 200 runs
    assert np.std(errors) == pytest.approx(1, abs=0.1)


def test_fine_gray_for_one_row_has_that_row_s_errors():
    model = FineGray(1).fit(X, Y)
    adjusted = standardize(model, X[:1], "male", [1], TIMES)
    row = X[:1].assign(male=1)
    F, upper = (
        model.predict_cumulative_incidence(row, TIMES),
        model.predict_incidence_interval(row, TIMES)[1],
    )
    assert_allclose(adjusted.curves.estimate, F)
    of_log = np.log(np.log1p(-upper) / np.log1p(-F)) / 1.959964
    assert_allclose(adjusted.curves.se, of_log * -np.log1p(-F) * (1 - F), rtol=1e-5)


@pytest.mark.xdist_group("competing")
def test_clustered_competing_risks():
    rows, y = competing_cohort()
    with pytest.warns(UserWarning, match="beyond the horizon"):
        model = ClusteredCompetingRisks("site", 2.5, covariance="none").fit(rows, y)
    adjusted, grid = standardize(model, rows, "treated", [0, 1], [1, 2]), np.linspace(0, 2, 401)
    curves = model.predict_cumulative_incidence(rows.assign(treated=1), grid).mean(axis=0)
    assert_allclose(adjusted.curves.estimate[1], curves[:, [200, 400]])
    assert_allclose(adjusted.restricted_mean.estimate[1], trapezoid(curves, grid), rtol=1e-4)
    cox = standardize(CauseSpecific(CoxPoisson()).fit(rows, y), rows, "treated", [0, 1], [1, 2])
    assert_allclose(adjusted.risk_difference.se, cox.risk_difference.se, rtol=0.2)


def test_every_kind_of_table_and_pipeline_gives_the_same():
    expected = standardize(CoxPoisson().fit(X, ANY), X, "male", [1, 0], TIMES)
    encode = make_column_transformer(
        (OneHotEncoder(drop="first"), ["male"]), remainder=StandardScaler()
    )
    shuffled = NAMED.astype({"male": "category"}).set_axis(np.arange(len(X))[::-1] // 2)
    for model, table, column, values in [
        (CoxPoisson(), X.to_numpy(), 1, np.array([1, 0])),
        (CoxPoisson(), NAMED.to_numpy(), -1, ["M", "F"]),
        (CoxPoisson(), shuffled, "male", ["M", "F"]),
        (CoxPoisson(), X.astype({"male": bool}), "male", [True, False]),
        (CoxPoisson(), pl.DataFrame(NAMED.to_dict("list")), "male", ["M", "F"]),
        (CoxPoisson(formula="age + C(male)"), pl.DataFrame(X.to_dict("list")), "male", [1, 0]),
        (make_pipeline(encode, CoxPoisson()), NAMED, "male", ["M", "F"]),
    ]:
        before = copy.deepcopy(table)
        found = standardize(model.fit(table, ANY), table, column, values, TIMES)
        assert_allclose(found.risk_difference, expected.risk_difference, atol=1e-8)
        assert_array_equal(table, before)
    inside = CauseSpecific(make_pipeline(encode, CoxPoisson())).fit(NAMED, Y)
    assert_allclose(
        standardize(inside, NAMED, "male", ["F", "M"], TIMES).curves,
        standardize(CauseSpecific(CoxPoisson()).fit(X, Y), X, 1, [0, 1], TIMES).curves,
        atol=1e-8,
    )


def test_a_fraction_in_a_column_of_whole_numbers_reaches_the_spline():
    model = CoxPoisson(formula="bs(age, df=4) * male").fit(X, ANY)
    expected = model.predict_survival_function(X.assign(age=70.5), TIMES).mean(axis=0)
    assert_allclose(standardize(model, X, "age", [70.5], TIMES).curves.estimate[0], expected)


def test_weights_are_copies_and_batches_change_nothing(monkeypatch):
    model, weight = CoxPoisson().fit(X, ANY), np.arange(len(X)) % 3
    copies = standardize(model, X.iloc[np.repeat(np.arange(len(X)), weight)], 1, [0, 1], TIMES)
    monkeypatch.setattr(averages, "_CELLS_AT_ONCE", 4000)
    weighted = standardize(model, X, 1, [0, 1], TIMES, sample_weight=weight)
    assert_allclose(weighted.curves, copies.curves)
    assert_allclose(weighted.restricted_mean_difference, copies.restricted_mean_difference)


def test_summary_and_plot():
    adjusted = standardize(CauseSpecific(CoxPoisson()).fit(NAMED, Y), NAMED, "male", ["F", "M"])
    table, last = adjusted.summary().to_pandas(), f"{adjusted.horizon:g}"
    row = table.loc[f"2: risk difference at {last}: male = M vs F"]
    assert row.estimate == adjusted.risk_difference.estimate[1, 1, -1]
    assert np.isfinite([adjusted.curves, adjusted.risk_difference]).all()
    assert np.isfinite(np.array(adjusted.risk_ratio)[:, adjusted.curves.estimate > 0]).all()
    panels = adjusted.plot().axes_
    assert_array_equal(panels[1].lines[0].get_ydata(), adjusted.curves.estimate[0, 1])
    (line, _) = adjusted.plot(difference=True, cause=2).ax_.lines
    assert_array_equal(line.get_ydata(), adjusted.risk_difference.estimate[1, 1])
    with pytest.raises(ValueError, match="the causes 1, 2"):
        adjusted.plot(cause=3)


@pytest.mark.parametrize(
    ("column", "values", "options", "message"),
    [
        ("sex", ["F"], {}, "`column` names 'sex'"),
        ("male", ["F", "X"], {}, "`values` has 'X'"),
        ("age", ["old"], {}, "finite numbers"),
        ("age", [], {}, "1 to 100 values"),
        ("age", X.age, {}, "1 to 100 values"),
        ("age", [60], {"times": []}, "`times` must hold"),
        ("age", [60], {"horizon": -1}, "`horizon` must be"),
        ("age", [60], {"sample_weight": [1, 2]}, "rows of X"),
        ("age", [60], {"level": 95}, "`level`"),
    ],
)
def test_bad_arguments(column, values, options, message):
    with pytest.raises(ValueError, match=message):
        standardize(CoxPoisson().fit(NAMED, ANY), NAMED, column, values, **options)


def test_doubtful_questions_warn():
    with pytest.raises(NotFittedError):
        standardize(DynamicHazard(), X, "age", [60])
    with pytest.raises(ValueError, match="estimator of dynhaz"):
        standardize(StandardScaler().fit(X), X, "age", [60])
    model = CoxPoisson(formula="age").fit(X, ANY)
    with pytest.warns(UserWarning, match="extrapolating"):
        standardize(model, X, "age", [60, 200])
    with pytest.warns(UserWarning, match="asked about time 999"):
        standardize(model, X, "age", [60], horizon=999)
    with pytest.warns(UserWarning, match="same for all `values`"):
        standardize(model, X, "male", [0, 1])
    rows, y = load("pbcseq")
    with pytest.warns(UserWarning, match="each subject's first row"):
        standardize(CoxPoisson().fit(rows, y), pd.DataFrame(rows), "age", [50])
