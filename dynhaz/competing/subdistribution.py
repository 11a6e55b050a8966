"""Fine and Gray's weighted partial likelihood, and each row's influence on its score.

A row that another cause ends at time s stays at risk, with the weight G(t) / G(s), where G is the
chance of not being censored before a time. That is a factor of the slot times a factor of the row,
so its sums over risk sets are running sums like Cox's, taken in the other direction.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.cox.cohort import RangeSums, RiskSetSums
from dynhaz.cox.kernels.products import weighted_products
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Bools, Floats, Ints

# Within these limits, a risk can be squared and summed.
_MAX_LOG_RISK = 300.0


class _Order(NamedTuple):
    """Slots in one direction of time."""

    opens_stratum: Bools
    has_late_entry: bool = False


class EndTimes:
    """The distinct times at which each stratum's rows end, and the slot of each row."""

    def __init__(self, stratum: Ints, stop: Floats) -> None:
        times, rank = np.unique(stop, return_inverse=True)
        codes, self.of_row = np.unique(stratum * len(times) + rank, return_inverse=True)
        self.stratum, self.times = codes // len(times), times[codes % len(times)]
        changes = np.diff(self.stratum) > 0
        self._forward = _Order(np.append(True, changes))
        self._backward = _Order(np.append(True, changes[::-1]))

    def total(self, weight: Floats) -> Floats:
        """Return the weight of the rows that end in each slot."""
        return np.bincount(self.of_row, weight, len(self.times))

    def rows_from(self, weight: Floats, values: Floats) -> Floats:
        """Return the weight, then the weighted values, of rows that end in each slot or later."""
        return _gathered(self._forward, self.of_row, weight, values)

    def rows_before(self, rows: Ints, weight: Floats, values: Floats) -> Floats:
        """Return the same of those among some rows that end before each slot."""
        mirrored = len(self.times) - 1 - self.of_row[rows]
        until = _gathered(self._backward, mirrored, weight, values)[::-1]
        return _shifted(self._forward, until)

    def until(self, values: Floats) -> Floats:
        """Sum the slots' values over each slot and the earlier ones."""
        return _running(self._forward, values)

    def before(self, values: Floats) -> Floats:
        return _shifted(self._forward, self.until(values))

    def onward(self, values: Floats) -> Floats:
        """Sum the slots' values over each slot and the later ones."""
        return _running(self._backward, values[::-1])[::-1]

    def after(self, values: Floats) -> Floats:
        return _shifted(self._backward, self.onward(values)[::-1])[::-1]


def _gathered(order: _Order, last: Ints, weight: Floats, values: Floats) -> Floats:
    sums = RiskSetSums(order, values.shape[1])  # type: ignore[arg-type]
    sums.add(np.full(len(last), -1), last, weight, values)
    return sums.totals()


def _running(order: _Order, values: Floats) -> Floats:
    return RangeSums(order, values).over(np.full(len(values), -1), np.arange(len(values)))


def _shifted(order: _Order, values: Floats) -> Floats:
    out = np.roll(values, 1, axis=0)
    out[order.opens_stratum] = 0.0
    return out


class WeightedSubjects:
    """One row for each subject, with the Kaplan-Meier estimate of each stratum's censoring."""

    def __init__(
        self,
        slots: EndTimes,
        values: Floats,
        offset: Floats,
        weight: Floats,
        event: Bools,
        competing: Bools,
    ) -> None:
        self.slots, self.values, self.offset = slots, values, offset
        self.weight, self.event, self.censored = weight, event, ~(event | competing)
        self.event_weight = slots.total(weight * event)
        self.followed = slots.onward(slots.total(weight))
        self.censoring_hazard = slots.total(weight * self.censored) / self.followed
        # The hazard is 1 only in a stratum's last slot, which no later one looks back on.
        logs = np.log1p(-np.minimum(self.censoring_hazard, 1 - 1e-16))
        self.uncensored = np.exp(slots.before(logs))
        self.stayers = np.flatnonzero(competing)
        """The rows that another cause ends."""
        self.stayer_values = values[self.stayers]


class WeightedLikelihood:
    """The likelihood at one value of the coefficients, with Breslow's rule for ties."""

    def __init__(self, subjects: WeightedSubjects, coef: Floats) -> None:
        self._subjects, slots, stayers = subjects, subjects.slots, subjects.stayers
        eta = np.clip(subjects.values @ coef + subjects.offset, -_MAX_LOG_RISK, _MAX_LOG_RISK)
        self._risk = np.exp(eta)
        self._inflated = self._risk[stayers] / subjects.uncensored[slots.of_row[stayers]]
        self._stayed = slots.rows_before(
            stayers, subjects.weight[stayers] * self._inflated, subjects.stayer_values
        )
        sums = slots.rows_from(subjects.weight * self._risk, subjects.values)
        sums += subjects.uncensored[:, None] * self._stayed
        self.at_risk, self.mean_values = sums[:, 0], sums[:, 1:] / sums[:, :1]
        self.hazard = subjects.event_weight / self.at_risk
        self.value = float(
            (subjects.weight * subjects.event) @ eta - subjects.event_weight @ np.log(self.at_risk)
        )

    def means(self) -> Floats:
        """Return the expected covariates of an event, in each slot that has one."""
        return self.mean_values[self._subjects.event_weight > 0]

    def _exposure(self, steps: Floats) -> Floats:
        """Return each row's risk, times the weighted sum of the steps while it is at risk."""
        subjects, slots = self._subjects, self._subjects.slots
        out = self._risk[:, None] * slots.until(steps)[slots.of_row]
        later = slots.after(subjects.uncensored[:, None] * steps)
        out[subjects.stayers] += self._inflated[:, None] * later[slots.of_row[subjects.stayers]]
        return out

    def derivatives(self) -> Sums:
        """Return the score, the information and the value."""
        subjects, means = self._subjects, self.means()
        expected = subjects.weight * self._exposure(self.hazard[:, None])[:, 0]
        score, information = weighted_products(
            subjects.values, expected, subjects.weight * subjects.event - expected
        )
        events = subjects.event_weight[subjects.event_weight > 0]
        information = information - weighted_products(means, events, events)[1]
        return score, (information + information.T) / 2, self.value

    def hazard_influence(self, chosen: Floats) -> Floats:
        """Return what each row adds to sums of chosen steps of the baseline, without its weight.

        ``chosen`` has a row for each slot with an event. Coefficients and G are taken as known.
        """
        subjects, per_event = self._subjects, np.zeros((len(self.hazard), chosen.shape[1]))
        per_event[subjects.event_weight > 0] = chosen
        per_event /= self.at_risk[:, None]
        observed = subjects.event[:, None] * per_event[subjects.slots.of_row]
        return observed - self._exposure(self.hazard[:, None] * per_event)

    def influence(self) -> Floats:
        """Return what each row adds to the score, itself and through G, without its weight."""
        subjects, slots, own = self._subjects, self._subjects.slots, self._subjects.slots.of_row
        steps = np.column_stack([self.hazard, self.hazard[:, None] * self.mean_values])
        exposure = self._exposure(steps)
        out = exposure[:, 1:] - exposure[:, :1] * subjects.values
        out += subjects.event[:, None] * (subjects.values - self.mean_values[own])

        # More censoring in a slot lowers the later weights of those whom another cause ended.
        later, stayed = slots.onward(subjects.uncensored[:, None] * steps), self._stayed
        pull = stayed[:, 1:] * later[:, :1] - stayed[:, :1] * later[:, 1:]
        pull /= subjects.followed[:, None]
        expected = slots.until(pull * subjects.censoring_hazard[:, None])
        return out + subjects.censored[:, None] * pull[own] - expected[own]
