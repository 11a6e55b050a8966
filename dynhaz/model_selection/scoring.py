"""What `compare` is asked to measure."""

from collections.abc import Mapping
from typing import Any

from dynhaz.base.wrappers import final_step
from dynhaz.inputs.labels import as_list, label_text
from dynhaz.metrics.inputs import check_cause, has_causes, split_cause
from dynhaz.metrics.scorers import Scorer, make_scorer
from dynhaz.model_selection.folds import own_score


def is_several(scoring: Any) -> bool:
    return isinstance(scoring, Mapping | list | tuple | set)


def read_scoring(scoring: Any, estimators: Mapping[str, Any], y: Any, cause: Any) -> dict[str, Any]:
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


def _with_cause(scorer: Scorer, estimators: Mapping[str, Any], y: Any, cause: Any) -> Scorer:
    """Settle on one cause for all estimators, before any is fitted."""
    if (cause := cause if scorer.cause is None else scorer.cause) is None:
        modelled = {getattr(final_step(each), "cause", None) for each in estimators.values()}
        if len(modelled := modelled - {None}) > 1:
            raise ValueError("The estimators model different causes. Compare one cause at a time.")
        cause = next(iter(modelled), None)
    if cause is not None:
        check_cause(y, cause)
    elif scorer.metric in ("neg_brier", "auc"):
        split_cause(y, None)  # raises, and lists the causes
    return make_scorer(scorer.metric, scorer.times, cause=cause)


def title(label: str, scorer: Any) -> str:
    cause = scorer.cause if isinstance(scorer, Scorer) else None
    return label if cause is None else f"{label} for cause {label_text(cause)}"


def note_on_pairs(scorer: Any, estimators: Mapping[str, Any]) -> str:
    """Say so if the concordances do not count the same pairs."""
    if not isinstance(scorer, Scorer) or scorer.metric != "concordance" or scorer.cause is not None:
        return ""
    strata = {tuple(as_list(getattr(final_step(e), "strata", None))) for e in estimators.values()}
    return (len(strata) > 1) * (
        "A stratified model is scored on pairs within its strata, so these concordances count "
        "different pairs."
    )
