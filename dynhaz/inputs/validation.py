"""The one place where estimators check X, y and the weights."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import sklearn
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.labels import is_pandas
from dynhaz.inputs.row_index import index_columns
from dynhaz.inputs.tables import take_columns
from dynhaz.inputs.target import (
    as_events,
    as_labels,
    as_numbers,
    as_times,
    check_intervals,
    first_few,
    rows_where,
    time_tolerance,
    with_fields,
)
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

COMPETING = "_competing"
"""The field of y for `Followup.competing`."""
# Older scikit-learn reads column names through a protocol that polars 2 dropped.
_NAMES_BY_INTERCHANGE = tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9)


@dataclass(frozen=True)
class Followup:
    """Checked follow-up: the rows of y that have weight and time at risk.

    A row has no length only if y had no ``start`` and its time is 0.
    """

    rows: Ints
    """Positions in X and y."""
    start: Floats
    stop: Floats
    event: Bools
    weight: Floats
    subject: NDArray[Any] | None
    has_start: bool
    tolerance: float
    """Times closer than this are equal."""
    competing: Bools | None = None
    """The rows that another cause ends, when `CauseSpecific` fits one cause."""
    cluster: Ints | None = None
    """The number of each row's cluster, in a robust fit."""

    @property
    def any_event(self) -> Bools:
        return self.event if self.competing is None else self.event | self.competing

    def n_repeaters(self) -> int:
        """Return how many subjects have more than one event."""
        if self.subject is None:
            return 0
        return int((np.unique(self.subject[self.event], return_counts=True)[1] > 1).sum())

    def span(self) -> tuple[float, float]:
        """Return the first and the last time."""
        return float(self.start.min()), float(self.stop.max())

    def take(self, index: Any) -> "Followup":
        """Return some of the rows."""
        names = ("rows", "start", "stop", "event", "weight", "subject", "competing", "cluster")
        columns = {name: getattr(self, name) for name in names}
        return replace(self, **{k: v[index] for k, v in columns.items() if v is not None})


def split_target(y: Any) -> tuple[Floats | None, Floats, Bools, NDArray[Any] | None]:
    """Return start, stop, event and subject from our target or scikit-survival's."""
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    y = np.asarray(y)
    names = list(y.dtype.names or ())
    if y.ndim == 1 and {"event", "stop"} <= set(names):
        event, stop = y["event"], y["stop"]
    elif y.ndim == 1 and len(names) == 2 and y.dtype[0].kind == "b":
        event, stop = y[names[0]], y[names[1]]
        names = []
    else:
        raise ValueError(
            "y must be a survival target with both times and events. "
            "Build it with dynhaz.make_target(time, event), or make_competing_target."
        )
    start = np.ascontiguousarray(as_times(y["start"], "start")) if "start" in names else None
    subject = as_labels(y["subject"], "subject") if "subject" in names else None
    return start, np.ascontiguousarray(as_times(stop, "time")), as_events(event), subject


def check_weights(sample_weight: Any, n_rows: int) -> Floats:
    """Return one finite, non-negative weight per row."""
    if sample_weight is None:
        return np.broadcast_to(1.0, n_rows)
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_rows, sample_weight)
    weight = as_numbers(sample_weight, "sample_weight")
    if len(weight) != n_rows:
        raise ValueError(f"`sample_weight` has {len(weight)} values, but y has {n_rows} rows.")
    if (bad := weight < 0).any():
        raise ValueError(f"`sample_weight` is negative in {rows_where(bad)}. Use 0 or more.")
    return weight


def check_followup(
    y: Any, sample_weight: Any = None, n_rows: int | None = None, *, needs_events: bool = True
) -> Followup:
    """Check y and the weights, and leave out the rows that carry nothing."""
    start, stop, event, subject = split_target(y)
    if "cause" in (np.asarray(y).dtype.names or ()):
        raise ValueError(
            "y has competing causes, and this needs one kind of event. Use CauseSpecific or "
            "aalen_johansen, or say which causes count with make_target(..., event_value=...)."
        )
    if n_rows is not None and n_rows != len(stop):
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {n_rows} and {len(stop)} rows."
        )
    weight = check_weights(sample_weight, len(stop))
    if len(weight) and not weight.any():
        raise ValueError(
            "`sample_weight` is zero in all rows. At least one weight must be positive."
        )
    followup, empty = keep_informative(
        start, stop, event, subject, weight, time_tolerance(start, stop)
    )
    warn_empty(empty, len(empty))
    if COMPETING in (np.asarray(y).dtype.names or ()):
        followup = replace(followup, competing=y[COMPETING][followup.rows])
    if needs_events and not followup.event.any():
        raise no_events(len(stop))
    return followup


def keep_informative(
    start: Floats | None,
    stop: Floats,
    event: Bools,
    subject: NDArray[Any] | None,
    weight: Floats,
    tolerance: float,
) -> tuple[Followup, Ints]:
    """Check the intervals; return the rows with weight and length, and those with no length."""
    empty = check_intervals(start, stop, event, subject, tolerance)
    starts = np.broadcast_to(0.0, len(stop)) if start is None else start
    followup = Followup(
        np.arange(len(stop)), starts, stop, event, weight, subject, start is not None, tolerance
    )
    kept = ~empty & (weight > 0)
    return followup if kept.all() else followup.take(kept), np.flatnonzero(empty)


def warn_empty(first_rows: Ints, count: int) -> None:
    if count:
        warn(
            f"Left out {count:,} censored row(s) with stop == start, which have no time at risk: "
            f"{first_few(first_rows, total=count)}.",
            DataWarning,
        )


def no_events(n_rows: int) -> ValueError:
    return ValueError(
        f"y has no events with positive weight among its {n_rows:,} sample(s). Check how "
        "events are "
        "coded; make_target takes `event_value`."
    )


def check_competing(
    y: Any, sample_weight: Any = None, n_rows: int | None = None, *, needs_events: bool = True
) -> tuple[Followup, NDArray[Any], Ints]:
    """Return the follow-up for any cause, the causes, and each row's cause or -1."""
    split_target(y)
    y = np.asarray(y)
    if "cause" not in (y.dtype.names or ()):
        raise ValueError(
            "y must have causes. Build it with dynhaz.make_competing_target(time, cause)."
        )
    followup = check_followup(
        with_fields(y, cause=None), sample_weight, n_rows, needs_events=needs_events
    )
    failed, cause = followup.rows[followup.event], np.full(len(y), -1)
    causes, cause[failed] = np.unique(y["cause"][failed], return_inverse=True)
    return followup, causes, cause


def distinct_times(times: Floats, tolerance: float) -> Floats:
    """Return the first of each set of near-equal times, which must be sorted and unique."""
    apart = np.diff(times, prepend=-np.inf) > tolerance
    if apart.all():
        return times
    # Times that are each near the next can stretch far, so such a chain is cut at intervals.
    piece = (times - times[apart][np.cumsum(apart) - 1]) // (4 * tolerance)
    return times[apart | (np.diff(piece, prepend=0.0) > 0)]


def merge_ties(followup: Followup) -> Followup:
    """Make near-equal times equal, so that they can be compared exactly.

    Without start times, rows start at minus infinity: a time of 0 is then in a risk set.
    """
    n_rows = len(followup.stop)
    times = np.r_[followup.stop, followup.start] if followup.has_start else followup.stop
    distinct = np.unique(times)
    if len(kept := distinct_times(distinct, followup.tolerance)) < len(distinct):
        times = kept[np.searchsorted(kept, times, side="right") - 1]
    stop = times[:n_rows]
    if not followup.has_start:
        return replace(followup, start=np.full(n_rows, -np.inf), stop=stop)
    # A chain of near-equal times must not leave a short row with no length.
    return replace(
        followup, start=np.minimum(times[n_rows:], np.nextafter(stop, -np.inf)), stop=stop
    )


def feature_names(estimator: BaseEstimator) -> list[str]:
    """Return the names of the columns of X, or x0, x1 and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return [str(name) for name in estimator.feature_names_in_]
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def check_header(estimator: BaseEstimator, X: Any, *, reset: bool) -> None:
    """Record or check the number and names of the columns."""
    known = getattr(estimator, "feature_names_in_", None)
    if not reset and known is not None and is_pandas(X) and X.columns.tolist() == known.tolist():
        return  # scikit-learn's way to the same answer costs as much as a row's prediction
    X = _without_last_index(estimator, X, reset=reset)
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    if (
        _NAMES_BY_INTERCHANGE
        and isinstance(frame, nw.DataFrame)
        and frame.implementation.is_polars()
    ):
        header = SimpleNamespace(column_names=lambda: frame.columns)
        X = SimpleNamespace(shape=frame.shape, __dataframe__=lambda: header)
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    if reset:
        # scikit-learn records names only if they are text, but predict_dask selects by them.
        vars(estimator).pop("_column_numbers", None)
        labels = list(getattr(X, "columns", ()))
        if labels and all(isinstance(label, int | np.integer) for label in labels):
            estimator._column_numbers = [int(label) for label in labels]


def _without_last_index(estimator: BaseEstimator, X: Any, *, reset: bool) -> Any:
    """Leave out an index that follows the other columns, whose positions then still hold."""
    if not (index := index_columns(estimator, X, reset=reset)):
        return X
    n_kept = X.shape[1]
    while n_kept - 1 in index:
        n_kept -= 1
    if reset and (inside := [name for j, name in index.items() if j < n_kept]):
        warn(
            f"Column {first_few(inside)} of X is the index of a pandas table, but counts as a "
            "covariate, since other columns follow it. Drop it.",
            DataWarning,
        )
    return take_columns(X, list(range(n_kept)))


def check_times(times: Any, name: str = "times") -> Floats:
    """Return the times at which a prediction is wanted, as a vector."""
    return as_times(times if np.ndim(times) else [times], name)
