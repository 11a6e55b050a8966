"""The terms of each slot, from rows that are sorted by their last slot."""

import math

import numpy as np

from dynhaz.cox.kernels.products import add_weighted_rows, clipped_predictor
from dynhaz.kernels.compiler import kernel, summing_helper
from dynhaz.kernels.elementary import exp
from dynhaz.support.arrays import Bools, Floats, Ints

# Sums over a slot's draws, of the weight times 1/T, g/T, 1/T**2, g/T**2 and (g/T)**2. T is the
# risk that a draw sees, and g the share of the slot's events that has gone before it.
HAZARD, RELIEF, VARIANCE, CROSS, SQUARE, N_SUMS = range(6)
_ROWS_IN_CACHE = 128


@summing_helper
def _sum_at_events(weight: Floats, eta: Floats, event: Bools) -> float:
    total = 0.0
    for row in range(len(eta)):
        total += weight[row] * eta[row] * event[row]
    return total


@kernel
def weigh_rows(
    values: Floats,
    coef: Floats,
    offset: Floats,
    limit: float,
    weight: Floats,
    event: Bools,
    last: Ints,
    risk: Floats,
    leaving: Floats,
    of_events: Floats,
    n_head: int,
    head: Floats,
) -> float:
    """Fill in the risks, and return the events' weighted sum of linear predictors.

    ``leaving`` gets the risks' total by last slot, counted from the batch's first, and
    ``of_events`` the events' total in each of the batch's own slots. ``head`` gains risk times
    values in the first ``n_head`` rows.
    """
    value = 0.0
    for top in range(0, len(risk), _ROWS_IN_CACHE):
        end = min(top + _ROWS_IN_CACHE, len(risk))
        eta, weights, events = risk[top:end], weight[top:end], event[top:end]
        clipped_predictor(values[top:end], coef, offset[top:end], limit, eta)
        value += _sum_at_events(weights, eta, events)
        for k in range(len(eta)):
            eta[k] = weights[k] * exp(eta[k])
        add_weighted_rows(values, risk, top, max(top, min(end, n_head)), head)
    total = failed = 0.0
    for row in range(len(risk)):
        total, failed = total + risk[row], failed + risk[row] * event[row]
        if row + 1 == len(risk) or last[row + 1] != last[row]:
            leaving[np.uintp(last[row] - last[0])] = total
            # A slot's events are all in one batch, and no other may write there.
            if failed > 0.0:
                of_events[np.uintp(last[row])] = failed
            total = failed = 0.0
    return value


@kernel
def count_events(
    risk: Floats, weight: Floats, event: Bools, last: Ints, relief: Floats, exposure: Floats
) -> Floats:
    """Turn ``exposure`` into the rows' expected events, and return the observed less those."""
    residual = np.empty(len(risk))
    for row in range(len(risk)):
        exposure[row] = risk[row] * (exposure[row] - event[row] * relief[np.uintp(last[row])])
        residual[row] = weight[row] * event[row] - exposure[row]
    return residual


@kernel
def sum_draws(
    low: int,
    high: int,
    at_risk: Floats,
    of_events: Floats,
    event_weight: Floats,
    draws: Ints,
    out: Floats,
) -> float:
    """Fill a range of ``out``, of shape (N_SUMS, n_slots), and return its weighted sum of log T."""
    value = lost = 0.0
    for slot in range(low, high):
        logs = hazard = relief = variance = cross = square = 0.0
        share = 1.0 / draws[slot]
        for k in range(draws[slot]):
            gone = k * share
            total = at_risk[slot] - gone * of_events[slot]
            inverse = 1.0 / total
            logs += math.log(total)
            hazard, variance = hazard + inverse, variance + inverse * inverse
            relief, cross = relief + gone * inverse, cross + gone * inverse * inverse
            square += (gone * inverse) ** 2
        weight = event_weight[slot] * share
        out[HAZARD, slot], out[RELIEF, slot] = weight * hazard, weight * relief
        out[VARIANCE, slot], out[CROSS, slot] = weight * variance, weight * cross
        out[SQUARE, slot] = weight * square
        # Kahan's sum, since Newton's last steps gain less than a plain one would lose.
        term = weight * logs - lost
        lost, value = ((value + term) - value) - term, value + term
    return value


@kernel
def subtract_entries(first: Ints, risk: Floats, values: Floats, out: Floats) -> None:
    """Take each late row's risk times values from the slot before its first."""
    for row in range(len(risk)):
        if first[row] > 0:
            slot, own = np.uintp(first[row] - 1), risk[row]
            for j in range(values.shape[1]):
                out[slot, j] -= own * values[row, j]


@kernel
def sweep_back(
    values: Floats,
    risk: Floats,
    event: Bools,
    last: Ints,
    opens_stratum: Bools,
    sums: Floats,
    later: Floats,
    share: float,
    added: Floats,
    vectors: Floats,
    weights: Floats,
) -> int:
    """Write the vectors whose weighted squares a batch's slots take from the information.

    There is one for each slot, in order, and then one for each slot with Efron's ties. Return
    their number. ``later`` is the total of risk times values in the later batches of the last
    stratum. A risk set's total is ``share`` of the running one, plus any row of ``added``.
    """
    width = values.shape[1]
    running, of_events = later.copy(), np.zeros(width)
    lowest = last[0] + (not event[0])
    n_vectors = last[-1] + 1 - lowest
    high = len(risk)
    while high > 0:
        slot, middle = last[high - 1], high
        while middle > 0 and last[middle - 1] == slot and not event[middle - 1]:
            middle -= 1
        low = middle
        while low > 0 and last[low - 1] == slot:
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
    return n_vectors
