"""The score test of proportional hazards."""

import numpy as np

from dynhaz.base.inference import quadratic_test
from dynhaz.cox.cohort import Cohort
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.followup.lifetable import life_table, step_at
from dynhaz.inputs.validation import Followup, merge_ties
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice

TRANSFORMS = ("km", "log", "identity")
_SCALES = {"km": "the share that has failed", "log": "log time", "identity": "time"}


def drift_in_slots(cohort: Cohort, followup: Followup, transform: str) -> Floats:
    """Return the function of time at each event time, centred over the events."""
    check_choice("transform", transform, TRANSFORMS)
    drift = _transformed(cohort.times, followup, transform)
    return drift - np.average(drift, weights=cohort.event_weight)


def drift_scores(at_fit: PartialLikelihood, drift: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Return the score of each covariate times the drift, and its covariance."""
    score, cross, _ = at_fit.derivatives(drift)
    estimated = cov.diagonal() > 0
    variance = at_fit.derivatives(drift**2)[1] - cross @ cov @ cross
    return score, variance * np.outer(estimated, estimated)


def proportionality_table(
    score: Floats, variance: Floats, transform: str, names: list[str], terms: dict[str, list[int]]
) -> Summary:
    """Test the addition of each covariate times a function of time, of whole terms, and of all."""
    groups = [(name, [j]) for j, name in enumerate(names)]
    groups += [(term, index) for term, index in terms.items() if len(index) > 1]
    tests = [quadratic_test(score[own], variance[np.ix_(own, own)]) for _, own in groups]
    statistic, df, p_value = map(
        np.array, zip(*tests, quadratic_test(score, variance), strict=True)
    )
    return Summary(
        title=f"Score tests of proportional hazards, against a drift in {_SCALES[transform]}",
        index=[*(name for name, _ in groups), "all"],
        columns={"statistic": statistic, "df": df, "p_value": p_value},
        note="A small p-value means that the effect changes over time. DynamicHazard shows how."
        + "\nFor a factor or spline, read the row of the whole term." * (len(groups) > len(names)),
    )


def _transformed(times: Floats, followup: Followup, transform: str) -> Floats:
    if transform == "km":
        table = life_table(merge_ties(followup))
        return 1 - step_at(table.times, table.survival(), times, 1.0, -2 * followup.tolerance)
    if transform == "log" and times.min() <= 0:
        raise ValueError("transform='log' needs positive event times. Use transform='km'.")
    return np.log(times) if transform == "log" else times
