"""The training rows of a fit, in the partitions of a Dask frame."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from dynhaz.distributed import partitions
from dynhaz.distributed.partitions import Binning, Roles
from dynhaz.distributed.reductions import (
    PartitionedPacks,
    active_client,
    gather,
    gather_checked,
    hold,
    lazily,
)
from dynhaz.distributed.storage import needs_disk, stored
from dynhaz.distributed.table import PartitionedTable
from dynhaz.distributed.timeline import PartitionedTimeline
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import BinnedRows, CheckedRows, Packer, Packs, Result, add_tuples
from dynhaz.followup.spells import Spells
from dynhaz.inputs.clusters import Clustering
from dynhaz.inputs.validation import Followup, no_events, warn_empty
from dynhaz.inputs.weights import WeightSums


@dataclass(frozen=True)
class PartitionedSource:
    """The `RowSource` of a Dask frame."""

    frame: Any
    roles: Roles
    persist: bool

    @property
    def table(self) -> PartitionedTable:
        return PartitionedTable(self.frame[list(self.roles.features)])

    def checked(
        self,
        read: Callable[[Any], Any],
        check: Callable[[Any], None],
        *,
        discrete: bool,
        needs_events: bool = True,
        clustering: Clustering | None = None,
    ) -> "CheckedPartitions":
        """Run the local checks on each partition, and then those on whole subjects."""
        frame, roles = self.frame, self.roles
        if clustering is not None:
            check = partial(partitions.check_with_clusters, check, clustering)
        times = frame[list(dict.fromkeys(n for n in (roles.time, roles.start) if n is not None))]
        tolerance = max(gather(partial(partitions.tolerance_of, roles), times.to_delayed()))
        survey, parts = partial(partitions.survey, roles, tolerance, check), frame.to_delayed()
        sizes, found = zip(*gather_checked(survey, parts), strict=True)
        first_rows = np.cumsum([0, *sizes])[:-1].tolist()
        empty = [first + each.first_empty for first, each in zip(first_rows, found, strict=True)]
        warn_empty(np.concatenate(empty), sum(each.n_empty for each in found))
        of_rows = WeightSums(*add_tuples([each.row_weights for each in found]))
        of_events = WeightSums(*add_tuples([each.event_weights for each in found]))
        if needs_events and not of_events.n_positive:
            raise no_events(sum(sizes))
        rows = CheckedPartitions(
            source=self,
            roles=roles,
            read=read,
            tolerance=tolerance,
            span=(min(each.span[0] for each in found), max(each.span[1] for each in found)),
            sums=(of_rows, of_events),
            parts=parts,
            first_rows=first_rows,
            by_subject=frame[replace(roles, features=()).used].to_delayed(),
            subject_counts=(of_rows.n_positive, 0),
        )
        if roles.subject is not None:
            rows = _with_subjects(rows, discrete=discrete)
        return rows if clustering is None else _with_clusters(rows, clustering, discrete=discrete)


@dataclass
class CheckedPartitions(CheckedRows):
    """Checked rows that stay on the workers."""

    source: PartitionedSource
    roles: Roles
    read: Callable[[Any], Any]
    tolerance: float
    span: tuple[float, float]
    sums: tuple[WeightSums, WeightSums]
    parts: list[Any]
    """Each holds whole subjects for a discrete link, and whole clusters in a robust fit."""
    first_rows: list[int]
    by_subject: list[Any]
    """The columns of the target, with all rows of a subject in one partition."""
    subject_counts: tuple[int, int]
    """All subjects, and those with several events."""
    clustering: Clustering | None = None
    n_clusters: int = 0

    def __post_init__(self) -> None:
        roles = self.roles
        self.n_rows, self.has_start = self.sums[0].n_positive, roles.start is not None
        self.has_subjects, self.is_weighted = roles.subject is not None, roles.weight is not None

    def counts(self) -> dict[str, int]:
        n_subjects, n_events = self.subject_counts[0], self.sums[1].n_positive
        return {"rows": self.n_rows, "subjects": n_subjects, "events": n_events}

    def n_repeaters(self) -> int:
        return self.subject_counts[1]

    def weight_sums(self) -> tuple[WeightSums, WeightSums]:
        return self.sums

    def scaled(self, factor: float) -> Self:
        roles = replace(self.roles, weight_factor=factor * self.roles.weight_factor)
        return replace(self, roles=roles)

    def timeline(self) -> PartitionedTimeline:
        times = replace(self.roles, subject=None, features=())
        parts = self.source.frame[times.used].to_delayed()
        return PartitionedTimeline(parts, times, self.tolerance, self.span)

    def over_subjects(self, function: Callable[[Followup], Result]) -> list[Result]:
        apply = partial(partitions.with_followup, function, self.roles, self.tolerance)
        return gather(apply, self.by_subject)

    def in_bins(
        self,
        bins: Bins,
        *,
        discrete: bool,
        measure: Callable[[Any, Spells], Any] | None = None,
        count_subjects: bool = False,
    ) -> BinnedRows:
        # Only a discrete link and a robust fit need to know whose rows they are.
        roles = self.roles if discrete or self.clustering else replace(self.roles, subject=None)
        binning = Binning(roles, self.tolerance, bins, discrete, self.read, self.clustering)
        totals, measured = zip(*gather(partial(binning.measure, measure), self.parts), strict=True)
        subjects = None
        if count_subjects and self.has_subjects:
            counted = self.over_subjects(partial(partitions.count_subjects, bins, discrete))
            subjects = np.sum(counted, axis=0)
        pack = partial(self._pack, binning)
        return BinnedRows(BinTotals(*add_tuples(totals)), list(measured), subjects, pack)

    def _pack(self, binning: Binning, packer: Packer, n_columns: int, *, keep: bool) -> Packs:
        persist = self.source.persist
        on_disk = persist and needs_disk(active_client(), self.n_rows, n_columns)
        parts = [
            lazily(partial(stored, partial(binning.pack, packer, first), on_disk and keep), [part])[
                0
            ]
            for part, first in zip(self.parts, self.first_rows, strict=True)
        ]
        return PartitionedPacks(hold(parts) if persist and keep else parts, persist, on_disk)


def _with_subjects(rows: CheckedPartitions, *, discrete: bool) -> CheckedPartitions:
    """Overlaps, and a discrete link's outcomes, depend on all of a subject's rows."""
    frame, target = rows.source.frame, replace(rows.roles, features=())
    by_subject = frame[target.used].shuffle(target.subject, ignore_index=True).to_delayed()
    found = gather(partial(partitions.check_subjects, target, rows.tolerance), by_subject)
    if errors := [each for each in found if isinstance(each, ValueError)]:
        raise errors[0]
    parts = (
        frame.shuffle(target.subject, ignore_index=True).to_delayed() if discrete else rows.parts
    )
    return replace(rows, parts=parts, by_subject=by_subject, subject_counts=add_tuples(found))


def _with_clusters(
    rows: CheckedPartitions, clustering: Clustering, *, discrete: bool
) -> CheckedPartitions:
    """A cluster's scores are summed before they are squared, so its rows must lie together."""
    frame, roles = rows.source.frame, rows.roles
    name = roles.subject if clustering.column is None else roles.features[clustering.column]
    if name is None:
        return replace(rows, clustering=clustering, n_clusters=rows.n_rows)
    target = replace(roles, features=(name,))
    n_clusters, n_subjects = add_tuples(
        gather(
            partial(partitions.count_clusters, target, rows.tolerance, name),
            frame[target.used].shuffle(name, ignore_index=True).to_delayed(),
        )
    )
    if discrete and rows.has_subjects and n_subjects > rows.subject_counts[0]:
        raise ValueError(
            f"Some subjects have rows in several clusters of {name!r}. In partitions, a discrete "
            "link needs each subject in one cluster. Use link='exponential', or fit in memory."
        )
    parts = frame.shuffle(name, ignore_index=True).to_delayed()
    return replace(rows, parts=parts, clustering=clustering, n_clusters=n_clusters)
