"""The terms of each slot, from rows that are sorted by their last slot.

``rows`` holds the values, weight, event, first and last of `Batch`, and the cuts between batches.
Threads claim batches by ticket, and never hold the GIL: to sleep on it costs more than a batch.
"""

import math
from typing import Any

import numpy as np

from dynhaz.cox.kernels.products import add_weighted_rows, clipped_predictor, fill_products
from dynhaz.cox.kernels.ranges import sum_ranges
from dynhaz.kernels.compiler import kernel, summing_helper
from dynhaz.kernels.elementary import exp
from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.support.arrays import Bools, Floats, Ints

# Sums over a slot's draws, of the weight times 1/T, g/T, 1/T**2, g/T**2 and (g/T)**2. T is the
# risk that a draw sees, and g the share of the slot's events that has gone before it.
HAZARD, EFRON_CORRECTION, VARIANCE, CROSS, SQUARE, N_SUMS = range(6)
# What `weigh_batches` finds in each: the events' weighted linear predictors; the risk that leaves
# at a slot whose events are in an earlier batch; and the first stratum's risk times values.
AT_EVENTS, LEFT_OVER, HEAD = range(3)
SLOTS_AT_ONCE = 2**13
_ROWS_IN_CACHE = 128


@summing_helper
def _sum_at_events(weight: Floats, eta: Floats, event: Bools) -> float:
    total = 0.0
    for row in range(len(eta)):
        total += weight[row] * eta[row] * event[row]
    return total


@kernel
def weigh_batches(
    rows: Any,
    offset: Floats,
    coef: Floats,
    limit: float,
    head_ends: Ints,
    risk: Floats,
    leaving: Floats,
    of_events: Floats,
    tickets: Ints,
    out: Floats,
) -> None:
    """Fill in the risks, and each slot's total of them over its last rows and over its events."""
    values, weight, event, _, last, cuts = rows
    k = take_ticket(tickets)
    while k < len(out):
        head, value, high = np.zeros(len(coef)), 0.0, cuts[k + 1]
        for top in range(cuts[k], high, _ROWS_IN_CACHE):
            end = min(top + _ROWS_IN_CACHE, high)
            eta, weights = risk[top:end], weight[top:end]
            clipped_predictor(values[top:end], coef, offset[top:end], limit, eta)
            value += _sum_at_events(weights, eta, event[top:end])
            for i in range(len(eta)):
                eta[i] = weights[i] * exp(eta[i])
            add_weighted_rows(values, risk, top, max(top, min(end, head_ends[k])), head)
        out[k, AT_EVENTS] = value
        for j in range(len(head)):
            out[k, HEAD + j] = head[j]

        own, events, slots = risk[cuts[k] : high], event[cuts[k] : high], last[cuts[k] : high]
        total = failed = 0.0
        for i in range(len(own)):
            total, failed = total + own[i], failed + own[i] * events[i]
            if i + 1 == len(own) or slots[i + 1] != slots[i]:
                if slots[i] == slots[0] and not events[0]:
                    out[k, LEFT_OVER] = total
                else:
                    leaving[slots[i]], of_events[slots[i]] = total, failed
                total = failed = 0.0
        k = take_ticket(tickets)


@kernel
def sum_draws(
    at_risk: Floats,
    of_events: Floats,
    event_weight: Floats,
    draws: Ints,
    sums: Floats,
    tickets: Ints,
    out: Floats,
) -> None:
    """Fill ``sums``, of shape (N_SUMS, n_slots), and ``out`` with weighted sums of log T."""
    part = take_ticket(tickets)
    while part < len(out):
        value = 0.0
        for slot in range(part * SLOTS_AT_ONCE, min((part + 1) * SLOTS_AT_ONCE, len(draws))):
            logs = hazard = efron_correction = variance = cross = square = 0.0
            share = 1.0 / draws[slot]
            for k in range(draws[slot]):
                gone = k * share
                total = at_risk[slot] - gone * of_events[slot]
                inverse = 1.0 / total
                logs += math.log(total)
                hazard, variance = hazard + inverse, variance + inverse * inverse
                efron_correction, cross = (
                    efron_correction + gone * inverse,
                    cross + gone * inverse * inverse,
                )
                square += (gone * inverse) ** 2
            weight = event_weight[slot] * share
            sums[HAZARD, slot], sums[EFRON_CORRECTION, slot] = (
                weight * hazard,
                weight * efron_correction,
            )
            sums[VARIANCE, slot], sums[CROSS, slot] = weight * variance, weight * cross
            sums[SQUARE, slot] = weight * square
            value += weight * logs
        out[part] = value
        part = take_ticket(tickets)


@kernel
def subtract_entries(first: Ints, risk: Floats, values: Floats, out: Floats) -> None:
    """Take each late row's risk times values from the slot before its first."""
    for row in range(len(risk)):
        if first[row] > 0:
            slot, own = np.uintp(first[row] - 1), risk[row]
            for j in range(values.shape[1]):
                out[slot, j] -= own * values[row, j]


@kernel
def sweep_back(rows: Any, state: Any, k: int) -> tuple[Floats, Floats]:
    """Return the vectors whose squares batch k's slots take from the information, and weights.

    There is one for each slot, in order, and then one for each slot with Efron's ties. ``later``
    has each batch's total of risk times values in the later batches of its last stratum. A risk
    set's total is ``share`` of the running one, plus any row of ``added``.
    """
    values, _, event, _, last, cuts = rows
    risk, sums, later, opens_stratum, share, added = state
    top, high, width = cuts[k], cuts[k + 1], values.shape[1]
    running, of_events = np.zeros(width), np.zeros(width)
    for j in range(width):
        running[j] = later[k, j]
    lowest = last[top] + (not event[top])
    n_vectors = last[high - 1] + 1 - lowest
    most = min(2 * n_vectors, high - top)
    vectors, weights = np.empty((most, width)), np.empty(most)
    while high > top:
        slot, middle = last[high - 1], high
        while (
            middle > top and last[np.uintp(middle - 1)] == slot and not event[np.uintp(middle - 1)]
        ):
            middle -= 1
        low = middle
        while low > top and last[np.uintp(low - 1)] == slot:
            low -= 1
        add_weighted_rows(values, risk, middle, high, running)
        high = low
        if low == middle:  # the slot's events are in an earlier batch
            continue
        is_tied = sums[CROSS, slot] > 0.0
        if is_tied:
            add_weighted_rows(values, risk, low, middle, of_events)
            for j in range(width):
                running[j] += of_events[j]
        else:
            add_weighted_rows(values, risk, low, middle, running)
        gone, place = sums[CROSS, slot] / sums[VARIANCE, slot], np.uintp(slot - lowest)
        weights[place] = sums[VARIANCE, slot]
        for j in range(width):
            vectors[place, j] = share * running[j] - gone * of_events[j]
        for j in range(added.shape[1]):
            vectors[place, j] += added[slot, j]
        if is_tied:
            weights[n_vectors] = sums[SQUARE, slot] - gone * sums[CROSS, slot]
            for j in range(width):
                vectors[n_vectors, j], of_events[j] = of_events[j], 0.0
            n_vectors += 1
        if opens_stratum[slot]:
            for j in range(width):
                running[j] = 0.0
    return vectors[:n_vectors], weights[:n_vectors]


@kernel
def count_events(rows: Any, state: Any, exposure: Any, k: int) -> tuple[Floats, Floats]:
    """Return the expected events of batch k's rows, and the observed less those.

    ``exposure`` holds the partial sums of the baseline's steps that `sum_ranges` reads.
    """
    _, weight, event, first, last, cuts = rows
    risk, sums, top, high = state[0], state[1], cuts[k], cuts[k + 1]
    hazard, expected = np.zeros((high - top, 1)), np.empty(high - top)
    residual = np.empty(high - top)
    sum_ranges(first[top:high], last[top:high], exposure[0], exposure[1], hazard)
    for i in range(high - top):
        row = np.uintp(top + i)
        expected[i] = risk[row] * (
            hazard[i, 0] - event[row] * sums[EFRON_CORRECTION, np.uintp(last[row])]
        )
        residual[i] = weight[row] * event[row] - expected[i]
    return expected, residual


@kernel
def derive_batches(rows: Any, state: Any, exposure: Any, tickets: Ints, out: Floats) -> None:
    """Give each batch the `fill_products` of its rows, and then those of its slots' vectors."""
    values, cuts = rows[0], rows[5]
    k = take_ticket(tickets)
    while k < len(out):
        vectors, weights = sweep_back(rows, state, k)
        fill_products(vectors, weights, weights, out[k, 1])
        expected, residual = count_events(rows, state, exposure, k)
        fill_products(values[cuts[k] : cuts[k + 1]], expected, residual, out[k, 0])
        k = take_ticket(tickets)


@kernel
def find_steps(rows: Any, state: Any, tickets: Ints, out: Floats) -> None:
    """Give each slot its step of the baseline, its variance, and minus its derivatives."""
    event, last, cuts, sums = rows[2], rows[4], rows[5], state[1]
    k = take_ticket(tickets)
    while k < len(cuts) - 1:
        vectors, lowest = sweep_back(rows, state, k)[0], last[cuts[k]] + (not event[cuts[k]])
        for slot in range(lowest, last[cuts[k + 1] - 1] + 1):
            variance = sums[VARIANCE, slot]
            out[slot, 0], out[slot, 1] = sums[HAZARD, slot], variance
            for j in range(vectors.shape[1]):
                out[slot, 2 + j] = variance * vectors[slot - lowest, j]
        k = take_ticket(tickets)
