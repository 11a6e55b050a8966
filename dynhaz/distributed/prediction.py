"""predict_dask."""

from copy import deepcopy
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.wrappers import capabilities, unwrap
from dynhaz.distributed.partitions import check_columns, check_frame
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import check_times
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.metrics.inputs import find_cause
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require


def predict_dask(
    estimator: Model, frame: Any, times: ArrayLike | None = None, *, cause: Any = None
) -> Any:
    """Predict lazily over a Dask DataFrame, with any fitted estimator of dynhaz or a pipeline.

    The result is that of the estimator as it is now, even if it is fitted again before computing.

    Returns
    -------
    dask.dataframe.DataFrame
        A column ``risk``; or with ``times``, the survival at each, in columns ``survival_<time>``.
        With a ``cause``, which for `FineGray` is its own, they are ``incidence_<time>`` instead.
        Columns that the estimator was not fitted on are ignored.
    """
    pandas = require("pandas", "predict_dask")
    check_frame(frame, "predict_dask", "predict")
    check_is_fitted(unwrap(estimator)[0])
    if capabilities(estimator).visits is not None:
        raise ValueError(
            "A Landmark needs all rows of a subject together. Shuffle the frame by the subject, "
            "and call the model's own methods in map_partitions."
        )
    k = _cause_position(capabilities(estimator), cause, times)
    curve = "survival" if k is None else "incidence"
    grid = None if times is None else check_times(times).copy()
    names = ["risk"] if grid is None else [f"{curve}_{_exactly(time)}" for time in grid]
    if len(set(names)) < len(names):
        raise ValueError("`times` repeats a time, and two columns cannot share a name.")
    meta = pandas.DataFrame(np.empty((0, len(names))), columns=names, index=frame._meta.index)
    frame = frame[_fitted_columns(estimator, frame)]
    return frame.map_partitions(
        _predict, _Opaque(deepcopy(estimator)), grid, k, meta=meta, empty=_Opaque(meta)
    )


def _cause_position(model: Capabilities, cause: Any, times: Any) -> int | None:
    """Return the place among the model's causes of the one whose incidence is wanted."""
    if cause is None:
        return None if model.predictions.has_survival else 0
    if times is None or model.causes.labels is None:
        raise ValueError("`cause` needs `times`, and a model of competing risks.")
    return find_cause(model.causes.labels, cause, model.name)


def _exactly(time: float) -> str:
    return short if float(short := f"{time:g}") == time else repr(float(time)).removesuffix(".0")


def _fitted_columns(estimator: Model, frame: Any) -> list[Any]:
    if hasattr(estimator, "feature_names_in_"):
        check_columns(frame, names := list(estimator.feature_names_in_))
        return names
    labels = getattr(estimator, "_column_numbers", [])
    if labels and all(label in frame.columns for label in labels):
        return labels
    if (n := getattr(estimator, "n_features_in_", len(frame.columns))) != len(frame.columns):
        raise ValueError(
            f"The model was fitted on {n} columns without names, and the frame has "
            f"{first_few(list(frame.columns), 10)}. Select those {n} first, in their order."
        )
    return list(frame.columns)


class _Opaque:
    """Keeps Dask from taking an argument apart, or from aligning it with the frame."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _predict(
    part: Any, estimator: _Opaque, times: Floats | None, k: int | None, empty: _Opaque
) -> Any:
    if not len(part):
        return empty.value
    has_names = hasattr(estimator.value, "feature_names_in_")
    model = capabilities(estimator.value)
    X = model.rows(part if has_names else part.to_numpy())
    if times is None:
        values = model.predictions.risk(X)
    elif k is None:
        values = model.predictions.survival(X, times)
    else:
        values = model.predictions.incidence(X, times)[:, k]
    return type(part)(values, index=part.index, columns=empty.value.columns)
