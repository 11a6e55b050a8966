"""fit_dask."""

from collections.abc import Sequence
from typing import Any, TypeVar

from sklearn.base import clone

from dynhaz import filters
from dynhaz.distributed.dynamic import fit_dynamic
from dynhaz.distributed.gam import fit_gam
from dynhaz.distributed.partitions import Roles, check_columns, check_frame
from dynhaz.distributed.reductions import active_client
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.gam.estimator import HazardGAM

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
    named = [time, event, start, subject, weight]
    chosen = [name for name in frame.columns if name not in named] if features is None else features
    roles = Roles(time, event, start, subject, weight, tuple(chosen))
    check_columns(frame, roles.used)
    if not roles.features:
        raise ValueError("There must be at least one feature.")
    fit = fit_dynamic if isinstance(model, DynamicHazard) else fit_gam
    fit(
        model, frame[roles.used], roles, active_client() is not None if persist is None else persist
    )
    return model


def _check_dynamic(model: DynamicHazard) -> None:
    if not isinstance(filters.as_filter(model.filter), filters.Laplace):
        raise ValueError(
            "fit_dask needs filter='laplace'. The other filters must finish each bin before they "
            "start the next, which would take a pass over the partitions for every bin."
        )
    if model.formula is not None:
        raise ValueError("fit_dask takes no `formula`. Make its columns in the frame first.")
