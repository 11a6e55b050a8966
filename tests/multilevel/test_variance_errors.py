"""Errors and tests of the variances, and extra-Poisson variation."""

import pickle

import numpy as np
import pytest
from mixed_cases import clusters
from numpy.testing import assert_allclose
from scipy import stats
from support import ignore_given_bins, load, reference, table

from dynhaz import MultilevelAFT, MultilevelHazard, make_target
from dynhaz.multilevel.variances import boundary_test

pytestmark = ignore_given_bins
REFERENCE = reference("multilevel")
TOWNS = table("simulated_towns")
Y_TOWNS = make_target(TOWNS.stop, TOWNS.event)
X, Y = load("cgd")
X, EDGES = X[["treated"]].assign(age=X.age / 10), [0, 100, 200, 300, 439]


def assert_as_lme4(model, case, variances, errors):
    expected = REFERENCE[case]
    assert_allclose(model.coef_, list(expected["coef"].values())[-len(model.coef_) :], atol=1e-4)
    assert_allclose(model.coef_se_, list(expected["se"].values())[-len(model.coef_) :], rtol=1e-3)
    assert_allclose(variances, expected["variances"], rtol=1e-3)
    assert_allclose(errors, expected["variances_se"], rtol=1e-3)
    assert model.variance_test().statistic == pytest.approx(expected["statistic"], abs=1e-3)


def test_nested_levels_agree_with_lme4():
    model = MultilevelHazard(["town", "home"], bins=[0, 0.3, 2], n_nodes=1)
    model.fit(TOWNS[["town", "home", "x"]], Y_TOWNS)
    assert_as_lme4(model, "nested", model.variances_[::-1], model.variances_se_[::-1])
    assert "variance 0.9269 (se 0.344)" in model.summary().facts["level town"]
    assert "156.9, p = " in model.summary().facts["likelihood ratio of all variances"]


def test_a_random_slope_agrees_with_lme4():
    model = MultilevelHazard("town", ["x"], bins=[0, 0.3, 2], n_nodes=1)
    model, lower = model.fit(TOWNS[["town", "x"]], Y_TOWNS), np.tril_indices(2)
    assert_as_lme4(model, "slopes", model.covariances_[0][lower], model.covariances_se_[0][lower])
    assert model.variance_test().df == 3


def test_a_balanced_normal_model_has_the_textbook_error():
    X, y, _ = clusters("lognormal", 40, 5, 0.6, 0.9)
    model = MultilevelAFT(0, distribution="lognormal").fit(X[:, 1:], y)
    within, between = model.scale_**2, model.variances_[0]
    expected = 2 / 25 * ((within + 5 * between) ** 2 / 40 + within**2 / 160)
    assert model.variances_se_[0] ** 2 == pytest.approx(expected, rel=1e-4)


def test_a_variance_of_zero_has_no_error_and_no_evidence():
    y = make_target(np.tile([1.0, 2, 3, 4], 10), np.ones(40))
    model = MultilevelAFT(0).fit(np.arange(40)[:, None] // 4, y)
    assert model.variances_[0] == 0
    assert np.isnan(model.variances_se_[0])
    assert model.variance_test() == (0, 1, 1)
    assert "variance 0 (at its limit)" in repr(model.summary())
    with pytest.raises(ValueError, match="no `levels`"):
        MultilevelHazard().fit(X, Y).variance_test()


@pytest.mark.parametrize(
    ("dims", "weights"),
    [
        ([1], [1 / 2]),
        ([1, 1], [1 / 2, 1 / 4]),
        # The 2 x 2 covariance matrices are a circular cone, whose half angle is 45 degrees.
        ([2], [8**-0.5, 8**-0.5, 1 / 2 - 8**-0.5]),
    ],
)
@pytest.mark.parametrize("statistic", [0.5, 5, 40])
def test_the_null_law_is_the_known_mixture(dims, weights, statistic):
    expected = stats.chi2.sf(statistic, 1 + np.arange(len(weights))) @ weights
    assert boundary_test(statistic / 2, dims).p_value == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("case", "arguments"),
    [
        ("subjects", {"n_nodes": 15}),
        ("subjects_laplace", {"n_nodes": 1}),
        ("crossed", {"n_nodes": 15, "baseline_interactions": "treated"}),
    ],
)
def test_extra_poisson_variation_agrees_with_lme4(case, arguments):
    model = MultilevelHazard(bins=EDGES, extra_poisson=True, **arguments).fit(X, Y)
    assert_as_lme4(model, case, model.variances_, model.variances_se_)


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_subjects_are_a_last_level_that_predictions_average_over(link):
    wards = X.assign(ward=Y["subject"] % 9)
    named, options = wards.assign(id=Y["subject"]), {"link": link, "bins": EDGES, "n_nodes": 5}
    ours = MultilevelHazard("ward", extra_poisson=True, **options).fit(wards, Y)
    usual = MultilevelHazard(["ward", "id"], **options).fit(named, Y)
    ours = pickle.loads(pickle.dumps(ours))
    assert_allclose(ours.variances_, usual.variances_, atol=1e-6)
    assert_allclose(
        ours.predict_survival_interval(wards[:5], [50, 300], n_draws=20, random_state=0),
        usual.predict_survival_interval(
            named[:5].assign(id=-1), [50, 300], n_draws=20, random_state=0
        ),
        rtol=1e-4,
    )
    assert [level.level for level in ours.random_effects_] == ["ward"]
    assert "subjects, variance" in ours.summary().facts["level subject (extra-Poisson)"]
    with pytest.raises(ValueError, match="last in `levels`"):
        ours.residuals(wards, Y)


def test_a_weight_counts_subjects_with_effects_of_their_own():
    weight, model = Y["subject"] % 3, MultilevelHazard(bins=EDGES, extra_poisson=True)
    rows = np.r_[np.flatnonzero(weight > 0), np.flatnonzero(weight > 1)]
    copies = Y[rows]
    copies["subject"][np.count_nonzero(weight) :] += 1000
    expected = model.fit(X.iloc[rows], copies).variances_, model.coef_se_[:1]
    assert_allclose([model.fit(X, Y, weight).variances_, model.coef_se_[:1]], expected, rtol=1e-5)
    profile = model.variance_intervals(X, Y, weight)
    assert profile["p_value"][0] == pytest.approx(model.variance_test().p_value, rel=1e-3)
    with pytest.raises(ValueError, match="whole numbers"):
        model.fit(X, Y, weight / 2)


def test_without_subjects_each_row_is_one_and_residuals_use_its_averaged_curve():
    model = MultilevelHazard(baseline="constant", extra_poisson=True).fit(TOWNS[["x"]], Y_TOWNS)
    usual = MultilevelHazard("id", baseline="constant")
    assert model.variances_ == pytest.approx(
        usual.fit(TOWNS[["x"]].assign(id=TOWNS.index), Y_TOWNS).variances_
    )
    expected = -np.log(model.predict_survival_function(TOWNS[["x"]], TOWNS.stop).diagonal())
    assert_allclose(model.residuals(TOWNS[["x"]], Y_TOWNS), TOWNS.event - expected, atol=1e-9)


def test_levels_that_cannot_be_told_apart_are_named():
    with pytest.raises(ValueError, match="128 clusters of 'id' is one subject"):
        MultilevelHazard("id", extra_poisson=True).fit(X.assign(id=Y["subject"]), Y)
    with pytest.warns(UserWarning, match="outermost first"):
        MultilevelHazard(["home", "town"], n_nodes=1).fit(TOWNS[["town", "home"]], Y_TOWNS)
    with pytest.warns(UserWarning, match="looks like an identifier"):
        MultilevelAFT(0, None, "lognormal", 1).fit(np.arange(360)[:, None], Y_TOWNS)


@pytest.mark.parametrize(
    ("model", "shape"),
    [
        (MultilevelAFT(0), (60, 20_000)),
        (MultilevelHazard(0), (60, 20_000)),
        (MultilevelAFT(0, list(range(1, 120))), (300, 120)),
        (MultilevelHazard(bins=40, baseline_interactions=list(range(200))), (900, 200)),
        (MultilevelAFT(0, list(range(1, 70))), (9000, 70)),
    ],
)
def test_a_model_that_is_too_large_is_refused_with_its_size(model, shape):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"parameters.* GiB"):
        model.fit(rng.random(shape), make_target(rng.random(shape[0]), np.ones(shape[0])))


def test_start_stop_rows_without_subjects_warn():
    with pytest.warns(UserWarning, match="gives each row an effect of its own"):
        MultilevelHazard(baseline="constant", extra_poisson=True).fit(
            X, make_target(Y["stop"], Y["event"], Y["start"])
        )
