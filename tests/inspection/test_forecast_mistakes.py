import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynhaz import DynamicHazard, make_target
from dynhaz.inspection import forecast_events


def fitted(n, bins):
    rng = np.random.default_rng(0)
    X, wait = rng.normal(size=(n, 3)), rng.exponential(60, n)
    y = make_target(2000 + np.minimum(wait, 12), wait < 12, start=np.full(n, 2000))
    return DynamicHazard(bins=bins).fit(X, y), X[wait >= 12]


def test_a_time_before_the_follow_up_is_no_forecast_of_nothing():
    model, X = fitted(500, 4)
    with pytest.raises(ValueError, match="before the model's follow-up, which runs from 2000"):
        forecast_events(model, X, np.full(len(X), 55), [1, 2])
    with pytest.warns(UserWarning, match="In row 0, `given` is before.*too low"):
        forecast_events(model, X[:2], [1999, 2012], [1, 2])


def test_the_events_of_wide_bins_are_drawn_at_their_rate_and_time():
    model, X = fitted(500, [2000, 2003, 2010, 2012])
    display = forecast_events(model, X, 2012, [2013, 2014]).plot(history=model.n_events_)
    assert_allclose(display.history, np.repeat(model.n_events_ / [3, 7, 2], [3, 7, 2]))
    with pytest.raises(ValueError, match="not where this forecast starts"):
        forecast_events(model, X, 2020, [2021]).plot(history=model.n_events_)


@pytest.mark.parametrize(("n", "is_skewed"), [(60, True), (3000, False)])
def test_the_table_says_when_a_few_futures_raise_the_mean(n, is_skewed):
    model, X = fitted(n, 4)
    forecast = forecast_events(model, X, 2012, [2015], sample_weight=np.full(len(X), 10))
    assert ("median total" in repr(forecast)) == is_skewed
