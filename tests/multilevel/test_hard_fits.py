"""Default fits reach the maximum when clusters differ far more than their members."""

import numpy as np
import pytest
from mixed_cases import DISTRIBUTIONS, LINKS, clusters, law_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad
from scipy.special import logsumexp
from support import table

from dynhaz import MultilevelAFT, MultilevelHazard, make_target
from dynhaz.datasets import make_multilevel_cohort
from dynhaz.multilevel import distributions


def growth(name):
    data = table(name)
    return data.iloc[:, 1:], make_target(data.iloc[:, 0], np.ones(len(data)))


def test_a_growth_curve_equals_the_linear_mixed_model():
    model = MultilevelAFT("boy", ["age"], "lognormal").fit(*growth("oxboys"))
    # nlme's lme(log(height) ~ age, random = ~ age | boy, method = "ML"), less sum(log(height)).
    assert model.log_likelihood_ == pytest.approx(-350.8634724, abs=1e-5)


@pytest.mark.parametrize("law", DISTRIBUTIONS)
def test_random_slopes_under_a_small_scale_equal_brute_force(law):
    X, y = growth("oxboys")
    model = MultilevelAFT("boy", ["age"], law).fit(X, y)
    assert model.coef_[0] == pytest.approx(0.0434, abs=2e-4)
    prior, total = stats.multivariate_normal(cov=model.covariances_[0]), 0.0
    steps = np.linspace(-0.02, 0.02, 61)
    for boy in X.boy.unique():
        age, height = X.age[X.boy == boy].to_numpy(), y["stop"][X.boy == boy]
        slope, level = np.polyfit(age, np.log(height), 1)
        grid = np.dstack(np.meshgrid(level + steps, slope + steps)).reshape(-1, 2)
        rows = law_of(law, grid[:, :1] + grid[:, 1:] * age, model.scale_).logpdf(height)
        joint = rows.sum(axis=1) + prior.logpdf(grid - [model.intercept_, model.coef_[0]])
        total += logsumexp(joint) + 2 * np.log(steps[1] - steps[0])
    assert model.log_likelihood_ == pytest.approx(total, abs=0.02)


def test_random_slopes_at_two_levels_converge():
    model = MultilevelAFT(["diet", "chick"], ["day"]).fit(*growth("chick_weight"))
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(-2314.4, abs=0.1)


@pytest.mark.parametrize("law", DISTRIBUTIONS)
def test_heavily_censored_pairs_reach_the_maximum_of_brute_force(law):
    X, y, _ = clusters(law, 100, 2, 0.5, 2.0, censored=0.8)
    model, z = MultilevelAFT(1, distribution=law).fit(X, y), np.linspace(-7, 7, 281)

    def brute_force(p):
        rows, stop = law_of(law, p[0] + p[1] * X[:, :1] + p[2] * z, p[3]), y["stop"][:, None]
        with np.errstate(divide="ignore"):
            terms = np.where(y["event"][:, None], rows.logpdf(stop), rows.logsf(stop))
        by_pair = terms.reshape(100, 2, -1).sum(axis=1) + stats.norm.logpdf(z) + np.log(0.05)
        return logsumexp(by_pair, axis=1).sum()

    found = np.r_[model.intercept_, model.coef_, np.sqrt(model.variances_), model.scale_]
    top = brute_force(found)
    assert model.log_likelihood_ == pytest.approx(top, abs=0.1)
    for step in 0.01 * np.eye(4):
        up, down = brute_force(found + step), brute_force(found - step)
        assert abs(up - down) / 2 < 0.1 * np.sqrt(2 * top - up - down)  # in standard errors


@pytest.mark.parametrize("link", LINKS)
def test_a_large_variance_of_hazards_gets_enough_nodes(link):
    X, y, _ = clusters("weibull", 100, 2, 1.0, 4.0, censored=0.85)
    auto, fine = (MultilevelHazard(1, link=link, n_nodes=k).fit(X, y) for k in ("auto", 150))
    assert auto.log_likelihood_ == pytest.approx(fine.log_likelihood_, abs=0.1)
    assert_allclose(auto.variances_, fine.variances_, rtol=0.05)


@pytest.mark.parametrize("law", DISTRIBUTIONS)
def test_a_tiny_scale_is_recovered(law):
    model = MultilevelAFT(1, distribution=law).fit(*clusters(law, 30, 6, 0.005, 1.0)[:2])
    assert model.scale_ == pytest.approx(0.005, rel=0.15)
    assert abs(model.coef_[0] - 0.5) < 3 * model.coef_se_[0] < 0.003


def test_the_test_of_a_dominant_variance_is_against_the_fit_without_it():
    X, y, _ = clusters("weibull", 30, 6, 0.005, 1.0)
    model, without = MultilevelAFT(1).fit(X, y), MultilevelAFT().fit(X[:, :1], y)
    assert model.variance_intervals(X, y).to_pandas().statistic.item() == pytest.approx(
        2 * (model.log_likelihood_ - without.log_likelihood_), abs=1e-3
    )


@pytest.mark.parametrize("scale", [0.5, 0.1, 0.0099, 1e-4])
def test_the_gamma_law_is_precise_at_any_shape(scale):
    law, z = distributions.DISTRIBUTIONS["gamma"], np.array([-6, -1, 0, 0.5, 3, 5.2])

    def density(at):
        return np.exp(law.log_density(np.array([at]), scale)[0][0])

    above = [quad(density, at, 40, epsabs=0, epsrel=1e-12)[0] for at in z]
    assert_allclose(np.exp(law.log_survival(z, scale)[0]), above, rtol=1e-10)
    assert_allclose(above[1:], law_of("gamma", 0, scale).sf(np.exp(scale * z[1:])), rtol=1e-5)


def test_late_entry_does_not_cancel_an_impossible_survival():
    entry, end = distributions.DISTRIBUTIONS["weibull"].log_survival(np.array([400.0, 450.0]), 1.0)[
        0
    ]
    assert np.exp(end - entry) == 0


def test_the_search_takes_no_more_steps_for_more_clusters():
    def n_steps(size):
        X, y, _ = make_multilevel_cohort(1500 * size, 1300 * size, 6 * size, random_state=0)
        return MultilevelHazard([3, 4], n_nodes=1).fit(X, y).n_iter_

    assert n_steps(10) <= 1.2 * n_steps(1)
