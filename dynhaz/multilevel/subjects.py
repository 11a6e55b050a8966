"""Extra-Poisson variation: a random effect for each subject, inside all the levels."""

from dataclasses import replace

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.design import Columns
from dynhaz.inputs.validation import Followup
from dynhaz.inputs.weights import differ_within
from dynhaz.support.warning import warn

SUBJECT = "subject (extra-Poisson)"
_MAX_ROWS = 10**7


def with_subject_level(
    columns: Columns, followup: Followup, *, is_sample: bool
) -> tuple[Columns, Followup]:
    """Add the subjects as a last level. A count stands for so many, each with its own effect."""
    rows, weight = followup.rows, followup.weight
    if followup.has_start and followup.subject is None:
        warn(
            "y has start times but no subjects, so `extra_poisson` gives each row an effect of its "
            "own, and errors are too small if subjects have several. "
            "Pass `subject` to make_target.",
            DataWarning,
        )
    subject = rows if followup.subject is None else followup.subject
    _, first, code = np.unique(subject, return_index=True, return_inverse=True)
    if is_sample:
        if differ_within(weight, code):
            raise ValueError(
                "With `extra_poisson`, a sampling weight must be the same in all of a subject's "
                "rows. Use CoxPoisson(weights='sampling'), whose errors allow for repeated events."
            )
        labels = {"levels": [*(column[rows] for column in columns.labels["levels"]), code]}
        return columns._replace(values=columns.values[rows], labels=labels), replace(
            followup, rows=np.arange(len(rows))
        )
    if (weight % 1).any() or (weight != weight[first][code]).any():
        raise ValueError(
            "With `extra_poisson`, `sample_weight` counts subjects. It must hold whole numbers "
            "that are the same in all of a subject's rows."
        )
    if (total := weight.sum()) > max(_MAX_ROWS, len(rows)):
        raise ValueError(
            f"With `extra_poisson`, each counted subject has its own effect. {total:,.0f} rows "
            f"would need {1000 * total / 2**30:.3g} GiB, and the limit is {_MAX_ROWS:,}."
        )
    counts = weight.astype(np.intp)
    index = np.repeat(np.arange(len(rows)), counts)
    copy = np.arange(len(index)) - (np.cumsum(counts) - counts)[index]
    code, source = code[index] * counts.max() + copy, rows[index]
    labels = {"levels": [*(column[source] for column in columns.labels["levels"]), code]}
    return columns._replace(values=columns.values[source], labels=labels), replace(
        followup.take(index),
        rows=np.arange(len(index)),
        weight=np.ones(len(index)),
        subject=None if followup.subject is None else code,
    )
