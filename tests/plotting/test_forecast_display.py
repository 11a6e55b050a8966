"""The fan of a forecast, and the counts beside it."""

import numpy as np
import pytest

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.inspection import forecast_events
from dynhaz.plotting import ForecastDisplay


@pytest.fixture(scope="module")
def fleet():
    """Events lie on the periods' edges, where they belong to the period that ends."""
    X, y, _ = make_dynamic_hazard(600, 2, 10, link="logit", censoring=0, random_state=0)
    alive = y["stop"] > 8
    past = make_target(np.minimum(y["stop"], 8), y["event"] & ~alive)
    model = DynamicHazard(link="logit", bins=8).fit(X, past)
    return model, X[alive], y, forecast_events(model, X[alive], 8, [9, 10, 11], n_draws=50)


def drawn(display):
    return {line.get_label(): line.get_xydata().T for line in display.ax_.lines}


def heights(band, time):
    points = band.get_paths()[0].vertices
    return points[points[:, 0] == time, 1].min(), points[points[:, 0] == time, 1].max()


def test_by_period(fleet):
    model, _, y, forecast = fleet
    display = forecast.plot(history=y, actual=y, color="red")
    lines, counts = drawn(display), np.bincount(y["stop"][y["event"]].astype(int))
    np.testing.assert_array_equal(lines["history"], [np.arange(1, 9), model.n_events_])
    np.testing.assert_array_equal(lines["actual"], [[9, 10], counts[9:]])
    np.testing.assert_array_equal(lines["expected"], [[9, 10, 11], forecast.by_period.expected])
    for band, level in zip(display.ax_.collections, [0.9, 0.5], strict=True):
        assert heights(band, 10) == tuple(np.array(forecast.with_level(level).by_period)[1:, 1])
        assert band.get_label() == f"{level:.0%} interval"


def test_the_running_total_goes_on_from_the_history(fleet):
    forecast = fleet[3]
    display = ForecastDisplay.from_forecast(forecast, history=[5, 7], actual=[3], cumulative=True)
    lines = drawn(display)
    np.testing.assert_array_equal(lines["history"], [[6, 7, 8], [0, 5, 12]])
    np.testing.assert_array_equal(lines["actual"], [[9], [15]])
    np.testing.assert_allclose(lines["expected"][1], 12 + np.r_[0, forecast.cumulative.expected])
    assert heights(display.ax_.collections[0], 11) == tuple(12 + np.array(forecast.total[1:]))


def test_one_period_has_a_bar(fleet):
    display = forecast_events(*fleet[:2], 8, 2, ahead=True, n_draws=20).plot()
    assert np.ptp(display.ax_.collections[0].get_paths()[0].vertices, axis=0).all()
    assert display.ax_.get_xlabel() == "Time from now"


def test_bad_arguments(fleet):
    model, X, y, forecast = fleet
    with pytest.raises(ValueError, match="a count for each period"):
        forecast_events(model, X, 8, 1, ahead=True, n_draws=2).plot(history=y)
    with pytest.raises(ValueError, match="4 counts, but the forecast has 3"):
        forecast.plot(actual=[1, 2, 3, 4])
    with pytest.raises(ValueError, match="must hold counts"):
        forecast.plot(history=[-1])
    with pytest.raises(ValueError, match="`history` ends at 3"):
        forecast.plot(history=y[y["stop"] <= 3])
    with pytest.raises(ValueError, match="result of dynhaz"):
        ForecastDisplay.from_forecast(model)
