"""One fit to one training set, and its scores on the test set."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities, fit_copy
from dynhaz.exceptions import BeyondKnotsWarning, PastFollowUpWarning, ZeroHazardWarning
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.validation import split_target
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.metrics.risksets import log_likelihood
from dynhaz.metrics.scorers import Scorer, default_times, hazards_at, score_rows
from dynhaz.model_selection.units import Sample
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import suppress_warnings


class FoldScore(NamedTuple):
    score: float
    hazards: Floats | None = None
    """For the log-likelihood, the cumulative hazards at its edges."""


def rows_of(sample: Sample, rows: Ints) -> Sample:
    X, y, weight = sample
    return Sample(select_rows(X, rows), y[rows], None if weight is None else weight[rows])


def fit_and_score(
    estimator: Model,
    sample: Sample,
    scorers: list[Callable[..., float]],
    train: Ints,
    test: Ints,
    *,
    is_sample: bool,
) -> list[FoldScore | Exception]:
    """Return what each scorer gives, or why it gives nothing."""
    training, held_out = rows_of(sample, train), rows_of(sample, test)
    try:
        fitted = fit_copy(estimator, *training)
    except Exception as error:
        return [error] * len(scorers)
    stop = split_target(training.y)[1]
    horizon = float((stop if training.weight is None else stop[training.weight > 0]).max())
    outcomes: list[FoldScore | Exception] = []
    for scorer in scorers:
        try:
            # Some fold must hold out a column's extremes, and the score shows any harm.
            with suppress_warnings(BeyondKnotsWarning):
                outcomes.append(_score(scorer, fitted, held_out, horizon, is_sample))
        except Exception as error:
            outcomes.append(error)
    return outcomes


def _score(
    scorer: Callable[..., float], fitted: Model, sample: Sample, horizon: float, is_sample: bool
) -> FoldScore:
    X, y, weight = sample
    if not isinstance(scorer, Scorer):
        return FoldScore(
            scorer(fitted, X, y, **({} if weight is None else {"sample_weight": weight}))
        )
    model = capabilities(fitted)
    y = model.target(rows := model.rows(X), y)
    horizon = horizon if model.visits is None else model.visits.horizon
    if scorer.metric == "concordance" and scorer.cause is None:
        return FoldScore(score_rows(scorer, model, rows, y, weight, is_sample=is_sample))
    if (times := scorer.times) is None:
        times = default_times(scorer.metric, y, weight, scorer.cause, horizon, is_sample=is_sample)
    _check_reach(model, rows, times[-1])
    if scorer.metric != "log_likelihood":
        timed = Scorer(scorer.metric, times, scorer.cause)
        return FoldScore(score_rows(timed, model, rows, y, weight, is_sample=is_sample))
    # Where a lack of hazard matters to the score, compare mends it or else explains it.
    with suppress_warnings(PastFollowUpWarning, ZeroHazardWarning):
        hazards = hazards_at(model, rows, y, times)
        return FoldScore(log_likelihood(y, hazards, times, weight), hazards)


def _check_reach(model: Capabilities, X: ArrayLike, latest: float) -> None:
    """Refuse to score a forecast from a model that cannot make one. Incidences only warn."""
    is_forecast = not model.predictions.has_incidence and latest > model.reach.horizon
    if is_forecast and (reason := model.reach.beyond(X, latest)):
        raise ValueError(reason)


def own_score(
    estimator: Model, X: ArrayLike, y: ArrayLike, sample_weight: Floats | None = None
) -> float:
    model = capabilities(estimator)
    return model.predictions.score(model.rows(X), y, sample_weight)


def as_scores(outcomes: list[Any]) -> Floats | list[Exception]:
    """Return an estimator's score in each fold, or the errors of the folds that have none."""
    errors = [
        each if isinstance(each, Exception) else _not_finite(each)
        for each in outcomes
        if isinstance(each, Exception) or not np.isfinite(each.score)
    ]
    return errors or np.array([each.score for each in outcomes], dtype=np.float64)


def _not_finite(outcome: FoldScore) -> ValueError:
    if outcome.hazards is None:
        return ValueError(f"The score is {outcome.score}.")
    return ValueError(
        f"The score is {outcome.score}: the model gives no hazard in an interval where a held-out "
        "event falls. So it is with a stratum, or a tree's leaf, that has no training event "
        "there, and with bins that end too early. Score by 'neg_brier' or 'concordance', merge "
        "small strata, or give the scorer fewer `times`."
    )
