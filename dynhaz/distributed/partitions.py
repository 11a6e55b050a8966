"""What is done to one partition. These functions run on the workers, and return small results."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynhaz.dynamic.problem import Moments, measure_columns
from dynhaz.followup.binning import Bins
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.spells import Spells, subjects_at_risk
from dynhaz.followup.usage import Usage
from dynhaz.inputs.target import as_events, as_labels, as_times, numbering_rows_from, time_tolerance
from dynhaz.inputs.validation import Followup, as_matrix, check_weights, keep_informative
from dynhaz.inputs.weights import WeightSums
from dynhaz.kernels.threads import Workers
from dynhaz.links import Link
from dynhaz.support.arrays import Floats, Ints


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
    def target(self) -> list[str]:
        return [
            name for name in (self.time, self.event, self.start, self.subject) if name is not None
        ]

    @property
    def used(self) -> list[Any]:
        return list(
            dict.fromkeys([*self.target, *([self.weight] if self.weight else []), *self.features])
        )


class Survey(NamedTuple):
    """What a partition's checks found."""

    span: tuple[float, float]
    row_weights: WeightSums
    event_weights: WeightSums
    n_empty: int
    first_empty: Ints


def size_and_tolerance(part: Any, roles: Roles) -> tuple[int, float]:
    """Return the number of rows and the tolerance for times; bad values are left to `read`."""
    times = [part[name].to_numpy() for name in (roles.time, roles.start) if name is not None]
    try:
        finite = [np.nan_to_num(np.asarray(t, dtype=np.float64), posinf=0, neginf=0) for t in times]
    except (TypeError, ValueError):
        return len(part), 0.0
    return len(part), time_tolerance(finite[-1], finite[0])


def read(part: Any, roles: Roles, tolerance: float) -> tuple[Followup, Ints]:
    """Return the checked follow-up, and the rows that were left out for having no length."""
    event, stop = as_events(part[roles.event]), as_times(part[roles.time], "time")
    start = None if roles.start is None else as_times(part[roles.start], "start")
    subject = None if roles.subject is None else as_labels(part[roles.subject], "subject")
    weight = check_weights(part[roles.weight] if roles.weight else None, len(part))
    return keep_informative(start, stop, event, subject, weight * roles.weight_factor, tolerance)


def features(part: Any, roles: Roles) -> Floats:
    if not len(part):
        return np.empty((0, len(roles.features)))
    return as_matrix(part[list(roles.features)], [str(name) for name in roles.features])


def survey(part: Any, first_row: int, roles: Roles, tolerance: float) -> Survey | ValueError:
    """Check a partition. An error is returned, so that the first partition's is the one raised."""
    try:
        with numbering_rows_from(first_row):
            followup, empty = read(part, roles, tolerance)
            features(part, roles)
    except ValueError as error:
        return error
    span = followup.span() if len(followup.rows) else (np.inf, -np.inf)
    return Survey(
        span,
        WeightSums.of(followup.weight),
        WeightSums.of(followup.weight[followup.event]),
        len(empty),
        first_row + empty[:5],
    )


def check_subjects(part: Any, roles: Roles, tolerance: float) -> ValueError | tuple[int, int]:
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

    def _spells(self, part: Any) -> tuple[Followup, Spells] | None:
        followup = read(part, self.roles, self.tolerance)[0]
        if not len(followup.rows):
            return None
        return followup, self.bins.spells(followup, discrete=self.link.discrete)

    def measure(self, part: Any) -> tuple[Usage, Moments] | None:
        if (found := self._spells(part)) is None:
            return None
        (followup, spells), names = found, [str(name) for name in self.roles.features]
        X, by_bin = features(part, self.roles), self.bins.automatic
        return Usage.of(followup, self.bins, spells), measure_columns(
            X, spells, names, by_bin=by_bin
        )

    def count_subjects(self, part: Any) -> tuple[Ints] | None:
        """Count those at risk in each bin, in a partition with all rows of its subjects."""
        found = self._spells(part)
        return None if found is None else (subjects_at_risk(*found),)

    def pack(self, part: Any, columns: tuple[Ints, Floats, Floats], offsets: Floats) -> Any:
        if (found := self._spells(part)) is None or not len(found[1].rows):
            return None
        # Dask runs partitions side by side, so each keeps to one thread.
        X = features(part, self.roles)
        return RiskSets(X, found[1], *columns, self.link, Workers(1), offsets)


def call(rows: RiskSets | None, method: str, *args: Any) -> Any:
    return None if rows is None else getattr(rows, method)(*args)
