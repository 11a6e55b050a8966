"""The log-likelihood and its derivatives, summed over chunks of rows."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynhaz.followup.rows import Packs, add_dicts
from dynhaz.gam.kernels import outer_rows, triangle_rows
from dynhaz.gam.layout import Layout
from dynhaz.gam.rows import Chunk, EncodedRows
from dynhaz.support.arrays import Floats

_MANY_ROWS, _MANY_PRODUCTS = 200_000, 2e9
# With more events, rounding to single precision could outweigh a prior.
_MOST_EVENTS_IN_SINGLE = 1e6


class TrainingData(NamedTuple):
    source: Packs
    n_rows: int
    n_events: float
    is_robust: bool = False
    needs_double: bool = False

    @property
    def are_many(self) -> bool:
        """Whether a sample of the rows gives the information roughly."""
        return self.n_rows > _MANY_ROWS

    def is_costly(self, layout: Layout) -> bool:
        """Say if the information, which is most of the work, is worth approximating."""
        return self.are_many or self.n_rows * layout.moving.stop**2 > _MANY_PRODUCTS

    def precision(self, layout: Layout) -> Any:
        """Return that of the information. Scores, and so estimates, are always in double."""
        is_single = self.is_costly(layout) and self.n_events < _MOST_EVENTS_IN_SINGLE
        return np.float32 if is_single and not self.needs_double else np.float64


class NestedInformation(NamedTuple):
    """The information's rows for the levels of the nested factors."""

    cross: Floats
    """With the coefficients that are not levels."""
    crossed: Any
    own: Any
    """With the levels of the other factors, and with each other. Both are sparse."""
    tiers: list[int]
    """How many levels each factor has."""


class Information(NamedTuple):
    dense: Floats
    nested: NestedInformation | None

    def quadratic(self, vector: Floats) -> float:
        return float(vector @ self.times(vector))

    def times(self, vector: Floats) -> Floats:
        if self.nested is None:
            return self.dense @ vector
        cross, crossed, own, _ = self.nested
        a, b, c = np.split(vector, [cross.shape[1], len(self.dense)])
        dense = self.dense @ np.r_[a, b] + np.r_[c @ cross, c @ crossed]
        return np.r_[dense, cross @ a + crossed @ b + own @ c]


class Sums(NamedTuple):
    value: float
    score: Floats
    information: Information


def indicators(layout: Layout, places: Floats) -> Any:
    """Return the dummies of the factors with many levels, as a sparse matrix."""
    first, n_factors = layout.moving.stop, len(layout.sparse)
    columns = np.column_stack([places[:, p.columns[0]] + p.at.start - first for p in layout.sparse])
    pointers = np.arange(0, columns.size + 1, n_factors)
    entries = np.ones(columns.size), columns.ravel().astype(np.intp), pointers
    return csr_array(entries, shape=(len(places), layout.size - first))


def _score(layout: Layout, chunk: Chunk) -> Floats:
    by_row, bins = chunk.residual.sum(axis=1), chunk.bins
    moving = layout.moving_features(chunk.features).T @ chunk.residual @ layout.time[bins]
    return np.concatenate(
        [
            chunk.residual.sum(axis=0) @ layout.baseline[bins],
            by_row @ chunk.features[:, : layout.n_constant],
            moving.ravel(),
            indicators(layout, chunk.places).T @ by_row if layout.sparse else [],
        ]
    )


def _products(layout: Layout, chunk: Chunk, precision: Any) -> dict[str, Any]:
    """Return the sums that make up the information. Constant terms need none in each bin."""
    weight, features = (v.astype(precision, copy=False) for v in (chunk.weight, chunk.features))
    bins, n_rows = chunk.bins, len(weight)
    by_row, constant = weight.sum(axis=1), features[:, : layout.n_constant]
    moving = np.ascontiguousarray(layout.moving_features(features))
    timed = np.empty((n_rows, layout.moving.stop - layout.moving.start), precision)
    outer_rows(moving, weight @ layout.time[bins].astype(precision), timed)
    squares = np.empty((n_rows, layout.n_moving * (layout.n_moving + 1) // 2), precision)
    triangle_rows(moving, squares)
    rooted, in_bins = constant * np.sqrt(by_row)[:, None], np.eye(layout.n_bins)[bins]
    sums = {
        "bins": chunk.weight.sum(axis=0) @ in_bins,
        "features, bins": features.T @ weight @ in_bins,
        "squares, bins": squares.T @ weight @ in_bins,
        "constant": (rooted.T @ rooted).astype(np.float64, copy=False),
        "constant, moving": (constant.T @ timed).astype(np.float64, copy=False),
    }
    if layout.sparse:
        dummies = indicators(layout, chunk.places)
        others = np.hstack([weight @ layout.baseline[bins], constant * by_row[:, None], timed])
        sums["levels, others"] = dummies.T @ others
        sums["levels"] = dummies.T @ dummies.multiply(by_row[:, None])
    return sums


def _information(layout: Layout, sums: dict[str, Any]) -> Information:
    base, time, n_moving = layout.baseline, layout.time, layout.n_moving
    baseline, constant, moving = slice(layout.n_bins), layout.constant, layout.moving
    lower, n_timed = np.zeros((layout.n_dense, layout.n_dense)), moving.stop - moving.start
    by_bin = sums["features, bins"]
    lower[baseline, baseline] = base.T * sums["bins"] @ base
    lower[constant, baseline] = by_bin[: layout.n_constant] @ base
    timed = layout.moving_features(by_bin.T).T[:, None] * time.T
    lower[moving, baseline] = timed.reshape(n_timed, layout.n_bins) @ base
    lower[constant, constant] = sums["constant"]
    lower[moving, constant] = sums["constant, moving"].T
    blocks = np.zeros((n_moving, n_moving, time.shape[1], time.shape[1]))
    blocks[np.tril_indices(n_moving)] = np.tensordot(
        sums["squares, bins"], time[:, :, None] * time[:, None], 1
    )
    lower[moving, moving] = blocks.swapaxes(1, 2).reshape(n_timed, n_timed)
    nested = None
    if layout.sparse:
        n, others, levels = (
            layout.n_dense - moving.stop,
            sums["levels, others"],
            sums["levels"].tocsr(),
        )
        lower[moving.stop :] = np.hstack([others[:n], levels[:n, :n].toarray()])
        nested = NestedInformation(others[n:], levels[n:, :n], levels[n:, n:], layout.tiers)
    return Information(np.tril(lower) + np.tril(lower, -1).T, nested)


def _thinned(chunk: Chunk, first: int, every: int) -> Chunk:
    """Return what the information needs of one row in ``every``, weighted to stand for all."""
    places, features, weight = (
        values[first::every].copy() for values in (chunk.places, chunk.features, chunk.weight)
    )
    return Chunk(places, features, chunk.bins, 0.0, np.empty(0), every * weight)


def _joined(chunks: list[Chunk]) -> Chunk:
    if len(chunks) == 1:
        return chunks[0]
    places, features = (
        np.vstack([c.places for c in chunks]),
        np.vstack([c.features for c in chunks]),
    )
    bins = slice(min(c.bins.start for c in chunks), max(c.bins.stop for c in chunks))
    weight, at = np.zeros((len(places), bins.stop)), 0
    for chunk in chunks:
        weight[at : at + len(chunk.weight), chunk.bins] = chunk.weight
        at += len(chunk.weight)
    return Chunk(places, features, bins, 0.0, np.empty(0), weight[:, bins])


def _sum_chunks(
    layout: Layout, coef: Floats, precision: Any, every: int | None, rows: EncodedRows
) -> dict[str, Any]:
    parts = rows.chunks(layout)
    n = every if every and len(parts) > every else 1

    def of_chunk(k: int) -> tuple[dict[str, Any], Chunk]:
        chunk = rows.chunk(layout, coef, parts[k])
        # Rows are sorted by time, so a sample of whole chunks could miss the last bins. Each chunk
        # starts at another row, lest the table repeat with the sample's period.
        sample = chunk if n == 1 else _thinned(chunk, k % n, n)
        return {"value": chunk.value, "score": _score(layout, chunk)}, sample

    def of_group(first: int) -> dict[str, Any]:
        # A step that goes too far may overflow, and is then halved.
        with np.errstate(over="ignore", invalid="ignore"):
            found = [of_chunk(k) for k in range(first, min(first + n, len(parts)))]
            sums, samples = map(list, zip(*found, strict=True))
            return add_dicts(sums) | (
                _products(layout, _joined(samples), precision) if every else {}
            )

    with np.errstate(over="ignore", invalid="ignore"):
        return add_dicts(rows.map(of_group, range(0, len(parts), n)))


def evaluate_sums(
    data: TrainingData,
    layout: Layout,
    coef: Floats,
    known: Information | None = None,
    every: int = 1,
) -> Sums:
    """Return the log-likelihood, its score and, unless it is ``known``, its information.

    That is estimated from one row in ``every``.
    """
    summing = partial(_sum_chunks, layout, coef, data.precision(layout), None if known else every)
    with np.errstate(over="ignore", invalid="ignore"):
        sums = data.source.total(summing)
        return Sums(float(sums["value"]), sums["score"], known or _information(layout, sums))
