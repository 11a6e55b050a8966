"""Who has had the event by a time, with the weights that make up for censoring."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from dynhaz.followup.lifetable import LifeTable, censoring_table
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Bools, Floats, Ints


class Linearized(NamedTuple):
    """A figure, and its derivative in each row's weight: the infinitesimal jackknife."""

    value: float
    influence: Floats


def ratio(above: Linearized, below: Linearized) -> Linearized:
    value = above.value / below.value
    return Linearized(value, (above.influence - value * below.influence) / below.value)


@dataclass(frozen=True)
class Status:
    """Rows that are followed from a common start, as far as one time."""

    weight: Floats
    slot: Ints
    """The place of a row's end among the distinct ones up to the time; one more if it is later."""
    ended: Bools
    """By an event of any cause."""
    case: Bools
    """By an event of the cause that is predicted."""
    censoring: LifeTable

    @classmethod
    def at(cls, time: float, data: Followup, of_cause: Bools) -> Self:
        """Take follow-up whose ties are merged."""
        outlasts = data.stop > time + data.tolerance
        just_reaches = ~data.event & ~outlasts & (data.stop >= time - data.tolerance)
        # A study that closes at this very time leaves few or none past it to stand for the rest.
        if data.weight[just_reaches].sum() > data.weight[outlasts].sum():
            outlasts |= just_reaches
        ended = data.event & ~outlasts
        table, slot = censoring_table(np.where(outlasts, np.inf, data.stop), ended, data.weight)
        n_slots = len(table.times) - int(outlasts.any())
        table = LifeTable(*(column[:n_slots] for column in table))
        return cls(np.array(data.weight), slot, ended, ended & of_cause, table)

    @property
    def n_slots(self) -> int:
        return len(self.censoring.times)

    @cached_property
    def outlasts(self) -> Bools:
        return self.slot == self.n_slots

    @cached_property
    def censored(self) -> Bools:
        return ~self.ended & ~self.outlasts

    @property
    def is_known(self) -> bool:
        """Whether follow-up goes on to the time, or else runs out in events."""
        return bool(self.outlasts.any() or self.censoring.events[-1] == 0)

    @cached_property
    def uncensored(self) -> Floats:
        """Each row's chance of not being censored before its end, or by the time."""
        return np.append(1.0, self.censoring.survival())[self.slot]

    @cached_property
    def inverse_chance(self) -> Floats:
        """How many rows each stands for: 0 if it is censored."""
        return ~self.censored / self.uncensored

    def through_censoring(self, terms: Floats) -> Floats:
        """Return the influence that rows have by moving the chances of censoring.

        ``terms`` are a figure's derivatives in the logarithm of each row's inverse chance.
        """
        left, hazard = self._steps
        per_weight = np.append(from_each_slot(self.slot, terms, self.n_slots + 1)[1:] / left, 0.0)
        expected = np.append(0.0, np.cumsum(per_weight[:-1] * hazard))
        return self.censored * per_weight[self.slot] - expected[self.slot + self.censored]

    @cached_property
    def _steps(self) -> tuple[Floats, Floats]:
        """The weight that is left after each slot, and the hazard of censoring in it."""
        left = self.censoring.at_risk - self.censoring.events
        return np.where(left > 0, left, np.inf), self.censoring.hazard()

    def plain_mean(self, values: Floats) -> Linearized:
        """Average what is known of every row."""
        total = self.weight.sum()
        value = float(self.weight @ values / total)
        return Linearized(value, (values - value) / total)

    def mean(self, values: Floats) -> Linearized:
        """Average what is known only of the rows that are not censored."""
        scaled = self.inverse_chance * values
        value, influence = self.plain_mean(scaled)
        terms = self.weight * scaled / self.weight.sum()
        return Linearized(value, influence + self.through_censoring(terms))


def from_each_slot(slot: Ints, values: Floats, n_slots: int) -> Floats:
    """Sum over the rows that end in each slot or later."""
    return np.cumsum(np.bincount(slot, values, n_slots)[::-1])[::-1][:n_slots]
