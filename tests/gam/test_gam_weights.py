"""HazardGAM under weights that are not counts."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import censored, cohort

from dynhaz import HazardGAM, make_target

X, TIME, EVENT = cohort()
Y = make_target(TIME, EVENT)


def divisor(*arguments):
    with pytest.warns(UserWarning, match="case-cohort") as caught:
        model = HazardGAM().fit(*arguments)
    assert len(caught) == 1
    return float(re.search(r"divided by (\S+)", str(caught[0].message))[1]), model


@pytest.mark.parametrize("design", ["case-cohort", "inverse probability"])
def test_noise_stays_unclear(design):
    words = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        rows = rng.normal(size=(4000, 7))
        y = censored(rng.exponential(np.exp(-0.5 * rows[:, 0])), 0.15)
        chance = np.where(y["event"], 1, 0.07)
        if design != "case-cohort":
            chance = rng.uniform(0.1, 0.6, 4000)
        seen = rng.random(4000) < chance
        model = divisor(rows[seen], y[seen], 1 / chance[seen])[1]
        words.append([not remark.endswith("unclear") for remark in model.summary().remarks[:7]])
    assert np.all(words, axis=0)[0]
    # Without weights, about 4% of noise gets a word. With weights taken as counts, 80% does.
    assert np.mean(words, axis=0)[1:].mean() < 0.125


@pytest.mark.parametrize("weight", [1.5, 7.25, 1000.5])
def test_equal_weights_that_are_not_whole_are_no_weights(weight):
    found, model = divisor(X, Y, np.full(240, weight))
    assert found == pytest.approx(weight, rel=1e-3)
    assert_allclose(model.predict(X), HazardGAM(bins=model.bins_).fit(X, Y).predict(X), atol=1e-6)


def test_weights_apart_from_the_outcome_get_kishs_divisor():
    rng = np.random.default_rng(0)
    y, weight = censored(rng.exponential(size=5000), 1), rng.uniform(0.2, 6, 5000)
    found = divisor(rng.normal(size=(5000, 1)), y, weight)[0]
    assert found == pytest.approx(weight @ weight / weight.sum(), rel=0.03)


def test_splitting_a_subjects_rows_changes_nothing():
    weight, twice = np.where(EVENT, 1, 4.5), np.tile(np.arange(240), 2)
    stop, start = np.r_[TIME / 3, TIME], np.r_[0 * TIME, TIME / 3]
    split = make_target(stop, np.r_[EVENT & False, EVENT], start, twice)
    assert divisor(X, Y, weight)[0] == divisor(X.iloc[twice], split, weight[twice])[0]


def test_copies_that_share_a_subject_are_left_alone():
    twice = np.tile(np.arange(240), 2)
    halves = HazardGAM().fit(X.iloc[twice], Y[twice], np.full(480, 0.5))
    assert_allclose(halves.predict(X), HazardGAM().fit(X, Y).predict(X), atol=1e-6)


def test_the_advice_for_small_weights_works():
    weight = np.where(EVENT, 1, 4.5) / 1000
    with pytest.warns(UserWarning, match="as if there were few.*weights='sampling'"):
        shrunk = HazardGAM().fit(X, Y, weight)
    advised = HazardGAM(weights="sampling").fit(X, Y, weight)  # with no warning
    assert_allclose(advised.predict(X), divisor(X, Y, 1000 * weight)[1].predict(X), atol=0.05)
    assert shrunk.predict(X).std() < 0.5 * advised.predict(X).std()
