"""Which columns of X an estimator's arguments name."""

import re
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

# The arguments that give a column another role than a covariate's, and those that name covariates.
_CLUSTERS = ("robust", "levels", "frailty", "cluster")
_ROLES = ("strata", "offset", "categorical", *_CLUSTERS)
_OF_COVARIATES = (
    *("linear", "fixed", "interactions", "groups"),
    *("slopes", "time_interactions", "baseline_interactions"),
)


def _flat(value: Any) -> list[Any]:
    if hasattr(value, "get_params"):  # the covariance of a frailty
        value = [getattr(value, name, None) for name in ("column", "levels")]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple | np.ndarray):
        return [each for part in value for each in _flat(part)]
    return (
        [] if isinstance(value, bool) or not isinstance(value, str | int | np.integer) else [value]
    )


def columns_named_by(
    estimator: BaseEstimator, names: list[str], *, by_position: bool, only_roles: bool = False
) -> list[int]:
    """Return the positions of the columns named anywhere in an estimator, pipeline or search."""
    found: list[Any] = []
    arguments = estimator.get_params() if hasattr(estimator, "get_params") else {}
    for path, value in arguments.items():
        argument = path.rpartition("__")[2]
        if argument in _ROLES or (argument in _OF_COVARIATES and not only_roles):
            found += [each for each in _flat(value) if by_position or isinstance(each, str)]
        elif argument == "formula" and isinstance(value, str) and not only_roles:
            found += [
                name for name in names if re.search(rf"(?<!\w){re.escape(name)}(?!\w)", value)
            ]
        elif argument == "transformers" and not only_roles:  # a ColumnTransformer's
            found += [each for step in value for each in _flat(step[2]) if isinstance(each, str)]
    return [j for j, name in enumerate(names) if name in found or j in found]


def cluster_columns(estimator: BaseEstimator, names: list[str], *, by_position: bool) -> list[int]:
    """Return the positions of the columns that an unfitted estimator takes as clusters."""
    arguments = estimator.get_params() if hasattr(estimator, "get_params") else {}
    own = [value for path, value in arguments.items() if path.rpartition("__")[2] in _CLUSTERS]
    found = [each for each in _flat(own) if by_position or isinstance(each, str)]
    return [j for j, name in enumerate(names) if name in found or j in found]
