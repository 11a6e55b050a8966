"""Measure all rows and then each subgroup, and say where the data are too few."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import first_few
from dynhaz.inputs.weights import FEWEST_FOR_A_SANDWICH, are_unequal
from dynhaz.model_selection.validation.cohort import ValidationCohort
from dynhaz.model_selection.validation.measures import MeasuredRows, measure_models
from dynhaz.model_selection.validation.result import Subgroup, Validation
from dynhaz.model_selection.validation.risks import PredictedRisks
from dynhaz.model_selection.validation.sampling import SamplingUnits
from dynhaz.nonparametric.groups import number_groups
from dynhaz.support.arrays import Bools, Ints
from dynhaz.support.warning import warn

# With fewer events, or fewer left at the time, 95% intervals cover less than 92% in simulation.
_FEWEST = 30
_MOST_GROUPS = 200


class Design(NamedTuple):
    """How the rows were sampled, and are to be measured. Arrays are by row of X."""

    clusters: Ints | None
    are_counts: bool
    fold: Ints | None
    method: str
    level: float
    notes: list[str]


def measure_groups(
    cohort: ValidationCohort, risks: Mapping[str, PredictedRisks], groups: Any, design: Design
) -> Validation:
    everyone = _measure(cohort, risks, np.ones(len(cohort.data.rows), dtype=bool), design)
    subgroups = {}
    if groups is not None:
        labels, code = number_groups(cohort.data, groups, len(cohort.subject), "groups")
        if len(labels) > _MOST_GROUPS:
            raise ValueError(
                f"`groups` has {len(labels):,} labels, and the limit is {_MOST_GROUPS}. Cut it "
                "into classes; or, for rows that depend on each other, pass it as `cluster`."
            )
        for k, label in enumerate(labels):
            subgroups[label] = _measure(cohort, risks, code == k, design)
    _warn_of_few(everyone, subgroups)
    return Validation(
        time=cohort.time,
        cause=cohort.cause,
        level=design.level,
        calibration=design.method,
        everyone=everyone,
        subgroups=subgroups,
        notes=_notes(cohort, risks, design),
        n_folds=None if design.fold is None else int(design.fold.max()) + 1,
        is_ahead=cohort.now is not None,
    )


def _measure(
    cohort: ValidationCohort, risks: Mapping[str, PredictedRisks], members: Bools, design: Design
) -> Subgroup:
    status, rows = cohort.status_of(members), cohort.data.rows[members]
    subjects = SamplingUnits.of(cohort.subject[rows], status.weight, are_counts=design.are_counts)
    units, n_clusters, cautions = subjects, None, []
    # A subgroup may be one cluster, whose subjects then stand for that cluster alone.
    if design.clusters is not None and np.ptp(design.clusters[rows]):
        units = SamplingUnits.of(design.clusters[rows], status.weight, are_counts=False)
        n_clusters = len(units.copies)
        if n_clusters < FEWEST_FOR_A_SANDWICH:
            cautions.append(f"only {n_clusters} clusters")

    n_events = subjects.effective_number(status.case)
    others = status.outlasts if status.censored.any() else ~status.case
    n_left = subjects.effective_number(others)
    is_unequal = not design.are_counts and are_unequal(status.weight)
    only = "in effect only" if is_unequal or len(subjects.copies) < len(rows) else "only"
    for count, what in ((n_events, "with the event"), (n_left, "left at the time")):
        if count < _FEWEST - 0.5:
            cautions.append(f"{only} {count:.0f} {what}")

    counts = status.weight if design.are_counts else status.weight / status.weight.mean()
    measured = MeasuredRows(
        status,
        units,
        counts,
        n_events,
        None if design.fold is None else design.fold[rows],
        design.method,
        design.level,
        units.multiplier(design.level, min(n_events, n_left)),
    )
    results = measure_models(measured, {name: each.take(rows) for name, each in risks.items()})

    def count_of(chosen: Bools) -> int:
        return round(status.weight[chosen].sum()) if design.are_counts else int(chosen.sum())

    facts = {"rows": count_of(np.ones(len(rows), dtype=bool))}
    if len(subjects.copies) < len(rows):
        facts["subjects"] = round(subjects.copies.sum())
    if n_clusters is not None:
        facts["clusters"] = n_clusters
    facts["with the event"] = count_of(status.case)
    if "subjects" in facts:  # an event is then within the reach of several rows
        facts["rows with the event"] = facts.pop("with the event")
        having = np.unique(subjects.code[status.case])
        facts["subjects with the event"] = round(subjects.copies[having].sum())
    if cohort.cause is not None:
        facts["with another cause"] = count_of(status.ended & ~status.case)
    facts["censored earlier"] = count_of(status.censored)
    facts["still followed"] = count_of(status.outlasts)
    return Subgroup(results, facts, ", and ".join(cautions))


def _warn_of_few(everyone: Subgroup, subgroups: Mapping[Any, Subgroup]) -> None:
    effect = "The measures are rough, and their intervals may be too narrow."
    if everyone.caution:
        warn(f"The data have {everyone.caution}. {effect}", InferenceWarning)
    elif few := [label_text(label) for label, each in subgroups.items() if each.caution]:
        warn(
            f"There are few data in group {first_few(few)}, as the summary says. {effect} Merge "
            "small groups.",
            InferenceWarning,
        )


def _notes(
    cohort: ValidationCohort, risks: Mapping[str, PredictedRisks], design: Design
) -> list[str]:
    notes = list(design.notes)
    if design.fold is not None:
        notes.append("Cross-validation cannot show how a model does in another place or period.")
    if cohort.weight is not None:
        kind = "counts" if design.are_counts else "sampling weights"
        notes.append(f"The weights are taken as {kind}.")
    for name, each in risks.items():
        if each.n_past_reach:
            notes.append(
                f"{each.n_past_reach:,} rows look past the follow-up of {name}, which cannot "
                "forecast, so their risks are too low."
            )
        if each.risk is not None and (n_sure := np.isin(each.risk, (0.0, 1.0)).sum()):
            notes.append(
                f"In {name}, {n_sure:,} risks are 0 or 1. The slope and the curve move them just "
                "inside."
            )
    return notes
