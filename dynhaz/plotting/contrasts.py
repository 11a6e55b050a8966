"""The log ratio between rows of X, and its standard error."""

from typing import Any

import numpy as np

from dynhaz.base.adapters.contract import ModelAdapter
from dynhaz.gam.estimator import HazardGAM
from dynhaz.plotting.ratios import has_paths
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number


def against_first_row(model: Any, X: Any, time: float | None) -> tuple[Floats, Floats]:
    """Compare each later row with the first, in the same stratum and cluster."""
    if time is not None:
        check_number("time", time)
    if isinstance(model, ModelAdapter):
        return model.against_first_row(X)
    if isinstance(model, HazardGAM):
        return model._against_first_row(X, time)
    if not has_paths(model) and not hasattr(model, "coef_cov_"):
        raise ValueError(f"{type(model).__name__} has no ratios to draw; see its summary().")
    values = np.asarray(model._columns(X, reset=False).values, dtype=np.float64)
    change = values[1:] - values[0]
    if has_paths(model):
        coef, cov = _coefficients_at(model, time)
    else:
        coef, cov = model.coef_, model.coef_cov_
        if hasattr(model, "_change_with_time"):  # products of covariates with functions of time
            change = np.hstack([change, model._change_with_time(change, time)])
        # The covariates of a secondary table come last, and are held.
        change = np.pad(change, [(0, 0), (0, len(coef) - change.shape[1])])
    return change @ coef, np.sqrt(np.maximum(((change @ cov) * change).sum(axis=1), 0.0))


def _coefficients_at(model: Any, time: float | None) -> tuple[Floats, Floats]:
    if time is None:
        raise ValueError(
            f"The effects of {type(model).__name__} change over time. Give `time`, or draw them "
            "over time with CoefficientDisplay."
        )
    paths = model._paths
    mean, cov = paths.moments_at(np.array([time], dtype=np.float64))
    to_coef = paths.coordinates.to_user[1:]
    return to_coef @ mean[0], to_coef @ cov[0] @ to_coef.T
