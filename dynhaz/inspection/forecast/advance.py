"""Columns that advance with time in a forecast, such as a loan's age.

Each row becomes one row for each step of time, with the values that the columns then have.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from dynhaz.exceptions import DynhazWarning
from dynhaz.incidence.integration import in_batches
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.reference_rows import ColumnTable
from dynhaz.inspection.forecast.chances import CELLS_AT_ONCE, CurveInputs, UnitsAtRisk
from dynhaz.interface.capabilities import Capabilities
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_number
from dynhaz.support.warning import suppress_warnings

# Each step costs as much as a forecast without any. Periods are cut into about so many in all.
_MOST_STEPS = 24


@dataclass(frozen=True)
class Advance:
    """X as the user gave it, and how much some of its columns gain in a unit of time."""

    model: Capabilities
    table: ColumnTable
    rates: dict[int, float]

    def after(self, rows: Ints, elapsed: Floats) -> Any:
        """Return some rows as they reach the model, each after a time of its own."""
        gains = {j: rate * elapsed for j, rate in self.rates.items()}
        return self.model.rows(self.table.plus(rows, gains))


def check_advance(advance: Any, model: Capabilities, X: Any) -> Advance | None:
    if not (named := list(advance) if isinstance(advance, Mapping) else as_list(advance)):
        return None
    table, rates = ColumnTable(X), {}
    for column in named:
        j = find_column(column, table.names, "advance")
        if j in table.labelled:
            raise ValueError(
                f"`advance` names {column!r}, which holds no numbers. Give the model the number "
                "that advances, such as an age, and let it or a pipeline make the bands."
            )
        rates[j] = advance[column] if isinstance(advance, Mapping) else 1.0
        check_number(f"advance[{column!r}]", rates[j])
    return Advance(model, table, rates)


@dataclass(frozen=True, kw_only=True)
class AdvancingUnits(UnitsAtRisk):
    """The designs of the steps are made only for the rows that are taken, which bounds memory."""

    advance: Advance
    rows: Ints
    """Positions in X."""
    row_length: float
    """How long a row's values held in the fit, or 0 if that is not known."""

    @classmethod
    def of(cls, units: UnitsAtRisk, advance: Advance) -> Self:
        """Take all rows of X. The model sees their last values, and may warn of those."""
        rows, row_length = np.arange(len(units)), advance.model.first_fit().training.row_length
        lengths = np.broadcast_to(units.schedule.lengths(), len(rows))
        last = advance.after(rows, np.maximum(lengths - row_length, 0.0))
        designs = [hazard.design(last) for hazard in units.hazards]
        shared = units.hazards, designs, units.schedule, units.cause, units.discrete_bin_edges
        return cls(*shared, advance=advance, rows=rows, row_length=row_length)

    def take(self, rows: Ints) -> Self:
        return replace(super().take(rows), rows=self.rows[rows])

    def steps_in_periods(self) -> Ints:
        widths = np.diff(self.schedule.edges)
        shortest = max(self.row_length, widths.sum() / _MOST_STEPS)
        return np.maximum(super().steps_in_periods(), np.round(widths / shortest).astype(np.intp))

    @cached_property
    def _inputs(self) -> CurveInputs:
        times = np.broadcast_to(self.times, (len(self), len(self.steps)))
        elapsed = time_to_add(times - self.schedule.given[:, None], self.row_length)
        with suppress_warnings(DynhazWarning):  # they were given once, for the last values
            X = self.advance.after(np.repeat(self.rows, elapsed.shape[1]), elapsed.ravel())
            designs = [hazard.design(X) for hazard in self.hazards]
        ends = np.column_stack([times[:, :-1].ravel(), times[:, 1:].ravel()])
        cells = sum(hazard.cells_per_row(np.full((1, 2), ends.max())) for hazard in self.hazards)
        batches = in_batches(np.arange(len(ends)), cells, CELLS_AT_ONCE)
        return CurveInputs(designs, ends, list(batches))


def time_to_add(edges: Floats, row_length: float) -> Floats:
    """Return the mean time by which columns have advanced in each step, from the times since now.

    A training row kept the values of its start. So must the forecast, or it would run half a row
    ahead of what the model has learnt.
    """
    if not row_length:
        return (edges[:, 1:] + edges[:, :-1]) / 2
    at = np.round(edges / row_length, 9)
    whole = np.floor(at)
    area, widths = whole * (at - (whole + 1) / 2), np.diff(at)
    means = np.divide(np.diff(area), widths, out=whole[:, :-1].copy(), where=widths > 0)
    return row_length * np.clip(means, whole[:, :-1], whole[:, 1:])
