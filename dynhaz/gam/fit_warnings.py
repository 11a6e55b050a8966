"""Warnings that a term of a HazardGAM does not mean what it seems to."""

from collections.abc import Collection

import numpy as np

from dynhaz.exceptions import DataWarning, RepeatedEventsWarning
from dynhaz.gam.bases import Basis
from dynhaz.gam.fitting import AdditiveFit
from dynhaz.gam.learning import FittedBases
from dynhaz.gam.lines import Lines
from dynhaz.gam.overlaps import from_information, large_twins, shared_effects, steady_parts
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import warn

# Rows that should have this many events have none by chance once in 20,000 times.
_MANY_EVENTS, _FEW_VALUES = 10.0, 12
# Among many values a few lack events by chance, so those that should have some must add up.
_SOME_EVENTS, _LARGE_SHARE = 5.0, 0.25
# A number with a strong effect empties its safest range too, and that is no separation.
_SHARE_OF_A_NUMBER = 0.6
_MOST_NAMED = 5
_AS_MISSING = (
    "They count as missing values, in predictions too. If they are true, give the column on "
    "another scale, such as its logarithm."
)
_AS_ENDS = (
    "Under `monotonic_cst` they count as true, and so as the highest or lowest values. If they "
    "are codes, replace them with NaN."
)


def _separates(basis: Basis, events: Floats) -> bool:
    # A share counts observed and expected events alike.
    lacking = 2 * events.sum() * basis.shares * (events == 0)
    if np.count_nonzero(basis.shares) <= _FEW_VALUES:
        return bool(lacking.max() >= _MANY_EVENTS)
    in_gaps, in_all = lacking[-2], lacking[lacking >= _SOME_EVENTS].sum()
    share = _SHARE_OF_A_NUMBER if len(basis.knots) else _LARGE_SHARE
    return bool(in_gaps >= _MANY_EVENTS or in_all >= max(_MANY_EVENTS, share * events.sum()))


def warn_of_wild(values: dict[str, Floats], outcome: str = _AS_MISSING) -> None:
    """Name the wild values of each column that has some."""
    lists = {name: ", ".join(f"{v:g}" for v in own) for name, own in values.items() if len(own)}
    if found := "; ".join(f"{name!r} has {own}" for name, own in lists.items()):
        warn(
            f"Some values of X lie far from the rest of their column, as codes or slips do: {found}"
            f". {outcome}",
            DataWarning,
        )


def warn_of_pooled(lines: Lines, values: Floats, pooled: Bools, names: list[str]) -> None:
    """Name wild values and constant columns, among the lines that stay in the pool."""
    wild, columns = {}, np.flatnonzero(pooled & np.isfinite(lines.limits).any(axis=0))
    for k in columns[:_MOST_NAMED]:
        own = values[:, k]
        wild[names[lines.columns[k]]] = np.unique(own[lines.take(k).gaps(own) & ~np.isnan(own)])
    n_more = len(columns) - len(wild)
    warn_of_wild(wild, (f"So do some in {n_more:,} more columns. " if n_more else "") + _AS_MISSING)
    _warn_of_constant([names[j] for j in lines.columns[pooled & (lines.scale == 0)]])


def _warn_of_constant(names: list[str]) -> None:
    if names:
        words = "Column {} of X is constant, so it gets no effect."
        if len(names) > 1:
            words = "Columns {} of X are constant, so they get no effect."
        warn(words.format(first_few(names)), DataWarning)


def warn_of_columns(learned: FittedBases, names: list[str], monotone: Collection[int]) -> None:
    """Name wild values and constant columns."""
    warn_of_wild({names[j]: own for j, own in enumerate(learned.wild) if j not in monotone})
    warn_of_wild({names[j]: learned.wild[j] for j in monotone}, _AS_ENDS)
    _warn_of_constant([names[j] for j, basis in enumerate(learned.bases) if basis.is_constant])


def warn_of_separation(learned: FittedBases, names: list[str], design_effect: float) -> list[int]:
    """Name and return the columns with values that strikingly lack events."""
    columns = enumerate(zip(learned.bases, learned.events, strict=True))
    if found := [j for j, (basis, events) in columns if _separates(basis, events / design_effect)]:
        warn(
            f"Column {first_few([names[j] for j in found], 20)} of X separates the events from "
            "the rest: at some value, or in its gaps, there are none. Shrinkage keeps the effect "
            "finite: read its sign, not its size. Check that the column was known before the "
            "outcome.",
            DataWarning,
        )
    return found


def warn_of_leaks(found: list[str]) -> None:
    if found:
        warn(
            f"Column {first_few(found)} of X seems to give away the time at which follow-up ends, "
            "as a total over that time does. Check that the column was known before the outcome, "
            "and drop it if not.",
            DataWarning,
        )


def warn_of_collinear(fit: AdditiveFit, names: list[str], n_rows: int) -> None:
    """Name the columns that repeat earlier ones, unless the table is very wide."""
    layout = fit.layout
    partners = {later: [earlier] for earlier, later in large_twins(layout)}
    if steady := from_information(steady_parts(layout, n_rows), fit.sums.information.dense):
        shared = shared_effects(layout, steady)
        partners |= {j: own.others for j, own in shared.items() if own.is_redundant}
    if partners:
        others = sorted({k for own in partners.values() for k in own} - set(partners))
        warn(
            f"Column {first_few([names[j] for j in sorted(partners)])} of X is collinear with "
            f"{first_few([names[j] for j in others])}, wholly or in some levels. They share their "
            "effect, so each seems to matter less than it does. Predictions are not harmed.",
            DataWarning,
        )


def warn_of_dependence(fit: AdditiveFit, n_subjects: int, n_repeaters: int) -> None:
    most_levels = max((len(b.shares) for b in fit.layout.bases if not len(b.knots)), default=0)
    if n_repeaters and most_levels < n_subjects:
        warn(
            f"{n_repeaters:,} subject(s) have several events, which the model takes as "
            "independent. To allow for those who are prone to them, add the subject to X and name "
            "it in `categorical`; or use robust=True.",
            RepeatedEventsWarning,
        )
