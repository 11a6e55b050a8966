"""The independent units of a validation, which turn influences into standard errors."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import stdtrit

from dynhaz.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class SamplingUnits:
    """Clusters, or else subjects."""

    code: Ints
    weight: Floats
    copies: Floats
    """How many identical units each one stands for."""

    @classmethod
    def of(cls, labels: Ints, weight: Floats, *, are_counts: bool) -> Self:
        """Within a unit whose weights differ, they are no count of that unit."""
        code = np.unique(labels, return_inverse=True)[1]
        copies = np.bincount(code, weight) / np.bincount(code)
        if not (are_counts and np.allclose(copies[code], weight, rtol=1e-9, atol=0)):
            copies = np.ones(len(copies))
        return cls(code, weight, copies)

    def covariance(self, influence: Floats) -> Floats:
        """Take influences of shape (n_figures, n_rows)."""
        sums = np.array([np.bincount(self.code, each) for each in self.weight * influence])
        return (sums / self.copies) @ sums.T

    def effective_number(self, members: Bools | slice = slice(None)) -> float:
        """Return Kish's number of units among some rows. It is their count if all are alike."""
        sums = np.bincount(self.code[members], self.weight[members], len(self.copies))
        return float(sums.sum() ** 2 / (sums**2 / self.copies).sum()) if sums.any() else 0.0

    def multiplier(self, level: float, n_informative: float) -> float:
        """Return the number of standard errors in a margin.

        It is more when units are few, or when few subjects are on one side of the outcome.
        """
        count = max(min(self.effective_number(), n_informative), 2.0)
        return float(stdtrit(count - 1, (1 + level) / 2) * np.sqrt(count / (count - 1)))
