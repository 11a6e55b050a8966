"""HazardGAM on partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dynhaz.base.progress import track, with_callbacks
from dynhaz.distributed.cohort import check_cohort, find_label_columns
from dynhaz.distributed.partitions import Binning, Roles, features
from dynhaz.distributed.reductions import active_client, add_up, gather, hold, lazily
from dynhaz.distributed.storage import needs_disk, opened, stored
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import check_bin_count
from dynhaz.gam import fit_warnings, rows
from dynhaz.gam.estimator import MAX_BINS, HazardGAM
from dynhaz.gam.prepare import read_rows
from dynhaz.gam.rows import EncodedRows
from dynhaz.gam.table import Reader, check_levels
from dynhaz.gam.weights import DesignEffectSums, sampling_factor
from dynhaz.inputs.factors import LabelCounts
from dynhaz.inputs.labels import native_column
from dynhaz.support.extras import require

# A wide table's sums are large, so the workers add them up, this many at a time.
_FAN_IN = 8


def _apply(function: Callable[[EncodedRows], Any], packed: Any) -> Any:
    return None if packed is None else function(opened(packed))


def _add(*sums: dict[Any, Any] | None) -> dict[Any, Any]:
    with np.errstate(over="ignore", invalid="ignore"):
        return rows.add_up(each for each in sums if each is not None)


@dataclass
class _Partitions:
    """A `Source` whose rows stay on the workers."""

    parts: list[Any]
    persist: bool
    on_disk: bool

    def gather(self, function: Callable[[EncodedRows], Any]) -> list[Any]:
        return gather(partial(_apply, function), self.parts)

    def total(self, function: Callable[[EncodedRows], dict[Any, Any]]) -> dict[Any, Any]:
        sums = lazily(partial(_apply, function), self.parts)
        add = require("dask", "fit_dask").delayed(_add, pure=False)
        while len(sums) > 1:
            sums = [add(*sums[at : at + _FAN_IN]) for at in range(0, len(sums), _FAN_IN)]
        return sums[0].compute()

    def update(self, function: Callable[[EncodedRows], EncodedRows]) -> None:
        parts = lazily(partial(stored, partial(_apply, function), self.on_disk), self.parts)
        self.parts = hold(parts) if self.persist else parts


def _check_table(reader: Reader, factors: list[int], X: Any) -> dict[int, LabelCounts]:
    for j in reader.columns:
        if j not in factors:
            reader.covariate(X, j)
    reader.offsets(X)
    names = reader.names
    return {j: LabelCounts.of(native_column(X, j), names[j], allow_missing=True) for j in factors}


def _read(binning: Binning, reader: Reader, first_row: int, part: Any) -> EncodedRows | None:
    if (found := binning.spells(part)) is None or not len(found[1].rows):
        return None
    # Dask runs partitions side by side, so each keeps to one thread.
    return read_rows(features(part, binning.roles), reader, found[1], binning.link, map, first_row)


def _design_effect_sums(binning: Binning, usage: BinTotals, part: Any) -> DesignEffectSums | None:
    return None if (found := binning.spells(part)) is None else DesignEffectSums.of(*found, usage)


@with_callbacks
def fit_gam(model: HazardGAM, frame: Any, roles: Roles, persist: bool) -> None:
    named, fields = model._read_header(features(frame._meta, roles)), model._fields
    link, (text, categorical), fields["levels"] = (
        fields["link"],
        find_label_columns(frame, roles),
        {},
    )
    factors = sorted({*text, *categorical, *named} - {fields["offset"]})
    check = partial(_check_table, model._reader, factors)
    cohort = check_cohort(frame, roles, check, discrete=link.discrete, announce=False)
    names, n_given, n_rows = model._reader.names, sum(cohort.sizes), cohort.counts["rows"]
    fields["levels"] = {
        j: check_levels(own, names[j], n_given, is_text=j in text, is_named=j in named)
        for j, own in cohort.labels.items()
    }
    model.follow_up_, model._counts = cohort.span, cohort.counts

    check_bin_count(model.bins, MAX_BINS, n_rows)
    bins = model._choose_bins(cohort.span, cohort.timeline)
    binning = Binning(cohort.roles, cohort.tolerance, bins, link)
    usage = BinTotals(*add_up(gather(binning.usage, cohort.parts)))
    usage.check(bins, discrete=link.discrete)
    if roles.weight is not None:
        whole = replace(binning, roles=replace(cohort.roles, subject=roles.subject))
        found = gather(
            partial(_design_effect_sums, whole, usage), cohort.by_subject or cohort.parts
        )
        applied = cohort.roles.weight_factor
        if (factor := sampling_factor(DesignEffectSums(*add_up(found)), applied)) != 1:
            binning = replace(binning, roles=replace(cohort.roles, weight_factor=factor * applied))
            usage = BinTotals(*add_up(gather(binning.usage, cohort.parts)))

    parts = [
        lazily(partial(_read, binning, model._reader, int(first)), [part])[0]
        for part, first in zip(cohort.parts, np.cumsum([0, *cohort.sizes]), strict=False)
    ]
    on_disk = persist and needs_disk(active_client(), n_rows, len(names))
    with track(model, None, None, None) as progress:
        fit = model._solve(_Partitions(parts, persist, on_disk), n_rows, bins, usage, progress)
    fit_warnings.warn_of_dependence(fit, cohort.counts["subjects"], cohort.n_repeaters)
