"""The Aalen-Johansen estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.followup.incidence import cause_incidence
from dynhaz.followup.lifetable import life_table, log_log_limits
from dynhaz.inputs.validation import Followup, check_competing
from dynhaz.inputs.weights import warn_if_survey
from dynhaz.nonparametric.curves import Curves
from dynhaz.nonparametric.estimators import Estimates, step_curves, warn_of_repeats
from dynhaz.support.arrays import Floats

# Many causes are refused only if their curves are also large.
_MOST_CAUSES, _MAX_CELLS = 200, 10**8


def aalen_johansen(
    y: ArrayLike,
    groups: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    *,
    level: float = 0.95,
    given: float | None = None,
) -> Curves:
    """Estimate each cause's cumulative incidence, with Greenwood-type errors.

    y comes from `dynhaz.make_competing_target`, and the other arguments are those of
    `kaplan_meier`. Curves are labelled by cause, or with groups by (group, cause). A sample
    without events has no causes to name, and gives flat curves for "any cause".
    """
    followup, causes, cause = check_competing(y, sample_weight, needs_events=False)
    if len(causes) > max(_MOST_CAUSES, _MAX_CELLS / max(len(followup.rows), 1)):
        raise ValueError(
            f"y has {len(causes):,} causes in {np.size(y):,} rows, so `cause` looks like an "
            f"identifier. Their curves could need {32 * len(causes) * np.size(y) / 2**30:.3g} GiB. "
            "Pool the rare causes."
        )
    warn_of_repeats(followup, "These curves are then no chances")
    warn_if_survey(followup.weight, "The estimates themselves hold.")

    def estimates(group: Any, rows: Followup, times: Floats, z: float) -> Estimates:
        table = life_table(rows, times)
        for k, label in enumerate(causes.tolist() or ["any cause"]):
            incidence, se = cause_incidence(rows, table, cause[rows.rows] == k)
            yield (
                label if groups is None else (group, label),
                incidence,
                se,
                *log_log_limits(incidence, se, z, rising=True),
            )

    return step_curves(
        "cumulative incidence", estimates, followup, np.size(y), groups, level, given
    )
