"""The bins of a multilevel hazard model, and its baseline as a basis over them."""

from typing import Any

import numpy as np

from dynhaz.followup.automatic import usual_count
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins, make_bins
from dynhaz.followup.offsets import sharing_offsets, width_offsets
from dynhaz.followup.spells import Spells
from dynhaz.inputs.validation import Followup
from dynhaz.links import Link
from dynhaz.support.arrays import Floats

BASELINES = ("step", "polynomial", "weibull", "constant")


def choose_bins(bins: Any, followup: Followup, *, discrete: bool, smooth: bool, step: bool) -> Bins:
    """Return the bins. Automatic ones are many under a smooth curve, and few if each is free."""

    def count(n_events: float) -> int:
        if smooth:
            return 40
        return (
            usual_count(n_events) if discrete else int(np.clip(n_events ** (1 / 3) + 1e-9, 1, 20))
        )

    options = {"n_quantiles": count, "n_equal": 10 if smooth else 1, "allow_for_ties": step}
    return make_bins(bins, followup, discrete=discrete, **options)


def log_times(edges: Floats) -> Floats:
    """Return the log of each bin's middle."""
    if edges[0] < 0:
        raise ValueError(
            "Log time needs bins after 0, but the first starts at a negative time. Shift all times "
            "to a true origin, or use baseline='step' without `time_interactions`."
        )
    return np.log((edges[:-1] + edges[1:]) / 2)


def step_baseline(
    link: Link, bins: Bins, spells: Spells, usage: BinTotals
) -> tuple[Floats, Floats]:
    """Return a column and an offset for each bin. One with no finite rate shares the last one's."""
    at_risk, events = spells.counts()
    is_own = (events > 0) & ((events < at_risk) | (not link.discrete))
    step = np.maximum(np.cumsum(is_own) - 1, 0)
    offsets = width_offsets(link, bins, rigid=False)
    offsets = offsets - offsets[is_own][step] if is_own.any() else offsets
    if bins.automatic:
        offsets = np.where(usage.exposure > 0, sharing_offsets(link, usage, step, is_own), offsets)
    return np.eye(step.max() + 1)[step], offsets
