"""fit_dask and predict_dask."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import validate_data

from dynhaz import filters, links
from dynhaz.base.progress import track, with_callbacks
from dynhaz.base.wrappers import unwrap
from dynhaz.distributed import partitions
from dynhaz.distributed.partitions import Binning, Roles
from dynhaz.distributed.reductions import (
    PartitionedRows,
    active_client,
    add_up,
    gather,
    hold,
    lazily,
)
from dynhaz.distributed.timeline import PartitionedTimeline
from dynhaz.dynamic.axis import Axis
from dynhaz.dynamic.cautions import warn_of_repeats
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.dynamic.problem import Moments, prepare
from dynhaz.followup.binning import warn_if_subjects_are_unknown
from dynhaz.followup.usage import Usage
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import check_times, feature_names, no_events, warn_empty
from dynhaz.inputs.weights import WeightSums, survey_factor
from dynhaz.links.base import freeze
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require


def fit_dask(
    estimator: DynamicHazard,
    frame: Any,
    time: str,
    event: str,
    start: str | None = None,
    subject: str | None = None,
    weight: str | None = None,
    features: Sequence[str] | None = None,
    *,
    persist: bool | None = None,
) -> DynamicHazard:
    """Fit ``DynamicHazard(filter="laplace")`` to a Dask DataFrame; the result is the local fit's.

    It runs on the active ``distributed`` client, or else on Dask's local scheduler.

    Parameters
    ----------
    estimator : DynamicHazard
        It is left as it is.
    frame : dask.dataframe.DataFrame
        A subject's rows may lie in different partitions, and partitions may be empty.
    time, event, start, subject, weight : str
        Columns, as in `make_target` and ``sample_weight``.
    features : list of str, optional
        The default is all other columns.
    persist : bool, optional
        Whether to keep the packed partitions between sweeps, rather than read them again. The
        default is to keep them on a cluster, whose workers can spill to disk, and not otherwise.

    Returns
    -------
    DynamicHazard
        An ordinary fitted estimator.
    """
    if not isinstance(frame, require("dask.dataframe", "fit_dask").DataFrame):
        raise ValueError("`frame` must be a Dask DataFrame. For data in memory, call fit.")
    if not isinstance(estimator, DynamicHazard):
        raise ValueError(f"fit_dask fits a DynamicHazard, but got {type(estimator).__name__}.")
    model = clone(estimator)
    model._check_params()
    if not isinstance(filters.as_filter(model.filter), filters.Laplace):
        raise ValueError(
            "fit_dask needs filter='laplace'. The other filters must finish each bin before they "
            "start the next, which would take a pass over the partitions for every bin."
        )
    if model.formula is not None:
        raise ValueError("fit_dask takes no `formula`. Make its columns in the frame first.")
    named = [time, event, start, subject, weight]
    chosen = (
        [name for name in frame.columns if name not in named]
        if features is None
        else list(features)
    )
    roles = Roles(time, event, start, subject, weight, tuple(chosen))
    if missing := [name for name in roles.used if name not in frame.columns]:
        raise ValueError(f"The frame has no column {first_few(missing)}.")
    if not chosen:
        raise ValueError("There must be at least one feature.")
    _fit(
        model, frame[roles.used], roles, active_client() is not None if persist is None else persist
    )
    return model


@with_callbacks
def _fit(model: DynamicHazard, frame: Any, roles: Roles, persist: bool) -> None:
    link = freeze(links.as_link(model.link))
    validate_data(model, frame._meta[list(roles.features)], skip_check_array=True)
    model._encoding = None
    names, varying = feature_names(model), model._check_terms()
    tolerance, model.follow_up_, row_weights, event_weights = _check_partitions(frame, roles)
    roles = replace(roles, weight_factor=survey_factor(row_weights, event_weights, announce=True))
    if link.discrete:
        warn_if_subjects_are_unknown(roles.start is not None, roles.subject is not None)
    n_rows, together = row_weights.n_positive, None
    model._counts = {"rows": n_rows, "subjects": n_rows, "events": event_weights.n_positive}
    if roles.subject is not None:
        # Overlaps, and a discrete link's outcomes, depend on all of a subject's rows.
        only_target = replace(roles, features=())
        together = frame[only_target.used].shuffle(roles.subject, ignore_index=True)
        found = gather(partitions.check_subjects, together.to_delayed(), only_target, tolerance)
        if errors := [each for each in found if isinstance(each, ValueError)]:
            raise errors[0]
        model._counts["subjects"], n_repeaters = add_up(found)
        warn_of_repeats(n_repeaters)
        if link.discrete:
            frame = frame.shuffle(roles.subject, ignore_index=True)
        else:
            roles = replace(roles, subject=None)

    def timeline() -> PartitionedTimeline:
        times = replace(roles, subject=None, features=())
        return PartitionedTimeline(
            frame[times.used].to_delayed(), times, tolerance, model.follow_up_
        )

    bins = model._choose_bins(model.follow_up_, timeline)
    binning, parts = Binning(roles, tolerance, bins, link), frame[roles.used].to_delayed()
    usages, moments = zip(*gather(binning.measure, parts), strict=True)
    usage = Usage(*add_up(usages))
    usage.check(bins, discrete=link.discrete)
    axis = Axis.of(bins, usage, link, baseline_moves=varying[0])

    model._subjects_at_risk = None
    if together is not None:
        count = replace(binning, roles=only_target).count_subjects
        (model._subjects_at_risk,) = add_up(gather(count, together.to_delayed()))

    def pack(by: Coordinates) -> PartitionedRows:
        packed = lazily(binning.pack, parts, (by.terms - 1, by.center, by.scale), axis.offsets)
        return PartitionedRows(hold(packed) if persist else packed, link)

    pooled = Moments.pool([each for each in moments if each.exposure], len(names))
    with track(model, None, None, None) as progress:
        model._solve(
            prepare(
                pooled,
                usage,
                pack,
                names,
                varying,
                link,
                standardize=model.standardize,
                separating=np.zeros(len(names), dtype=bool),
            ),
            axis,
            progress,
        )


def _check_partitions(
    frame: Any, roles: Roles
) -> tuple[float, tuple[float, float], WeightSums, WeightSums]:
    """Run the local checks on each partition; return tolerance, span, rows' and events' weights."""
    dask = require("dask", "fit_dask")
    # The same partitioning as below, which a selection of columns could change.
    parts = frame.to_delayed()
    sizes, tolerances = zip(*gather(partitions.size_and_tolerance, parts, roles), strict=True)
    tolerance, firsts = max(tolerances), np.cumsum([0, *sizes[:-1]]).tolist()
    survey = dask.delayed(partitions.survey, pure=False)
    found = dask.compute(
        *(survey(part, first, roles, tolerance) for part, first in zip(parts, firsts, strict=True))
    )
    for result in found:
        if isinstance(result, ValueError):
            raise result
    warn_empty(
        np.concatenate([each.first_empty for each in found]), sum(each.n_empty for each in found)
    )
    weights = WeightSums(*add_up([each.event_weights for each in found]))
    if not weights.n_positive:
        raise no_events(sum(sizes))
    span = min(each.span[0] for each in found), max(each.span[1] for each in found)
    return tolerance, span, WeightSums(*add_up([each.row_weights for each in found])), weights


def predict_dask(estimator: Any, frame: Any, times: ArrayLike | None = None) -> Any:
    """Predict lazily over a Dask DataFrame, with any fitted estimator of dynhaz or a pipeline.

    Returns
    -------
    dask.dataframe.DataFrame
        A column ``risk``; or with ``times``, the survival at each, in columns ``survival_<time>``.
        Columns that the estimator was not fitted on are ignored.
    """
    pandas = require("pandas", "predict_dask")
    grid = None if times is None else check_times(times)
    names = ["risk"] if grid is None else [f"survival_{time:g}" for time in grid]
    meta = pandas.DataFrame(np.empty((0, len(names))), columns=names, index=frame._meta.index)
    if hasattr(estimator, "feature_names_in_"):
        frame = frame[list(estimator.feature_names_in_)]
    return frame.map_partitions(_predict, _Opaque(estimator), grid, meta=meta, empty=_Opaque(meta))


class _Opaque:
    """Keeps Dask from taking an argument apart, or from aligning it with the frame."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _predict(part: Any, estimator: _Opaque, times: Floats | None, empty: _Opaque) -> Any:
    if not len(part):
        return empty.value
    has_names = hasattr(estimator.value, "feature_names_in_")
    model, X = unwrap(estimator.value, part if has_names else part.to_numpy())
    values = model.predict(X) if times is None else model.predict_survival_function(X, times)
    return type(part)(values, index=part.index, columns=empty.value.columns)
