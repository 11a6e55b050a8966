"""The typical values that a fit keeps of X, so that one row can be explained by itself."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import issparse

from dynhaz.inputs.factors import Factor
from dynhaz.inputs.reference_rows import TypicalValues, typical_values
from dynhaz.inputs.row_index import without_index
from dynhaz.inputs.tables import as_table, column_names, not_numbers, select_rows
from dynhaz.inputs.validation import check_weights

if TYPE_CHECKING:
    from dynhaz.base.estimator import Estimator

# The median of so many rows lies within a percentile of the true one.
_MOST_ROWS = 10_000


def learn_typical(model: "Estimator", X: Any, sample_weight: Any) -> TypicalValues | None:
    """Return those of a table that was just fitted, or None if only a pipeline can read it."""
    joint, encoding = model._effects().joint_columns(), getattr(model, "_encoding", None) or {}
    factors = {j: Factor(*fields) for j, fields in encoding.get("factors", {}).items()}
    counted = {}
    if sample_weight is None:  # the encoder has counted the levels already
        counted = {
            j: each.levels[each.shares.argmax()].item()
            for j, each in factors.items()
            if len(each.levels)
        }
    try:
        X, weight = _some_rows(X.tocsr() if issparse(X) else as_table(X), sample_weight)
        X = without_index(model, as_table(X), reset=False)
        others = [j for j in range(X.shape[1]) if j not in factors]
        labelled = [j for kind in not_numbers(X, others) for j in kind]
        # Labels that no prediction reads, such as names, are not the model's to keep.
        names, robust = column_names(X), getattr(model, "robust", None)
        unread = [j for j in labelled if encoding.get("formula") or names[j] == robust]
        return counted | typical_values(
            X, weight, labelled=[*factors, *labelled], joint=joint, skipped=[*counted, *unread]
        )
    except (TypeError, ValueError):
        return None


def _some_rows(X: Any, sample_weight: Any) -> tuple[Any, Any]:
    n_rows = X.shape[0]
    weight = None if sample_weight is None else check_weights(sample_weight, n_rows)
    if n_rows <= _MOST_ROWS:
        return X, weight
    chances = None if weight is None else weight / weight.sum()
    rows = np.random.default_rng(0).choice(n_rows, _MOST_ROWS, p=chances)
    return select_rows(X, np.sort(rows)), None
