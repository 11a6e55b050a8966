"""Variances that take subjects, and not events, as independent."""

from dataclasses import replace
from typing import Any

import numpy as np

from dynhaz.cox.robust import count_clusters
from dynhaz.followup.lifetable import LifeTable
from dynhaz.followup.search import count_up_to, counting_order
from dynhaz.inputs.target import as_labels
from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import warn_if_survey
from dynhaz.support.arrays import Floats, Ints


def subject_codes(data: Followup) -> Ints:
    if data.subject is None:
        return np.arange(len(data.rows))
    return np.unique(data.subject, return_inverse=True)[1]


def multiplicities(data: Followup, codes: Ints, *, are_counts: bool) -> Floats:
    """Return how many independent subjects each one stands for."""
    size = np.maximum(np.bincount(codes), 1)
    return (
        np.maximum(np.bincount(codes, data.weight) / size, 1e-300) if are_counts else 1.0 + 0 * size
    )


def running_variance(
    data: Followup, times: Floats, per_event: Floats, hazard: Floats, *, are_counts: bool
) -> Floats:
    """Return the sum over subjects of their squared influence, at each time.

    A row's influence sums ``per_event * (event - hazard)`` over its times at risk. Between its
    entries and exits, a subject's is a + b G, with G common to all; so running totals of the
    products of a and b give the sum without a table of subjects by times.
    """
    drift, codes = np.append(0.0, np.cumsum(per_event * hazard)), subject_codes(data)
    enters, leaves = (count_up_to(times, t) for t in (data.start, data.stop))
    jump = data.event * per_event[leaves - 1] - drift[leaves]
    # A change holds from this index of `times` on.
    when, who = np.r_[enters, leaves - 1], np.r_[codes, codes]
    steps = np.tile(data.weight, 2) * [
        np.r_[drift[enters], jump],
        np.repeat([-1.0, 1.0], len(codes)),
    ]
    order = counting_order(when)
    order = order[counting_order(who[order])]
    when, who, steps = when[order], who[order], steps[:, order]
    totals = np.cumsum(steps, axis=1)
    sizes = np.bincount(who)
    a, b = totals - (totals - steps)[:, (np.cumsum(sizes) - sizes)[who]]
    before_a, before_b = a - steps[0], b - steps[1]
    share = 1 / multiplicities(data, codes, are_counts=are_counts)[who]
    aa, ab, bb = (
        np.cumsum(np.bincount(when, share * change, len(times) + 1))[:-1]
        for change in (a * a - before_a**2, a * b - before_a * before_b, b * b - before_b**2)
    )
    return np.maximum(aa + drift[1:] * (2 * ab + bb * drift[1:]), 0.0)


def product_variance(
    data: Followup, table: LifeTable, factor: Floats | float = 1.0, *, are_counts: bool
) -> Floats:
    """Return the running variance of the log of survival, each step of it times ``factor``."""
    left = table.at_risk * (1 - table.hazard())
    per_event = factor / np.where(left > 0, left, np.inf)
    return running_variance(data, table.times, per_event, table.hazard(), are_counts=are_counts)


def product_influence(data: Followup, table: LifeTable, factor: Floats) -> Floats:
    """Return each row's weighted part in the last of the sums that `product_variance` squares."""
    left = table.at_risk * (1 - table.hazard())
    per_event = factor / np.where(left > 0, left, np.inf)
    drift = np.append(0.0, np.cumsum(per_event * table.hazard()))
    enters, leaves = (count_up_to(table.times, t) for t in (data.start, data.stop))
    return data.weight * (data.event * per_event[leaves - 1] - drift[leaves] + drift[enters])


def read_robust(robust: Any, data: Followup, n_rows: int) -> tuple[bool | None, Ints | None]:
    """Read the ``robust`` argument, whose default is true if a subject has several events.

    Return whether the weights are counts, or None if errors are not robust; and the number of the
    independent unit of each row of y.
    """
    units = np.zeros(n_rows, dtype=np.intp)
    if np.ndim(robust):
        if len(labels := as_labels(robust, "robust")) != n_rows:
            raise ValueError(f"`robust` has {len(labels)} labels, but y has {n_rows} rows.")
        distinct, units[data.rows] = np.unique(labels[data.rows], return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("Robust errors need at least two clusters.")
        count_clusters(data, units[data.rows])
        return False, units
    if not (robust is None or (not isinstance(robust, str) and robust in (True, False))):
        raise ValueError(
            f"`robust` must be one of None, True, False, or a label for each row, but is "
            f"{robust!r}."
        )
    if robust is None:
        warn_if_survey(data.weight, "For right ones, use robust=True.")
    if not (data.n_repeaters() > 0 if robust is None else robust):
        return None, None
    units[data.rows] = subject_codes(data)
    return not robust, units


def with_units(data: Followup, units: Ints | None) -> Followup:
    """Let the independent units stand in for the subjects."""
    return data if units is None else replace(data, subject=units[data.rows])
