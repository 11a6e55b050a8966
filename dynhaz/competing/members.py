"""From rows of follow-up to the members of clusters that the likelihood sums over."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynhaz.competing.kernels.members import CENSORED, SURVIVED
from dynhaz.exceptions import DataWarning
from dynhaz.inputs.target import first_few, subject_order
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn


class Members(NamedTuple):
    """Members, sorted by cluster.

    A cluster with late entry is followed by its members' survival to entry, as a cluster with a
    ``sign`` of -1: the likelihood is conditional on everyone having come under observation.
    """

    design: Floats
    """Ones, then the scaled covariates."""
    warp: Floats
    """g(t) = artanh(2 t / horizon - 1), or 0 for those who outlast the horizon."""
    status: Ints
    weight: Floats
    begins: Ints
    sign: Floats
    cluster: Ints
    """For each run between ``begins``, its cluster."""
    log_slope: float
    """The weighted sum over events of log(g'(t) / sqrt(2 pi))."""


def warp(times: Floats, horizon: float) -> Floats:
    """Return g(t): minus infinity up to 0, and infinity from the horizon on."""
    times = np.clip(times, 0.0, horizon)
    with np.errstate(divide="ignore"):
        return (np.log(times) - np.log(horizon - times)) / 2


def join_rows(data: Followup, values: Floats, cluster: Ints) -> Followup:
    """Join each subject's rows into one, as the model has neither gaps nor changing covariates."""
    if data.subject is None:
        return data
    data = data.take(subject_order(data.subject, data.start))
    assert data.subject is not None
    goes_on = data.subject[1:] == data.subject[:-1]
    before, after = data.rows[:-1][goes_on], data.rows[1:][goes_on]
    changes = (values[before] != values[after]).any(axis=1) | (cluster[before] != cluster[after])
    breaks = (
        (data.start[1:] > data.stop[:-1] + data.tolerance)
        | data.any_event[:-1]
        | (np.diff(data.weight) != 0)
    )
    if (bad := changes | breaks[goes_on]).any():
        raise ValueError(
            f"Subject {first_few(np.unique(data.subject[1:][goes_on][bad]))} has a gap, a "
            "second event, or covariates that change, which this model cannot use. Keep each "
            "subject's rows up to the first event. CauseSpecific can use gaps and changes."
        )
    return replace(
        data.take(np.append(~goes_on, True)), start=data.start[np.append(True, ~goes_on)]
    )


def make_members(
    data: Followup, cause: Ints, scaled: Floats, cluster: Ints, horizon: float
) -> Members:
    """Build the members from one row for each subject. ``cause`` is by row of X."""
    if (bad := (data.start < -data.tolerance) | data.event & (data.stop <= data.tolerance)).any():
        raise ValueError(
            f"Row {first_few(data.rows[bad])} has a negative start, or an event at a time "
            "of 0, where "
            "the model has no density. Shift the times, or add half a unit of time to such events."
        )
    outlasts = data.stop >= horizon - data.tolerance
    if n_late := int(np.sum(outlasts & data.event)):
        warn(
            f"{n_late:,} event(s) at or beyond the horizon of {horizon:g} are censored there.",
            DataWarning,
        )
    status = np.where(outlasts, SURVIVED, np.where(data.event, cause[data.rows], CENSORED))
    seen = (data.stop > data.tolerance) & (data.start < horizon - data.tolerance)
    if not seen.any():
        raise ValueError(f"Nobody is followed between 0 and the horizon of {horizon:g}.")
    index, is_entry = np.nonzero(np.column_stack([seen, seen & (data.start > data.tolerance)]))
    group = 2 * cluster[data.rows[index]] + is_entry
    order = np.argsort(group, kind="stable")
    index, is_entry, group = index[order], is_entry[order], group[order]
    time, status = (
        np.where(is_entry, data.start[index], data.stop[index]),
        np.where(is_entry, CENSORED, status[index]),
    )
    groups, begins = np.unique(group, return_index=True)
    at_events = time[status >= 0]
    slopes = horizon / (2 * at_events) / (horizon - at_events) / np.sqrt(2 * np.pi)
    return Members(
        np.column_stack([np.ones(len(index)), scaled[data.rows[index]]]),
        np.where(status == SURVIVED, 0.0, warp(time, horizon)),
        status,
        data.weight[index],
        np.append(begins, len(index)),
        1.0 - 2 * (groups % 2),
        groups // 2,
        float(data.weight[index][status >= 0] @ np.log(slopes)),
    )
