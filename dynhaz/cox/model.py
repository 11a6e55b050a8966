"""What Cox models with and without frailties share: their predictions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.hazard_model import of_rows
from dynhaz.base.inference import WaldMixin
from dynhaz.covariates.table import Intervals
from dynhaz.cox.baseline import HAZARD, MOMENTS, VARIANCE, Baseline
from dynhaz.cox.capabilities import CoxSteps, CoxTraining
from dynhaz.cox.inputs import (
    ERROR,
    FRAILTY,
    KEY,
    N_LEADING,
    OFFSET,
    SPREAD,
    STRATUM,
    CoxData,
    CoxInputs,
)
from dynhaz.cox.spans import shared_span
from dynhaz.cox.summaries import CovariatePeriod, StepCurves, median_limits
from dynhaz.followup.automatic import quantile_edges
from dynhaz.followup.concordance import concordance
from dynhaz.followup.curves import pick
from dynhaz.followup.lapses import Lapses, find_lapses
from dynhaz.followup.overlap import Overlap, find_overlap
from dynhaz.followup.timeline import EventTimes
from dynhaz.inputs.design import Columns
from dynhaz.inputs.validation import Followup, check_followup
from dynhaz.interface.hazards import StepBaseline
from dynhaz.interface.reach import UnevenStrata
from dynhaz.interface.training import Training
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.support.arrays import Floats, Ints

_CELLS_IN_CACHE = 2**15


class CoxModel(WaldMixin, CoxInputs):
    """A hazard that is a frailty, times exp of a linear predictor, times a step baseline.

    A design gives each row's frailty as its mean, the variance that is left to average over for
    a new cluster, and the squared error of the mean's logarithm.
    """

    _forecasters = "DynamicHazard or MultilevelAFT"

    def _steps(self) -> StepBaseline:
        return CoxSteps(self)

    def _training(self) -> Training:
        return CoxTraining(self, self._counts, self)

    def _frailties(self, columns: Columns) -> Floats:
        return np.broadcast_to([1.0, 0.0, 0.0], (len(columns.values), 3))

    @property
    def _baseline(self) -> Baseline:
        return Baseline.from_fields(self._fields["baseline"])

    def _finish_fit(
        self, data: CoxData, coef: Floats, cov: Floats, steps: Floats, efron_correction: Floats
    ) -> None:
        """Store a fit. ``steps`` are those of the baseline's running sums."""
        cohort, followup = data.cohort, data.followup
        self.coef_, self.coef_cov_, self.coef_se_ = coef, cov, standard_deviations(cov)
        self.times_, self.follow_up_ = cohort.event_times.copy(), followup.span()
        self.n_events_ = int(cohort.n_events.sum())
        at_events = sum(b.weight[b.event] @ b.values.compress(b.event, 0) for b in cohort.batches())
        first, last = self.follow_up_
        ends = np.full(len(self.strata_), first if len(self.strata_) > 1 else last)
        if len(ends) > 1:
            np.maximum.at(ends, cohort.row_strata, followup.stop)
        self._fields |= {
            "baseline": Baseline.of(
                cohort, steps, efron_correction, followup.tolerance
            ).as_fields(),
            "ends": ends,
            **self._find_overlap(data, ends),
            "center": cohort.center,
            "offset_center": cohort.offset_center,
            "typical_risk": float(at_events @ coef / cohort.event_weight.sum())
            + cohort.offset_center,
            "hazard_edges": quantile_edges(
                EventTimes(cohort.times, cohort.event_weight), (first, last)
            )
            if last > first
            else np.array([first, first + 1]),
        }

    def _find_overlap(self, data: CoxData, ends: Floats) -> dict[str, Any]:
        """Return the fields of the strata's `Overlap` and `Lapses`, or None if all is even."""
        is_sample = getattr(self, "weights", None) == "sampling" or getattr(self, "robust", False)
        followup, strata = data.followup, data.cohort.row_strata
        overlap = Overlap.complete(ends)
        if len(ends) > 1:
            overlap = find_overlap(followup, strata, are_counts=not is_sample)
        if lapses := find_lapses(followup, strata, are_counts=not is_sample):
            early = lapses.is_early
            np.maximum.at(overlap.entry, lapses.stratum[early], lapses.restart[early])
        is_uneven = lapses or overlap.start > -np.inf or overlap.end < np.inf
        return {
            "overlap": overlap._asdict() if is_uneven else None,
            "lapses": lapses._asdict() if lapses else None,
        }

    def _design(self, X: Any) -> Floats:
        check_is_fitted(self)
        columns = self._columns(X, reset=False)
        return self._design_of(columns, self._strata(columns))

    def _design_of(self, columns: Columns, stratum: Ints) -> Floats:
        values, offset, stratum, key = self._inputs(columns, stratum)
        return np.column_stack([offset, stratum, key, self._frailties(columns), values])

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 3 and "_fields" in state:
            ends = np.full(len(state["strata_"]), state["follow_up_"][1])
            state["_fields"] = state["_fields"] | {"ends": ends}
        if version < 7 and "_fields" in state:
            state["_fields"] = state["_fields"] | {"overlap": None}
        if "_fields" in state:
            state["_fields"] = {"lapses": None} | state["_fields"]

    def _uneven_strata(self, design: Floats) -> UnevenStrata | None:
        if (overlap := self._fields.get("overlap")) is None:
            return None
        lapses, stratum = self._fields["lapses"], design[:, STRATUM].astype(np.intp)
        return UnevenStrata(self.strata_, Overlap(**overlap), stratum, lapses and Lapses(**lapses))

    def _uneven_strata_of(self, X: ArrayLike) -> UnevenStrata | None:
        return self._uneven_strata(self._design(X)) if self._fields.get("overlap") else None

    def _default_span(
        self,
        design: Floats,
        since: Floats | None,
        end: Floats | None,
        levels: Floats | None,
        *,
        ahead: bool,
    ) -> tuple[Floats | None, Floats | None]:
        if (strata := self._uneven_strata(design)) is None:
            return since, end
        since, end = shared_span(strata, since, end, is_mean=levels is None, ahead=ahead)
        may_be_short = end is None and strata.used.is_short.any()
        if not (may_be_short or strata.lapses):
            return since, end
        latest = np.full((1, 1), self.follow_up_[1]) if end is None else end
        if levels is not None:  # a quantile that is reached needs no later time
            highest = levels.max(keepdims=True)
            latest = np.minimum(latest, self._quantiles(design, since, latest, highest))
        strata.warn_of_lapses(None if since is None else since[:, 0], latest[:, 0])
        if may_be_short:
            strata.warn_if_short(latest[:, 0] - self._baseline.tolerance, ahead=ahead)
        return since, end

    def _beyond_reach(self, design: Floats, latest: Floats | float) -> str | None:
        stratum = design[:, STRATUM].astype(np.intp)
        ends = self._fields["ends"][stratum]
        if not (late := latest > ends + self._baseline.tolerance).any():
            return None
        k, whose = np.where(late, ends, np.inf).argmin(), "the training follow-up"
        if ends[k] < self.follow_up_[1]:
            whose += f" of stratum {self.strata_[stratum[k]]!r}"
        return (
            f"{self._name} was asked about time {np.max(latest):g}, but {whose} ends at "
            f"{ends[k]:g}. Its curves are flat from there, as if no event could happen, and their "
            f"limits allow for none. Use earlier times, or {self._forecasters}, which can forecast."
        )

    def _log_risk(self, design: Floats, interval: Ints | None) -> tuple[Floats, Floats]:
        """Return the centred covariates and the linear predictor."""
        values, table = design[:, N_LEADING:], self._table
        if table is not None:
            values = np.column_stack([values, table.values[interval]])
        values = values - self._fields["center"]
        return values, values @ self.coef_ + design[:, OFFSET] - self._fields["offset_center"]

    def _risks_over_time(self, design: Floats) -> Iterator[tuple[Floats, Floats, Any, Any]]:
        """Yield covariates, a column of risks, and the times between which they hold.

        Outside a key's intervals in a secondary table, the nearest earlier values hold.
        """
        table = self._table
        spans: Any = [(None, -np.inf, np.inf)] if table is None else _spans(table, design[:, KEY])
        for interval, low, high in spans:
            values, eta = self._log_risk(design, interval)
            yield values, np.exp(np.minimum(eta, 600.0))[:, None], low, high

    def _periods(
        self, design: Floats, since: Floats | None, times: Floats
    ) -> Iterator[tuple[Floats, Floats, Ints, Ints]]:
        """Yield covariates, risks, and the baseline's rows at both ends, while covariates hold."""
        baseline, stratum = self._baseline, design[:, STRATUM].astype(np.intp)
        since = np.full((1, 1), -np.inf) if since is None else np.minimum(since, times)
        for values, risk, low, high in self._risks_over_time(design):
            ends = (baseline.locate(stratum, np.clip(edge, low, high)) for edge in (since, times))
            yield values, risk, next(ends), next(ends)

    def _unit_hazard(self, design: Floats, since: Floats | None, times: Floats) -> Floats:
        """Return the hazard between two times at a frailty of 1."""
        parts = (
            risk * self._baseline.between(a, b)
            for _, risk, a, b in self._periods(design, since, times)
        )
        return sum(parts, np.zeros(1))

    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats:
        return _averaged(design, self._unit_hazard(design, None, times))

    def _hazard(self, design: Floats, times: Floats) -> Floats:
        # A step function has no slope, so this is the average between quantiles of the events.
        edges, tolerance = self._fields["hazard_edges"], self._baseline.tolerance
        cumulative = self._cumulative_hazard(design, edges[None])
        cumulative[:, 0] = 0.0
        index = np.searchsorted(edges[1:-1], times - tolerance)
        return pick(np.diff(cumulative) / np.diff(edges), index) * (times >= edges[0])

    def _cells_per_row(self, times: Floats) -> int:
        return 4 * times.shape[-1] + len(self._fields["hazard_edges"])

    def _knots(self, end: float) -> Floats:
        steps = np.column_stack([self.times_ - 2 * self._baseline.tolerance - 1e-300, self.times_])
        return np.unique(np.append(steps, self.follow_up_[0]))

    def _hazard_limits(
        self,
        design: Floats,
        times: Floats,
        since: Floats | None,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Use the delta method on the log scale, which needs no draws."""
        running, limits = self._baseline.running, np.empty((2, len(design), times.shape[1]))
        for rows in self._batches(design, times, copies=3 * len(self.coef_) + 1):
            part, begin = design[rows], None if since is None else of_rows(since, rows)
            hazard = variance = gradient = np.zeros(1)
            for values, risk, a, b in self._periods(part, begin, of_rows(times, rows)):
                sums = risk[..., None] * (running[b] - running[a])
                hazard, variance = hazard + sums[..., HAZARD], variance + risk * sums[..., VARIANCE]
                gradient = gradient + sums[..., :1] * values[:, None] - sums[..., MOMENTS]
            variance = variance + ((gradient @ self.coef_cov_) * gradient).sum(axis=-1)
            relative = variance / np.maximum(hazard**2, 1e-300) + part[:, ERROR, None]
            factor = np.exp(np.minimum(ndtri((1 + level) / 2) * np.sqrt(relative), 100.0))
            before = 0.0 if begin is None else self._unit_hazard(part, None, begin)
            for k, bound in enumerate((hazard / factor, hazard * factor)):
                limits[k, rows] = _averaged(part, before + bound) - _averaged(
                    part, before + 0 * bound
                )
        return limits

    def _ahead(
        self, design: Floats, since: Floats | None, end: Floats
    ) -> Iterator[CovariatePeriod]:
        """Yield the periods from ``since`` to ``end``, by default from the first entry."""
        baseline, stratum = self._baseline, design[:, STRATUM].astype(np.intp)
        since = np.full((1, 1), -np.inf) if since is None else np.minimum(since, end)
        for values, risk, low, high in self._risks_over_time(design):
            start, stop = (np.clip(edge, low, high) for edge in (since, end))
            after, until = (baseline.slots_until(stratum, edge)[:, 0] for edge in (start, stop))
            start = np.maximum(start, np.where(since > -np.inf, since, self.follow_up_[0]))
            times = (np.minimum(edge, end)[:, 0] + np.zeros(len(design)) for edge in (start, stop))
            yield CovariatePeriod(values, risk[:, 0], next(times), next(times), after, until)

    def _frailty_given(self, design: Floats, since: Floats | None) -> tuple[Floats, Floats]:
        """Return the mean frailty of those who survive to a time, and its variance over that."""
        mean, ratio = design[:, FRAILTY].copy(), design[:, SPREAD] / design[:, FRAILTY]
        if since is None or not ratio.any():
            return mean, ratio
        selection = 1 + ratio * self._unit_hazard(design, None, since)[:, 0]
        return mean / selection, ratio / selection

    def _quantiles(
        self, design: Floats, since: Floats | None, end: Floats, levels: Floats
    ) -> Floats:
        return StepCurves(self._baseline, since, float(end.max())).quantiles(
            self._ahead(design, since, end), *self._frailty_given(design, since), levels
        )

    def _areas(self, design: Floats, since: Floats | None, end: Floats) -> Floats:
        return StepCurves(self._baseline, since, float(end.max())).areas(
            self._ahead(design, since, end), *self._frailty_given(design, since)
        )

    def _median_limits(
        self,
        design: Floats,
        since: Floats | None,
        end: Floats,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        frailty = *self._frailty_given(design, since), design[:, ERROR].copy()
        periods, z = self._ahead(design, since, end), ndtri((1 + level) / 2)
        return median_limits(self._baseline, self.coef_cov_, periods, frailty, z)

    def _mean_log_risk(self, design: Floats) -> Floats:
        """Average a risk that changes, with the steps of the stratum's baseline as weights."""
        out, is_new = np.empty(len(design)), design[:, STRATUM] >= len(self.strata_)
        # The steps of all strata together stand in for those of a new one.
        for rows, baseline in ((~is_new, self._baseline), (is_new, self._baseline.pooled())):
            if not rows.any():
                continue
            stratum = np.where(is_new, 0, design[:, STRATUM])[rows].astype(np.intp)
            hazard = whole = np.full((1, 1), 1e-300)
            for _, risk, low, high in self._risks_over_time(design[rows]):
                steps = baseline.between(*(baseline.locate(stratum, edge) for edge in (low, high)))
                hazard, whole = hazard + risk * steps, whole + steps
            out[rows] = np.log(hazard / whole)[:, 0]
        return out

    def _risk(self, design: Floats) -> Floats:
        table, fields = self._table, self._fields
        eta = self._log_risk(design, None)[1] if table is None else self._mean_log_risk(design)
        return eta + np.log(design[:, FRAILTY]) + fields["offset_center"] - fields["typical_risk"]

    def predict(self, X: ArrayLike) -> Floats:
        """Return each row's log hazard ratio, which ranks rows within a stratum, even a new one."""
        check_is_fitted(self)
        columns = self._columns(X, reset=False)
        return self._risk(self._design_of(columns, self._strata(columns, may_be_new=True)))

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        design, baseline, table = design[followup.rows], self._baseline, self._table
        start, stop = (
            followup.start[:, None] if followup.has_start else None,
            followup.stop[:, None],
        )
        expected = self._unit_hazard(design, start, stop)[:, 0]
        before, at = (
            baseline.locate(design[:, STRATUM].astype(np.intp), stop - k * baseline.tolerance)[:, 0]
            for k in (2, 0)
        )
        interval = table and table.at(
            design[:, KEY].astype(np.intp), followup.stop - followup.tolerance
        )
        risk = np.exp(np.minimum(self._log_risk(design, interval)[1], 600.0))
        expected = design[:, FRAILTY] * (
            expected - (followup.event & (before < at)) * risk * baseline.efron_correction[at]
        )
        return np.array([followup.event, expected, expected])

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's C over risk sets, and so within strata, which may be new ones."""
        check_is_fitted(self)
        columns, table = self._columns(X, reset=False), self._table
        values, offset, stratum, key = self._inputs(columns, self._strata(columns, may_be_new=True))
        data, p = check_followup(y, sample_weight, len(values)), values.shape[1]
        center, coef = self._fields["center"], self.coef_
        risk = offset - self._fields["offset_center"] + np.log(self._frailties(columns)[:, 0])
        step = 1 + _CELLS_IN_CACHE // (1 + p)
        for rows in (slice(at, at + step) for at in range(0, len(risk), step)):
            risk[rows] += (values[rows] - center[:p]) @ coef[:p]
        if table is not None:
            spans = table.spanned(key[data.rows], data.start, data.stop, data.tolerance)
            pieces = table.cut(*spans, data.start - (not data.has_start), data.stop)
            data = data.take(pieces.origin)
            risk = risk[data.rows] + ((table.values - center[p:]) @ coef[p:])[pieces.interval]
            stratum = stratum[data.rows]
            data = replace(
                data,
                rows=np.arange(len(risk)),
                start=pieces.start,
                stop=pieces.stop,
                event=data.event & pieces.is_last,
                has_start=True,
            )
        return concordance(data, lambda rows, _: risk[rows], np.empty(0), stratum)

    def baseline_cumulative_hazard(self, times: ArrayLike | None = None) -> Floats:
        """Return the cumulative hazard at zero covariates and offset, and a frailty of 1.

        Returns
        -------
        ndarray of shape (n_strata, n_times)
            The strata are those of ``strata_``, and the default times are ``times_``.
        """
        check_is_fitted(self)
        shift = self._fields["center"] @ self.coef_ + self._fields["offset_center"]
        if abs(shift) > 600:
            raise ValueError(
                "Zero lies so far from the covariates that its hazard cannot be represented. "
                "Use predict_cumulative_hazard_function on a typical row."
            )
        strata = np.arange(len(self.strata_))
        index = self._baseline.locate(strata, self._times(np.c_[0 * strata, strata], times))
        return self._baseline.running[index, HAZARD] * np.exp(-shift)


def _spans(table: Intervals, key: Floats) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yield every key's first interval and its limits, then its second, and so on."""
    begin, end = (np.searchsorted(table.codes, key, side=side) for side in ("left", "right"))
    starts = np.append(table.start, np.inf)
    for k in range((end - begin).max()):
        low = (
            np.where(begin + k < end, starts[np.minimum(begin + k, end)], np.inf)
            if k
            else begin - np.inf
        )
        high = np.where(begin + k + 1 < end, starts[np.minimum(begin + k + 1, end)], np.inf)
        yield np.minimum(begin + k, end - 1), low[:, None], high[:, None]


def _averaged(design: Floats, hazard: Floats) -> Floats:
    """Return minus the log of survival, averaged over a gamma frailty."""
    mean, spread = design[:, FRAILTY, None], design[:, SPREAD, None]
    if not spread.any():
        return mean * hazard
    ratio = np.maximum(spread / mean, 1e-30)
    return mean * np.log1p(ratio * hazard) / ratio
