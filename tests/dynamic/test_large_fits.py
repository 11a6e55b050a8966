"""Large fits: their short cuts change no result, and their cost is told beforehand."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import errors, terms

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.dynamic.fit import cost, em_driver, subsampled_start
from dynhaz.filters import EKF
from dynhaz.followup.risksets import RiskSet


def assert_same_fit(ours, plain):
    assert ours.converged_
    assert ours.filter_.get_params() == plain.filter_.get_params()
    assert np.abs((terms(ours) - terms(plain)) / errors(plain)).max() < 3e-3
    assert_allclose(errors(ours), errors(plain), rtol=3e-3)
    assert ours.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=5e-3)


def awkward_table(link):
    """Rows sorted by a column, with late entry, a long tail, a rare flag and weights."""
    X, y, _ = make_dynamic_hazard(3000, 3, 10, link=link, Q=0.03, n_visits=2, random_state=1)
    rng = np.random.default_rng(0)
    X = np.c_[X, rng.lognormal(size=len(X)), rng.random(len(X)) < 0.01]
    order = X[:, 0].argsort()
    return X[order], y[order], rng.integers(1, 4, len(X))


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"filter": "laplace"},
        {"link": "logit", "order": 2},
        {"link": "cloglog", "fixed": [1], "filter": "laplace"},
        {"Q": 0.01, "Q_structure": "fixed"},
    ],
    ids=str,
)
def test_reused_sums_change_no_result(monkeypatch, settings):
    data = awkward_table(settings.get("link", "exponential"))
    plain = DynamicHazard(bins=10, tol=1e-9, **settings).fit(*data)
    monkeypatch.setattr(em_driver, "_WORTH_REUSING", 0)
    assert_same_fit(DynamicHazard(bins=10, **settings).fit(*data), plain)


def test_a_tight_tolerance_tightens_the_reuse(monkeypatch):
    data, model = awkward_table("exponential"), DynamicHazard(filter=EKF(tol=1e-8), tol=1e-13)
    plain = terms(model.fit(*data))
    monkeypatch.setattr(em_driver, "_WORTH_REUSING", 0)
    assert_allclose(terms(model.fit(*data)), plain, atol=1e-6)


@pytest.mark.parametrize("settings", [{}, {"link": "logit", "order": 2, "fixed": [0]}], ids=str)
def test_after_a_head_start_the_filter_reads_no_rows(monkeypatch, settings):
    link = settings.get("link", "exponential")
    X, y, _ = make_dynamic_hazard(120_000, 3, 8, link=link, random_state=0)
    with monkeypatch.context() as patch:
        patch.setattr(em_driver, "_WORTH_REUSING", np.inf)
        plain = DynamicHazard(bins=8, **settings).fit(X, y)
    sums = RiskSet.fisher_sums

    def only_for_samples(*args, **options):
        assert options == {"log_likelihood": False}, "the filter asked for a bin's sums"
        return sums(*args, **options)

    monkeypatch.setattr(RiskSet, "fisher_sums", only_for_samples)
    one, two = (DynamicHazard(bins=8, n_threads=n, **settings).fit(X, y) for n in (1, 2))
    assert_same_fit(one, plain)
    assert_array_equal(terms(one), terms(two))


@pytest.mark.parametrize("factor", [0.0, 0.3, np.nan])
def test_a_misleading_sample_costs_only_time(monkeypatch, factor):
    X, y, _ = make_dynamic_hazard(20_000, 2, 6, random_state=0)
    plain, sampled, calls = DynamicHazard(bins=6).fit(X, y), RiskSet._sampled_information, []

    def misleading(*args):
        calls.append(args)
        return factor * sampled(*args)

    monkeypatch.setattr(RiskSet, "_sampled_information", misleading)
    monkeypatch.setattr(em_driver, "_WORTH_REUSING", 0)
    monkeypatch.setattr(subsampled_start, "_FEWEST_ROWS", 0)
    assert_same_fit(DynamicHazard(bins=6).fit(X, y), plain)
    assert calls


def test_the_bands_of_a_wide_fit_do_not_depend_on_the_threads():
    X, y, _ = make_dynamic_hazard(1500, 60, 15, Q=1e-3, random_state=0)
    one, two = (DynamicHazard(bins=15, n_threads=n).fit(X, y) for n in (1, 2))
    assert_array_equal(one.coef_cov_, two.coef_cov_)


def few_rows(n_columns):
    return np.zeros((3, n_columns)), make_target([1, 2, 3], [1, 1, 0])


def test_a_refusal_gives_the_size_and_the_most_that_would_fit():
    with pytest.raises(ValueError, match=r"20,001 states would need 2,384\.7 GiB.*818 states\.$"):
        DynamicHazard().fit(*few_rows(20_000))
    with pytest.raises(ValueError, match=r"1,002 states.*818 states, or at most bins=33\.$"):
        DynamicHazard(order=2).fit(*few_rows(500))


def test_what_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr("dynhaz.support.memory._installed_bytes", lambda: 2**27)
    with pytest.raises(ValueError, match=r"401 states would need 1\.0 GiB, which is more memory"):
        DynamicHazard().fit(*few_rows(400))
    with pytest.raises(ValueError, match=r"1,000,000 rows of 20 columns would need another 0\.2"):
        cost.check_rows_fit(10**6, 20)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"Q_structure": "full"}, "Q_structure='diagonal'"),
        ({"accelerate": False, "max_iter": 5000}, "accelerate=True"),
        ({"bins": 365, "order": 2}, "fewer columns, fewer bins, or `fixed`"),
    ],
    ids=str,
)
def test_a_fit_of_minutes_says_so_before_its_first_pass(monkeypatch, settings, advice):
    X, y, _ = make_dynamic_hazard(2000, 150, 10, Q=1e-4, random_state=0)
    monkeypatch.delattr(em_driver.Fitter, "fit")
    monkeypatch.setattr(cost, "fits_in_memory", lambda size: True)
    # The suite turns the warning into an error, which ends the fit.
    with pytest.raises(UserWarning, match=rf"about \d+ minutes.*(151|302) states.*use {advice}"):
        DynamicHazard(**settings).fit(X, y)


@pytest.mark.parametrize("n_states", [500, 900])
def test_the_sizes_that_are_advised_fit_in_the_memory_that_there_is(n_states, monkeypatch):
    monkeypatch.setattr("dynhaz.support.memory._installed_bytes", lambda: 2**30)
    with pytest.raises(ValueError, match="more memory than there is") as refusal:
        cost.check_size(50, n_states)
    states, bins = map(int, re.findall(r"at most (?:bins=)?(\d+)", str(refusal.value)))
    for advised in [(50, states), (bins, n_states)]:
        cost.check_size(*advised)
        assert cost._state_bytes(*advised) > 0.7 * 2**30
