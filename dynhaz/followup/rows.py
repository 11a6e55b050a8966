"""The training rows of a fit, whether they lie in memory or in partitions.

A fit asks the same questions of both, in the same order. `dynhaz.distributed` has the partitions.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.spells import Spells, subjects_at_risk
from dynhaz.followup.timeline import LocalTimeline, Timeline
from dynhaz.inputs.clusters import Clustering
from dynhaz.inputs.encoder import LocalTable, TableSource
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.validation import Followup, check_followup
from dynhaz.inputs.weights import WeightSums, scaled
from dynhaz.support.arrays import Ints

Result = TypeVar("Result")
Packer = Callable[[Any, Spells, int], Any]
"""Takes some rows of X, their spells, and where they begin in the whole table."""


class Packs(Protocol):
    """Rows as a model has packed them: one pack, or one for each partition."""

    def gather(self, function: Callable[[Any], Result]) -> list[Result]:
        """Return what a function gives for each."""

    def total(self, function: Callable[[Any], dict[Any, Any]]) -> dict[Any, Any]:
        """Return the sum of that, entry by entry."""

    def update(self, function: Callable[[Any], Any]) -> None:
        """Put the results in place of the packs."""


class Pack(Protocol):
    def __call__(self, packer: Packer, n_columns: int, *, keep: bool) -> Packs:
        """Pack the rows into so many columns. Without ``keep``, an update is to follow."""


class BinnedRows(NamedTuple):
    """It holds no follow-up, so that a fit can free that before it packs."""

    totals: BinTotals
    measured: list[Any]
    """What ``measure`` gave for each partition."""
    subjects_at_risk: Ints | None
    pack: Pack


class CheckedRows(ABC):
    """X and y after their checks, without the rows that carry nothing."""

    span: tuple[float, float]
    n_rows: int
    has_start: bool
    has_subjects: bool
    is_weighted: bool
    n_clusters: int
    """0 unless the rows were checked with a clustering."""

    @abstractmethod
    def counts(self) -> dict[str, int]:
        """Return the numbers of "rows", "subjects" and "events", without their weights."""

    @abstractmethod
    def n_repeaters(self) -> int:
        """Return how many subjects have more than one event."""

    @abstractmethod
    def weight_sums(self) -> tuple[WeightSums, WeightSums]:
        """Return those of all rows and of the events, as the user gave them."""

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """Return the rows with their weights multiplied."""

    @abstractmethod
    def timeline(self) -> Timeline: ...

    @abstractmethod
    def over_subjects(self, function: Callable[[Followup], Result]) -> list[Result]:
        """Apply a function to parts of the follow-up, each with all rows of its subjects."""

    @abstractmethod
    def in_bins(
        self,
        bins: Bins,
        *,
        discrete: bool,
        measure: Callable[[Any, Spells], Any] | None = None,
        count_subjects: bool = False,
    ) -> BinnedRows:
        """Find each row's spells. ``measure`` sees X and the spells in the same pass."""

    def in_memory(self) -> tuple[Any, Followup] | None:
        """Return X and the follow-up, unless they lie in partitions."""
        return None


class RowSource(Protocol):
    """X, y and the weights as the user gave them."""

    @property
    def table(self) -> TableSource: ...

    def checked(
        self,
        read: Callable[[Any], Any],
        check: Callable[[Any], None],
        *,
        discrete: bool,
        needs_events: bool = True,
        clustering: Clustering | None = None,
    ) -> CheckedRows:
        """Check y. ``read`` turns rows of X into what the model packs.

        Partitions are read many times, so ``check`` looks at each one first, while an error can
        still name its rows. With a ``clustering``, spells know their rows' clusters, and each pack
        holds all rows of its clusters.
        """


@dataclass(frozen=True)
class LocalSource:
    """The `RowSource` of a call in memory."""

    table: LocalTable
    y: Any
    sample_weight: Any

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any) -> "LocalSource":
        return cls(LocalTable(as_table(X)), y, sample_weight)

    def checked(
        self,
        read: Callable[[Any], Any],
        check: Callable[[Any], None],
        *,
        discrete: bool,
        needs_events: bool = True,
        clustering: Clustering | None = None,
    ) -> "LocalRows":
        X = read(self.table.header)
        followup = check_followup(self.y, self.sample_weight, X.shape[0], needs_events=needs_events)
        if clustering is not None:
            followup = clustering.mark(self.table.header, followup)
        return LocalRows(X, followup, is_weighted=self.sample_weight is not None)


class LocalRows(CheckedRows):
    """Checked rows in memory."""

    def __init__(self, X: Any, followup: Followup, *, is_weighted: bool = True) -> None:
        self._X, self._followup, self.is_weighted = X, followup, is_weighted
        self.n_rows, self.has_start = len(followup.rows), followup.has_start
        self.span = followup.span() if self.n_rows else (np.inf, -np.inf)
        self.has_subjects = followup.subject is not None
        cluster = followup.cluster
        self.n_clusters = 0 if cluster is None else int(cluster.max(initial=-1)) + 1

    def counts(self) -> dict[str, int]:
        subject, n_events = self._followup.subject, int(self._followup.event.sum())
        n_subjects = self.n_rows if subject is None else len(np.unique(subject))
        return {"rows": self.n_rows, "subjects": n_subjects, "events": n_events}

    def n_repeaters(self) -> int:
        return self._followup.n_repeaters()

    def weight_sums(self) -> tuple[WeightSums, WeightSums]:
        weight = self._followup.weight
        return WeightSums.of(weight), WeightSums.of(weight[self._followup.event])

    def scaled(self, factor: float) -> Self:
        return type(self)(self._X, scaled(self._followup, factor), is_weighted=self.is_weighted)

    def timeline(self) -> Timeline:
        return LocalTimeline(self._followup)

    def over_subjects(self, function: Callable[[Followup], Result]) -> list[Result]:
        return [function(self._followup)]

    def in_bins(
        self,
        bins: Bins,
        *,
        discrete: bool,
        measure: Callable[[Any, Spells], Any] | None = None,
        count_subjects: bool = False,
    ) -> BinnedRows:
        followup = self._followup
        spells = bins.spells(followup, discrete=discrete)
        return BinnedRows(
            BinTotals.of(followup, bins, spells),
            [] if measure is None else [measure(self._X, spells)],
            subjects_at_risk(followup, spells) if count_subjects and self.has_subjects else None,
            partial(_pack, self._X, spells),
        )

    def in_memory(self) -> tuple[Any, Followup]:
        return self._X, self._followup


def _pack(X: Any, spells: Spells, packer: Packer, n_columns: int, *, keep: bool) -> Packs:
    return OnePack(packer(X, spells, 0))


@dataclass
class OnePack:
    """The `Packs` of rows in memory."""

    pack: Any

    def gather(self, function: Callable[[Any], Result]) -> list[Result]:
        return [function(self.pack)]

    def total(self, function: Callable[[Any], dict[Any, Any]]) -> dict[Any, Any]:
        return function(self.pack)

    def update(self, function: Callable[[Any], Any]) -> None:
        self.pack = function(self.pack)


def add_tuples(parts: Sequence[Any]) -> tuple[Any, ...]:
    """Add the partitions' tuples, field by field."""
    return tuple(sum(terms) for terms in zip(*parts, strict=True))


def add_dicts(parts: Iterable[dict[Any, Any]]) -> dict[Any, Any]:
    """Add dicts entry by entry, and leave them as they are."""
    total: dict[Any, Any] = {}
    for part in parts:
        total |= {key: total[key] + each if key in total else each for key, each in part.items()}
    return total
