"""Columns that track time, or whose riskiest rows fail early, get the effect of a Cox model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynhaz import CoxPoisson, DynamicHazard, HazardGAM, MultilevelHazard, make_target
from dynhaz.inspection import forecast_events


def by_age(seed, n=5000):
    """Gompertz's law with late entry. Neither the age at entry nor the noise has an effect."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(40, 80, n)
    death = np.log(np.exp(0.1 * entry) + rng.exponential(size=n) / 2e-4) / 0.1
    y = make_target(np.minimum(death, entry + 5), death <= entry + 5, entry)
    return np.column_stack([entry, rng.normal(size=n)]), y


def skewed(seed, n=3000):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.lognormal(size=n), rng.normal(size=n)])
    time = np.cbrt(rng.exponential(size=n) / np.exp(0.5 * X[:, 0]))
    return X, make_target(np.minimum(time, 0.85), time < 0.85)


@pytest.mark.parametrize("cohort", [by_age, skewed])
@pytest.mark.parametrize("model", [DynamicHazard, MultilevelHazard])
def test_overall_effects_are_near_those_of_cox(model, cohort):
    for seed in range(2):
        X, y = cohort(seed)
        cox, table = CoxPoisson().fit(X, y), model().fit(X, y).summary().to_pandas().iloc[-2:]
        assert (np.abs(table["coef"] - cox.coef_) < 0.7 * cox.coef_se_).all()
        assert_allclose(table["se"], cox.coef_se_, rtol=0.2)


def test_gam_leaves_the_trend_of_age_to_the_baseline():
    ratios, curves = [], []
    for seed in range(4):
        model = HazardGAM().fit(*by_age(seed))
        ratios.append(model.summary().to_pandas()["hazard_ratio"].iloc[0])
        curves.append(model.predict_survival_function([[50.0, 0.0]], [80], given=50).item())
    assert np.mean(ratios) == pytest.approx(1, abs=0.12)
    assert np.mean(curves) == pytest.approx(np.exp(-2e-4 * (np.exp(8) - np.exp(5))), abs=0.05)


@pytest.mark.parametrize("model", [DynamicHazard, MultilevelHazard, HazardGAM])
def test_only_automatic_bins_are_cut_and_only_at_need(model):
    X, y = skewed(0)
    cut, plain = model().fit(X, y), model().fit(X[:, 1:], y)
    assert set(plain.bin_edges_) < set(cut.bin_edges_)
    assert_allclose(model(bins=plain.bins_).fit(X, y).bin_edges_, plain.bin_edges_)


def test_a_loose_baseline_does_not_widen_forecasts():
    rng = np.random.default_rng(0)
    entry = rng.uniform(0, 9, 6000)
    time = entry + rng.exponential(10, 6000)
    y = make_target(np.minimum(time, 10), time < 10, entry)
    X = np.column_stack([entry, rng.normal(size=6000)])
    expected, left = (time >= 10).sum() * -np.expm1(-0.1), X[time >= 10]
    total = forecast_events(DynamicHazard().fit(X, y), left, given=10, times=[11]).total
    assert 0.6 * expected < total.lower < expected < total.upper < 1.6 * expected


@pytest.mark.parametrize("model", [DynamicHazard, HazardGAM])
def test_a_closing_spike_is_not_the_hazard_for_ever(model):
    rng = np.random.default_rng(0)
    X, day = rng.normal(size=(3000, 1)), np.ceil(rng.exponential(1500, 3000))
    day = np.where((day > 365) & (rng.random(3000) < 0.2), 365, day)
    fitted = model().fit(X, make_target(np.minimum(day, 365), day <= 365))
    before, at, after = fitted.predict_survival_function([[0.0]], [364, 365, 395])[0]
    assert 1 - at / before == pytest.approx(0.2, abs=0.03)
    assert 1 - after / at == pytest.approx(-np.expm1(-30 / 1500), rel=0.5)
