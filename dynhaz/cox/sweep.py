"""The partial likelihood of stored rows, in two sweeps on threads.

The rows are sorted by their last slot, so a risk set's total of the covariates is a running sum.
It is used as it is passed, and a table of slots by covariates is needed only for late entry.
"""

import numpy as np

from dynhaz.cox.cohort import Cohort, RangeSums, RiskSetSums
from dynhaz.cox.kernels import sweep
from dynhaz.cox.kernels.products import FEW_CELLS, WIDE, weighted_products
from dynhaz.cox.kernels.ranges import settle
from dynhaz.cox.likelihood import MAX_LOG_RISK, PartialLikelihood
from dynhaz.numerics.linalg import symmetric
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Floats

# Late rows may be subtracted while, for the average event, they outweigh its risk set no more.
_MOST_CANCELLED = 1e3
_FEWEST_CELLS = FEW_CELLS


def likelihood_at(cohort: Cohort, coef: Floats, ties: str) -> "Sweep | PartialLikelihood":
    """Return the quickest form of the likelihood that serves a fit."""
    # A small table would wait for seconds on the sweep's compile, to save milliseconds.
    sweeps = cohort.is_stored and ties != "exact" and cohort.whole.values.size > _FEWEST_CELLS
    kind = Sweep if sweeps else PartialLikelihood
    return kind(cohort, coef, ties)


class Sweep:
    """What a fit needs of `PartialLikelihood`, under Breslow's or Efron's rule."""

    def __init__(self, cohort: Cohort, coef: Floats, ties: str) -> None:
        self.cohort, self.coef = cohort, coef
        rows, cuts, n_slots = cohort.whole, cohort.cuts, len(cohort.times)
        self._rows = rows.values, rows.weight, rows.event, rows.first, rows.last, cuts
        opening, closing = (cohort.stratum[rows.last[at]] for at in (cuts[:-1], cuts[1:] - 1))
        head_ends = np.searchsorted(rows.last, np.searchsorted(cohort.stratum, opening + 1))
        self._risk, (totals, of_events) = np.empty(len(rows.last)), np.empty((2, n_slots))
        found = np.zeros((len(opening), sweep.HEAD + len(coef)))
        given = self._rows, rows.offset, coef, MAX_LOG_RISK, head_ends
        cohort.run(sweep.weigh_batches, (*given, self._risk, totals, of_events), found)

        later = np.zeros((len(found), len(coef)))
        for k in np.flatnonzero(closing[:-1] == opening[1:])[::-1] + 1:
            later[k - 1] = found[k, sweep.HEAD :] + (later[k] if opening[k] == closing[k] else 0.0)
        np.add.at(totals, rows.last[cuts[:-1]], found[:, sweep.LEFT_OVER])
        settle(cohort.opens_stratum, totals.reshape(-1, 1), np.empty((0, 0)))
        entries = 1.0, np.empty((0, 0))
        if cohort.has_late_entry:
            totals, with_late_rows = self._exact_totals(0).ravel(), totals
            with np.errstate(over="ignore"):
                cancelled = np.average(with_late_rows / totals, weights=cohort.event_weight)
            entries = self._allow_for_entries(may_subtract=bool(cancelled < _MOST_CANCELLED))

        sums, logs = np.empty((sweep.N_SUMS, n_slots)), np.empty(-(-n_slots // sweep.SLOTS_AT_ONCE))
        draws = cohort.n_events if ties == "efron" else np.ones(n_slots, dtype=np.intp)
        cohort.run(sweep.sum_draws, (totals, of_events, cohort.event_weight, draws, sums), logs)
        self.value = float(found[:, sweep.AT_EVENTS].sum() - logs.sum())
        self.hazard, self.efron_correction = sums[sweep.HAZARD], sums[sweep.EFRON_CORRECTION]
        self._state = self._risk, sums, later, cohort.opens_stratum, *entries

    def _exact_totals(self, n_values: int) -> Floats:
        sums, rows = RiskSetSums(self.cohort, n_values), self.cohort.whole
        sums.add(rows.first, rows.last, self._risk, rows.values if n_values else None)
        return sums.totals()

    def _allow_for_entries(self, *, may_subtract: bool) -> tuple[float, Floats]:
        """Return the ``share`` and ``added`` of `sweep_back`.

        These totals set only the errors, not the score, so they can spare a few digits.
        """
        if not may_subtract:
            return 0.0, np.ascontiguousarray(self._exact_totals(len(self.coef))[:, 1:])
        added, rows = np.zeros((len(self.cohort.times), len(self.coef))), self.cohort.whole
        sweep.subtract_entries(rows.first, self._risk, rows.values, added)
        settle(self.cohort.opens_stratum, added, np.empty((0, 0)))
        return 1.0, added

    def derivatives(self) -> Sums:
        """Return the score, the information and the value."""
        cohort, p, given = self.cohort, len(self.coef), (self._rows, self._state)
        exposure = RangeSums(cohort, self.hazard).partial_sums
        if p < WIDE:
            parts = np.zeros((len(cohort.cuts) - 1, 2, p + 1, p))
            cohort.run(sweep.derive_batches, (*given, exposure), parts)
            of_rows, of_slots = parts.sum(axis=0)
        else:
            of_rows, of_slots = np.zeros((2, p + 1, p))
            for k, batch in enumerate(cohort.batches()):
                counts = sweep.count_events(*given, exposure, k)
                of_rows += np.vstack(weighted_products(batch.values, *counts)[::-1])
                vectors, weights = sweep.sweep_back(*given, k)
                of_slots[:p] += weighted_products(vectors, weights, weights)[1]
        self.mean_squares = of_slots.diagonal().copy()
        """The squares of the events' expected covariates, summed."""
        return of_rows[p].copy(), symmetric(of_rows[:p] - of_slots[:p]), self.value

    def steps(self) -> Floats:
        """Return the steps of a `Baseline`'s running sums."""
        steps = np.empty((len(self.hazard), 2 + len(self.coef)))
        self.cohort.run(sweep.find_steps, (self._rows, self._state), steps)
        return steps
