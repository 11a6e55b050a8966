"""The warning that tied times bias a model which takes them as exact."""

import numpy as np

from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.lifetable import LifeTable, life_table
from dynhaz.inputs.validation import Followup, merge_ties
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

# A bias of half a standard error takes a 95% interval down to 92%. The estimate is biased low too.
_TOLERATED_ERRORS = 0.35
# A smaller effect may be none, which has no bias.
_CLEAR_EFFECT = 3.0
# A smaller share is of no consequence, even where the errors are smaller still.
_TOLERATED_SHARE = 0.04
# A larger share can shrink a clear effect to an unclear one, and is itself reckoned too low.
_SEVERE_SHARE = 0.2


def shrinkage_in_bins(bins: Bins, events: Floats) -> float:
    """Return the share by which ties shrink the coefficients, from a fit's correction for them."""
    if bins.tie_factors is None:
        return 0.0
    return float(np.average(np.maximum(1 - bins.tie_factors, 0.0), weights=events))


def shrinkage_by_ties(followup: Followup) -> float:
    return shrinkage_in_table(life_table(merge_ties(followup)))


def shrinkage_in_table(table: LifeTable) -> float:
    """Return that share as half the chance that another row at risk fails with an event."""
    others = np.maximum(table.events - 1, 0.0) / np.maximum(table.at_risk, 1.0)
    return float(np.average(others, weights=table.events)) / 2


def warn_of_ties(shrinkage: float, coef: Floats, se: Floats, remedy: str) -> None:
    """Warn if coefficients that are ``shrinkage`` too small have intervals that miss."""
    z = np.abs(coef / np.where(se > 0, se, np.inf)).max(initial=0.0)
    opening = "Times are heavily tied, and this model takes them as exact. Its coefficients may be"
    if shrinkage > _SEVERE_SHARE and z > 0:
        warn(f"{opening} {min(shrinkage, 0.5):.0%} too near 0, or more. {remedy}", InferenceWarning)
    elif z > _CLEAR_EFFECT and shrinkage > _TOLERATED_SHARE and z * shrinkage > _TOLERATED_ERRORS:
        warn(
            f"{opening} {shrinkage:.0%} too near 0, which is up to {z * shrinkage:.1f} standard "
            f"errors. {remedy}",
            InferenceWarning,
        )
