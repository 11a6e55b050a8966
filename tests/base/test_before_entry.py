"""A time already survived that lies before anyone entered."""

import numpy as np
import pytest

from dynhaz import (
    CauseSpecific,
    CoxPoisson,
    DynamicHazard,
    HazardGAM,
    MultilevelHazard,
    make_competing_target,
    make_target,
)
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.model_selection import compare

rng = np.random.default_rng(0)
X, TIME = rng.normal(size=(400, 1)), rng.exponential(20, 400)


def target(entry):
    return make_target(entry + np.minimum(TIME, 15), TIME < 15, entry)


AGES = target(50.0 + np.arange(400) % 30)


@pytest.mark.parametrize("kind", [CoxPoisson, DynamicHazard, HazardGAM, MultilevelHazard])
def test_every_prediction_warns(kind):
    model, rows = kind().fit(X, AGES), X[:2]
    for predict in (
        lambda start: model.predict_survival_function(rows, [10], given=start, ahead=True),
        lambda start: model.predict_survival_interval(rows, [70], given=[start, 60], n_draws=20),
        lambda start: model.predict_median(rows, given=start),
        lambda start: model.predict_restricted_mean(rows, 10, given=start, ahead=True),
        lambda start: model.predict_survival_along(rows, [start, 60], [70]),
    ):
        with pytest.warns(ExtrapolationWarning, match=r"as early as 40.*Start from 50\.0"):
            predict(40)
        predict(49.5)
    found = model.predict_survival_function(0 * rows, [20], given=50.0, ahead=True)
    assert found == pytest.approx(np.exp(-1), abs=0.1)


def test_incidences_warn():
    cause = AGES["event"] * (1 + np.arange(400) // 30 % 2)
    y = make_competing_target(AGES["stop"], cause, start=AGES["start"])
    with pytest.warns(ExtrapolationWarning, match="as early as 40 in row 1,"):
        CauseSpecific(CoxPoisson()).fit(X, y).predict_cumulative_incidence(X[:2], [70], [55, 40])


def test_follow_up_from_about_zero_starts_at_zero():
    model = CoxPoisson().fit(X, target(np.ones(400)))
    assert model.predict_survival_function(X[:1], [11], given=0) == pytest.approx(0.6, abs=0.1)


def test_held_out_rows_may_enter_a_little_earlier():
    entry = np.sort(np.random.default_rng(1).normal(60, 5, 400))
    y = target(entry)
    model = HazardGAM().fit(X[3:], y[3:])
    assert (model.predict_survival_function(X[:3], [10], given=entry[:3], ahead=True) < 1).all()


def test_comparisons_are_quiet_about_a_row_that_enters_earlier():
    y = AGES.copy()
    y[["start", "stop", "event"]][0] = 46, 60, False
    found = compare({"cox": CoxPoisson(), "dynamic": DynamicHazard()}, X, y, cv=2)
    assert "cox" in str(found)
