"""DynamicHazard on partitions."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dynhaz import links
from dynhaz.base.progress import track, with_callbacks
from dynhaz.distributed.cohort import PartitionedCohort, check_cohort, find_label_columns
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
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.dynamic.fit.binned import Binned
from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.fit.fit_warnings import warn_of_repeats
from dynhaz.dynamic.fit.problem import Moments, measure_columns
from dynhaz.dynamic.fit.solver import solve
from dynhaz.dynamic.update.previous_fit import PreviousFit
from dynhaz.dynamic.update.updating import NewPeriod, update
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.risksets import RiskSets
from dynhaz.inputs.design import dummy_encoding, encode, numbers_in
from dynhaz.inputs.factors import Factor, LabelCounts
from dynhaz.inputs.labels import native_column
from dynhaz.inputs.levels import with_levels
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import as_matrix, check_header, feature_names
from dynhaz.kernels.threads import Workers
from dynhaz.links import Link
from dynhaz.links.base import freeze
from dynhaz.support.arrays import Floats


def _check_table(
    names: list[str], factors: list[int], X: Any, used: Any = None
) -> dict[int, LabelCounts]:
    numbers_in(X, [j for j in used or range(len(names)) if j not in factors], names)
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

    def measure(self, coded: list[str], part: Any) -> tuple[BinTotals, Moments, int] | None:
        if (found := self.binning.spells(part)) is None:
            return None
        (followup, spells), bins = found, self.binning.bins
        moments = measure_columns(self._values(part), spells, coded, by_bin=bins.automatic)
        return BinTotals.of(followup, bins, spells), moments, int(spells.counts()[0].sum())

    def pack(self, by: Coordinates, offsets: Floats, part: Any) -> RiskSets | None:
        if (found := self.binning.spells(part)) is None or not len(found[1].rows):
            return None
        columns, link = (by.terms - 1, by.center, by.scale), self.binning.link
        # Dask runs partitions side by side, so each keeps to one thread.
        return RiskSets(self._values(part), found[1], *columns, link, Workers(1), offsets)


def _binned(
    model: DynamicHazard,
    cohort: PartitionedCohort,
    subject: Any,
    link: Link,
    persist: bool,
    bins: Bins,
) -> Binned:
    warn_of_repeats(cohort.n_repeaters)
    binning, coded = Binning(cohort.roles, cohort.tolerance, bins, link), coded_names(model)
    packing = _Packing(binning, feature_names(model), model._encoding)
    usages, moments, sizes = zip(
        *gather(partial(packing.measure, coded), cohort.parts), strict=True
    )
    subjects = None
    if cohort.by_subject is not None:
        count = replace(binning, roles=replace(cohort.roles, subject=subject)).count_subjects
        (subjects,) = add_up(gather(count, cohort.by_subject))
    on_disk = persist and needs_disk(active_client(), cohort.counts["rows"], len(coded))

    def pack(by: Coordinates, offsets: Floats) -> PartitionedRows:
        packed = lazily(partial(stored, partial(packing.pack, by, offsets), on_disk), cohort.parts)
        return PartitionedRows(hold(packed) if persist else packed, link)

    pooled = Moments.pool([each for each in moments if each.exposure], len(coded))
    return Binned(BinTotals(*add_up(usages)), pooled, sum(sizes), subjects, pack)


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
    model._weight_factor, model._surprise = cohort.roles.weight_factor, None
    coded, varying = coded_names(model), model._check_terms()

    bins = model._choose_bins(cohort.span, cohort.timeline)
    binned = _binned(model, cohort, roles.subject, link, persist, bins)
    with track(model, None, None, None) as progress:
        solve(model, binned, bins, link, varying, np.zeros(len(coded), dtype=bool), progress)


def _first_rows(roles: Roles, part: Any) -> Any:
    return features(part, roles).head()


@with_callbacks
def update_dynamic(
    model: DynamicHazard, frame: Any, roles: Roles, bins: Any, persist: bool
) -> None:
    previous, names, encoding = PreviousFit.of(model), feature_names(model), model._encoding
    link, factors = previous.paths.link, list((encoding or {}).get("factors", ()))
    used = list(range(len(names))) if encoding is None else encoding["used"]
    check = partial(_check_table, names, factors, used=used)
    cohort = check_cohort(frame, roles, check, discrete=link.discrete, factor=model._weight_factor)
    sample = None
    if model.formula is not None:
        (sample,) = gather(
            partial(_first_rows, roles), [frame.to_delayed()[np.argmax(cohort.sizes)]]
        )
    model._encoding = with_levels(
        encoding, names, cohort.labels, model._counts.get("rows", 0), sample
    )
    binned = partial(_binned, model, cohort, roles.subject, link, persist)
    period = NewPeriod(cohort.span, roles.start is not None, cohort.counts, cohort.timeline, binned)
    with track(model, None, None, None) as progress:
        update(model, previous, period, bins, progress)
