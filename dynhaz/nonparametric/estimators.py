"""Kaplan-Meier, Nelson-Aalen and interval hazards."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaincinv, ndtri

from dynhaz.exceptions import RepeatedEventsWarning
from dynhaz.followup.bin_totals import BinTotals, bin_facts
from dynhaz.followup.binning import MAX_BINS, check_bin_count, check_bins, make_bins
from dynhaz.followup.lifetable import life_table, log_log_limits, weight_at_risk
from dynhaz.followup.overlap import find_overlap
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.validation import Followup, check_followup, merge_ties
from dynhaz.nonparametric.censoring import censored_rows, weight_ending
from dynhaz.nonparametric.curves import Curves
from dynhaz.nonparametric.entry import after, shared_start, warn_of_empty_risk_sets
from dynhaz.nonparametric.groups import by_group, number_groups, split_groups
from dynhaz.nonparametric.robust import product_variance, read_robust, running_variance, with_units
from dynhaz.nonparametric.shared import UnevenGroups
from dynhaz.nonparametric.steps import Steps
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_number
from dynhaz.support.warning import warn

Estimates = Iterator[tuple[Any, Floats, Floats, Floats, Floats]]


def step_curves(
    kind: str,
    estimates: Callable[[Any, Followup, Floats, float], Estimates],
    followup: Followup,
    n_rows: int,
    groups: Any,
    level: float,
    given: float | None,
    are_counts: bool | None = None,
    units: Ints | None = None,
    is_sample: bool = False,
) -> Curves:
    """Gather what ``estimates(label, rows, times, z)`` yields for each group.

    With ``are_counts``, which says how robust errors read the weights, curves keep their rows.
    ``units`` numbers the independent unit of each row of y. ``is_sample`` marks sampling weights.
    """
    check_number("level", level, 0, 1, strict=True)
    if not len(followup.rows):
        raise ValueError("y has no rows with time at risk.")
    data, origin = merge_ties(followup), followup.span()[0]
    names, code = number_groups(data, groups, n_rows, "groups")
    parts = dict(split_groups(data, names, code))
    if given is not None:
        check_number("given", given)
    overlap = find_overlap(followup, code, are_counts=not is_sample)
    if (start := shared_start(overlap, names, given)) is not None:
        parts, origin = after(parts, start), max(origin, start)
    shared = UnevenGroups(
        late=[names[k] for k in np.flatnonzero(overlap.late_at(None)) if start != given],
        earliest=float(overlap.earliest.max()),
        short={
            names[k]: float(overlap.last[k])
            for k in np.flatnonzero(overlap.is_short)
            if names[k] in parts
        },
    )
    warn_of_empty_risk_sets(parts, is_product=kind != "cumulative hazard", named=groups is not None)
    is_censored, z, labels, curves = censored_rows(data, n_rows), ndtri((1 + level) / 2), [], []
    for group, part in parts.items():
        # With the entry times on the grid, the number at risk is constant between its points.
        times = np.unique(np.r_[part.stop, part.start[part.start > origin]])
        counts = weight_at_risk(part, times), weight_ending(part, is_censored, times)
        part = with_units(part, units)
        rows = None if are_counts is None else part
        for label, estimate, se, lower, upper in estimates(group, part, times, z):
            labels.append(label)
            curves.append(Steps(times, estimate, se, lower, upper, *counts, rows, bool(are_counts)))
    name = getattr(groups, "name", None)
    name = name if name and isinstance(name, str) else None
    return Curves.of(kind, labels, curves, origin, name, shared)


def warn_of_repeats(data: Followup, consequence: str) -> None:
    if count := data.n_repeaters():
        warn(
            f"{count:,} subject(s) have several events. {consequence}. Keep each subject's rows "
            "up to the first event, or use nelson_aalen for the mean number of events.",
            RepeatedEventsWarning,
        )


def kaplan_meier(
    y: ArrayLike,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    level: float = 0.95,
    given: float | None = None,
    robust: bool | ArrayLike | None = None,
) -> Curves:
    """Estimate survival, with Greenwood's errors and limits on the log(-log) scale.

    Parameters
    ----------
    y : structured array
        Right-censored or start-stop rows.
    groups : array-like, optional
        A label for each row.
    sample_weight : array-like, optional
        Counts of identical rows.
    level : float, default=0.95
    given : float, optional
        A time already survived, at which the curves start. With late entry, use it to pass over
        early times at which few, or none, are at risk. The default is the first entry; or if some
        groups enter later than chance explains, the time by which all have entered.
    robust : bool or array-like, optional
        If true, errors take subjects as independent, and the weights as sampling weights. By
        default they take subjects as independent if one has several events. A label for each row
        names clusters, such as the patient of each eye, and makes those the independent units.

    Examples
    --------
    >>> from dynhaz import make_target
    >>> kaplan_meier(make_target([1, 2, 2, 3], [1, 1, 0, 1])).estimate
    array([[0.75, 0.5 , 0.  ]])
    """

    data = check_followup(y, sample_weight, needs_events=False)
    are_counts, units = read_robust(robust, data, np.size(y))
    warn_of_repeats(data, "Kaplan-Meier's estimate is then no survival curve")

    def estimates(label: Any, rows: Followup, times: Floats, z: float) -> Estimates:
        table = life_table(rows, times)
        survival, variance = table.survival(), table.greenwood()
        if are_counts is not None:
            variance = product_variance(rows, table, are_counts=are_counts)
        se = survival * np.sqrt(variance)
        yield label, survival, se, *log_log_limits(survival, se, z)

    errors = are_counts, units, are_counts is False
    return step_curves("survival", estimates, data, np.size(y), groups, level, given, *errors)


def nelson_aalen(
    y: ArrayLike,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    level: float = 0.95,
    given: float | None = None,
    robust: bool | ArrayLike | None = None,
) -> Curves:
    """Estimate the cumulative hazard, with limits on the log scale; see `kaplan_meier`.

    With repeated events, it is the mean number of events for each subject.
    """
    data = check_followup(y, sample_weight, needs_events=False)
    are_counts, units = read_robust(robust, data, np.size(y))

    def estimates(label: Any, rows: Followup, times: Floats, z: float) -> Estimates:
        table = life_table(rows, times)
        hazard = np.cumsum(table.hazard())
        per_event = 1 / np.where(table.at_risk > 0, table.at_risk, np.inf)
        variance = np.cumsum(table.hazard() * per_event)
        if are_counts is not None:
            variance = running_variance(
                rows, times, per_event, table.hazard(), are_counts=are_counts
            )
        se = np.sqrt(variance)
        factor = np.exp(z * se / np.where(hazard > 0, hazard, 1.0))
        yield label, hazard, se, hazard / factor, hazard * factor

    errors = None, units, are_counts is False
    return step_curves(
        "cumulative hazard", estimates, data, np.size(y), groups, level, given, *errors
    )


def interval_hazards(
    y: ArrayLike,
    bins: str | int | ArrayLike = "auto",
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    level: float = 0.95,
) -> Summary:
    """Return events over time at risk in each bin, with exact Poisson limits.

    ``bins`` is as in `DynamicHazard`. A bin in which a group has no time at risk gets no row.

    Returns
    -------
    Summary
        A row for each group and bin: ``start``, ``stop``, ``events``, ``exposure``, ``hazard``,
        ``se``, ``lower`` and ``upper``.
    """
    check_number("level", level, 0, 1, strict=True)
    check_bins(bins)
    followup = check_followup(y, sample_weight, needs_events=False)
    check_bin_count(bins, MAX_BINS, len(followup.rows))
    chosen = make_bins(bins, followup)
    edges, index, rows = chosen.edges, [], []
    usage = BinTotals.of(followup, chosen, make_spells(followup, edges, discrete=False))
    usage.report(chosen)
    for label, part in by_group(followup, groups, np.size(y)):
        totals = make_spells(part, edges, discrete=False).totals()
        for low, high, count, exposure in zip(edges, edges[1:], *totals, strict=False):
            if exposure:
                lower = gammaincinv(count, (1 - level) / 2) if count else 0.0
                rates = (
                    np.array(
                        [count, np.sqrt(count), lower, gammaincinv(count + 1, (1 + level) / 2)]
                    )
                    / exposure
                )
                index.append(label_text(label))
                rows.append([low, high, count, exposure, *rates])
    names = ("start", "stop", "events", "exposure", "hazard", "se", "lower", "upper")
    return Summary(
        "Interval hazards",
        index,
        dict(zip(names, np.reshape(rows, (-1, 8)).T, strict=True)),
        bin_facts(edges, usage.n_used, usage.n_left_out),
    )
