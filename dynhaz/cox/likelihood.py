"""The partial likelihood at one value of the coefficients, under one rule for ties."""

import numpy as np

from dynhaz.cox.cohort import Batch, Cohort, RangeSums, RiskSetSums
from dynhaz.cox.exact import TiedSets
from dynhaz.cox.kernels.products import bounded_predictor, weighted_products
from dynhaz.cox.kernels.ranges import add_at, add_rows
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Floats

# Within these limits, a risk can be squared and summed.
MAX_LOG_RISK = 300.0


def log_risk(batch: Batch, coef: Floats) -> Floats:
    return bounded_predictor(batch.values, coef, batch.offset, MAX_LOG_RISK)


class PartialLikelihood:
    """One pass over the rows gives each slot's sums; derivatives and residuals take another.

    Efron's rule lets the j-th of d tied events see the risk set less j/d of those events.
    Breslow's is the case of a single draw. Exact ties replace the terms of the tied slots.
    """

    def __init__(self, cohort: Cohort, coef: Floats, ties: str) -> None:
        self.cohort, self.coef, self.ties = cohort, coef, ties
        n_slots, p = len(cohort.times), len(coef)
        at_risk, self._of_events = RiskSetSums(cohort, p), np.zeros((n_slots, 1 + p))
        self.tied = TiedSets(cohort, p) if ties == "exact" else None
        self.value = 0.0
        self._risks: list[Floats] = []
        for batch in cohort.batches():
            eta = log_risk(batch, coef)
            risk = batch.weight * np.exp(eta)
            if cohort.is_stored:
                self._risks.append(risk)
            self.value += float((batch.weight * eta * batch.event).sum())
            at_risk.add(batch.first, batch.last, risk, batch.values)
            if ties == "efron":
                e = batch.event
                add_rows(
                    np.full(e.sum(), -1),
                    batch.last[e],
                    risk[e],
                    batch.values[e],
                    self._of_events,
                    np.empty((0, 0)),
                )
            if self.tied is not None:
                self.tied.add(batch, eta)
        self._at_risk = at_risk.totals()

        draws = cohort.n_events if ties == "efron" else np.ones(n_slots, dtype=np.intp)
        self._slot = np.repeat(np.arange(n_slots), draws)
        self._gone = (np.arange(len(self._slot)) - (np.cumsum(draws) - draws)[self._slot]) / draws[
            self._slot
        ]
        self._weight = (cohort.event_weight / draws)[self._slot]
        self._total = self._at_risk[self._slot, 0] - self._gone * self._of_events[self._slot, 0]
        self.hazard = self._over_draws(0, 1)
        """The baseline's step in each slot."""
        self.efron_correction = self._over_draws(1, 1)
        """The part of that step which the slot's own events are spared."""
        self.approximate = np.ones(n_slots) if self.tied is None else 1.0 * ~self.tied.is_tied
        self.value -= float((self._weight * np.log(self._total)) @ self.approximate[self._slot])
        if self.tied is not None:
            self.value -= self.tied.log_totals().sum()

    def _over_draws(self, gone_power: int, total_power: int) -> Floats:
        return np.bincount(
            self._slot, self._weight * self._gone**gone_power / self._total**total_power
        )

    def steps(self) -> Floats:
        """Return the steps of a `Baseline`'s running sums."""
        return np.column_stack([self.hazard, self._over_draws(0, 2), self.hazard_moments()])

    def _weighted_means(self, gone_power: int, total_power: int) -> Floats:
        """Return the sum over draws of weight x gone**a x the draw's mean covariates / total**b."""
        first, second = (self._over_draws(gone_power + k, total_power + 1)[:, None] for k in (0, 1))
        return first * self._at_risk[:, 1:] - second * self._of_events[:, 1:]

    def hazard_moments(self) -> Floats:
        """Return minus the derivative of each step of the baseline in the coefficients."""
        return self._weighted_means(0, 1)

    def means(self) -> Floats:
        """Return the expected covariates of an event in each slot."""
        means = self._weighted_means(0, 0) / self.cohort.event_weight[:, None]
        if self.tied is not None:
            means[self.tied.is_tied] = self.tied.mean_sums() / self.tied.sizes[:, None]
        return means

    def derivatives(self, slot_weight: Floats | None = None) -> Sums:
        """Return the score, the information and the value; the first two may weight the slots."""
        p = len(self.coef)
        by_slot = np.ones(len(self.hazard)) if slot_weight is None else slot_weight
        share = by_slot * self.approximate
        exposure, efron_correction = (
            RangeSums(self.cohort, share * self.hazard),
            share * self.efron_correction,
        )
        score, information = np.zeros(p), np.zeros((p, p))
        for k, batch in enumerate(self.cohort.batches()):
            expected = exposure.over(batch.first, batch.last)
            if self.ties == "efron":
                expected -= batch.event * efron_correction[batch.last]
            expected *= (
                self._risks[k] if self._risks else batch.weight * np.exp(log_risk(batch, self.coef))
            )
            observed = batch.weight * batch.event
            if slot_weight is not None:
                observed *= slot_weight[batch.last]
            more_score, more_information = weighted_products(
                batch.values, expected, observed - expected
            )
            score, information = score + more_score, information + more_information
        information -= self._at_risk[:, 1:].T @ (share[:, None] * self._weighted_means(0, 1))
        if self.ties == "efron":
            information += self._of_events[:, 1:].T @ (share[:, None] * self._weighted_means(1, 1))
        if self.tied is not None:
            score -= by_slot[self.tied.is_tied] @ self.tied.mean_sums()
            information += self.tied.information(by_slot[self.tied.is_tied])
        return score, (information + information.T) / 2, self.value

    def row_residuals(self, n_rows: int) -> tuple[Floats, Floats]:
        """Return each row's expected events and its score residuals, without its weight."""
        share = self.approximate[:, None]
        exposure = RangeSums(
            self.cohort, share * np.column_stack([self.hazard, self.hazard_moments()])
        )
        efron_correction = share * np.column_stack(
            [self.efron_correction, self._weighted_means(1, 1)]
        )
        means = self.means()
        expected, scores = np.zeros(n_rows), np.zeros((n_rows, len(self.coef)))
        for batch in self.cohort.batches():
            sums = (
                exposure.over(batch.first, batch.last)
                - batch.event[:, None] * efron_correction[batch.last]
            )
            sums *= np.exp(log_risk(batch, self.coef))[:, None]
            own = batch.event[:, None] * (batch.values - means[batch.last])
            np.add.at(expected, batch.rows, sums[:, 0])
            add_at(scores, batch.rows, own - sums[:, :1] * batch.values + sums[:, 1:])
        if self.tied is not None:
            for slot, rows, values, chance in self.tied.chances(lambda b: log_risk(b, self.coef)):
                expected[rows] += chance
                scores[rows] -= chance[:, None] * (values - means[slot])
        return expected, scores

    def schoenfeld(self, n_rows: int) -> Floats:
        """Return each event's covariates less their expectation, and 0 for other rows."""
        out, means = np.zeros((n_rows, len(self.coef))), self.means()
        for batch in self.cohort.batches():
            out[batch.rows[batch.event]] = (batch.values - means[batch.last])[batch.event]
        return out


def breslow_shrinkage(
    cohort: Cohort, coef: Floats, hazard: Floats, frailty: Floats | None = None
) -> float:
    """Return the share by which Breslow's rule shrinks coefficients: half an event's own step."""
    # A single row that stands for many is no tie, unless whole weights say so.
    counts = np.where(cohort.event_weight % 1, cohort.n_events, cohort.event_weight)
    tied = 1 - 1 / counts
    if not tied.any():
        return 0.0
    total = 0.0
    for batch in cohort.batches():
        slot, risk = batch.last[batch.event], np.exp(log_risk(batch, coef)[batch.event])
        if frailty is not None:
            risk *= frailty[batch.rows[batch.event]]
        total += batch.weight[batch.event] @ (tied[slot] * np.minimum(risk * hazard[slot], 1.0))
    return float(total / cohort.event_weight.sum() / 2)
