"""The chance of an event by some times, from any model that scorers and displays take."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.inputs.labels import Labels
from dynhaz.interface.capabilities import Capabilities
from dynhaz.metrics.censoring import check_cohort
from dynhaz.metrics.inputs import check_chances, find_cause, has_causes, split_cause
from dynhaz.support.arrays import Floats


def predicted_causes(model: Capabilities) -> Labels:
    """Return the causes whose incidences a model predicts, in their order."""
    if not model.predictions.has_incidence or model.causes.labels is None:
        raise ValueError(
            f"y has competing causes, but {model.name} has no predict_cumulative_incidence with "
            "`causes_`. Use CauseSpecific or FineGray."
        )
    return model.causes.labels


def scored_cause(model: Capabilities, y: Any, cause: Any) -> Any:
    """Return the given cause, or else the model's only one. None stands for no choice."""
    if has_causes(y):
        causes = np.asarray(predicted_causes(model)).tolist()
        return causes[0] if cause is None and len(causes) == 1 else cause
    if model.predictions.has_incidence:
        raise ValueError(
            f"{model.name} predicts competing causes, so y must have them. Build it "
            "with make_competing_target."
        )
    return cause


def predicted_risk(
    model: Capabilities, X: ArrayLike, y: Any, weight: ArrayLike | None, cause: Any, times: Floats
) -> Floats:
    """Return the chance of an event, or of one cause, from the common start in y to each time."""
    data = check_cohort(split_cause(y, cause)[0], weight)
    start = data.span()[0] if data.has_start else None
    if cause is None:
        survival = model.predictions.survival(X, times, start)
        return 1 - check_chances(survival, "survival", np.size(y), len(times))
    k = find_cause(predicted_causes(model), cause, model.name)
    curves = model.predictions.incidence(X, times if start is None else np.r_[start, times])
    risk = curves[:, k]
    if start is not None:
        before = curves[:, :, :1].sum(axis=1)
        if before.any() and curves.shape[1] < len(np.unique(y["cause"][y["event"]])):
            raise ValueError(
                f"y starts at {start:g}, but {model.name} does not predict every cause, "
                "so it cannot tell who is still free of them then. Fit it from that start too."
            )
        risk = np.clip((risk[:, 1:] - risk[:, :1]) / np.maximum(1 - before, 1e-300), 0.0, 1.0)
    return check_chances(risk, "incidence", np.size(y), len(times))
