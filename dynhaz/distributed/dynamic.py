"""DynamicHazard on partitions."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dynhaz import links
from dynhaz.base.progress import track, with_callbacks
from dynhaz.distributed.cohort import check_cohort, find_label_columns
from dynhaz.distributed.partitions import Binning, Roles, features
from dynhaz.distributed.reductions import (
    PartitionedRows,
    active_client,
    add_up,
    gather,
    hold,
    lazily,
)
from dynhaz.distributed.storage import needs_disk, stored
from dynhaz.dynamic.axis import Axis
from dynhaz.dynamic.cautions import warn_of_repeats
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.dynamic.problem import Moments, measure_columns, prepare
from dynhaz.dynamic.solving import solve
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.usage import Usage
from dynhaz.inputs.design import dummy_encoding, encode, numbers_in
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import as_matrix, check_header, feature_names
from dynhaz.kernels.threads import Workers
from dynhaz.links.base import freeze
from dynhaz.support.arrays import Floats


def _check_table(names: list[str], factors: list[int], X: Any) -> dict[int, LabelCounts]:
    numbers_in(X, [j for j in range(len(names)) if j not in factors], names)
    return {j: LabelCounts.of(native_column(X, j), names[j]) for j in factors}


@dataclass(frozen=True)
class _Packing:
    binning: Binning
    names: list[str]
    encoding: dict[str, Any] | None

    def _values(self, part: Any) -> Floats:
        X = features(part, self.binning.roles)
        if self.encoding is None:
            return as_matrix(X, self.names)
        return encode(X, self.names, self.encoding)

    def measure(self, coded: list[str], part: Any) -> tuple[Usage, Moments] | None:
        if (found := self.binning.spells(part)) is None:
            return None
        (followup, spells), bins = found, self.binning.bins
        moments = measure_columns(self._values(part), spells, coded, by_bin=bins.automatic)
        return Usage.of(followup, bins, spells), moments

    def pack(self, by: Coordinates, offsets: Floats, part: Any) -> RiskSets | None:
        if (found := self.binning.spells(part)) is None or not len(found[1].rows):
            return None
        columns, link = (by.terms - 1, by.center, by.scale), self.binning.link
        # Dask runs partitions side by side, so each keeps to one thread.
        return RiskSets(self._values(part), found[1], *columns, link, Workers(1), offsets)


@with_callbacks
def fit_dynamic(model: DynamicHazard, frame: Any, roles: Roles, persist: bool) -> None:
    link = freeze(links.as_link(model.link))
    check_header(model, features(frame._meta, roles), reset=True)
    names, (text, categorical) = feature_names(model), find_label_columns(frame, roles)
    check = partial(_check_table, names, sorted({*text, *categorical}))
    cohort = check_cohort(frame, roles, check, discrete=link.discrete)
    factors = {j: Factor.of(own, names[j], is_text=j in text) for j, own in cohort.labels.items()}
    model._encoding = dummy_encoding(names, list(range(len(names))), factors)
    model.follow_up_, model._counts = cohort.span, cohort.counts
    coded, varying = coded_names(model), model._check_terms()
    warn_of_repeats(cohort.n_repeaters)

    bins = model._choose_bins(cohort.span, cohort.timeline)
    binning = Binning(cohort.roles, cohort.tolerance, bins, link)
    packing = _Packing(binning, names, model._encoding)
    usages, moments = zip(*gather(partial(packing.measure, coded), cohort.parts), strict=True)
    usage = Usage(*add_up(usages))
    usage.check(bins, discrete=link.discrete)
    axis = Axis.of(bins, usage, link, baseline_moves=varying[0])

    model._subjects_at_risk = None
    if cohort.by_subject is not None:
        count = replace(binning, roles=replace(cohort.roles, subject=roles.subject)).count_subjects
        (model._subjects_at_risk,) = add_up(gather(count, cohort.by_subject))

    on_disk = persist and needs_disk(active_client(), cohort.counts["rows"], len(coded))

    def pack(by: Coordinates) -> PartitionedRows:
        of_part = partial(stored, partial(packing.pack, by, axis.offsets), on_disk)
        packed = lazily(of_part, cohort.parts)
        return PartitionedRows(hold(packed) if persist else packed, link)

    pooled = Moments.pool([each for each in moments if each.exposure], len(coded))
    standardize, separating = model.standardize, np.zeros(len(coded), dtype=bool)
    with track(model, None, None, None) as progress:
        problem = prepare(
            pooled,
            usage,
            pack,
            coded,
            varying,
            link,
            standardize=standardize,
            separating=separating,
        )
        solve(model, problem, axis, progress)
