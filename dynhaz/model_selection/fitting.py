"""Fit a copy of an estimator, a pipeline or a search to some rows."""

from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from dynhaz.arrays import Floats


def fit_copy(estimator: Any, X: Any, y: Any, weight: Floats | None) -> Any:
    """Return a fitted clone. Weights go to the last step, or wherever routing sends them."""
    return clone(estimator).fit(
        X, y, **({} if weight is None else {_weight_name(estimator): weight})
    )


def _weight_name(estimator: Any) -> str:
    if not get_config()["enable_metadata_routing"]:
        if isinstance(estimator, Pipeline):
            return f"{estimator.steps[-1][0]}__{_weight_name(estimator[-1])}"
        if hasattr(estimator, "cv"):
            return _weight_name(estimator.estimator)
    return "sample_weight"
