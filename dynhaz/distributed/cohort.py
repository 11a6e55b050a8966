"""A frame's partitions after the checks of a local fit, with their counts and labels."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dynhaz.distributed import partitions
from dynhaz.distributed.partitions import Roles, Survey
from dynhaz.distributed.reductions import add_up, gather
from dynhaz.distributed.timeline import PartitionedTimeline
from dynhaz.followup.binning import warn_if_subjects_are_unknown
from dynhaz.inputs.design import label_columns
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.validation import no_events, warn_empty
from dynhaz.inputs.weights import WeightSums, survey_factor

CheckTable = Callable[[Any], dict[int, LabelCounts]]
"""Raises if a partition's X is bad, and otherwise counts the labels of its factors."""


@dataclass(frozen=True)
class PartitionedCohort:
    frame: Any
    parts: list[Any]
    """For a discrete link, each holds all rows of its subjects."""
    sizes: list[int]
    """The rows of each partition as it was given."""
    roles: Roles
    tolerance: float
    span: tuple[float, float]
    labels: dict[int, LabelCounts]
    counts: dict[str, int]
    by_subject: list[Any] | None = None
    """The columns of the target, with all rows of a subject in one partition."""
    n_repeaters: int = 0

    def timeline(self) -> PartitionedTimeline:
        times = replace(self.roles, subject=None, features=())
        parts = self.frame[times.used].to_delayed()
        return PartitionedTimeline(parts, times, self.tolerance, self.span)


def _text_among(columns: list[int], part: Any) -> list[int]:
    return [columns[k] for k in label_columns(part, list(range(len(columns))))[0]]


def find_label_columns(frame: Any, roles: Roles) -> tuple[list[int], list[int]]:
    """Return which features hold text, and which categories."""
    header, features = frame._meta[list(roles.features)], roles.features
    text, categorical = label_columns(header, list(range(len(features))))
    # Only their values tell whether objects are text.
    if objects := [j for j, kind in enumerate(header.dtypes) if kind == np.dtype(object)]:
        parts = frame[[features[j] for j in objects]].to_delayed()
        text = sorted(
            set(text).difference(objects).union(*gather(partial(_text_among, objects), parts))
        )
    return text, categorical


def _survey(parts: list[Any], roles: Roles, tolerance: float, check: CheckTable) -> list[Survey]:
    found = gather(partial(partitions.survey, roles, tolerance, check, 0), parts)
    for k, each in enumerate(found):
        if isinstance(each, ValueError):
            # Only now is it known where the partition begins, for the error to name its rows.
            first_row = sum(before.n_rows for before in found[:k])
            again = partial(partitions.survey, roles, tolerance, check, first_row)
            raise gather(again, [parts[k]])[0]
    return found


def check_cohort(
    frame: Any,
    roles: Roles,
    check: CheckTable,
    *,
    discrete: bool,
    factor: float | None = None,
    announce: bool = True,
) -> PartitionedCohort:
    """Run the local checks on each partition, and then those on whole subjects.

    An update gives the ``factor`` that scaled its model's weights, and needs no events.
    """
    times = frame[list(dict.fromkeys(n for n in (roles.time, roles.start) if n is not None))]
    tolerance = max(gather(partial(partitions.tolerance_of, roles), times.to_delayed()))
    found = _survey(parts := frame.to_delayed(), roles, tolerance, check)
    sizes = [each.n_rows for each in found]
    empty = [
        first + each.first_empty for first, each in zip(np.cumsum([0, *sizes]), found, strict=False)
    ]
    warn_empty(np.concatenate(empty), sum(each.n_empty for each in found))
    rows = WeightSums(*add_up([each.row_weights for each in found]))
    events = WeightSums(*add_up([each.event_weights for each in found]))
    if factor is None:
        if not events.n_positive:
            raise no_events(sum(sizes))
        factor = survey_factor(rows, events, announce=announce)
    elif not rows.n_positive:
        raise ValueError("The frame has no time at risk, so there is nothing to update with.")
    if discrete:
        warn_if_subjects_are_unknown(roles.start is not None, roles.subject is not None)
    labels = [each.labels for each in found if each.n_rows]
    cohort = PartitionedCohort(
        frame,
        parts,
        sizes,
        replace(roles, weight_factor=factor),
        tolerance,
        (min(each.span[0] for each in found), max(each.span[1] for each in found)),
        {j: LabelCounts.pool([each[j] for each in labels]) for j in labels[0]},
        {"rows": rows.n_positive, "subjects": rows.n_positive, "events": events.n_positive},
    )
    return cohort if roles.subject is None else _with_subjects(cohort, discrete=discrete)


def _with_subjects(cohort: PartitionedCohort, *, discrete: bool) -> PartitionedCohort:
    """Overlaps, and a discrete link's outcomes, depend on all of a subject's rows."""
    frame, roles, target = cohort.frame, cohort.roles, replace(cohort.roles, features=())
    by_subject = frame[target.used].shuffle(roles.subject, ignore_index=True).to_delayed()
    found = gather(partial(partitions.check_subjects, target, cohort.tolerance), by_subject)
    if errors := [each for each in found if isinstance(each, ValueError)]:
        raise errors[0]
    n_subjects, n_repeaters = add_up(found)
    counts = cohort.counts | {"subjects": n_subjects}
    cohort = replace(cohort, counts=counts, by_subject=by_subject, n_repeaters=n_repeaters)
    if discrete:
        return replace(cohort, parts=frame.shuffle(roles.subject, ignore_index=True).to_delayed())
    return replace(cohort, roles=replace(roles, subject=None))
