"""Exact ties: the chance that just these rows fail, given how many do."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import logsumexp

from dynhaz.cox.cohort import Batch, Cohort, RiskSetSums
from dynhaz.cox.kernels.subsets import add_to_subsets
from dynhaz.support.arrays import Floats, Ints

_MAX_OPERATIONS = 1e11


def check_exact(cohort: Cohort, n_coef: int) -> None:
    """Refuse weights that are not counts, and ties too large to enumerate."""
    at_risk = RiskSetSums(cohort, 0)
    for batch in cohort.batches():
        if (batch.weight % 1).any():
            raise ValueError(
                "ties='exact' needs whole `sample_weight`, as counts of rows. Use ties='efron'."
            )
        at_risk.add(batch.first, batch.last, batch.weight)
    sizes = cohort.event_weight * (cohort.event_weight > 1)
    operations, memory = (
        sizes @ at_risk.totals()[:, 0] * (30 + n_coef**2),
        8 * sizes.sum() * n_coef**2,
    )
    if operations > _MAX_OPERATIONS or memory > 2**32:
        raise ValueError(
            f"ties='exact' would need {operations:.1g} operations a step and "
            f"{memory / 2**30:.2g} GiB; "
            f"the limits are {_MAX_OPERATIONS:.0g} and 4. Use ties='efron'."
        )


class TiedSets:
    """The slots with more than one event, and the moments of their possible sets of events."""

    def __init__(self, cohort: Cohort, n_coef: int) -> None:
        self._cohort = cohort
        self.is_tied = cohort.event_weight > 1
        self.sizes = cohort.event_weight[self.is_tied].astype(np.intp)
        self._tied_before = np.append(0, np.cumsum(self.is_tied))
        self._begins = np.append(0, np.cumsum(self.sizes + 1))
        self._full = self._begins[1:] - 1
        self._log_total = np.full(self._begins[-1], -np.inf)
        self._log_total[self._begins[:-1]] = 0.0
        self._mean = np.zeros((self._begins[-1], n_coef))
        self._cov = np.zeros((self._begins[-1], n_coef, n_coef))

    def add(self, batch: Batch, eta: Floats) -> None:
        add_to_subsets(
            self._tied_before[self._cohort.first_slots(batch)],
            self._tied_before[batch.last + 1],
            batch.weight.astype(np.intp),
            eta,
            batch.values,
            self._begins,
            self._log_total,
            self._mean,
            self._cov,
        )

    def log_totals(self) -> Floats:
        return self._log_total[self._full]

    def mean_sums(self) -> Floats:
        return self._mean[self._full]

    def information(self, weights: Floats) -> Floats:
        lower = np.tensordot(weights, self._cov[self._full], axes=1)
        return lower + np.tril(lower, -1).T

    def chances(
        self, log_risk: Callable[[Batch], Floats]
    ) -> Iterator[tuple[int, Ints, Floats, Floats]]:
        """Yield each tied slot, its rows, their covariates, and their chances of being an event."""
        columns: list[Any] = [
            np.concatenate(parts) for parts in zip(*self._cohort.batches(), strict=True)
        ]
        order = np.argsort(Batch(*columns).last, kind="stable")
        everyone = Batch(*(column[order] for column in columns))
        eta, first, stratum = (
            log_risk(everyone),
            self._cohort.first_slots(everyone),
            self._cohort.stratum,
        )
        row_strata = stratum[everyone.last]
        for slot, size in zip(np.flatnonzero(self.is_tied), self.sizes, strict=True):
            low, high = (
                np.searchsorted(everyone.last, slot),
                np.searchsorted(row_strata, stratum[slot] + 1),
            )
            inside = low + np.flatnonzero(first[low:high] <= slot)
            copies = everyone.weight[inside].astype(np.intp)
            chance = _inclusion(np.repeat(eta[inside], copies), size)[np.cumsum(copies) - 1]
            yield int(slot), everyone.rows[inside], everyone.values[inside], chance


def _inclusion(eta: Floats, size: int) -> Floats:
    """Return each item's chance of being in a subset, drawn by its product of risks."""

    def subsets_before(eta: Floats) -> Floats:
        table = np.full((size, len(eta)), -np.inf)
        table[0] = 0.0
        for k in range(1, size):
            table[k, 1:] = np.logaddexp.accumulate(table[k - 1] + eta)[:-1]
        return table

    with_item = eta + logsumexp(subsets_before(eta) + subsets_before(eta[::-1])[::-1, ::-1], axis=0)
    return size * np.exp(with_item - logsumexp(with_item))
