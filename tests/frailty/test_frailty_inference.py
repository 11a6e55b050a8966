"""Gamma frailties in small clusters, and the errors, residuals and tests of frailty fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import gammaln
from scipy.stats import gamma
from sklearn.base import clone
from support import censored, load

from dynhaz import CoxPoisson, FrailtyCox
from dynhaz.frailty import DistanceDecay, Nested, Shared
from dynhaz.frailty.gamma import GammaPosterior
from dynhaz.frailty.tree import grow_tree


def clustered(seed, n, sizes, factors, coef=0.7):
    """Return a binary column and the clusters of each size, under products of gamma factors."""
    rng, clusters = np.random.default_rng(seed), [np.arange(n) // size for size in sizes]
    frailty = np.prod(
        [rng.gamma(1 / v, v, n)[c] for c, v in zip(clusters, factors, strict=True)], 0
    )
    x = rng.integers(2, size=n)
    time = rng.exponential(size=n) / frailty / np.exp(coef * x)
    return np.column_stack([x, *clusters]), censored(time, rng.uniform(0, 18, n))


@pytest.mark.parametrize(
    ("sizes", "factors", "variances"),
    [([2], [1], [1]), ([4, 2], [0.5, 0.5], [0.5, 0.75]), ([8, 4, 2], [0.3] * 3, [0.3, 0.39, 0.51])],
    ids=["pairs", "nested", "three levels"],
)
def test_the_default_is_right_in_pairs(sizes, factors, variances):
    X, y = clustered(0, 8000, sizes, factors)
    model = FrailtyCox(Nested(*range(1, 1 + len(sizes))), tol=1e-3).fit(X, y)
    assert abs(model.coef_[0] - 0.7) < 2.5 * model.coef_se_[0] < 0.1
    assert_allclose(model.variances_, variances, rtol=0.25)


def test_moments_warn_in_small_clusters_only():
    with pytest.warns(UserWarning, match="hold about 2 subjects.*method='auto'"):
        assert FrailtyCox(1, method="blup").fit(*clustered(0, 2000, [2], [1])).variances_ < 0.6
    FrailtyCox(1, method="blup").fit(*clustered(0, 2000, [40], [1]))
    FrailtyCox(Shared(1, 1.0), method="blup").fit(*clustered(0, 2000, [2], [1]))


@pytest.mark.parametrize("variances", [(0.2, 0.3), (1.5, 2.0), (1e-4, 0.5), (0.7, 1e-4)])
def test_the_nested_posterior_equals_numerical_integration(variances):
    levels = grow_tree([Shared(0), Shared(1)], [np.zeros(3), np.arange(3)], None)[0]
    observed, expected = np.array([1, 0, 2, 5.0]), np.array([0.5, 1.2, 0.4, 3])
    a, b = 1 / variances[0], (1 + variances[0]) / variances[1]

    def log_likelihood(expected):
        def density(g):
            n, load = observed[1:], g * expected[1:] / b
            inner = gammaln(b + n) - gammaln(b) + n * np.log(g / b) - (b + n) * np.log1p(load)
            return np.exp(inner.sum() + np.log(g) - g * expected[0]) * gamma.pdf(g, a, scale=1 / a)

        return np.log(quad(density, 0, 60, points=[0.9, 1, 1.1], epsabs=0, epsrel=1e-12)[0])

    ours = GammaPosterior(levels, np.array(variances), expected, observed)
    assert ours.log_likelihood == pytest.approx(log_likelihood(expected), abs=1e-4)
    steps = 1e-3 * np.eye(4)
    above, below = ([log_likelihood(expected + s * step) for step in steps] for s in (1, -1))
    assert_allclose(ours.frailty, np.subtract(below, above) / 2e-3, rtol=1e-3)
    second = (np.add(above, below) - 2 * log_likelihood(expected)) / 1e-6
    assert_allclose(np.concatenate(ours.errors()[1:]), second, rtol=5e-3, atol=1e-4)


def test_the_posterior_covariance_is_the_derivative_of_the_means():
    rng, rows = np.random.default_rng(0), np.arange(12)
    levels = grow_tree([Shared(k) for k in range(3)], [rows // 6, rows // 2, rows], None)[0]
    expected, more, observed = *rng.random((2, 20)), 1.0 * rng.integers(3, size=20)
    at = [
        GammaPosterior(levels, np.full(3, 0.3), expected + s * more, observed)
        for s in (0, -1e-5, 1e-5)
    ]
    assert_allclose(at[0].fall(more), (at[1].frailty - at[2].frailty) / 2e-5, rtol=2e-3)


def test_default_errors_allow_for_the_variance():
    X, y = load("kidney")
    auto, known = (FrailtyCox("patient", method=method).fit(X, y) for method in ("auto", "gamma"))
    assert_allclose(auto.coef_, known.coef_)

    def profile(step):
        held = X.assign(female=X.female * (auto.coef_[1] + step))
        return FrailtyCox("patient", offset="female").fit(held, y).log_likelihood_

    curvature = (2 * profile(0) - profile(0.02) - profile(-0.02)) / 4e-4
    assert auto.coef_se_[1] == pytest.approx(curvature**-0.5, rel=5e-3)
    assert auto.coef_se_[1] > 1.05 * known.coef_se_[1]


def test_errors_of_moments_at_a_fixed_variance_are_those_of_the_likelihood():
    blup, exact = (
        FrailtyCox(Shared("patient", 0.9), method=m).fit(*load("kidney")) for m in ("blup", "gamma")
    )
    assert_allclose(blup.coef_cov_, exact.coef_cov_, rtol=1e-5)


def test_without_variance_diagnostics_are_those_of_cox():
    X, y = load("rats")
    plain = CoxPoisson(robust="litter").fit(X, y)
    model = FrailtyCox(Shared("litter", 0), robust=True).fit(X, y)
    assert_allclose(model.coef_cov_, plain.coef_cov_, rtol=1e-5)
    for kind in ("score", "dfbeta"):
        assert_allclose(model.residuals(X, y, kind), plain.residuals(X, y, kind), atol=1e-6)
    tests = [each.test_proportional_hazards(X, y)["statistic"] for each in (model, plain)]
    assert_allclose(*tests, rtol=1e-4)
    assert "robust errors" in model.summary().title


@pytest.mark.parametrize(
    "frailty",
    [Shared(1), Nested(1, 2), DistanceDecay(1, np.abs(np.c_[:20] - np.r_[:20]), rho=0.3)],
    ids=repr,
)
def test_score_residuals_are_those_of_cox_with_the_frailties_as_an_offset(frailty):
    X, y = clustered(1, 400, [20, 10], [0.5, 0.3])
    X = X[:, : 2 + isinstance(frailty, Nested)]
    model = FrailtyCox(frailty).fit(X, y)
    known = np.c_[X[:, 0], np.log(model.random_effects_[-1].estimate[X[:, -1]])]
    expected = CoxPoisson(offset=1).fit(known, y).residuals(known, y, "score")
    order = np.random.default_rng(0).permutation(400)
    assert_allclose(model.residuals(X[order], y[order], "score"), expected[order], atol=1e-5)
    with pytest.raises(ValueError, match="must be those of the fit"):
        model.residuals(X[:300], y[:300], "dfbeta")


def test_a_clusters_dfbeta_is_the_change_when_it_is_left_out():
    X, y = clustered(2, 600, [10], [0.5])
    model = FrailtyCox(Shared(1, 0.5)).fit(X, y)
    ours = np.bincount(X[:, 1], model.residuals(X, y, "dfbeta")[:, 0])[:20]
    left_out = [clone(model).fit(X[X[:, 1] != k], y[X[:, 1] != k]).coef_[0] for k in range(20)]
    assert_allclose(ours, model.coef_[0] - left_out, atol=0.2 * ours.std())


@pytest.mark.slow
def test_robust_errors_and_the_test_of_proportional_hazards_have_their_size():
    z, p_values = [], []
    for seed in range(120):
        X, y = clustered(seed, 400, [5], [1])
        model = FrailtyCox(Shared(1, 1.0), robust=True, tol=1e-3).fit(X, y)
        z.append((model.coef_[0] - 0.7) / model.coef_se_[0])
        p_values.append(model.test_proportional_hazards(X, y)["p_value"][0])
    assert np.std(z) == pytest.approx(1, abs=0.13)
    assert np.mean(np.less(p_values, 0.05)) < 0.1
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.06)


def test_a_fading_effect_is_told_from_frailty():
    X, y = clustered(0, 2000, [10], [1])
    y["stop"] = np.where(X[:, 0], y["stop"] ** 1.5, y["stop"])
    assert FrailtyCox(1).fit(X, y).test_proportional_hazards(X, y)["p_value"][0] < 1e-4


def test_robust_groups_must_hold_whole_clusters():
    X, y = clustered(0, 400, [20, 10], [0.3, 0.3])
    with pytest.warns(UserWarning, match="rest on only 20 clusters"):
        assert FrailtyCox(2, robust=1).fit(X, y).coef_se_ > 0
    with pytest.raises(ValueError, match="lie within one group"):
        FrailtyCox(1, robust=2).fit(X, y)
    with pytest.raises(ValueError, match="these are correlated"):
        FrailtyCox(DistanceDecay(1, 1 - np.eye(20)), robust=True).fit(X[:, :2], y)
