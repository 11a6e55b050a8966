"""New follow-up in memory, checked and made ready for an update."""

from functools import partial
from typing import TYPE_CHECKING, Any

from dynhaz.dynamic.fit.binned import bin_rows
from dynhaz.dynamic.fit.cost import check_rows_fit
from dynhaz.dynamic.update.updating import NewPeriod
from dynhaz.followup.timeline import LocalTimeline
from dynhaz.inputs.design import as_table
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.levels import with_levels
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import check_followup, check_header, feature_names
from dynhaz.inputs.weights import scaled
from dynhaz.kernels.threads import Workers

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard


def read_period(
    model: "DynamicHazard", X: Any, y: Any, sample_weight: Any, workers: Workers
) -> NewPeriod:
    """Check the new rows, and add any new levels to the model's encoding."""
    X, link = as_table(X), model._paths.link
    check_header(model, X, reset=False)
    columns, factors = feature_names(model), (model._encoding or {}).get("factors", ())
    found = {j: LabelCounts.of(native_column(X, j), columns[j]) for j in factors}
    model._encoding = with_levels(model._encoding, columns, found, model._counts.get("rows", 0), X)
    values, names = model._columns(X, reset=False).values, coded_names(model)
    followup = check_followup(y, sample_weight, len(values), needs_events=False)
    if not len(followup.rows):
        raise ValueError("y has no time at risk, so there is nothing to update with.")
    followup = scaled(followup, model._weight_factor)
    check_rows_fit(len(followup.rows), len(names))
    binned = partial(bin_rows, values, followup, names, link, workers)
    counts = {"rows": len(followup.rows), "events": int(followup.event.sum())}
    return NewPeriod(
        followup.span(), followup.has_start, counts, lambda: LocalTimeline(followup), binned
    )
