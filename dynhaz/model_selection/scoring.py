"""What `compare` is asked to measure."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dynhaz.base.adapters.lifelines_fitters import baseline_ignores_entry
from dynhaz.base.wrappers import final_step, is_frozen
from dynhaz.inputs.labels import as_list, label_text
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import split_target
from dynhaz.interface.models import Model
from dynhaz.metrics.inputs import check_cause, has_causes, split_cause
from dynhaz.metrics.scorers import Scorer, make_scorer
from dynhaz.model_selection.folds import own_score


def is_several(scoring: Any) -> bool:
    return isinstance(scoring, Mapping | list | tuple | set)


def read_scoring(
    scoring: Any, estimators: Mapping[str, Model], y: Any, cause: Any
) -> dict[str, Any]:
    """Return a scorer for each label."""
    if not isinstance(scoring, Mapping):
        listed = [scoring] if not is_several(scoring) else list(scoring)
        scoring = {_label(each, len(listed)): each for each in listed}
        if len(scoring) < len(listed):
            raise ValueError("`scoring` has a metric twice. Give a dict, with a name for each.")
    if not scoring:
        raise ValueError("`scoring` must hold at least one metric.")
    scorers = {}
    for label, each in scoring.items():
        scorer = make_scorer(each) if isinstance(each, str) else each or own_score
        if not callable(scorer):
            raise ValueError(f"`scoring` must hold names of metrics or scorers, but has {each!r}.")
        if isinstance(scorer, Scorer) and (has_causes(y) or cause is not None):
            scorer = _with_cause(scorer, estimators, y, cause)
        scorers[label] = scorer
    return scorers


def _label(scorer: Any, n_scorers: int) -> str:
    own = getattr(scorer, "__name__", "score") if n_scorers > 1 else "score"
    return scorer if isinstance(scorer, str) else getattr(scorer, "metric", own)


def shared_cause(estimators: Mapping[str, Model], y: Any, cause: Any) -> Any:
    """Settle on one cause for all estimators: the given one, or else that of any FineGray."""
    if cause is None:
        modelled = {getattr(final_step(each), "cause", None) for each in estimators.values()}
        if len(modelled := modelled - {None}) > 1:
            raise ValueError("The estimators model different causes. Compare one cause at a time.")
        cause = next(iter(modelled), None)
    if cause is not None:
        check_cause(y, cause)
    return cause


def _with_cause(scorer: Scorer, estimators: Mapping[str, Model], y: Any, cause: Any) -> Scorer:
    cause = shared_cause(estimators, y, cause if scorer.cause is None else scorer.cause)
    if cause is None and scorer.metric in ("neg_brier", "auc"):
        split_cause(y, None)  # raises, and lists the causes
    return make_scorer(scorer.metric, scorer.times, cause=cause)


def title(label: str, scorer: Any) -> str:
    cause = scorer.cause if isinstance(scorer, Scorer) else None
    return label if cause is None else f"{label} for cause {label_text(cause)}"


def note_on_pairs(scorer: Any, estimators: Mapping[str, Model]) -> str:
    """Say so if the concordances do not count the same pairs."""
    if not isinstance(scorer, Scorer) or scorer.metric != "concordance" or scorer.cause is not None:
        return ""
    strata = {tuple(as_list(getattr(final_step(e), "strata", None))) for e in estimators.values()}
    return (len(strata) > 1) * (
        "A stratified model is scored on pairs within its strata, so these concordances count "
        "different pairs."
    )


def note_on_frozen(estimators: Mapping[str, Model]) -> str:
    frozen = [name for name, each in estimators.items() if is_frozen(each)]
    return bool(frozen) * (
        f"Frozen, and so not fitted anew in each fold: {first_few(frozen)}. If that fit saw these "
        "rows,\nits scores are too good. To cross-validate it, leave out FrozenEstimator."
    )


def note_on_baselines(scorer: Any, estimators: Mapping[str, Model], y: Any) -> str:
    """Say so if a score rests on curves that ignore late entry."""
    start = split_target(y)[0]
    uses_curves = isinstance(scorer, Scorer) and scorer.metric != "concordance"
    if not uses_curves or start is None or not np.ptp(start):
        return ""
    wrong = [name for name, each in estimators.items() if baseline_ignores_entry(final_step(each))]
    return bool(wrong) * (
        f"The baseline of {first_few(wrong)} ignores late entry, which spoils its curves' scores."
    )


def describe_times(scorer: Any) -> str:
    """Say when a metric is taken."""
    if not isinstance(scorer, Scorer) or (scorer.metric == "concordance" and scorer.cause is None):
        return ""
    if scorer.times is None:
        return "quantiles of each fold's held-out events, up to their 90% point"
    first, last, count = scorer.times[0], scorer.times[-1], len(scorer.times)
    return f"{first:.4g}" if count == 1 else f"from {first:.4g} to {last:.4g}"
