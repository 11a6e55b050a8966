"""fit_dask and partial_fit_dask."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from dynhaz import filters
from dynhaz.base.estimator import Estimator, all_or_nothing
from dynhaz.base.progress import track, with_callbacks
from dynhaz.distributed.partitions import Roles, check_columns, check_frame
from dynhaz.distributed.reductions import active_client
from dynhaz.distributed.rows import PartitionedSource
from dynhaz.distributed.sample import sample_subjects
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.exceptions import DataWarning
from dynhaz.gam.estimator import HazardGAM
from dynhaz.inputs.changes import ColumnChanges
from dynhaz.inputs.validation import check_header
from dynhaz.support.warning import suppress_warnings

Model = TypeVar("Model", DynamicHazard, HazardGAM)


def fit_dask(
    estimator: Model,
    frame: Any,
    time: str,
    event: str,
    start: str | None = None,
    subject: str | None = None,
    weight: str | None = None,
    features: Sequence[str] | None = None,
    *,
    persist: bool | None = None,
) -> Model:
    """Fit a model to a Dask DataFrame; the result is the local fit's.

    It runs on the active ``distributed`` client, or else on Dask's local scheduler.

    Parameters
    ----------
    estimator : HazardGAM, or DynamicHazard with ``filter="laplace"``
        It is left as it is.
    frame : dask.dataframe.DataFrame
        A subject's rows may lie in different partitions, and partitions may be empty.
    time, event, start, subject, weight : str
        Columns, as in `make_target` and ``sample_weight``.
    features : list of str, optional
        The columns of X, factors and any offset included. The default is all other columns.
    persist : bool, optional
        Whether to keep the packed partitions between sweeps, rather than read them again. The
        default is to keep them on a cluster, whose workers can spill to disk, and not otherwise.

    Returns
    -------
    HazardGAM or DynamicHazard
        An ordinary fitted estimator.
    """
    check_frame(frame, "fit_dask", "fit")
    if not isinstance(estimator, DynamicHazard | HazardGAM):
        raise ValueError(
            f"fit_dask fits a DynamicHazard or a HazardGAM, but got {type(estimator).__name__}."
        )
    model = clone(estimator)
    model._check_params()
    if isinstance(model, DynamicHazard):
        _check_dynamic(model)
    roles = _roles(frame, time, event, start, subject, weight, features)
    _run(model, model._fit_rows, source := _source(frame, roles, persist))
    model._changes = model._typical = None
    _record_changes(model, source, model._counts["rows"], is_update=False)
    return model


def partial_fit_dask(
    estimator: DynamicHazard,
    frame: Any,
    time: str,
    event: str,
    start: str | None = None,
    subject: str | None = None,
    weight: str | None = None,
    features: Sequence[str] | None = None,
    *,
    bins: int | ArrayLike | None = None,
    persist: bool | None = None,
) -> DynamicHazard:
    """Update a fitted model from a Dask DataFrame, as `DynamicHazard.partial_fit` does in memory.

    Parameters
    ----------
    estimator : DynamicHazard
        With any filter, fitted in memory or by `fit_dask`. It is updated in place, unless the
        update fails. The new bins are read as the Laplace filter would; in one bin, that is what
        the default EKF does too.
    frame : dask.dataframe.DataFrame
    time, event, start, subject, weight, persist
        As in `fit_dask`.
    features : list of str, optional
        The default is the model's columns or, if it has no names for them, all other columns.
    bins : int or array-like, optional
        The new edges, or a count of equal bins. The default is one bin that ends with the frame.

    Returns
    -------
    DynamicHazard
        The same estimator.
    """
    check_frame(frame, "partial_fit_dask", "partial_fit")
    if not isinstance(estimator, DynamicHazard):
        raise ValueError(
            f"partial_fit_dask updates a DynamicHazard, but got {type(estimator).__name__}."
        )
    check_is_fitted(estimator, msg="There is no fit to update. Call fit or fit_dask first.")
    estimator._check_params()
    own = getattr(estimator, "feature_names_in_", getattr(estimator, "_column_numbers", None))
    roles = _roles(
        frame, time, event, start, subject, weight, own if features is None else features
    )
    if own is not None:
        check_header(estimator, frame._meta[list(roles.features)], reset=False)
    elif len(roles.features) != estimator.n_features_in_:
        raise ValueError(
            f"The model has {estimator.n_features_in_} columns, but the frame has "
            f"{len(roles.features)} besides those of y. Name them, in order, as `features`."
        )
    with all_or_nothing(estimator):
        source = _source(frame, roles, persist)
        _run(estimator, estimator._update_rows, source, bins)
        _record_changes(estimator, source, len(frame), is_update=True)
    return estimator


def _roles(
    frame: Any, time: str, event: str, start: Any, subject: Any, weight: Any, features: Any
) -> Roles:
    named = [time, event, start, subject, weight]
    chosen = [name for name in frame.columns if name not in named] if features is None else features
    roles = Roles(time, event, start, subject, weight, tuple(chosen))
    check_columns(frame, roles.used)
    if not roles.features:
        raise ValueError("There must be at least one feature.")
    return roles


def _source(frame: Any, roles: Roles, persist: bool | None) -> PartitionedSource:
    persist = active_client() is not None if persist is None else persist
    return PartitionedSource(frame[roles.used], roles, persist)


def _record_changes(
    model: Model, source: PartitionedSource, n_rows: int, *, is_update: bool
) -> None:
    """Find the columns that change within subjects, as a fit in memory does."""
    if source.roles.start is None:
        model._changes = ColumnChanges(rates={})._asdict()
        return
    with suppress_warnings(DataWarning):  # the fit gave them
        sample = sample_subjects(source.frame, source.roles, n_rows)
    if sample is not None:
        model._record_changes(*sample, is_update=is_update)


@with_callbacks
def _run(model: Estimator, fit: Callable[..., None], *arguments: Any) -> None:
    with track(model, None, None, None) as progress:
        fit(*arguments, progress)


def _check_dynamic(model: DynamicHazard) -> None:
    if not isinstance(filters.as_filter(model.filter), filters.Laplace):
        raise ValueError(
            "fit_dask needs filter='laplace'. The other filters must finish each bin before they "
            "start the next, which would take a pass over the partitions for every bin."
        )
    if model.formula is not None:
        raise ValueError("fit_dask takes no `formula`. Make its columns in the frame first.")
