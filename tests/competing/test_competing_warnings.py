"""Heavy ties and rows after an event, and the advice that comes with their warnings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dynhaz import CauseSpecific, CoxPoisson, DynamicHazard, FineGray, HazardGAM
from dynhaz import make_competing_target as target
from dynhaz.exceptions import InferenceWarning


def from_fine_and_gray(n=3000):
    rng = np.random.default_rng(0)
    x = rng.normal(size=n)
    ratio = np.exp(0.7 * x)
    chance = 1 - 0.3**ratio
    cause = np.where(rng.random(n) < chance, 1, 2)
    first = -np.log(1 - (1 - (1 - rng.random(n) * chance) ** (1 / ratio)) / 0.7)
    return x[:, None], np.where(cause == 1, first, rng.exponential(size=n)), cause


@pytest.mark.parametrize("width", [0.25, 1.0])
@pytest.mark.parametrize("follow_up", [2.0, np.inf])
def test_fine_gray_warns_of_heavy_ties_and_breaking_them_helps(width, follow_up):
    X, time, cause = from_fine_and_gray()
    time, cause = np.minimum(time, follow_up), cause * (time < follow_up)
    exact, time = FineGray(1).fit(X, target(time, cause)).coef_, width * np.ceil(time / width)
    with pytest.warns(InferenceWarning, match="heavily tied.*Break the ties at random"):
        tied = FineGray(1).fit(X, target(time, cause)).coef_
    broken = time - width * np.random.default_rng(1).random(len(time))
    mended = FineGray(1).fit(X, target(broken, cause)).coef_
    assert abs(mended - exact) < abs(tied - exact) / 2


def test_a_discrete_link_gives_the_incidence_under_heavy_ties():
    X, time, cause = from_fine_and_gray()
    model = CauseSpecific(HazardGAM(link="cloglog")).fit(X, target(np.ceil(time), cause))
    x, times = np.array([[-1.0], [0.0], [1.0]]), np.array([1.0, 2.0])
    truth = 1 - (1 + 0.7 * np.expm1(-times)) ** np.exp(0.7 * x)
    assert_allclose(model.predict_cumulative_incidence(x, times)[:, 0], truth, atol=0.03)


def test_counts_of_tied_rows_warn_and_light_ties_do_not():
    X, time, cause = from_fine_and_gray()
    rows, counts = np.unique(np.c_[X > 0, np.ceil(time), cause], axis=0, return_counts=True)
    with pytest.warns(InferenceWarning, match="heavily tied"):
        FineGray(1, weights="counts").fit(rows[:, :1], target(*rows[:, 1:].T), counts)
    FineGray(1).fit(X, target(np.ceil(100 * time), cause))


@pytest.mark.parametrize("later", [0, 1, 2], ids=["censored", "same cause", "other cause"])
@pytest.mark.parametrize("inner", [CoxPoisson(), DynamicHazard(bins=4)])
def test_rows_after_an_event_warn_once_until_they_are_dropped(inner, later):
    X, time, cause = from_fine_and_gray(300)
    ill = np.flatnonzero(cause == 1)
    who = np.r_[ill, 0:300]
    y = target(
        np.r_[time[ill] + 1, time], np.r_[0 * ill + later, cause], np.r_[time[ill], 0 * time], who
    )
    with pytest.warns(InferenceWarning, match=f"{len(ill)} subject.*first event") as caught:
        CauseSpecific(inner).fit(X[who], y)
    assert len(caught) == 1
    CauseSpecific(inner).fit(X, y[len(ill) :])


def test_rows_that_only_split_follow_up_do_not_warn():
    X, time, cause = from_fine_and_gray(300)
    who = np.r_[0:300, 0:300]
    y = target(np.r_[time, time / 2], np.r_[cause, 0 * cause], np.r_[time / 2, 0 * time], who)
    split = CauseSpecific(CoxPoisson()).fit(X[who], y)
    whole = CauseSpecific(CoxPoisson()).fit(X, target(time, cause))
    assert_allclose(*(m.predict_cumulative_incidence(X[:2], [1]) for m in (split, whole)))
