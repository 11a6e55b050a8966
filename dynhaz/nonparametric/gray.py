"""Gray's test that groups have the same cumulative incidence.

Gray (1988), A class of K-sample tests for comparing the cumulative incidence of a competing risk.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.followup.lifetable import life_table
from dynhaz.followup.overlap import FALSE_ALARMS, Overlap, find_overlap
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup, check_competing, merge_ties
from dynhaz.inputs.weights import warn_if_survey
from dynhaz.nonparametric.entry import after, shared_start
from dynhaz.nonparametric.estimators import warn_of_repeats
from dynhaz.nonparametric.groups import by_group, compared_groups
from dynhaz.nonparametric.ranks import RankTest, compare_scores
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.params import check_number
from dynhaz.support.warning import suppress_warnings

_MAX_OPERATIONS, _MAX_BYTES = 1e12, 4 * 2**30


class GrayTest(RankTest):
    """A `RankTest` that also says where late groups moved its start. It unpacks as one."""

    starts: dict[Any, float]

    def __repr__(self) -> str:
        moved = f", from when all groups have entered: {self.starts}" if self.starts else ""
        return repr(RankTest(*self)) + moved

    def __new__(cls, *fields: Any, **named: Any) -> "GrayTest":
        made = super().__new__(cls, *fields, **named)
        made.starts = {}
        return made


def gray_test(
    y: ArrayLike,
    groups: ArrayLike,
    cause: Any,
    *,
    strata: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    rho: float = 0.0,
    given: float | None = None,
) -> GrayTest:
    """Test that two or more groups have the same cumulative incidence of one cause.

    Parameters
    ----------
    y : structured array
        From `dynhaz.make_competing_target`.
    groups : array-like
    cause : label
        The cause whose incidences are compared. All others compete with it.
    strata : array-like, optional
        Groups are compared within strata, and the differences are summed.
    sample_weight : array-like, optional
        Counts of identical rows.
    rho : float, default=0
        Each time counts by one minus the pooled incidence just before it, to this power. A
        positive one stresses early differences.
    given : float, optional
        A time already survived, from which incidences are compared. The default is the first
        entry; or if some groups enter later than chance explains, the time by which all have.

    Returns
    -------
    named tuple of ``statistic``, ``df``, ``p_value``, ``groups``, ``observed`` and ``expected``
        Its attribute ``starts`` holds any such later start, by stratum or under "all".

    Examples
    --------
    >>> from dynhaz import make_competing_target
    >>> y = make_competing_target([1, 2, 3, 4, 5, 6, 7, 8], [1, 1, 2, 1, 2, 0, 1, 2])
    >>> gray_test(y, list("aaaabbbb"), cause=1).observed
    array([3., 1.])
    """
    check_number("rho", rho)
    if given is not None:
        check_number("given", given)
    followup, causes, cause_of = check_competing(y, sample_weight)
    if np.ndim(cause) or cause not in causes.tolist():
        raise ValueError(
            f"`cause` must be one of the causes in y, {first_few(causes.tolist())}, but is "
            f"{cause!r}."
        )
    warn_of_repeats(followup, "Incidences are then no chances")
    warn_if_survey(followup.weight, "This test has no form for sampling weights.")
    data, n_rows = merge_ties(followup), np.size(y)
    labels, code = compared_groups(data, groups, n_rows)
    is_cause = cause_of == causes.tolist().index(cause)
    sums, cov = np.zeros((3, len(labels))), np.zeros((len(labels),) * 2)
    parts = dict(by_group(data, strata, n_rows, "strata"))
    parts, starts = _from_shared_starts(data, parts, labels, code, given)
    for stratum in parts.values():
        present, own = np.unique(code[stratum.rows], return_inverse=True)
        counts = _counts(stratum, own, is_cause[stratum.rows])
        _check_risk_sets(counts, [labels[k] for k in present])
        found, spread = _scores(counts, rho)
        sums[:, present] += found
        cov[np.ix_(present, present)] += spread
    score, observed, expected = sums
    test = GrayTest(*compare_scores(score, cov, labels, observed, expected))
    test.starts = starts
    return test


def _from_shared_starts(
    data: Followup, strata: dict[Any, Followup], labels: list[Any], code: Ints, given: float | None
) -> tuple[dict[Any, Followup], dict[Any, float]]:
    """Return each stratum's follow-up from its start, and the starts that late groups moved."""
    if given is not None:
        after({"all": data}, given)  # refuses a time after all follow-up
    parts, starts, is_warned = {}, {}, False
    overall = find_overlap(data, code[data.rows]) if data.start.max() > data.start.min() else None
    for name, stratum in strata.items():
        start = given
        if overall is not None:
            present, own = np.unique(code[stratum.rows], return_inverse=True)
            overlap = overall
            if len(strata) > 1:
                overlap = _within(stratum, own, overall.take(present), len(strata))
            with suppress_warnings(*[ExtrapolationWarning] * is_warned):
                start = shared_start(overlap, [labels[k] for k in present], given)
            is_warned |= start == given and bool(overlap.late_at(given).any())
        if start is None:
            parts[name] = stratum
        elif stratum.stop.max() > start + stratum.tolerance:
            parts |= after({name: stratum}, start)
            if start != given:
                starts[name] = start
    return parts, starts


def _within(stratum: Followup, group: Ints, overall: Overlap, n_strata: int) -> Overlap:
    """A small stratum cannot show that a group is late, so what all strata show holds there too."""
    own = find_overlap(stratum, group, chance=FALSE_ALARMS / n_strata)
    if len(own.last) == 1 or overall.start <= stratum.start.min():
        return own
    return own._replace(
        entry=np.maximum(own.entry, overall.entry),
        earliest=np.maximum(own.earliest, overall.earliest),
    )


def _counts(data: Followup, group: Ints, is_cause: Bools) -> Floats:
    """Return those at risk, the cause's events, the others', and survival, by group and time."""
    times, n_groups = np.unique(data.stop[data.event]), int(group.max()) + 1
    size, operations = 128.0 * n_groups * len(times), n_groups**2 * (n_groups + 200.0) * len(times)
    if size > _MAX_BYTES or operations > _MAX_OPERATIONS:
        raise ValueError(
            f"Gray's test of {n_groups:,} groups at {len(times):,} event times would need "
            f"{operations:.2g} operations and {size / 2**30:.3g} GiB; the limits are "
            f"{_MAX_OPERATIONS:.0g} and {_MAX_BYTES // 2**30}. Pool groups, or round the times."
        )
    counts = np.empty((4, n_groups, len(times)))
    for k in range(n_groups):
        rows = data.take(mine := group == k)
        table = life_table(rows, times)
        wanted = life_table(replace(rows, event=is_cause[mine]), times).events
        counts[:, k] = table.at_risk, wanted, table.events - wanted, table.survival()
    return counts


def _check_risk_sets(counts: Floats, labels: list[Any]) -> None:
    at_risk, _, _, survival = counts
    is_refilled = (survival[:, :-1] == 0) & (at_risk[:, 1:] > 1e-9 * at_risk.max(initial=0.0))
    if stuck := [labels[k] for k in np.flatnonzero(is_refilled.any(axis=1))]:
        raise ValueError(
            f"In group {first_few(stuck)}, all at risk fail before others enter, so later "
            "incidence cannot be estimated. Start follow-up later, at the time that "
            "aalen_johansen's warning gives."
        )


def _scores(counts: Floats, rho: float) -> tuple[Floats, Floats]:
    """Return one stratum's scores, observed and expected events, and the scores' covariance."""
    at_risk, events, others, survival = counts
    before = np.insert(survival, 0, 1.0, axis=1)[:, :-1]
    # Each group's size, as far as censoring has left it. The paper calls it h.
    size = _ratio(at_risk, before)
    all_events, all_size = events.sum(axis=0), size.sum(axis=0)
    # Those who failed of another cause stay in the risk set of the subdistribution.
    rises = _ratio(events, size)
    staying = size * (1 - np.cumsum(rises, axis=1) + rises)
    expected = staying * _ratio(all_events, staying.sum(axis=0))
    pooled_rise = _ratio(all_events, all_size)
    free = 1 - np.cumsum(pooled_rise)
    free_before = free + pooled_rise
    weight = np.maximum(free_before, 1e-12) ** rho
    shares, hazard = _ratio(size, all_size), _ratio(pooled_rise, free_before)

    cov = np.zeros((len(size),) * 2)
    for r, own in enumerate(size):
        # An event in group r moves the scores at once, and through all later risk sets.
        at_once = weight * own * ((np.arange(len(size)) == r)[:, None] - shares)
        later = np.cumsum((at_once * hazard)[:, ::-1], axis=1)[:, ::-1] - at_once * hazard
        by_other = -later * _ratio(free, survival[r])
        by_event = at_once + later + by_other
        of_event = _ratio(pooled_rise, own) * _allow_for_ties(all_events, all_size * before[r])
        of_other = _ratio(others[r], own**2) * _allow_for_ties(others[r], at_risk[r])
        cov += by_event * of_event @ by_event.T + by_other * of_other @ by_other.T
    return np.array([(events - expected) @ weight, events.sum(axis=1), expected.sum(axis=1)]), cov


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom != 0, bottom, np.inf)


def _allow_for_ties(events: Floats, at_risk: Floats) -> Floats:
    """Return the hypergeometric variance of tied events, over that of as many single ones."""
    return 1 - _ratio(np.maximum(events - 1, 0.0), at_risk - 1)
