"""Each row's influence on the coefficients, and the sandwich errors that follow from it."""

from typing import Any

import numpy as np

from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats


def dfbeta(scores: Floats, followup: Followup, cov: Floats) -> Floats:
    """Return the change in the coefficients that each row of X makes, from its score residuals."""
    return np.bincount(followup.rows, followup.weight, len(scores))[:, None] * scores @ cov


def sandwich(influence: Floats, groups: Any) -> Floats:
    """Return the covariance when groups of rows, or else single rows, are independent."""
    if groups is not None:
        distinct, codes = np.unique(groups, return_inverse=True)
        if len(distinct) < 2:
            raise ValueError("Robust errors need at least two clusters or subjects.")
        totals = np.zeros((len(distinct), influence.shape[1]))
        np.add.at(totals, codes, influence)
        influence = totals
    return influence.T @ influence
