"""Warnings that a term of a HazardGAM does not mean what it seems to."""

import numpy as np

from dynhaz.exceptions import DataWarning, RepeatedEventsWarning
from dynhaz.gam.bases import Basis
from dynhaz.gam.fitting import AdditiveFit
from dynhaz.gam.learning import FittedBases
from dynhaz.inputs.target import first_few
from dynhaz.numerics.linalg import lower_root
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# Rows that should have this many events have none by chance once in 20,000 times.
_MANY_EVENTS, _FEW_VALUES = 10.0, 12
# Among many values a few lack events by chance, so those that should have some must add up.
_SOME_EVENTS, _LARGE_SHARE = 5.0, 0.25
# A number with a strong effect empties its safest range too, and that is no separation.
_SHARE_OF_A_NUMBER = 0.6
# The information may have been summed in single precision.
_UNEXPLAINED = 1e-5


def _separates(basis: Basis, events: Floats) -> bool:
    # A share counts observed and expected events alike.
    lacking = 2 * events.sum() * basis.shares * (events == 0)
    if np.count_nonzero(basis.shares) <= _FEW_VALUES:
        return bool(lacking.max() >= _MANY_EVENTS)
    in_gaps, in_all = lacking[-2], lacking[lacking >= _SOME_EVENTS].sum()
    share = _SHARE_OF_A_NUMBER if len(basis.knots) else _LARGE_SHARE
    return bool(in_gaps >= _MANY_EVENTS or in_all >= max(_MANY_EVENTS, share * events.sum()))


def warn_of_columns(learned: FittedBases, names: list[str]) -> None:
    """Name the constant columns, and those with values at which events are strikingly absent."""
    constant, separating = [], []
    for name, basis, events in zip(names, learned.bases, learned.events, strict=True):
        constant += [name] * basis.is_constant
        separating += [name] * _separates(basis, events)
    if constant:
        warn(f"Column {first_few(constant)} of X is constant, so it gets no effect.", DataWarning)
    if separating:
        warn(
            f"Column {first_few(separating, 20)} of X separates the events from the rest: at some "
            "value, or in its gaps, there are none. Shrinkage keeps the effect finite: read its "
            "sign, not its size. Check that the column was known before the outcome.",
            DataWarning,
        )


def warn_of_collinear(fit: AdditiveFit, names: list[str], n_rows: int) -> None:
    """Name the numeric columns that earlier ones determine, unless the table is very wide."""
    lines = [part for part in fit.layout.parts if part.kind == "linear"]
    if 2 * len(lines) > n_rows:
        return
    index = [0, *(part.at.start for part in lines)]
    pivots = lower_root(fit.sums.information.dense[np.ix_(index, index)], _UNEXPLAINED).diagonal()
    if found := [names[lines[k].columns[0]] for k in np.flatnonzero(pivots[1:] == 0)]:
        warn(
            f"Column {first_few(found)} of X is collinear with earlier ones. They share their "
            "effect, so each seems to matter less than it does. Predictions are not harmed.",
            DataWarning,
        )


def warn_of_dependence(fit: AdditiveFit, n_subjects: int, n_repeaters: int) -> None:
    most_levels = max((len(b.shares) for b in fit.layout.bases if not len(b.knots)), default=0)
    if n_repeaters and most_levels < n_subjects:
        warn(
            f"{n_repeaters:,} subject(s) have several events, which the model takes as "
            "independent. To allow for those who are prone to them, add the subject to X and name "
            "it in `categorical`.",
            RepeatedEventsWarning,
        )
