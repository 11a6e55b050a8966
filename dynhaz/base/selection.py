"""Keep scikit-learn's selectors from reading a coefficient as that of the wrong column."""

import sys
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import feature_names


class GuardedCoefficients:
    """The attribute ``coef_``, which refuses a selector unless entry j belongs to column j of X.

    RFE and SelectFromModel assume so without checking even the length, prefer ``coef_`` to any
    other attribute, and heed no tag. Who is asking is therefore the only thing to go by.
    """

    def __get__(self, estimator: BaseEstimator, owner: type | None = None) -> Any:
        if estimator is None or "coef_" not in vars(estimator):
            name = getattr(owner, "__name__", "")
            if hasattr(estimator, "follow_up_") and _is_selecting():
                raise ValueError(
                    f"A selector needs one coefficient for each column of X, and {name} has none. "
                    "Select with CoxPoisson in an earlier step of a pipeline, or judge the columns "
                    "by permutation_importance."
                )
            raise AttributeError(f"{name!r} object has no attribute 'coef_'")
        coef = vars(estimator)["coef_"]
        if _is_selecting():
            _check_lined_up(estimator, np.shape(coef)[-1])
        return coef

    def __set__(self, estimator: BaseEstimator, coef: Any) -> None:
        vars(estimator)["coef_"] = coef


def _is_selecting() -> bool:
    """Say if the first caller that is not passing the request on is a selector."""
    frame: Any = sys._getframe()
    while (module := frame.f_globals.get("__name__", "")).startswith((__name__, "sklearn.frozen")):
        frame = frame.f_back
    return module.startswith("sklearn.feature_selection")


def _check_lined_up(estimator: BaseEstimator, n_coef: int) -> None:
    columns, terms = feature_names(estimator), estimator.term_names_
    one_each = {j: [j] for j in range(len(columns))}
    if n_coef != len(columns) or not (
        terms == columns or (estimator._encoding or {}).get("involved") == one_each
    ):
        raise ValueError(
            f"A selector needs one coefficient for each column of X, in order. The columns are "
            f"{first_few(columns)}, but the coefficients of this {type(estimator).__name__} are "
            f"for {first_few(terms)}. Encode factors first, and select among the covariates alone, "
            "with a model that has no strata, clusters, offset or formula; a ColumnTransformer "
            "can pass the other columns on to the final model."
        )
