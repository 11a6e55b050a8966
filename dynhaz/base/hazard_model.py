"""What a model of one hazard writes, and how its curves are worked out in batches."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.estimator import Estimator
from dynhaz.exceptions import BeforeEntryWarning, PastFollowUpWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.groups import ColumnGroups, earliest_start
from dynhaz.followup.rows import CheckedRows
from dynhaz.inputs.target import RELATIVE_TOLERANCE, rows_where
from dynhaz.interface.hazards import Curve, Draws, Hazard, StepBaseline
from dynhaz.interface.reach import Reach, UnevenStrata
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

_CELLS_AT_ONCE = 2**20


class HazardModel(Estimator):
    """The few private methods that each model writes, on which every prediction is built.

    They get ``design``: some rows of what `_design` returns. Their ``times`` have
    shape (1, n_times), or (n_rows, n_times) when each row has its own. A fit sets ``times_``,
    the default times of curves, and ``follow_up_``, the first and last time in the training data.
    """

    times_: Floats
    follow_up_: tuple[float, float]
    _can_forecast = False
    """Whether the hazard goes on after the training follow-up ends."""
    _earliest: float | None = None
    """The time before which nobody could have entered, if y had start times."""
    _uneven_columns: dict[int, dict[str, Any]] | None = None
    """The fields of `ColumnGroups`, by position in X, if there are any. Formats before 7 lack this
    and the last."""

    def _design(self, X: Any) -> Floats:
        """Check X, and return one row of numbers for each of its rows."""
        check_is_fitted(self)
        return self._columns(X, reset=False).values

    @abstractmethod
    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats: ...

    @abstractmethod
    def _hazard(self, design: Floats, times: Floats) -> Floats: ...

    @abstractmethod
    def _knots(self, end: float) -> Floats:
        """Return times from the origin to ``end`` or beyond, between which curves are linear."""

    @abstractmethod
    def _risk(self, design: Floats) -> Floats: ...

    def _draws(self) -> Draws | None:
        """Return the uncertainty of the curves, from which every interval follows."""
        return None

    def _steps(self) -> StepBaseline | None:
        """Return that uncertainty for the delta method instead, if the baseline jumps."""
        return None

    def _population(self) -> Self:
        """Return the model in which every cluster counts as new."""
        return self

    def _as_hazard(self) -> Hazard:
        return Hazard(
            name=self._name,
            origin=self.follow_up_[0],
            design=self._design,
            cumulative=partial(self._curves, self._cumulative_hazard),
            knots=self._knots,
            cells_per_row=self._cells_per_row,
            beyond_reach=self._beyond_reach,
            draws=self._draws(),
            steps=self._steps(),
        )

    @property
    def _name(self) -> str:
        """What messages call the model."""
        return type(self).__name__

    def _reach(self) -> Reach:
        return Reach(
            self,
            self._can_forecast,
            beyond=lambda X, latest: self._beyond_reach(self._design(X), latest),
            strata=self._uneven_strata_of,
            columns={j: ColumnGroups(**own) for j, own in (self._uneven_columns or {}).items()},
        )

    def _warn_if_before_entry(self, since: Floats | None, name: str = "given") -> None:
        """Warn of times already survived that lie clearly before anyone entered."""
        if since is None or not since.size or since.min() >= (first := self.follow_up_[0]):
            return
        earliest = earliest_start(self.follow_up_) if self._earliest is None else self._earliest
        early = np.ravel(since) < earliest
        # Follow-up from 0 has missed no hazard, however early a curve starts.
        if first == 0 or not early.any() or self._reach().has_early_hazard:
            return
        where = "" if early.all() else f" in {rows_where(early)}"
        warn(
            f"`{name}` is as early as {since.min():g}{where}, but nobody in the training data "
            f"entered before {first:g}. {self._name} knows of no events until then, so the risk "
            f"may be far too low, and its limits too narrow. Start from {first!r} or later, on the "
            "clock of y.",
            BeforeEntryWarning,
        )

    def _warn_if_beyond(self, design: Floats, latest: Floats | float) -> bool:
        """Warn if the model knows nothing of some rows at their latest times, and say if so."""
        if reason := self._beyond_reach(design, latest):
            warn(reason, PastFollowUpWarning)
        return bool(reason)

    def _bins_for(self, rows: CheckedRows) -> Bins | None:
        """Return the bins that a fit to these rows, with scaled weights, would use, if any."""
        return None

    def _discrete_bin_edges(self) -> Floats | None:
        """Return the edges of the bins, if the model gives the chance of an event in each."""
        return None

    def _beyond_reach(self, design: Floats, latest: Floats | float) -> str | None:
        """Say why, if the model knows nothing of some rows at their latest times."""
        first, last = self.follow_up_
        tolerance = RELATIVE_TOLERANCE * max(abs(first), abs(last))
        if self._can_forecast or np.max(latest) <= last + tolerance:
            return None
        return (
            f"{self._name} was asked about time {np.max(latest):g}, but the training follow-up "
            f"ends at {last:g}, and it cannot forecast. Use earlier times."
        )

    def _uneven_strata(self, design: Floats) -> UnevenStrata | None:
        """Return the rows' strata, if some of the model's enter late or end early."""
        return None

    def _uneven_strata_of(self, X: ArrayLike) -> UnevenStrata | None:
        return None

    def _cells_per_row(self, times: Floats) -> int:
        """Return how many numbers a row needs while its curve is worked out."""
        return times.shape[-1]

    def _batches(self, design: Floats, times: Floats, copies: int = 1) -> Iterator[slice]:
        """Cut rows into batches, so that memory stays in proportion to the output."""
        cells = self._cells_per_row(times) + design.shape[1] + (copies - 1) * times.shape[-1]
        size = max(1, _CELLS_AT_ONCE // cells)
        return (slice(at, at + size) for at in range(0, len(design), size))

    def _curves(self, curve: Curve, design: Floats, times: Floats) -> Floats:
        out = np.empty((len(design), times.shape[1]))
        for rows in self._batches(design, times):
            out[rows] = curve(design[rows], of_rows(times, rows))
        return out

    def _hazard_since(self, curve: Curve, design: Floats, times: Floats, given: Any) -> Floats:
        hazard = self._curves(curve, design, times)
        if given is not None:
            hazard -= self._curves(curve, design, given)
            np.maximum(hazard, 0.0, out=hazard)
        return hazard


def of_rows(times: Floats, rows: slice) -> Floats:
    return times if len(times) == 1 else times[rows]
