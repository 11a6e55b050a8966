"""A new cluster's curves, when the effects are far wider than the error."""

import tracemalloc

import numpy as np
import pytest
from mixed_cases import DISTRIBUTIONS, LINKS, clusters, law_of
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad, quad_vec
from support import ignore_given_bins, table

from dynhaz import MultilevelAFT, MultilevelHazard, make_target

NEW = [[0.0, -1]]


def test_lognormal_curves_equal_the_closed_form():
    data = table("oxboys")
    model = MultilevelAFT("boy", ["age"], "lognormal").fit(
        data[["boy", "age"]], make_target(data.height, np.ones(len(data)))
    )
    rows, times = data[["boy", "age"]][:9], np.linspace(120, 185, 50)
    design, new = np.c_[np.ones(9), rows.age], model.population()
    variance = model.scale_**2 + np.einsum("ni,ij,nj->n", design, model.covariances_[0], design)
    eta = model.intercept_ + model.coef_[0] * design[:, 1:]
    law = law_of("lognormal", eta, np.sqrt(variance)[:, None])
    assert_allclose(new.predict_survival_function(rows, times), law.sf(times), rtol=1e-9)
    assert_allclose(
        new.predict_hazard_function(rows, times), law.pdf(times) / law.sf(times), rtol=1e-9
    )
    assert_allclose(new.predict_median(rows), law.median()[:, 0], rtol=1e-5)
    assert_allclose(new.predict_life_expectancy(rows), law.mean()[:, 0], rtol=1e-4)


@pytest.mark.parametrize("law", DISTRIBUTIONS)
@pytest.mark.parametrize(("scale", "deviation"), [(0.02, 1.0), (0.6, 4.0)])
def test_durations_equal_adaptive_integration(law, scale, deviation):
    model = MultilevelAFT(1, distribution=law).fit(*clusters(law, 30, 4, scale, deviation)[:2])
    spread, error = np.sqrt(model.variances_[0]), law_of(law, 0, model.scale_)
    times = np.exp(model.intercept_ + spread * np.linspace(-4, 4, 9))
    times = np.append(times, model.predict_median(NEW))
    limits = np.log([error.ppf(1e-14), error.isf(1e-14)])

    def given(e):
        effect = stats.lognorm(spread, scale=np.exp(model.intercept_ + e))
        parts = [effect.sf(times), effect.pdf(times) * times]
        return np.array(parts) * error.pdf(np.exp(e)) * np.exp(e)

    survival, density = quad_vec(given, *limits, epsrel=1e-7)[0]
    assert_allclose(model.predict_survival_function(NEW, times)[0], survival, rtol=1e-6)
    assert_allclose(
        model.predict_hazard_function(NEW, times)[0], density / times / survival, rtol=1e-6
    )
    assert survival[-1] == pytest.approx(0.5, abs=1e-4)
    mean = np.exp(model.intercept_ + spread**2 / 2) * error.mean()
    assert model.predict_life_expectancy(NEW)[0] == pytest.approx(mean, rel=2e-3)


@ignore_given_bins
@pytest.mark.parametrize("link", LINKS)
def test_hazard_models_equal_adaptive_integration(link):
    X, y, _ = clusters("weibull", 40, 10, 1.0, 6.0, censored=0.3)
    model = MultilevelHazard(1, link=link, baseline="constant", bins=[0, 1, 2]).fit(X, y)
    spread, times = np.sqrt(model.variances_[0]), np.array([0.5, 2, 30, 1e4])
    assert spread > 4

    def mean_of(function):
        def given(z):
            eta = model.baseline_[0] + spread * z
            eta = min(eta, 6.4) if link == "cloglog" else eta  # the link has a cap
            rate = np.logaddexp(0, eta) if link == "logit" else np.exp(eta)
            return np.exp(-z * z / 2) / np.sqrt(2 * np.pi) * function(rate)

        return quad(given, -10, 10, points=np.arange(-3, 4), epsrel=1e-7)[0]

    survival = np.array([mean_of(lambda rate, t=t: np.exp(-rate * t)) for t in times])
    density = np.array([mean_of(lambda rate, t=t: rate * np.exp(-rate * t)) for t in times])
    assert_allclose(model.predict_survival_function(NEW, times)[0], survival, rtol=1e-5)
    assert_allclose(model.predict_hazard_function(NEW, times)[0], density / survival, rtol=1e-4)
    median = model.predict_median(NEW)[0]
    assert mean_of(lambda rate: np.exp(-rate * median)) == pytest.approx(0.5, abs=1e-4)
    assert model.predict_restricted_mean(NEW, 2)[0] == pytest.approx(
        mean_of(lambda rate: -np.expm1(-2 * rate) / rate), rel=1e-4
    )


def test_a_curve_does_not_depend_on_the_other_rows():
    data = table("chick_weight")
    model = MultilevelAFT(0, [1], n_nodes=1).fit(
        data[["chick", "day"]].to_numpy(), make_target(data.weight, np.ones(len(data)))
    )
    rows, given = np.array([[-1, 0], [1, 5], [-1, 8], [-1, 21]]), [30, 40, 50, 60]
    alone = [model.predict_median([row], given=t)[0] for row, t in zip(rows, given, strict=True)]
    assert_allclose(model.predict_median(rows, given=given), alone, rtol=1e-12)


def test_memory_does_not_grow_with_the_nodes():
    model = MultilevelAFT(1).fit(*clusters("weibull", 20, 4, 0.01, 1.0)[:2])
    tracemalloc.start()
    model.predict_survival_function(NEW * 300)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24
