"""Count the events whose risks exceed a row's.

A risk is given as its *grade*: a whole number that orders it against the events' risks, and is
equal if they tie. Among a period's events, odd grades are theirs, and even ones lie between.
"""

import numpy as np

from dynhaz.followup.search import count_each
from dynhaz.kernels.compiler import kernel
from dynhaz.support.arrays import Floats, Ints

# A node of the tree is one or two vectors wide, and a grade is read as digits of this many bits.
_BITS = 3
_WIDTH = 2**_BITS


@kernel
def dense_ranks(risk: Floats, order: Ints, tolerance: float) -> Ints:
    """Rank risks, given their order. Neighbours within a relative ``tolerance`` tie."""
    ranks, rank = np.zeros(len(risk), dtype=np.intp), 0
    for k in range(1, len(risk)):
        below, own = risk[np.uintp(order[k - 1])], risk[np.uintp(order[k])]
        rank += own - below > tolerance * max(abs(own), abs(below))
        ranks[np.uintp(order[k])] = rank
    return ranks


@kernel
def grade_in_period(
    values: Floats,
    before: Ints,
    low: float,
    scale: float,
    n_steps: int,
    lowest_grade: int,
    above: Floats,
    period: int,
    risk: Floats,
    first: Ints,
    last: Ints,
    first_grade: Ints,
    last_grade: Ints,
    outranked: Floats,
) -> None:
    """Grade rows in one period, by the fields of the `SortedIndex` of its grades' limits.

    A row keeps the grades of its first and last periods. If it outlasts this one, ``outranked``
    gains all the weight ``above`` its grade.
    """
    rows, grades = np.empty(len(risk), dtype=np.intp), np.empty(len(risk), dtype=np.intp)
    own, n_rows = np.empty(len(risk)), 0
    for row in range(len(risk)):
        rows[n_rows], own[n_rows] = row, risk[row]
        n_rows += (first[row] <= period) & (period <= last[row])
    count_each(values, before, low, scale, n_steps, own[:n_rows], grades[:n_rows])
    for k in range(n_rows):
        row, grade = rows[k], grades[k]
        if period == first[row]:
            first_grade[row] = lowest_grade + grade
        if period == last[row]:
            last_grade[row] = lowest_grade + grade
        else:
            outranked[row] += above[np.uintp(grade)]


@kernel
def weight_above(
    event_slot: Ints, event_grade: Ints, weight: Floats, n_grades: int, until: Ints, grade: Ints
) -> Floats:
    """Return the weight of the events in slots before ``until`` that are above each grade.

    A tie counts half. Events come in order of slot, and rows in order of ``until``. For each
    digit, a node of the tree holds the weight under all higher digits, so that a row reads one
    number at each depth, and no branch depends on a risk.
    """
    depth = 1
    while n_grades >> (_BITS * depth):
        depth += 1
    begins = np.zeros(depth + 1, dtype=np.intp)
    for level in range(depth):
        begins[level + 1] = begins[level] + ((n_grades >> (_BITS * level)) | (_WIDTH - 1)) + 1
    tree, out = np.zeros(begins[depth]), np.empty(len(until))
    added = 0
    for row in range(len(until)):
        while added < len(weight) and event_slot[added] < until[row]:
            own, share = event_grade[added], weight[added]
            for level in range(depth):
                place = own >> (_BITS * level)
                digit = place & (_WIDTH - 1)
                node = begins[level] + place - digit
                for k in range(_WIDTH):
                    tree[np.uintp(node + k)] += share * (k < digit)
            tree[own] += share / 2
            added += 1
        total = 0.0
        for level in range(depth):
            total += tree[np.uintp(begins[level] + (grade[row] >> (_BITS * level)))]
        out[row] = total
    return out
