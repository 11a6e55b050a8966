"""The log-likelihood and its derivatives, summed over chunks of rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynhaz.followup.spells import Spells
from dynhaz.gam.kernels import fill_exposure, outer_rows, triangle_rows
from dynhaz.gam.layout import Layout
from dynhaz.links import Exponential, Link
from dynhaz.links.base import evaluate
from dynhaz.support.arrays import Floats

_CELLS_AT_ONCE, _TINY = 2**19, 1e-300
_MANY_ROWS = 200_000
# With more events, rounding to single precision could outweigh a prior.
_MOST_EVENTS_IN_SINGLE = 1e6


class Information(NamedTuple):
    """A matrix whose block for the largest factor is diagonal."""

    dense: Floats
    cross: Floats
    diagonal: Floats

    def quadratic(self, vector: Floats) -> float:
        return float(vector @ self.times(vector))

    def times(self, vector: Floats) -> Floats:
        a, b = np.split(vector, [len(self.dense)])
        return np.r_[self.dense @ a + b @ self.cross, self.cross @ a + self.diagonal * b]


class Sums(NamedTuple):
    value: float
    score: Floats
    information: Information


class Chunk(NamedTuple):
    """Some rows in the bins where any of them is at risk, with their derivatives in eta."""

    places: Floats
    features: Floats
    bins: slice
    value: float
    residual: Floats
    weight: Floats


@dataclass(frozen=True)
class Rows:
    """The training data. Sorted by their last bin, a chunk's rows skip the bins after it."""

    places: Floats
    offset: Floats
    bin_offsets: Floats
    spells: Spells
    link: Link
    map: Callable[..., Iterator[Any]]
    """Applies a function to chunks, perhaps on threads, and keeps their order."""

    @property
    def are_many(self) -> bool:
        """Whether the information, which is most of the work, is worth approximating."""
        return len(self.places) > _MANY_ROWS

    @property
    def precision(self) -> Any:
        """That of the information's products. Scores, and so estimates, are always in double."""
        events = self.spells.weight @ self.spells.event
        return np.float32 if self.are_many and events < _MOST_EVENTS_IN_SINGLE else np.float64

    def chunks(self, layout: Layout) -> list[slice]:
        width = layout.n_features + layout.n_moving * (layout.n_moving + 13) // 2 + layout.n_bins
        size = max(_CELLS_AT_ONCE // width, min(512, 16 * _CELLS_AT_ONCE // width))
        return [slice(at, at + size) for at in range(0, len(self.places), size)]

    def chunk(self, layout: Layout, coef: Floats, rows: slice) -> Chunk:
        spells, places = self.spells, self.places[rows]
        bins = slice(int(spells.first[rows].min()), int(spells.last[rows].max()) + 1)
        features = layout.features(places)
        eta = layout.predictors(coef, places, features, bins)
        eta += self.bin_offsets[bins]
        eta += self.offset[rows, None]
        exposure, weight = np.empty_like(eta), spells.weight[rows]
        edges = spells.edges[bins.start : bins.stop + 1].copy()
        fill_exposure(edges, spells.start[rows], spells.stop[rows], exposure)
        failed = np.flatnonzero(spells.event[rows])
        events = failed, spells.last[rows][failed] - bins.start
        return Chunk(places, features, bins, *_terms(self.link, eta, exposure, events, weight))


def _terms(
    link: Link, eta: Floats, exposure: Floats, events: Any, weight: Floats
) -> tuple[float, Floats, Floats]:
    """Return the log-likelihood, and each cell's score and expected information."""
    counts = weight[events[0]]
    if type(link) is Exponential:
        expected = np.exp(np.minimum(eta, 250.0))
        expected *= exposure
        expected *= weight[:, None]
        residual = -expected
        residual[events] += counts
        return counts @ eta[events] - expected.sum(), residual, expected
    trials = weight[:, None] * (exposure if link.discrete else exposure > 0)
    mean, slope, variance = evaluate(link, eta, 1.0 if link.discrete else exposure + (trials == 0))
    ratio, residual = slope / np.maximum(variance, _TINY), -mean * trials
    value = counts @ np.log(np.maximum(mean[events], _TINY))
    if link.discrete:
        # Near a mean of 1, only the variance still knows 1 - mean.
        survival = np.where(mean > 0.5, variance / np.maximum(mean, 0.5), 1 - mean)
        log_survival = np.log(np.maximum(survival, _TINY))
        value += np.vdot(trials, log_survival) - counts @ log_survival[events]
        residual[events] = (counts - trials[events]) + trials[events] * survival[events]
    else:
        value += residual.sum()
        residual[events] += counts
    return value, residual * ratio, trials * slope * ratio


def _indicators(layout: Layout, places: Floats) -> Any:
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
            _indicators(layout, chunk.places).T @ by_row if layout.sparse else [],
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
        dummies = _indicators(layout, chunk.places)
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
    cross, diagonal = np.empty((0, layout.n_dense)), np.empty(0)
    if layout.sparse:
        n_small, levels = layout.n_dense - moving.stop, sums["levels"].tocsr()
        rows = np.hstack([sums["levels, others"], levels[:, :n_small].toarray()])
        lower[moving.stop :], cross = rows[:n_small], rows[n_small:]
        diagonal = levels.diagonal()[n_small:]
    return Information(np.tril(lower) + np.tril(lower, -1).T, cross, diagonal)


def add_up(parts: Iterator[dict[str, Any]]) -> dict[str, Any]:
    total = next(parts)
    for part in parts:
        for name, value in part.items():
            total[name] += value
    return total


def evaluate_sums(
    rows: Rows, layout: Layout, coef: Floats, known: Information | None = None, every: int = 1
) -> Sums:
    """Return the log-likelihood, its score and, unless it is ``known``, its information.

    That is estimated from one chunk in ``every``.
    """
    chunks, precision = rows.chunks(layout), rows.precision

    def of_chunk(k: int) -> dict[str, Any]:
        # A step that goes too far may overflow, and is then halved.
        with np.errstate(over="ignore", invalid="ignore"):
            chunk = rows.chunk(layout, coef, chunks[k])
            sums = {"value": chunk.value, "score": _score(layout, chunk)}
            if known or k % every:
                return sums
            products = _products(layout, chunk, precision)
            return sums | (products if every == 1 else {n: every * v for n, v in products.items()})

    with np.errstate(over="ignore", invalid="ignore"):
        sums = add_up(rows.map(of_chunk, range(len(chunks))))
        return Sums(float(sums["value"]), sums["score"], known or _information(layout, sums))
