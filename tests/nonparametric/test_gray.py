"""Gray's test."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import reference, table

from dynhaz import make_competing_target, make_target
from dynhaz.nonparametric import gray_test, rank_test

DATA = table("mgus2_causes").assign(band=lambda data: np.digitize(data.age, [60, 70, 80]))
Y = make_competing_target(DATA.stop, DATA.cause)


@pytest.mark.parametrize("case", reference("nonparametric")["gray"])
def test_it_agrees_with_cmprsk(case):
    y = make_competing_target(np.ceil(DATA.stop / case["unit"]), DATA.cause)
    groups, strata = DATA[case["groups"]], DATA.get(case["strata"])
    for cause, statistic, p_value in zip([1, 2], case["statistic"], case["p_value"], strict=True):
        found = gray_test(y, groups, cause=cause, strata=strata, rho=case["rho"])
        assert found.statistic == pytest.approx(statistic, rel=1e-9)
        assert found.p_value == pytest.approx(p_value, rel=1e-8, abs=1e-14)
        assert found.df == groups.nunique() - 1


def test_with_one_cause_the_expected_events_are_the_log_ranks():
    ours = gray_test(make_competing_target(DATA.stop, 1 * (DATA.cause > 0)), DATA.band, 1)
    usual = rank_test(make_target(DATA.stop, DATA.cause > 0), DATA.band)
    assert ours.expected == pytest.approx(usual.expected)
    assert ours.observed == pytest.approx(usual.observed)


@given(st.integers(0, 10**6))
def test_order_names_splitting_and_counts_change_nothing(seed):
    rng = np.random.default_rng(seed)
    weight = rng.integers(0, 3, len(Y))
    rows = DATA.iloc[rng.permutation(np.repeat(np.arange(len(Y)), weight))]
    cut, names = rows.stop * rng.uniform(0.1, 0.9, len(rows)), np.array(["none", "b", "a"])
    y = make_competing_target(
        np.r_[cut, rows.stop],
        names[np.r_[0 * rows.cause, rows.cause]],
        start=np.r_[0 * cut, cut],
        censored="none",
    )
    assert gray_test(y, -np.tile(rows.band, 2), "b").statistic == pytest.approx(
        gray_test(Y, DATA.band, 1, sample_weight=weight).statistic
    )


def test_it_keeps_its_size_under_late_entry_and_unequal_competing_risks():
    rng, statistics = np.random.default_rng(0), []
    for _ in range(400):
        group, cause = rng.integers(0, 2, 400), 1 + (rng.random(400) < 0.6)
        time = rng.exponential(np.where(cause == 1, 1.0, 0.5 + 1.5 * group))
        entry = rng.uniform(0, 0.5 + group) * (rng.random(400) < 0.6)
        end = entry + rng.exponential(3, 400)
        seen = time > entry
        columns = np.minimum(time, end), cause * (time <= end), entry
        stop, cause, start = (column[seen] for column in columns)
        statistics.append(
            gray_test(make_competing_target(stop, cause, start), group[seen], 1).statistic
        )
    assert np.mean(statistics) == pytest.approx(1, abs=0.2)
    assert 0.025 < np.mean(np.array(statistics) > 3.84) < 0.08


def test_a_stratum_with_one_group_or_no_events_adds_nothing():
    y = make_competing_target(np.r_[DATA.stop, 1, 2, 3, 4], np.r_[DATA.cause, 1, 2, 0, 0])
    found = gray_test(y, np.r_[DATA.male, 7, 7, 0, 1], 1, strata=np.r_[0 * DATA.male, 1, 1, 2, 2])
    assert found[:3] == pytest.approx(gray_test(Y, DATA.male, 1)[:3])


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="one of the causes in y, 1, 2, but is 0"):
        gray_test(Y, DATA.male, 0)
    with pytest.raises(ValueError, match="y must have causes"):
        gray_test(make_target(DATA.stop, DATA.cause > 0), DATA.male, 1)
    with pytest.raises(ValueError, match="In group 'a', all at risk fail before others enter"):
        gray_test(make_competing_target([1, 4, 3, 5], [1, 1, 2, 1], [0, 2, 0, 0]), list("aabb"), 1)
