"""The contract that all regression estimators with one kind of event share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.estimator import Estimator
from dynhaz.base.event_times import TimePredictions
from dynhaz.followup.concordance import concordance
from dynhaz.followup.groups import earliest_start, find_uneven_columns, without_ends
from dynhaz.followup.residuals import COUNT_RESIDUALS, count_residuals
from dynhaz.inputs.changes import ColumnChanges, find_changes
from dynhaz.inputs.columns import take_rows
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.row_index import without_index
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.validation import Followup, check_followup, feature_names, split_target
from dynhaz.interface.capabilities import Causes, Focus
from dynhaz.interface.hazards import Hazard
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice


class HazardEstimator(TimePredictions):
    """Curves, times, a risk score and residuals, from the methods that `HazardModel` lists."""

    def _causes(self) -> Causes:
        return OneHazard(self, self)

    def _record_changes(
        self, X: Any, y: Any, sample_weight: Any, *, is_update: bool = False
    ) -> None:
        if not is_update:
            self._record_entries(X, y, sample_weight)
        elif self._uneven_columns:
            self._uneven_columns = without_ends(self._uneven_columns)
        if not self._can_forecast:
            return
        encoding = self._encoding or {}
        columns = encoding["used"] if encoding.get("formula") else range(self.n_features_in_)
        found = find_changes(X, y, sample_weight, list(columns))
        self._changes = (
            ColumnChanges(**self._changes or {}).joined(found) if is_update else found
        )._asdict()

    def _record_entries(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Note how early rows enter, and which values of the columns are followed only in part."""
        for name in ("_earliest", "_uneven_columns"):
            self.__dict__.pop(name, None)
        if (start := split_target(y)[0]) is not None:
            self._earliest = earliest_start(self.follow_up_, start)
        if not (columns := self._moving_columns()):
            return
        are_counts = self.weights != "sampling" and not self._training().is_robust
        table = without_index(self, as_table(X), reset=False)
        if found := find_uneven_columns(table, y, sample_weight, columns, are_counts=are_counts):
            self._uneven_columns = found

    def _moving_columns(self) -> list[int]:
        """Return the positions in X of the columns whose effects are free to move over time."""
        if not self._effects().change_over_time:
            return []
        names, fixed = feature_names(self), as_list(getattr(self, "fixed", None))
        used = self._encoding["used"] if self._encoding else range(len(names))
        return [j for j in used if j not in fixed and names[j] not in fixed]

    def _risk_changes(self) -> Floats:
        """Return the times after which the order of the risks may change."""
        return np.empty(0)

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        """Return the risks between `_risk_changes`, with a column for each period."""
        return self._risk(design)[:, None]

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score for each row; higher means an earlier event."""
        design = self._design(X)
        return np.concatenate(
            [self._risk(design[r]) for r in self._batches(design, self.times_[:1])]
        )

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance over risk sets.

        It is the chance that a row with an event has a higher hazard, at that time, than
        another row at risk. With proportional hazards, this is Harrell's C.
        """
        design = self._design(X)
        return concordance(
            check_followup(y, sample_weight, len(design)),
            lambda rows, periods: self._risks_in(take_rows(design, rows), periods),
            self._risk_changes(),
        )

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        """Return each row's events, their expected number and its variance, stacked."""
        times = np.column_stack([followup.start, followup.stop])
        hazard = self._curves(self._cumulative_hazard, design[followup.rows], times)
        expected = hazard[:, 1] - hazard[:, 0] * followup.has_start
        return np.array([followup.event, expected, expected])

    def residuals(self, X: ArrayLike, y: ArrayLike, kind: str = "martingale") -> Floats:
        """Return one residual for each row of the training data, or of other data.

        Parameters
        ----------
        kind : {"martingale", "pearson", "deviance", "cox_snell"}, default="martingale"
            Observed less expected events; that over its standard deviation; its symmetrised
            form; or the expected events.
        """
        check_choice("kind", kind, COUNT_RESIDUALS)
        design = self._design(X)
        followup = check_followup(y, None, len(design), needs_events=False)
        out = np.zeros(len(design))
        out[followup.rows] = count_residuals(kind, *self._observed_and_expected(design, followup))
        return out


class OneHazard(Causes):
    """The one cause of a model, whose hazard is that of a `HazardEstimator`."""

    def __init__(self, model: Estimator, hazard: HazardEstimator) -> None:
        super().__init__(model)
        self._hazard = hazard

    def hazards(self, *, population: bool = False, focus: Focus = None) -> list[Hazard]:
        return [(self._hazard._population() if population else self._hazard)._as_hazard()]
