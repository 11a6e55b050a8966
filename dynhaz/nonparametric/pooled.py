"""The sums of a rank test, in memory that grows with rows plus times, whatever the groups."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from dynhaz.followup.lifetable import life_table
from dynhaz.inputs.validation import Followup
from dynhaz.nonparametric.robust import multiplicities, subject_codes
from dynhaz.support.arrays import Floats, Ints


class PooledRiskSets:
    """The event times of all strata, end to end. A row is at risk over one run of them."""

    def __init__(
        self, data: Followup, strata: Iterable[tuple[Any, Followup]], code: Ints, method: str
    ) -> None:
        self._data, self._group = data, code[data.rows]
        self._n_groups = int(self._group.max()) + 1
        runs, columns, done = np.zeros((2, len(code)), dtype=np.intp), [], 0
        for _, stratum in strata:
            table = life_table(stratum)
            ends = [stratum.start, stratum.stop]
            runs[:, stratum.rows] = done + np.searchsorted(table.times, ends, side="right")
            weight = {
                "logrank": np.ones(len(table.times)),
                "gehan": table.at_risk,
                "peto": np.append(1.0, table.survival())[:-1],
            }[method]
            columns.append([table.at_risk, table.events, weight])
            done += len(table.times)
        self._enters, self._leaves = runs[:, data.rows]
        self._at_risk, self._events, self._weight = np.hstack(columns)
        self._hazard = self._events / self._at_risk
        self._failed_at = self._leaves[data.event] - 1

    def _by_group(self, by_row: Floats) -> Floats:
        return np.bincount(self._group, self._data.weight * by_row, self._n_groups)

    def _over_times(self, by_time: Floats) -> Floats:
        """Sum over each row's times at risk."""
        running = np.append(0.0, np.cumsum(by_time))
        return running[self._leaves] - running[self._enters]

    def _mean_at_risk(self, values: Floats | float, rows: Any = slice(None)) -> Floats:
        """Average over the risk set at each time. Rows other than ``rows`` count as 0."""
        weighted, size = self._data.weight[rows] * values, len(self._at_risk) + 1
        leaving, entering = (
            np.bincount(edge[rows], weighted, size) for edge in (self._leaves, self._enters)
        )
        return np.cumsum((leaving - entering)[::-1])[::-1][1:] / self._at_risk

    def _residuals(self, by_time: Floats) -> Floats:
        """Sum, over each row's times at risk, its event less the hazard, times ``by_time``."""
        residuals = -self._over_times(by_time * self._hazard)
        residuals[self._data.event] += by_time[self._failed_at]
        return residuals

    def observed_and_expected(self) -> tuple[Floats, Floats]:
        return self._by_group(self._data.event), self._by_group(self._over_times(self._hazard))

    def scores(self) -> Floats:
        return self._by_group(self._residuals(self._weight))

    def covariance(self) -> Floats:
        """Return the scores' hypergeometric covariance."""
        left = self._at_risk - self._events
        # Fractional weights leave less than one other row at risk.
        spread = (
            self._weight**2 * self._hazard * left / np.maximum(self._at_risk - 1, left + 1e-300)
        )
        cov = np.empty((self._n_groups,) * 2)
        for k, row in enumerate(cov):
            row[:] = -self._by_group(self._over_times(spread * self._share(k)))
            row[k] = 0.0
            row[k] = -row.sum()  # the scores sum to zero
        return self._without_rounding(cov, spread @ self._at_risk)

    def robust_covariance(self, *, are_counts: bool) -> Floats:
        """Return the sum over subjects of the products of their parts in the scores."""
        data, subject = self._data, subject_codes(self._data)
        copies = multiplicities(data, subject, are_counts=are_counts)
        own, cov = self._residuals(self._weight), np.empty((self._n_groups,) * 2)
        for k, row in enumerate(cov):
            part = (self._group == k) * own - self._residuals(self._weight * self._share(k))
            whole = (np.bincount(subject, data.weight * part) / copies)[subject]
            # Its products with every group's parts are the scores of rows reweighted by it.
            events = np.bincount(
                self._failed_at, (data.weight * whole)[data.event], len(self._hazard)
            )
            surplus = events / self._at_risk - self._hazard * self._mean_at_risk(whole)
            row[:] = self._by_group(whole * own - self._over_times(self._weight * surplus))
        return self._without_rounding(cov, (data.weight * own) ** 2 @ (1 / copies[subject]))

    def _share(self, group: int) -> Floats:
        return self._mean_at_risk(1.0, np.flatnonzero(self._group == group))

    @staticmethod
    def _without_rounding(cov: Floats, scale: float) -> Floats:
        """Groups that are never at risk together must have no covariance at all."""
        return (cov + cov.T) / 2 * (np.abs(cov).max() > 1e-14 * scale)
