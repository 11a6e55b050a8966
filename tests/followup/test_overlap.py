"""Late and short groups are told from those that differ by chance."""

import numpy as np
import pytest

from dynhaz import make_target
from dynhaz.followup.overlap import find_overlap
from dynhaz.inputs.validation import check_followup


def overlap_of(group, entry, end, rng, rate=0.05, *, ties=False):
    time = entry + rng.exponential(size=len(group)) / rate
    stop = np.minimum(time, end)
    if ties:
        entry, stop = np.floor(entry), np.floor(stop) + 1
    return find_overlap(check_followup(make_target(stop, time <= end, entry)), group)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("n_rows", "n_groups"), [(30, 2), (500, 3), (500, 100)])
@pytest.mark.parametrize("spread", [0, 30])
def test_chance_and_unequal_hazards_make_no_group_late_or_short(n_rows, n_groups, spread, ties):
    rng, group = np.random.default_rng(0), np.arange(n_rows) % n_groups
    for _ in range(20):
        entry = 40 + spread * rng.random(n_rows)
        end = entry + rng.uniform(0, 20, n_rows)
        found = overlap_of(group, entry, end, rng, 0.05 * 6 ** (group % 2), ties=ties)
        assert (found.start, found.end) == (-np.inf, np.inf)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize(("n_rows", "n_groups"), [(16, 2), (500, 2), (600, 100)])
def test_late_groups_are_found(n_rows, n_groups, ties):
    rng, group = np.random.default_rng(0), np.arange(n_rows) % n_groups
    entry = 50 + 15 * (group % 2) + rng.uniform(0, 5, n_rows)
    found = overlap_of(group, entry, 90, rng, ties=ties)
    assert found.late_at(None).tolist() == [k % 2 == 1 for k in range(n_groups)]
    assert 65 <= found.start < 70


@pytest.mark.parametrize("n_rows", [60, 1000, 100_000])
@pytest.mark.parametrize("is_staggered", [False, True])
def test_short_groups_are_found(n_rows, is_staggered):
    rng, group = np.random.default_rng(0), np.arange(n_rows) % 2
    end = np.where(group, 2.0, 10.0) * (rng.random(n_rows) if is_staggered else 1)
    found = overlap_of(group, np.zeros(n_rows), end, rng, 0.2)
    assert found.is_short.tolist() == [False, True]
    assert 1.5 < found.end <= 2


def test_a_stray_early_entrant_does_not_open_a_group():
    rng, group = np.random.default_rng(0), np.arange(400) % 2
    entry = np.where(group, 65.0, 50.0)
    entry[1] = 50
    assert overlap_of(group, entry, 90, rng).start == 65


def test_a_gap_too_small_to_matter_is_left_alone():
    rng, group = np.random.default_rng(0), np.arange(400) % 2
    found = overlap_of(group, 0.01 * group, 20 - 0.01 * group, rng)
    assert (found.start, found.end) == (-np.inf, np.inf)


def test_counts_are_repeated_rows_and_sampling_weights_are_not():
    y = make_target([60, 80, 75, 80], [1, 0, 1, 0], [50, 50, 65, 65])
    data, group = check_followup(y, [30] * 4), np.array([0, 0, 1, 1])
    repeated = find_overlap(check_followup(y.repeat(30)), group.repeat(30))
    np.testing.assert_equal(find_overlap(data, group), repeated)
    assert repeated.start == 65
    assert find_overlap(data, group, are_counts=False).start == -np.inf
