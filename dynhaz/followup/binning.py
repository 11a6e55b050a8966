"""The bins of a fit: from its ``bins`` argument to edges, and to the rows' spells in them."""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.followup.automatic import USUAL_MOST, automatic_edges, usual_count
from dynhaz.followup.spells import (
    Spells,
    in_whole_periods,
    life_table_spells,
    make_spells,
    rescaled,
)
from dynhaz.followup.timeline import LocalTimeline, Timeline
from dynhaz.inputs.target import RELATIVE_TOLERANCE, first_few
from dynhaz.inputs.validation import Followup, check_times
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

MAX_BINS = 10_000


@dataclass(frozen=True, eq=False, repr=False)
class Bins:
    """Edges, and how follow-up is counted in them. As ``bins``, it holds a fit to those of another.

    Its fields are part of the saved format.
    """

    edges: Floats
    automatic: bool = False
    tie_factors: Floats | None = None
    """What multiplies each bin's time at risk, to allow for heavy ties."""
    period: float | None = None
    """The period at whose ends all events were recorded, from the first edge on."""
    n_added: int = 0
    """How many of the last bins were added by updates."""

    def __repr__(self) -> str:
        kind, (low, high) = "automatic " * self.automatic, self.edges[[0, -1]]
        return f"<{len(self.edges) - 1} {kind}bins from {low:g} to {high:g}>"

    def spells(self, followup: Followup, *, discrete: bool) -> Spells:
        """Return the rows' spells. Given edges follow R's rule for a discrete link."""
        spells = self._spells(followup, discrete=discrete)
        if followup.cluster is None:
            return spells
        by_row = np.zeros(followup.rows.max(initial=0) + 1, dtype=np.intp)
        by_row[followup.rows] = followup.cluster
        return replace(spells, cluster=by_row[spells.rows])

    def _spells(self, followup: Followup, *, discrete: bool) -> Spells:
        followup = in_whole_periods(followup, self.edges[0], self.period)
        if discrete and self.automatic:
            return life_table_spells(followup, self.edges)
        spells = make_spells(followup, self.edges, discrete=discrete)
        if discrete or self.tie_factors is None:
            return spells
        return rescaled(spells, np.diff(self.edges) * self.tie_factors)


def check_bins(bins: Any) -> None:
    """Refuse a ``bins`` argument that is not "auto", a count, a sequence or another fit's."""
    is_count = isinstance(bins, numbers.Integral) and int(bins) > 0
    if not isinstance(bins, Bins) and np.ndim(bins) == 0 and bins != "auto" and not is_count:
        raise ValueError(f"`bins` must be 'auto', a positive count, or edges, but is {bins!r}.")


def count_bins(bins: Any) -> int:
    """Return about how many bins the ``bins`` argument gives, without making them."""
    if isinstance(bins, str):
        return USUAL_MOST
    if isinstance(bins, numbers.Integral):
        return int(bins)
    return len(bins.edges if isinstance(bins, Bins) else bins) - 1


def make_bins(bins: Any, followup: Followup, *, discrete: bool = False, **options: Any) -> Bins:
    """Return `choose_bins` for follow-up in memory."""
    return choose_bins(
        bins, followup.span(), lambda: LocalTimeline(followup), discrete=discrete, **options
    )


def choose_bins(
    bins: Any,
    span: tuple[float, float],
    timeline: Callable[[], Timeline],
    *,
    discrete: bool,
    n_quantiles: Callable[[float], int] = usual_count,
    n_equal: int = 1,
    allow_for_ties: bool = True,
) -> Bins:
    """Return the bins for the ``bins`` argument; the last three arguments shape automatic ones."""
    if isinstance(bins, Bins):
        return bins
    if not isinstance(bins, str | numbers.Integral):
        return Bins(check_edges(bins))
    if span[1] <= span[0]:
        raise ValueError("All times are 0, so there is no follow-up to cut into bins.")
    if not isinstance(bins, str):
        return Bins(np.linspace(*span, int(bins) + 1))
    events = timeline()
    edges, factors, period = automatic_edges(
        events, n_quantiles(events.total), discrete=discrete, n_equal=n_equal
    )
    return Bins(edges, True, factors if allow_for_ties and (factors != 1).any() else None, period)


def check_edges(bins: Any, name: str = "bins") -> Floats:
    """Return a copy of edges given by the user."""
    edges = check_times(bins, name).copy()
    if not 2 <= len(edges) <= MAX_BINS + 1:
        raise ValueError(
            f"`{name}` must hold 2 to {MAX_BINS + 1:,} edges, but holds {len(edges):,}."
        )
    if (np.diff(edges) <= 4 * RELATIVE_TOLERANCE * np.abs(edges).max()).any():
        raise ValueError(f"`{name}` must be increasing edges, but is {first_few(edges)}.")
    return edges


def are_equal(widths: Floats) -> bool:
    """Say if bins have one width, up to the rounding of their edges."""
    return bool(np.abs(np.diff(widths)).max(initial=0) <= 1e-6 * widths[0])


def warn_if_subjects_are_unknown(has_start: bool, has_subject: bool) -> None:
    """Warn that a discrete link cannot join a subject's rows without their labels."""
    if has_start and not has_subject:
        warn(
            "y has start times but no subjects, so with a discrete link each row counts as one "
            "subject. Pass `subject` to make_target, or use link='exponential'.",
            DataWarning,
        )


def check_bin_count(bins: Any, limit: int, n_rows: int) -> None:
    """Refuse too many bins, for a method that works on every row in every bin."""
    if (n_bins := count_bins(bins)) > limit:
        raise ValueError(
            f"{n_bins:,} bins for {n_rows:,} rows would need "
            f"{8 * n_bins * (n_rows + n_bins) / 2**30:.3g} "
            f"GiB, and the limit is {limit:,} bins."
        )


def crude_rate(events: float, exposure: float, *, discrete: bool) -> float:
    """Return events over exposure, if both allow a finite linear predictor."""
    if not events:
        raise ValueError(
            "No event falls in the bins"
            + " for a subject who was at risk when its bin began" * discrete
            + ". Give `bins` that cover the event times, in the unit of y."
        )
    if discrete and events >= exposure:
        raise ValueError(
            "Every sample at risk has its event in its first bin, so nobody survives one. "
            "Use narrower bins, or link='exponential'."
        )
    return float(events / exposure)
