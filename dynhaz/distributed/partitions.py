"""What is done to one partition. These functions run on the workers, and return small results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import Packer
from dynhaz.followup.spells import Spells, subjects_at_risk
from dynhaz.inputs.clusters import Clustering
from dynhaz.inputs.target import (
    as_events,
    as_labels,
    as_times,
    first_few,
    time_tolerance,
)
from dynhaz.inputs.validation import Followup, check_weights, keep_informative
from dynhaz.inputs.weights import WeightSums
from dynhaz.support.arrays import Ints
from dynhaz.support.extras import require


@dataclass(frozen=True)
class Roles:
    """Which columns of the frame are what."""

    time: str
    event: str
    start: str | None
    subject: str | None
    weight: str | None
    features: tuple[Any, ...]
    weight_factor: float = 1.0

    @property
    def used(self) -> list[Any]:
        named = (self.time, self.event, self.start, self.subject, self.weight)
        return list(dict.fromkeys([*(name for name in named if name is not None), *self.features]))


def check_frame(frame: Any, caller: str, local: str) -> None:
    if not isinstance(frame, require("dask.dataframe", caller).DataFrame):
        raise ValueError(f"`frame` must be a Dask DataFrame. For data in memory, call {local}.")


def check_columns(frame: Any, names: list[Any]) -> None:
    if missing := [name for name in names if name not in frame.columns]:
        raise ValueError(f"The frame has no column {first_few(missing)}.")


class Survey(NamedTuple):
    """What a partition's checks found."""

    span: tuple[float, float]
    row_weights: WeightSums
    event_weights: WeightSums
    n_empty: int
    first_empty: Ints


def tolerance_of(roles: Roles, part: Any) -> float:
    """Return the tolerance for times; bad values are left to `read`."""
    times = [part[name].to_numpy() for name in (roles.time, roles.start) if name is not None]
    try:
        finite = [np.nan_to_num(np.asarray(t, dtype=np.float64), posinf=0, neginf=0) for t in times]
    except (TypeError, ValueError):
        return 0.0
    return time_tolerance(finite[-1], finite[0])


def read(part: Any, roles: Roles, tolerance: float) -> tuple[Followup, Ints]:
    """Return the checked follow-up, and the rows that were left out for having no length."""
    how = f"frame[{roles.event!r}] = frame[{roles.event!r}] == value"
    event, stop = as_events(part[roles.event], how=how), as_times(part[roles.time], "time")
    start = None if roles.start is None else as_times(part[roles.start], "start")
    subject = None if roles.subject is None else as_labels(part[roles.subject], "subject")
    weight = check_weights(None if roles.weight is None else part[roles.weight], len(part))
    return keep_informative(start, stop, event, subject, weight * roles.weight_factor, tolerance)


def features(part: Any, roles: Roles) -> Any:
    return part[list(roles.features)]


def survey(roles: Roles, tolerance: float, check: Callable[[Any], None], part: Any) -> Survey:
    if len(part):
        check(features(part, roles))
    followup, empty = read(part, roles, tolerance)
    span = followup.span() if len(followup.rows) else (np.inf, -np.inf)
    weights = WeightSums.of(followup.weight), WeightSums.of(followup.weight[followup.event])
    return Survey(span, *weights, len(empty), empty[:5])


def check_subjects(roles: Roles, tolerance: float, part: Any) -> ValueError | tuple[int, int]:
    """Check a partition with all rows of its subjects. Count them, and those with many events."""
    try:
        followup = read(part, roles, tolerance)[0]
    except ValueError as error:
        return error
    return len(np.unique(np.asarray(followup.subject))), followup.n_repeaters()


def check_with_clusters(check: Callable[[Any], None], clustering: Clustering, X: Any) -> None:
    check(X)
    clustering.codes(X)


def count_clusters(roles: Roles, tolerance: float, name: Any, part: Any) -> tuple[int, int]:
    """Count the clusters and the subjects, in a partition with all rows of its clusters."""
    followup = read(part, roles, tolerance)[0]
    n_subjects = 0 if followup.subject is None else len(np.unique(followup.subject))
    return part[name].iloc[followup.rows].nunique(), n_subjects


def with_followup(
    function: Callable[[Followup], Any], roles: Roles, tolerance: float, part: Any
) -> Any:
    followup = read(part, roles, tolerance)[0]
    return function(followup) if len(followup.rows) else None


@dataclass(frozen=True)
class Binning:
    """Everything that turns a partition into spells, and its features into what a model packs."""

    roles: Roles
    tolerance: float
    bins: Bins
    discrete: bool
    read_features: Callable[[Any], Any]
    clustering: Clustering | None = None

    def _spells(self, part: Any) -> tuple[Followup, Spells] | None:
        followup = read(part, self.roles, self.tolerance)[0]
        if not len(followup.rows):
            return None
        if self.clustering is not None:
            followup = self.clustering.mark(features(part, self.roles), followup)
        return followup, self.bins.spells(followup, discrete=self.discrete)

    def measure(
        self, function: Callable[[Any, Spells], Any] | None, part: Any
    ) -> tuple[BinTotals, Any] | None:
        if (found := self._spells(part)) is None:
            return None
        measured = function and function(self.read_features(features(part, self.roles)), found[1])
        return BinTotals.of(found[0], self.bins, found[1]), measured

    def pack(self, packer: Packer, first_row: int, part: Any) -> Any:
        if (found := self._spells(part)) is None or not len(found[1].rows):
            return None
        return packer(self.read_features(features(part, self.roles)), found[1], first_row)


def count_subjects(bins: Bins, discrete: bool, followup: Followup) -> Ints:
    """Count those at risk in each bin, in a partition with all rows of its subjects."""
    return subjects_at_risk(followup, bins.spells(followup, discrete=discrete))
