"""New follow-up in memory, checked and made ready for an update."""

from dataclasses import replace
from typing import Any

from dynhaz.dynamic.cautions import warn_of_repeats
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.dynamic.cost import check_rows_fit
from dynhaz.dynamic.problem import measure_columns
from dynhaz.dynamic.updating import Binned, Period
from dynhaz.followup.binning import Bins, warn_if_subjects_are_unknown
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.spells import subjects_at_risk
from dynhaz.followup.timeline import LocalTimeline
from dynhaz.followup.usage import Usage
from dynhaz.inputs.design import as_table
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.levels import with_levels
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import check_followup, check_header, feature_names
from dynhaz.kernels.threads import Workers
from dynhaz.support.arrays import Floats


def read_period(model: Any, X: Any, y: Any, sample_weight: Any, workers: Workers) -> Period:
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
    followup = replace(followup, weight=model._weight_factor * followup.weight)
    check_rows_fit(len(followup.rows), len(names))

    def binned(bins: Bins) -> Binned:
        if link.discrete:
            warn_if_subjects_are_unknown(followup.has_start, followup.subject is not None)
        warn_of_repeats(followup.n_repeaters())
        spells = bins.spells(followup, discrete=link.discrete)

        def pack(by: Coordinates, offsets: Floats) -> RiskSets:
            return RiskSets(
                values, spells, by.terms - 1, by.center, by.scale, link, workers, offsets
            )

        return Binned(
            Usage.of(followup, bins, spells),
            measure_columns(values, spells, names, by_bin=bins.automatic),
            int(spells.counts()[0].sum()),
            None if followup.subject is None else subjects_at_risk(followup, spells),
            pack,
        )

    counts = {"rows": len(followup.rows), "events": int(followup.event.sum())}
    return Period(
        followup.span(), followup.has_start, counts, lambda: LocalTimeline(followup), binned
    )
