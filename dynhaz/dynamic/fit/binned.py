"""Follow-up in its bins, measured and ready to pack: where a fit and an update both begin."""

from collections.abc import Callable
from functools import partial
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from dynhaz.dynamic.fit.cluster_scores import Meat, ScoreRequest, cluster_products
from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.fit.fit_warnings import warn_of_repeats
from dynhaz.dynamic.fit.problem import Moments, measure_columns
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, warn_if_subjects_are_unknown
from dynhaz.followup.risksets import PackedRows, RiskSets
from dynhaz.followup.rows import CheckedRows, OnePack, Packs, add_tuples
from dynhaz.followup.spells import Spells
from dynhaz.followup.turnover import CellGrid
from dynhaz.inputs.columns import take_rows
from dynhaz.kernels.threads import Workers
from dynhaz.links import Link
from dynhaz.support.arrays import Floats, Ints


class Binned(NamedTuple):
    """It holds no follow-up, so that a fit can free that before it packs."""

    usage: BinTotals
    moments: Moments
    n_at_risk: int
    """The total over the bins."""
    subjects_at_risk: Ints | None
    pack: Callable[[Coordinates, Floats], PackedRows]
    """Takes the bins' offsets too."""
    finer_bins: Callable[[Bins, Coordinates, Floats], Bins | None]
    """Takes constant effects in the units of X."""
    meat: Meat
    """For rows that know their clusters."""


def bin_rows(
    rows: CheckedRows, names: list[str], link: Link, workers: Workers, bins: Bins
) -> Binned:
    if link.discrete:
        warn_if_subjects_are_unknown(rows.has_start, rows.has_subjects)
    if not rows.n_clusters:
        warn_of_repeats(rows.n_repeaters())
    measure = partial(_measure, names, bins.automatic)
    binned = rows.in_bins(bins, discrete=link.discrete, measure=measure, count_subjects=True)
    # Partitions run side by side, so each keeps to one thread.
    threads = None if rows.in_memory() is None else workers

    def pack(by: Coordinates, offsets: Floats) -> PackedRows:
        packs = binned.pack(partial(_pack, by, link, threads, offsets), len(names), keep=True)
        return packs.pack if isinstance(packs, OnePack) else PartitionedRows(packs, link)

    def finer_bins(own: Bins, by: Coordinates, coef: Floats) -> Bins | None:
        grid = CellGrid.of(own)
        sums = binned.pack(partial(_sum_cells, grid, by, coef), 0, keep=False)
        return grid.finer_bins(sums.total(dict))

    def meat(request: ScoreRequest) -> Floats:
        products = binned.pack(partial(cluster_products, request, link), 0, keep=False)
        return products.total(dict)["meat"]

    moments, sizes = zip(*binned.measured, strict=True)
    if len(moments) > 1:
        moments = (Moments.pool([each for each in moments if each.exposure], len(names)),)
    counts = sum(sizes), binned.subjects_at_risk
    return Binned(binned.totals, moments[0], *counts, pack, finer_bins, meat)


def _measure(names: list[str], by_bin: bool, X: Floats, spells: Spells) -> tuple[Moments, int]:
    return measure_columns(X, spells, names, by_bin=by_bin), int(spells.counts()[0].sum())


def _sum_cells(
    grid: CellGrid, by: Coordinates, coef: Floats, X: Floats, spells: Spells, first_row: int
) -> dict[str, Floats]:
    used, center = by.terms[by.terms > 0] - 1, np.zeros(len(coef))
    center[used] = by.center[by.terms > 0]

    def read(part: slice) -> tuple[Floats, Floats]:
        columns = take_rows(X, spells.rows[part]) - center
        return columns if len(used) == len(coef) else columns[:, used], columns @ coef

    return grid.sums(spells, read, len(coef))


def _pack(
    by: Coordinates,
    link: Link,
    workers: Workers | None,
    offsets: Floats,
    X: Floats,
    spells: Spells,
    first_row: int,
) -> RiskSets:
    return RiskSets(
        X, spells, by.terms - 1, by.center, by.scale, link, workers or Workers(1), offsets
    )


class PartitionedRows:
    """The sums that the static fit and the Laplace filter use, added over partitions."""

    def __init__(self, packs: Packs, link: Link) -> None:
        self._packs, self.link = packs, link
        self.n_at_risk, self.n_events = self._total("counts")
        self.n_bins = len(self.n_events)

    def _total(self, method: str, *args: Any) -> Any:
        return add_tuples(self._packs.gather(methodcaller(method, *args)))

    def pooled(self, coef: Floats, information: bool = True) -> tuple[Floats, Floats, float]:
        return self._total("pooled", coef, information)

    def sweep(self, path: Floats, information: bool = True) -> tuple[Floats, Floats, Floats]:
        return self._total("sweep", path, information)

    def scores(self, paths: Floats) -> Floats:
        return np.sum(self._packs.gather(methodcaller("scores", paths)), axis=0)

    def limits(self) -> Floats:
        lowest, highest = np.array(self._packs.gather(methodcaller("limits"))).swapaxes(0, 1)
        return np.array([lowest.min(axis=0), highest.max(axis=0)])
