"""When rows with each value of a covariate are at risk. At other times its effect is a guess."""

from functools import partial

import numpy as np

from dynhaz.followup.rows import Packs
from dynhaz.gam.bases import Basis
from dynhaz.gam.rows import EncodedRows
from dynhaz.support.arrays import Floats


def _of_rows(sizes: list[int], edges: Floats, rows: EncodedRows) -> list[Floats]:
    spells = rows.spells
    times = [sign * t for sign, t in ((-1, spells.start), (1, spells.stop))]

    def of_column(k: int) -> Floats:
        nearest, ends = (rows.places[:, k] + 0.5).astype(np.intp), np.full((2, sizes[k]), -np.inf)
        for end, own in zip(ends, times, strict=True):
            np.maximum.at(end, nearest, own)
        # A discrete link counts time in bins.
        signs = np.array([[-1.0], [1.0]])
        return np.where(np.isinf(ends), ends, signs * np.interp(signs * ends, spells.edges, edges))

    return list(rows.map(of_column, range(len(sizes))))


def learn_spans(source: Packs, bases: list[Basis], edges: Floats) -> list[Floats]:
    """Return for each covariate the first and last time at risk, at each row of its tables.

    A number counts as at risk while it lies between two values that are.
    """
    found, spans = source.gather(partial(_of_rows, [len(b.shares) for b in bases], edges)), []
    for basis, each in zip(bases, zip(*found, strict=True), strict=True):
        ends = np.max(each, axis=0)  # the first times are negated, so that both are maxima
        own = ends[:, : len(basis.knots)]
        from_above = np.maximum.accumulate(own[:, ::-1], axis=1)[:, ::-1]
        own[:] = np.minimum(np.maximum.accumulate(own, axis=1), from_above)
        spans.append(ends * [[-1], [1]])
    return spans


def shared_span(spans: list[Floats] | None, places: Floats, others: Floats) -> Floats:
    """Return from and until when the values that set rows apart from others are all at risk.

    A model that was saved without spans takes them to be so at all times.
    """
    places, others = np.broadcast_arrays(places, others)
    since, until = np.full(len(places), -np.inf), np.full(len(places), np.inf)
    for k, span in enumerate(spans or []):
        differ = places[:, k] != others[:, k]
        first, last = span[:, (np.array([places[differ, k], others[differ, k]]) + 0.5).astype(int)]
        since[differ] = np.maximum(since[differ], first.max(axis=0))
        until[differ] = np.minimum(until[differ], last.min(axis=0))
    return np.c_[since, until]
