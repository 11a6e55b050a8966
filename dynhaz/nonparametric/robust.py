"""Variances that take subjects, and not events, as independent."""

import numpy as np

from dynhaz.followup.lifetable import LifeTable
from dynhaz.followup.search import count_up_to, counting_order
from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import warn_if_survey
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice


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


def is_robust(robust: bool | None, data: Followup) -> bool:
    """Read the ``robust`` argument, whose default is true if a subject has several events."""
    check_choice("robust", robust, (None, True, False))
    if robust is None:
        warn_if_survey(data.weight, "For right ones, use robust=True.")
    return data.n_repeaters() > 0 if robust is None else bool(robust)
