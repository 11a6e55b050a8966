"""A whole pass of a filter that takes one step in each bin, with no Python between the bins.

The first thread to arrive leads: it moves the state from bin to bin. The others wait for each
bin to open, and help with its sums.
"""

from typing import Any

import numpy as np

from dynhaz.kernels.blocks import FIRST_START, LAST_STOP
from dynhaz.kernels.compiler import helper, kernel
from dynhaz.kernels.fisher import fisher_sums
from dynhaz.kernels.intrinsics import take_ticket
from dynhaz.kernels.kalman import condition, moved, unscented_evidence
from dynhaz.kernels.matrices import transposed, upper_root
from dynhaz.kernels.unscented import unscented_sums
from dynhaz.kernels.waiting import add, add_and_wait
from dynhaz.support.arrays import Floats, Ints

# Each bin has three counters: 1 once it is open, minus the threads inside it, and its tickets.
N_COUNTERS = 3
_OPEN, _OUTSIDE, _TICKETS = range(N_COUNTERS)
# A minute or more. Only a thread that has died keeps the others waiting so long.
_PATIENCE = 100_000
_GO_ON, _STOP = 1, 2


@helper
def _reaches(counter: Ints, target: int, give_way: int) -> bool:
    for _ in range(_PATIENCE):
        if add_and_wait(counter, 0, counter, target, counter[:0], give_way):
            return True
    return False


@helper
def _find_active(bounds: Floats, low: float, high: float, active: Ints) -> Ints:
    count = 0
    for index in range(len(active)):
        active[count] = index
        count += (bounds[FIRST_START, index] < high) & (bounds[LAST_STOP, index] > low)
    return active[:count]


@helper
def _gather(partial: Floats) -> Floats:
    """Return the total of the chunks' sums, and zero them."""
    total = np.zeros((partial.shape[2], partial.shape[3]))
    for chunk in range(len(partial)):
        for i in range(total.shape[0]):
            for j in range(total.shape[1]):
                total[i, j] += partial[chunk, 0, i, j]
                partial[chunk, 0, i, j] = 0.0
    return total


@kernel
def filter_pass(
    table: Any,
    link: tuple[int, Floats],
    edges: Floats,
    shifts: Floats,
    n_chunks: Ints,
    state: Floats,
    transitions: Floats,
    noise: Floats,
    learning_rate: float,
    settings: Floats,
    offsets: Floats | None,
    points: Floats,
    partial: Floats,
    counters: Ints,
    give_way: int,
    tickets: Ints,
    found: Floats,
) -> None:
    """Set ``found[t]`` to bin t's information, score and point, side by side.

    ``found`` gets a NaN if the numbers stop making sense. A bin has ``n_chunks[t]``
    chunks, or none if nobody is at risk. ``transitions`` is empty for the identity.

    The EKF has no ``offsets``, and the ridge as its ``settings``. The UKF has those of
    `unscented_sums`, and then the points' squared distance. ``offsets``, ``points``, ``partial``
    and ``counters`` are zeros for the threads to share.
    """
    blocks, bounds, n_ones, discrete, canonical = table
    leads, (n_bins, p) = take_ticket(tickets) == 0, shifts.shape
    room = np.zeros(len(blocks), dtype=np.intp)
    for t in range(n_bins):
        opened, outside, turns = counters[t, _OPEN], counters[t, _OUTSIDE], counters[t, _TICKETS]
        if leads:
            if len(transitions):
                state = moved(state, transitions[t])
            for i in range(noise.shape[1]):
                for j in range(noise.shape[1]):
                    state[i, j] += noise[t, i, j]
            for i in range(p):
                found[t, i, p + 1] = state[i, len(state)]
                points[t, i] = state[i, len(state)] + shifts[t, i]
        if not n_chunks[t]:
            continue
        if leads:
            if offsets is not None:  # noqa: SIM102 (numba prunes only a test that stands alone)
                if not upper_root(state, settings[-1], offsets):
                    break
            add(opened, _GO_ON)
        active = _find_active(bounds, edges[t], edges[t + 1], room)
        if not _reaches(opened, _GO_ON, give_way) or opened[0] >= _STOP:
            return
        ends, out = edges[t : t + 2], partial[: n_chunks[t]]
        add(outside, -1)
        if offsets is None:
            fisher_sums(
                blocks,
                bounds,
                n_ones,
                discrete,
                canonical,
                link,
                active,
                ends,
                points[t : t + 1],
                settings[0],
                np.bool_(False),
                turns,
                out,
            )
        else:
            unscented_sums(
                blocks,
                bounds,
                n_ones,
                discrete,
                canonical,
                link,
                active,
                ends,
                points[t],
                offsets,
                settings,
                turns,
                out,
            )
        add(outside, 1)
        if not leads:
            continue
        if not _reaches(outside, 0, give_way):
            break
        sums = _gather(out)
        if offsets is None:
            evidence = transposed(sums[: p + 1], p)
        else:
            if sums[-1, 0]:
                break
            evidence = unscented_evidence(sums, offsets, settings[0], settings[1])
        for i in range(p):
            evidence[i, p] *= learning_rate
            found[t, i, p] = evidence[i, p]
            for j in range(p):
                found[t, i, j] = (evidence[i, j] + evidence[j, i]) / 2
        if not condition(state, evidence):
            break
    else:
        return
    found[0, 0, 0] = np.nan
    for t in range(n_bins):
        add(counters[t, _OPEN], _STOP)
