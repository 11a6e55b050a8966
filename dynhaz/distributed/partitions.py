"""What is done to one partition. These functions run on the workers, and return small results."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynhaz.distributed.storage import opened
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.spells import Spells, subjects_at_risk
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.target import (
    as_events,
    as_labels,
    as_times,
    first_few,
    numbering_rows_from,
    time_tolerance,
)
from dynhaz.inputs.validation import Followup, check_weights, keep_informative
from dynhaz.inputs.weights import WeightSums
from dynhaz.links import Link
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

    n_rows: int
    span: tuple[float, float]
    row_weights: WeightSums
    event_weights: WeightSums
    n_empty: int
    first_empty: Ints
    labels: dict[int, LabelCounts]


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


def survey(
    roles: Roles, tolerance: float, check: Callable[[Any], Any], first_row: int, part: Any
) -> Survey | ValueError:
    """Check a partition. An error is returned, so that the first partition's is the one raised."""
    try:
        with numbering_rows_from(first_row):
            labels = check(features(part, roles)) if len(part) else {}
            followup, empty = read(part, roles, tolerance)
    except ValueError as error:
        return error
    span = followup.span() if len(followup.rows) else (np.inf, -np.inf)
    weights = WeightSums.of(followup.weight), WeightSums.of(followup.weight[followup.event])
    return Survey(len(part), span, *weights, len(empty), empty[:5], labels)


def check_subjects(roles: Roles, tolerance: float, part: Any) -> ValueError | tuple[int, int]:
    """Check a partition with all rows of its subjects. Count them, and those with many events."""
    try:
        followup = read(part, roles, tolerance)[0]
    except ValueError as error:
        return error
    return len(np.unique(np.asarray(followup.subject))), followup.n_repeaters()


@dataclass(frozen=True)
class Binning:
    """Everything that turns a partition into spells."""

    roles: Roles
    tolerance: float
    bins: Bins
    link: Link

    def spells(self, part: Any) -> tuple[Followup, Spells] | None:
        followup = read(part, self.roles, self.tolerance)[0]
        if not len(followup.rows):
            return None
        return followup, self.bins.spells(followup, discrete=self.link.discrete)

    def usage(self, part: Any) -> BinTotals | None:
        found = self.spells(part)
        return None if found is None else BinTotals.of(found[0], self.bins, found[1])

    def count_subjects(self, part: Any) -> tuple[Ints] | None:
        """Count those at risk in each bin, in a partition with all rows of its subjects."""
        found = self.spells(part)
        return None if found is None else (subjects_at_risk(*found),)


def call(rows: Any, method: str, *args: Any) -> Any:
    return None if rows is None else getattr(opened(rows), method)(*args)
