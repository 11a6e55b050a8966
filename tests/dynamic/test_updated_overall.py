"""The overall ratios of an updated model, beside those of a refit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynhaz import DynamicHazard, make_target
from dynhaz.dynamic.results import constant_effects


def updated_and_refitted(draw, **settings):
    """Fit a fleet in which the effect of a reading grows over 12 months, of which 9 are added."""
    rng, months, n = np.random.default_rng(0), [], 6000
    for t in range(12):
        x = draw(rng, n)
        wait = rng.exponential(size=n) / np.exp(-4 + 0.4 * x * t / 12)
        months.append((x[:, None], t + np.minimum(wait, 1), wait < 1, np.full(n, 1.0 * t)))

    def between(low, high):
        X, *target = map(np.concatenate, zip(*months[low:high], strict=True))
        return X, make_target(*target)

    model = DynamicHazard(bins=np.arange(4), **settings).fit(*between(0, 3))
    for t in range(3, 12):
        model.partial_fit(*between(t, t + 1), bins=[t + 1])
    updated = model.summary()
    return updated, model.set_params(bins=model.bins_).fit(*between(0, 12)).summary()


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: 3.0 * (rng.random(n) < 0.3),
        lambda rng, n: rng.normal(size=n),
    ],
    ids=["binary", "normal"],
)
def test_a_growing_effect_agrees_with_a_refit(draw):
    updated, refit = updated_and_refitted(draw)
    assert abs(updated["coef"][1] - refit["coef"][1]) < 0.2 * refit["se"][1]
    assert_allclose(updated["se"][1], refit["se"][1], rtol=0.03)


def test_the_new_rows_skewness_closes_most_of_the_gap(monkeypatch):
    def gap():
        updated, refit = updated_and_refitted(lambda rng, n: rng.exponential(size=n))
        return abs(updated["coef"][1] - refit["coef"][1])

    mended = gap()
    monkeypatch.setattr(constant_effects, "with_skewness", lambda rows, fit, evidence: evidence)
    assert mended < gap() / 2


@pytest.mark.parametrize("settings", [{}, {"fixed": [0]}])
def test_the_summary_says_approximate_until_all_rows_are_fitted(settings):
    updated, refit = updated_and_refitted(lambda rng, n: rng.lognormal(0, 0.7, n), **settings)
    assert "approximate" in str(updated)
    assert "approximate" not in str(refit)
