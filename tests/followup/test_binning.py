import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import make_target
from dynhaz.followup.binning import make_bins
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.validation import check_followup


def members(spells, t):
    inside = (spells.first <= t) & (t <= spells.last)
    exposure = np.minimum(spells.stop, spells.edges[t + 1]) - np.maximum(
        spells.start, spells.edges[t]
    )
    return spells.rows[inside], (spells.event & (spells.last == t))[inside], exposure[inside]


def test_the_seven_people_of_the_ddhazard_vignette():
    # The times at which each person's covariates are recorded, then the end of follow-up.
    people = {
        "a": ([0, 0.6, 1.4, 2.3], False),
        "b": ([1.2, 1.8], True),
        "c": ([0, 0.5, 1.6], True),
        "d": ([0, 0.3, 1.2, 2.0], False),
        "e": ([0, 0.4, 0.9], True),
        "f": ([0, 0.7, 1.3, 1.7], True),
        "g": ([0, 0.8], False),
    }
    rows = [
        (f"{name}{k}", times[k + 1], dies and k == len(times) - 2, times[k], name)
        for name, (times, dies) in people.items()
        for k in range(len(times) - 1)
    ]
    labels, *columns = map(np.array, zip(*rows, strict=True))
    followup = check_followup(make_target(*columns))
    spells = make_spells(followup, np.arange(3.0), discrete=True)
    first, second = (
        {labels[i]: died for i, died, _ in zip(*members(spells, t), strict=True)} for t in (0, 1)
    )
    assert first == {"a0": False, "c0": False, "d0": False, "e0": True, "f0": False}
    assert second == {"a1": False, "c1": True, "d1": False, "f1": True}

    # The exponential link loses nothing but a's time after the last edge.
    spells = make_spells(followup, np.arange(3.0), discrete=False)
    assert spells.event.sum() == 4
    assert np.sum(spells.stop - spells.start) == pytest.approx(2 + 0.6 + 1.6 + 2 + 0.9 + 1.7 + 0.8)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(["logit", "exponential"]))
def test_risk_sets_follow_their_definition(seed, link):
    """Late entry, gaps, repeated events, negative times, times on edges and unequal bins."""
    rng = np.random.default_rng(seed)
    times = np.array([np.sort(rng.choice(np.arange(-6, 24), 6, replace=False)) for _ in range(15)])
    kept = rng.permutation(np.flatnonzero(rng.random(75) < 0.7))
    columns = times[:, 1:].ravel(), rng.random(75) < 0.3, times[:, :-1].ravel(), np.arange(75) // 5
    y = make_target(*(column[kept] for column in columns))
    edges = np.sort(rng.choice(np.arange(-4.0, 22), 6, replace=False))
    spells = make_spells(check_followup(y), edges, discrete=link == "logit")
    for t in range(5):
        expected = textbook.risk_set(y, edges[t], edges[t + 1], link)
        for ours, theirs in zip(members(spells, t), expected, strict=True):
            assert_array_equal(ours, theirs)
        assert [count[t] for count in spells.counts()] == [len(expected[0]), expected[1].sum()]


@pytest.mark.parametrize("discrete", [True, False])
def test_a_time_within_rounding_of_an_edge_lies_on_it(discrete):
    y = make_target([0.1 + 0.2, 0.7 - 0.1, 0.6], [1, 0, 1], start=[0, 0.1 + 0.2, 0.7 - 0.4])
    at_risk, events = make_spells(
        check_followup(y), np.array([0, 0.3, 0.6]), discrete=discrete
    ).counts()
    assert (at_risk.tolist(), events.tolist()) == ([1, 2], [1, 1])


def test_a_count_of_bins_covers_all_follow_up():
    followup = check_followup(make_target([3, 10], [1, 0], start=[-2, 0]))
    assert_allclose(make_bins(4, followup).edges, [-2, 1, 4, 7, 10])
