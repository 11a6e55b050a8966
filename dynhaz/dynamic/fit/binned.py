"""Follow-up in its bins, measured and ready to pack: where a fit and an update both begin."""

from collections.abc import Callable
from typing import NamedTuple

from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.fit.fit_warnings import warn_of_repeats
from dynhaz.dynamic.fit.problem import Moments, measure_columns
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, warn_if_subjects_are_unknown
from dynhaz.followup.risksets import PackedRows, RiskSets
from dynhaz.followup.spells import subjects_at_risk
from dynhaz.inputs.validation import Followup
from dynhaz.kernels.threads import Workers
from dynhaz.links import Link
from dynhaz.support.arrays import Floats, Ints


class Binned(NamedTuple):
    """It holds no follow-up, so that a fit can free that before it packs."""

    usage: BinTotals
    moments: Moments
    n_at_risk: int
    """The total over the bins."""
    subjects_at_risk: Ints | None
    pack: Callable[[Coordinates, Floats], PackedRows]
    """Takes the bins' offsets too."""


def bin_rows(
    X: Floats, followup: Followup, names: list[str], link: Link, workers: Workers, bins: Bins
) -> Binned:
    """Bin rows that are in memory."""
    if link.discrete:
        warn_if_subjects_are_unknown(followup.has_start, followup.subject is not None)
    warn_of_repeats(followup.n_repeaters())
    spells = bins.spells(followup, discrete=link.discrete)

    def pack(by: Coordinates, offsets: Floats) -> RiskSets:
        return RiskSets(X, spells, by.terms - 1, by.center, by.scale, link, workers, offsets)

    return Binned(
        BinTotals.of(followup, bins, spells),
        measure_columns(X, spells, names, by_bin=bins.automatic),
        int(spells.counts()[0].sum()),
        None if followup.subject is None else subjects_at_risk(followup, spells),
        pack,
    )
