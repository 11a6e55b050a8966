"""Scorers: the metrics as functions of a fitted estimator, a pipeline or a search."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.integrate import trapezoid
from sklearn.utils.metadata_routing import MetadataRequest

from dynhaz.base.wrappers import capabilities, weights_of
from dynhaz.exceptions import BeforeEntryWarning
from dynhaz.followup.incidence import cause_incidence
from dynhaz.followup.lifetable import life_table, step_at
from dynhaz.followup.timeline import EventTimes
from dynhaz.inputs.target import with_fields
from dynhaz.inputs.validation import check_competing, check_followup, split_target
from dynhaz.inputs.weights import WeightSums
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.metrics.censoring import check_cohort, squared_errors, time_dependent_auc
from dynhaz.metrics.inputs import check_grid, event_name, has_causes, split_cause
from dynhaz.metrics.predictions import predicted_risk, scored_cause
from dynhaz.metrics.risksets import concordance_index, log_likelihood
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice
from dynhaz.support.warning import suppress_warnings

METRICS = ("concordance", "log_likelihood", "neg_brier", "auc")
_LAST_SHARE, _MOST_TIMES, _EVENTS_PER_INTERVAL = 0.9, 10, 5
_NO_LIKELIHOOD = (
    "The log-likelihood needs one kind of event. Score competing causes one at a time, by "
    "'neg_brier', 'auc' or 'concordance' with `cause`."
)


def make_scorer(metric: str, times: ArrayLike | None = None, *, cause: Any = None) -> "Scorer":
    """Return a scorer for ``scoring=`` in scikit-learn's searches. Higher is always better.

    It also scores the models of scikit-survival and lifelines. A `Landmark` is scored from each
    visit, and ``times`` count from there.

    Parameters
    ----------
    metric : {"concordance", "log_likelihood", "neg_brier", "auc"}
        With several times, "neg_brier" is minus the integrated Brier score, and "auc" is the
        mean AUC weighted by the share of events in each interval. Both estimate censoring from
        the scored data.
    times : array-like, optional
        Where the metric is taken; for the log-likelihood, the edges of its intervals. The default
        is up to ten quantiles of the scored events, within the training follow-up. It does not
        depend on the model, but for this: with ``weights="sampling"``, the scale of the weights
        does not set how many there are. Given times may lie beyond that follow-up, as forecasts.
    cause : label, optional
        With competing risks, the cause whose predicted incidence is scored. There is then no
        log-likelihood. The default is the model's cause, if it predicts only one.

    Returns
    -------
    callable
        ``scorer(estimator, X, y, sample_weight=None)``. With metadata routing on, ask for
        weights with its ``set_score_request(sample_weight=True)``.
    """
    check_choice("metric", metric, METRICS)
    if metric == "log_likelihood" and cause is not None:
        raise ValueError(_NO_LIKELIHOOD)
    return Scorer(metric, None if times is None else check_grid(times), cause)


class Scorer:
    """See `make_scorer`."""

    cause: Any = None  # for scorers that were pickled without one

    def __init__(self, metric: str, times: Floats | None, cause: Any = None) -> None:
        self.metric, self.times, self.cause = metric, times, cause
        self._wants_weights: bool | str | None = None

    def __repr__(self) -> str:
        times = "" if self.times is None else ", times=..."
        cause = "" if self.cause is None else f", cause={self.cause!r}"
        return f"make_scorer({self.metric!r}{times}{cause})"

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

    def __call__(
        self, estimator: Model, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        model = capabilities(estimator, may_be_unfitted=True)
        is_sample = "sampling" in (model.training.weights, weights_of(estimator))
        y = model.target(rows := model.rows(X), y)
        return score_rows(self, model, rows, y, sample_weight, is_sample=is_sample)


def score_rows(
    scorer: Scorer,
    model: Capabilities,
    X: ArrayLike,
    y: ArrayLike,
    weight: ArrayLike | None,
    *,
    is_sample: bool,
) -> float:
    """Score rows that have passed through any pipeline, against the model's `target`."""
    metric, times, cause = scorer.metric, scorer.times, scored_cause(model, y, scorer.cause)

    def times_for(metric: str, cause: Any) -> Floats:
        return default_times(metric, y, weight, cause, model.reach.horizon, is_sample=is_sample)

    if metric == "concordance":
        if scorer.cause is not None:
            times = times_for("auc", cause) if times is None else times
            return _cause_concordance(model, X, y, weight, cause, times)
        if model.visits is not None and not has_causes(y):
            # The mean risk over the horizon can be had of any model, so all are ranked alike.
            times = times_for("auc", None) if times is None else times
            return concordance_index(
                y, model.predictions.cumulative_hazard(X, times).mean(1), weight
            )
        if model.predictions.score_is_concordance and model.visits is None:
            return model.predictions.score(X, y, weight)
        data, causes, codes = check_competing(y, weight)
        counts = np.bincount(codes[data.rows][data.event], data.weight[data.event])
        each = [
            _cause_concordance(model, X, y, weight, label, times_for("auc", label))
            for label in causes
        ]
        return float(np.average(each, weights=counts))
    if times is None:
        times = times_for(metric, cause)
    if metric == "log_likelihood":
        return log_likelihood(y, hazards_at(model, X, y, times), times, weight)
    score = _neg_brier if metric == "neg_brier" else _mean_auc
    return score(model, X, y, weight, cause, times)


def hazards_at(model: Capabilities, X: ArrayLike, y: ArrayLike, edges: Floats) -> Floats:
    """Return the cumulative hazards from which the log-likelihood of y follows."""
    if has_causes(y):
        raise ValueError(_NO_LIKELIHOOD)
    with suppress_warnings(BeforeEntryWarning):  # only the hazard while a row is at risk counts
        cumulative = model.predictions.cumulative_hazard(X, edges)
    if split_target(y)[0] is None and edges[0] <= 0:
        cumulative[:, 0] = 0.0  # events at time 0 belong to the first interval
    return cumulative


def _neg_brier(
    model: Capabilities,
    X: ArrayLike,
    y: ArrayLike,
    weight: ArrayLike | None,
    cause: Any,
    times: Floats,
) -> float:
    risk = predicted_risk(model, X, y, weight, cause, times)
    scores = squared_errors(y, risk, times, None, weight, cause)
    return -float(trapezoid(scores, times) / np.ptp(times) if len(times) > 1 else scores[0])


def _mean_auc(
    model: Capabilities,
    X: ArrayLike,
    y: ArrayLike,
    weight: ArrayLike | None,
    cause: Any,
    times: Floats,
) -> float:
    any_event, counts = split_cause(y, cause)
    data = check_cohort(any_event, weight)
    if cause is None:
        # Unlike one minus survival, the cumulative hazard keeps tiny and huge risks apart.
        risk = model.predictions.cumulative_hazard(X, times)
        if data.has_start:
            risk -= model.predictions.cumulative_hazard(X, [data.span()[0]])
    else:
        risk = predicted_risk(model, X, y, weight, cause, times)
    areas = time_dependent_auc(y, risk, times, sample_weight=weight, cause=cause)
    table = life_table(data)
    incidence = cause_incidence(data, table, counts[data.rows])[0]
    reached = step_at(table.times, incidence, times, 0.0, data.tolerance)
    return float(np.average(areas, weights=np.diff(reached, prepend=0.0)))


def _cause_concordance(
    model: Capabilities,
    X: ArrayLike,
    y: ArrayLike,
    weight: ArrayLike | None,
    cause: Any,
    times: Floats,
) -> float:
    """Return Wolbers' C: whom another cause strikes will never have this one, and stays at risk."""
    risk = predicted_risk(model, X, y, weight, cause, times).mean(axis=1)
    _, stop, event, _ = split_target(y)
    counts = split_cause(y, cause)[1]
    stop = np.where(event & ~counts, stop.max(), stop)
    return concordance_index(
        with_fields(np.asarray(y), stop=stop, event=counts, cause=None), risk, weight
    )


def default_times(
    metric: str,
    y: ArrayLike,
    weight: ArrayLike | None,
    cause: Any = None,
    horizon: float = np.inf,
    *,
    is_sample: bool = False,
) -> Floats:
    """Return quantiles of the event times, after the origin for the log-likelihood."""
    if metric == "log_likelihood" and has_causes(y):
        raise ValueError(_NO_LIKELIHOOD)
    y, counts = split_cause(y, cause)
    data = check_followup(y, weight)
    origin, end = data.span()
    counted = counts[data.rows] & (data.stop > origin + data.tolerance)
    if metric != "log_likelihood":
        counted &= data.stop < end - data.tolerance
    # With no event inside the training follow-up, what is scored is a forecast.
    if (inside := counted & (data.stop <= horizon)).any():
        counted = inside
    if not counted.any():
        raise ValueError(
            f"y has no {event_name(cause)} inside its follow-up from which to choose times. "
            "Give `times`."
        )
    events = EventTimes(data.stop[counted], data.weight[counted])
    n_events = events.total
    if is_sample:  # whose total says nothing of how many were seen
        n_events = round(n_events * WeightSums.of(data.weight[counted]).to_sample_size, 6)
    n_times = int(np.clip(n_events // _EVENTS_PER_INTERVAL, 1, _MOST_TIMES))
    shares = _LAST_SHARE * np.arange(1, n_times + 1) / n_times - 1e-9
    times = np.append(origin, events.reaching(shares * events.total))
    times = times[np.append(True, np.diff(times) > 10 * data.tolerance)]
    return times if metric == "log_likelihood" else times[1:]
