from itertools import combinations

import numpy as np
import pandas as pd
import polars as pl
import pytest
import textbook
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from sklearn.exceptions import ConvergenceWarning
from support import cohort, load, reference, table

from dynhaz import CoxPoisson, make_target
from dynhaz.model_selection import split_rows

REFERENCE = reference("other_models")
TIES = ["breslow", "efron", "exact"]


@pytest.mark.parametrize("case", REFERENCE["cox"], ids=lambda c: f"{c['data']}-{c['ties']}")
def test_agrees_with_r_survival(case):
    data, expected = table(case["data"]), case["expected"]
    X = data[case["columns"] + [c for c in (case["strata"], case["offset"]) if c]]
    y = make_target(data.stop, data.event, data.start, data.id)
    weight = data.eval(case["weight"]) if case["weight"] else None
    model = CoxPoisson(case["ties"], case["strata"], case["offset"]).fit(X, y, weight)
    ours = {
        "coef": lambda: model.coef_,
        "se": lambda: model.coef_se_,
        "log_partial_likelihood": lambda: model.log_likelihood_,
        "robust_se_by_id": lambda: (
            CoxPoisson(**model.get_params() | {"robust": True}).fit(X, y, weight).coef_se_
        ),
        "martingale_first_10": lambda: model.residuals(X, y)[:10],
        "score_residuals_first_10": lambda: model.residuals(X, y, "score", weight)[:10],
        "concordance": lambda: model.score(X, y, weight),
        "proportionality_chisq_log_time": lambda: model.test_proportional_hazards(X, y, "log")[
            "statistic"
        ],
        "cumulative_hazard_first_row": lambda: model.predict_cumulative_hazard_function(
            X[:1], expected["times"]
        )[0],
    }
    for name in expected.keys() - {"times"}:
        assert_allclose(ours[name](), expected[name], rtol=1e-6, atol=1e-9, err_msg=name)


def test_conditional_logistic_regression():
    data, expected = table("infert"), np.ravel(REFERENCE["conditional_logistic"])[0]["expected"]
    model = CoxPoisson("exact", "matched_set").fit(
        data.drop(columns="case"), make_target(np.ones(len(data)), data.case)
    )
    assert_allclose([model.coef_, model.coef_se_], [expected["coef"], expected["se"]], rtol=1e-6)


def tiny(seed, n=24):
    rng = np.random.default_rng(seed)
    start = rng.integers(0, 4, n) * (rng.random(n) < 0.5)
    X = np.column_stack([rng.normal(size=(n, 2)), rng.normal(0, 0.3, n), rng.integers(0, 2, n)])
    return (
        X,
        make_target(start + rng.integers(1, 5, n), rng.random(n) < 0.6, start),
        rng.integers(1, 3, n),
    )


@given(st.integers(0, 10**6))
@pytest.mark.filterwarnings("ignore:CoxPoisson was asked about time 6")
def test_equals_a_poisson_glm_on_the_expanded_table(seed):
    X, y, weight = tiny(seed, 60)
    rows, slots, outcome, times = textbook.expand(y, X[:, 3])
    design = np.column_stack([np.eye(len(times))[slots], X[rows, :2]])
    coef = np.zeros(design.shape[1])
    for _ in range(40):
        u, U, _ = textbook.fisher_sums(
            "exponential", design, coef, outcome, np.exp(X[rows, 2]), weight[rows]
        )
        coef += np.linalg.solve(U, u)
    model = CoxPoisson(strata=3, offset=2).fit(X, y, weight)
    assert_allclose(model.coef_, coef[-2:], atol=1e-9)
    assert_allclose(model.coef_cov_, np.linalg.inv(U)[-2:, -2:], rtol=1e-6)
    early = (times[:, 0] == 1) & (times[:, 1] <= 4)
    assert model.baseline_cumulative_hazard([4])[1, 0] == pytest.approx(np.exp(coef[:-2]) @ early)

    # The interval of a curve is the delta method in that GLM.
    row = np.array([[0.5, -1.0, 0.0, 1]])
    late = (times[:, 0] == 1) & (times[:, 1] > 2) & (times[:, 1] <= 6)
    steps = np.exp(coef[:-2] + row[0, :2] @ coef[-2:]) * late
    gradient = np.r_[steps / steps.sum(), row[0, :2]]
    factor = np.exp(1.959964 * np.sqrt(gradient @ np.linalg.solve(U, gradient)))
    assert_allclose(
        np.ravel(model.predict_survival_interval(row, [6], given=2)),
        np.exp(-steps.sum() * np.array([factor, 1 / factor])),
        rtol=1e-5,
    )


@given(st.integers(0, 10**6))
def test_exact_ties_equal_an_enumeration_of_subsets(seed):
    X, y, weight = tiny(seed)
    model = CoxPoisson("exact", strata=3, offset=2, alpha=0.1).fit(X, y, weight)
    copies = np.repeat(np.arange(len(y)), weight)
    rows, slots, outcome, _ = textbook.expand(y[copies], X[copies, 3])
    eta, value, expected = X[copies, :2] @ model.coef_ + X[copies, 2], 0, np.zeros(len(copies))
    information = 0.1 * np.eye(2)
    for slot in np.unique(slots):
        at_risk, failed = rows[slots == slot], rows[(slots == slot) & (outcome > 0)]
        subsets = np.array(list(combinations(at_risk, len(failed))))
        total = logsumexp(eta[subsets].sum(axis=1))
        chance = np.exp(eta[subsets].sum(axis=1) - total)
        value += eta[failed].sum() - total
        np.add.at(expected, subsets, chance[:, None])
        information += np.cov(X[copies][subsets, :2].sum(axis=1).T, aweights=chance, bias=True)
    assert model.log_likelihood_ == pytest.approx(value)
    assert_allclose(model.coef_cov_, np.linalg.inv(information), rtol=1e-6)
    assert_allclose(model.residuals(X, y, "cox_snell", weight)[copies], expected, atol=1e-10)
    assert_allclose(weight @ model.residuals(X, y, "score", weight), 0.1 * model.coef_, atol=1e-8)


@pytest.mark.parametrize("ties", TIES)
def test_residuals_sum_to_zero_and_dfbeta_is_the_change_without_a_row(ties):
    X, y = load("veteran")
    model = CoxPoisson(ties).fit(X, y)
    for kind in ("martingale", "score", "schoenfeld"):
        assert_allclose(model.residuals(X, y, kind).sum(axis=0), 0, atol=1e-7)
    assert not model.residuals(X, y, "schoenfeld")[~y["event"]].any()
    changes = [
        model.coef_ - CoxPoisson(ties).fit(X.drop(i), np.delete(y, i)).coef_
        for i in range(0, 137, 6)
    ]
    dfbeta = model.residuals(X, y, "dfbeta")[::6]
    assert (
        np.abs((dfbeta - changes) / model.coef_se_).mean()
        < 0.1 * np.abs(dfbeta / model.coef_se_).mean()
    )


@pytest.mark.parametrize("ties", TIES)
def test_risks_of_very_different_sizes_do_not_cancel(ties):
    """Late entrants with e**200 times the risk must leave no trace in earlier risk sets."""
    X, y = load("veteran")
    late = make_target(y["stop"] + 1000, y["event"], np.full(len(y), 1000))
    early = make_target(y["stop"], y["event"], y["start"])
    both = pd.concat([X.assign(offset=0), X.assign(offset=200)])
    model, single = (
        CoxPoisson(ties, offset="offset").fit(both, np.r_[early, late]),
        CoxPoisson(ties).fit(X, y),
    )
    assert_allclose(model.coef_, single.coef_, rtol=1e-9)
    assert model.log_likelihood_ == pytest.approx(2 * single.log_likelihood_, rel=1e-12)
    assert_allclose(
        model.residuals(both, np.r_[early, late]), np.tile(single.residuals(X, y), 2), atol=1e-8
    )


def test_strata_may_change_over_time():
    X, y = load("veteran")
    pieces, target, _ = split_rows(X, y, [60])
    model = CoxPoisson(strata="period").fit(
        pieces.assign(period=np.where(target["start"] < 60, "early", "late")), target
    )
    assert model.strata_ == ["early", "late"]
    assert_allclose(model.coef_, CoxPoisson().fit(X, y).coef_)
    with pytest.raises(ValueError, match="Stratum 'never' was not in the training data"):
        model.predict_median(X.assign(period="never"))


@pytest.mark.parametrize(
    "build",
    [
        lambda X, s: X.assign(site=s.astype(str)),
        lambda X, s: X.assign(site=pd.Categorical(s)),
        lambda X, s: X.assign(site=2**60 + s),
        lambda X, s: pl.DataFrame(X.assign(site=s.astype(str)).to_dict("list")),
        lambda X, s: [[*row[:2], 2**70 + int(k)] for row, k in zip(X.to_numpy(), s, strict=True)],
    ],
)
@pytest.mark.parametrize("role", ["strata", "robust"])
@pytest.mark.filterwarnings("ignore:The robust errors rest on only 12")
def test_labels_of_any_kind(build, role):
    X, time, event = cohort()
    y, other = make_target(time, event), build(X, X.site.to_numpy(int))
    usual, model = CoxPoisson(**{role: 2}).fit(X, y), CoxPoisson(**{role: 2}).fit(other, y)
    assert_allclose(model.coef_cov_, usual.coef_cov_)
    assert_allclose(model.predict_survival_function(other), usual.predict_survival_function(X))


def test_several_strata_columns_and_a_covariate_that_they_fix():
    X, y = load("veteran")
    joint = CoxPoisson(strata="both").fit(X[["karno"]].assign(both=X.trt + 2 * X.squamous), y)
    with pytest.warns(UserWarning, match="'age' of X is constant"):
        model = CoxPoisson(strata=["trt", "squamous"]).fit(X.assign(age=0.7 * X.trt), y)
    assert_allclose(model.coef_, [joint.coef_[0], 0])
    assert model.strata_ == [(0, 0), (0, 1), (1, 0), (1, 1)]


def test_robust_errors_by_cluster_undo_duplication():
    X, y = load("veteran")
    twice = pd.concat([X, X]).assign(pair=np.tile(np.arange(len(X)), 2))
    model = CoxPoisson(robust="pair").fit(twice, np.tile(make_target(y["stop"], y["event"]), 2))
    assert_allclose(model.coef_se_, CoxPoisson(robust=True).fit(X, y).coef_se_)


def test_wald_and_likelihood_ratio_tests():
    X, y = load("veteran")
    full, reduced = CoxPoisson().fit(X, y), CoxPoisson().fit(X[["karno", "squamous"]], y)
    assert full.wald_test("karno").statistic == pytest.approx(
        (full.coef_[0] / full.coef_se_[0]) ** 2
    )
    assert full.wald_test().statistic == pytest.approx(
        full.coef_ @ np.linalg.solve(full.coef_cov_, full.coef_)
    )
    ratio = full.likelihood_ratio_test(reduced)
    assert ratio.df == 2
    assert ratio.p_value == pytest.approx(np.exp(reduced.log_likelihood_ - full.log_likelihood_))
    assert ratio.statistic == pytest.approx(full.wald_test(["age", "trt"]).statistic, rel=0.05)
    with pytest.raises(ValueError, match="same rows"):
        full.likelihood_ratio_test(CoxPoisson().fit(X[["karno"]][1:], y[1:]))


@pytest.mark.parametrize("ties", TIES)
def test_the_proportionality_test_finds_the_karnofsky_score(ties):
    X, y = load("veteran")
    p_values = CoxPoisson(ties).fit(X, y).test_proportional_hazards(X, y).to_pandas().p_value
    assert p_values["karno"] < 0.01 < p_values["trt"]


def test_no_covariates_give_nelson_aalen():
    model = CoxPoisson(strata=0).fit([[1]] * 4, make_target([1, 2, 2, 3], [1, 1, 0, 1]))
    assert_allclose(model.baseline_cumulative_hazard(), [np.cumsum([1 / 4, 1 / 3, 1])])


def test_limits_and_bad_arguments():
    X, y = load("veteran")
    with pytest.warns(ConvergenceWarning, match="did not converge in 1 "):
        CoxPoisson(max_iter=1).fit(X, y)
    for model, weight, message in [
        (CoxPoisson("exact"), 0.5, "whole `sample_weight`"),
        (CoxPoisson("exact"), 10**5, "would need"),
        (CoxPoisson("cox"), 1, "`ties`"),
        (CoxPoisson(strata="sex"), 1, "`strata` names 'sex'"),
        (CoxPoisson(alpha=-1), 1, "`alpha`"),
        (CoxPoisson(offset=np.ones(137)), 1, "`offset`"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.fit(X, y, weight)
