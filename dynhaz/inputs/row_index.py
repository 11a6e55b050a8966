"""The index of a pandas table, which Arrow and Parquet store as further columns."""

import re
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from sklearn.base import BaseEstimator

from dynhaz.inputs.labels import is_pandas
from dynhaz.inputs.tables import take_columns

_UNNAMED = re.compile(r"__index_level_\d+__")


def index_columns(estimator: BaseEstimator, X: Any, *, reset: bool) -> dict[int, str]:
    """Return the positions and names of the columns that hold an index which the model ignores.

    A fit takes a named index as data, and an unnamed one only if an argument names it.
    """
    if isinstance(X, np.ndarray) or is_pandas(X):
        return {}
    if not reset and X.shape[1] == getattr(estimator, "n_features_in_", None):
        return {}
    names = nw.from_native(X, eager_only=True).columns
    found = [name for name in names if _UNNAMED.fullmatch(name)]
    if reset:
        arguments = repr(estimator.get_params(deep=False)) if found else ""
        kept = _UNNAMED.findall(arguments)
    else:
        found += (getattr(X.schema, "pandas_metadata", None) or {}).get("index_columns", [])
        kept = list(getattr(estimator, "feature_names_in_", ()))
    return {j: name for j, name in enumerate(names) if name in found and name not in kept}


def without_index(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Return a table without its `index_columns`."""
    if not (index := index_columns(estimator, X, reset=reset)):
        return X
    return take_columns(X, [j for j in range(X.shape[1]) if j not in index])
