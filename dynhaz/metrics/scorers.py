"""Scorers: the metrics as functions of a fitted estimator, a pipeline or a search."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.metadata_routing import MetadataRequest

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.wrappers import unwrap
from dynhaz.followup.lifetable import life_table, step_at
from dynhaz.followup.timeline import EventTimes
from dynhaz.inputs.validation import Followup, check_followup
from dynhaz.metrics.censoring import (
    brier_score,
    check_cohort,
    integrated_brier_score,
    time_dependent_auc,
)
from dynhaz.metrics.inputs import check_grid
from dynhaz.metrics.risksets import log_likelihood
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice

METRICS = ("concordance", "log_likelihood", "neg_brier", "auc")
_LAST_SHARE, _MOST_TIMES, _EVENTS_PER_INTERVAL = 0.9, 10, 5


def make_scorer(metric: str, times: ArrayLike | None = None) -> "Scorer":
    """Return a scorer for ``scoring=`` in scikit-learn's searches. Higher is always better.

    Parameters
    ----------
    metric : {"concordance", "log_likelihood", "neg_brier", "auc"}
        With several times, "neg_brier" is minus the integrated Brier score, and "auc" is the
        mean AUC weighted by the share of events in each interval. Both estimate censoring from
        the scored data.
    times : array-like, optional
        Where the metric is taken; for the log-likelihood, the edges of its intervals. The default
        is up to ten quantiles of the scored events, within the training follow-up. It does not
        depend on the model. Given times may lie beyond that follow-up, as forecasts.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``. With metadata routing on, ask for
        weights with its ``set_score_request(sample_weight=True)``.
    """
    check_choice("metric", metric, METRICS)
    return Scorer(metric, None if times is None else check_grid(times))


class Scorer:
    """See `make_scorer`."""

    def __init__(self, metric: str, times: Floats | None) -> None:
        self.metric, self.times = metric, times
        self._wants_weights: bool | str | None = None

    def __repr__(self) -> str:
        return f"make_scorer({self.metric!r}{'' if self.times is None else ', times=...'})"

    def set_score_request(self, *, sample_weight: bool | str | None) -> Self:
        """Say whether metadata routing passes weights to this scorer."""
        self._wants_weights = sample_weight
        return self

    def get_metadata_routing(self) -> Any:
        request = MetadataRequest(owner=repr(self))
        request.score.add_request(param="sample_weight", alias=self._wants_weights)
        return request

    def _accept_sample_weight(self) -> bool:
        """Tell scikit-learn's searches, when routing is off, to pass weights."""
        return True

    def _times_for(self, model: Any, data: Followup) -> Floats:
        if self.times is not None:
            return self.times
        return default_times(self.metric, data, getattr(model, "follow_up_", (0, np.inf))[1])

    def _check_reach(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> None:
        """Refuse to score a forecast from a model that cannot make one."""
        model, X = unwrap(estimator, X)
        if self.metric != "concordance" and isinstance(model, HazardEstimator):
            data = check_followup(y, sample_weight, needs_events=self.times is None)
            if (latest := self._times_for(model, data)[-1]) > model.follow_up_[1] and (
                reason := model._beyond_reach(model._design(X), latest)
            ):
                raise ValueError(reason)

    def __call__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
        model, X = unwrap(estimator, X)
        if self.metric == "concordance":
            return float(model.score(X, y, sample_weight=sample_weight))
        data = check_followup(y, sample_weight, needs_events=self.times is None)
        times = self._times_for(model, data)
        if self.metric == "log_likelihood":
            cumulative = model.predict_cumulative_hazard_function(X, times)
            if not data.has_start and times[0] <= 0:
                cumulative[:, 0] = 0.0  # events at time 0 belong to the first interval
            return log_likelihood(y, cumulative, times, sample_weight)

        cohort = check_cohort(y, sample_weight)
        given = data.span()[0] if data.has_start else None
        survival = model.predict_survival_function(X, times, given=given)
        if self.metric == "neg_brier":
            metric: Any = integrated_brier_score if len(times) > 1 else brier_score
            return -float(np.sum(metric(y, survival, times, sample_weight=sample_weight)))
        # Unlike one minus survival, the cumulative hazard keeps tiny and huge risks apart.
        risk = model.predict_cumulative_hazard_function(X, times)
        if given is not None:
            risk -= model.predict_cumulative_hazard_function(X, [given])
        table = life_table(cohort)
        alive = step_at(table.times, table.survival(), times, 1.0, cohort.tolerance)
        areas = time_dependent_auc(y, risk, times, sample_weight=sample_weight)
        return float(np.average(areas, weights=-np.diff(alive, prepend=1.0)))


def default_times(metric: str, data: Followup, horizon: float = np.inf) -> Floats:
    """Return quantiles of the event times, after the origin for the log-likelihood."""
    origin, end = data.span()
    counted = data.event & (data.stop > origin + data.tolerance)
    if metric != "log_likelihood":
        counted &= data.stop < end - data.tolerance
    # With no event inside the training follow-up, what is scored is a forecast.
    if (inside := counted & (data.stop <= horizon)).any():
        counted = inside
    if not counted.any():
        raise ValueError(
            "y has no event inside its follow-up from which to choose times. Give `times`."
        )
    events = EventTimes(data.stop[counted], data.weight[counted])
    n_times = int(np.clip(events.total // _EVENTS_PER_INTERVAL, 1, _MOST_TIMES))
    shares = _LAST_SHARE * np.arange(1, n_times + 1) / n_times - 1e-9
    times = np.append(origin, events.reaching(shares * events.total))
    times = times[np.append(True, np.diff(times) > 10 * data.tolerance)]
    return times if metric == "log_likelihood" else times[1:]
