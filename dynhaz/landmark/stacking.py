"""Which visits are fitted, and how the estimator is told that they repeat their subjects."""

from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from dynhaz.base.estimator import Estimator, any_events
from dynhaz.base.robust import RobustMixin, asks_for_robust
from dynhaz.base.wrappers import final_step
from dynhaz.competing.cause_specific import CauseSpecific
from dynhaz.competing.fine_gray import FineGray
from dynhaz.cox.estimator import CoxPoisson
from dynhaz.exceptions import DynhazWarning
from dynhaz.followup.visits import Visits
from dynhaz.followup.weights import weight_factor
from dynhaz.gam.estimator import HazardGAM
from dynhaz.inputs.arguments import columns_named_by
from dynhaz.inputs.labels import as_list
from dynhaz.interface.models import Model
from dynhaz.landmark.features import Features
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import suppress_warnings

# Near visits say much the same, so more rows than this, and than so many for an event, add little.
_ENOUGH_ROWS, _ROWS_FOR_AN_EVENT = 6000, 20
# The variances of overlapping features trade off slowly, and predictions do not notice.
_TOLERANCE = 0.1
# A screen tests columns one at a time, and so misses features that overlap.
_MOST_UNSCREENED = 150
_GOLDEN = (np.sqrt(5) - 1) / 2


def innermost(estimator: Model) -> tuple[Any, bool]:
    """Return the model that does the fitting, and whether it gets the table as it is."""
    model = final_step(estimator)
    if isinstance(model, CauseSpecific):
        inner, is_direct = innermost(model.estimator)
        return inner, is_direct and model is estimator
    return model, model is estimator


def template_of(estimator: Model | None) -> Any:
    """Return a copy to set up and fit."""
    template = HazardGAM() if estimator is None else clone(estimator)
    model = innermost(template)[0]
    if not isinstance(model, Estimator) or hasattr(model, "_visit_columns"):
        raise ValueError(
            f"`estimator` must be one of dynhaz's other estimators, or a pipeline that ends in "
            f"one, but is {estimator!r}."
        )
    if not isinstance(template, Estimator | Pipeline):
        raise ValueError(
            "A search inside Landmark would put a subject's visits in several folds. Search over "
            "the Landmark instead, with cv=SubjectKFold() and parameters such as 'estimator__bins'."
        )
    return template


def takes_clusters(template: Any) -> bool:
    """Say if the subjects can be the clusters of robust errors, or the user has named some."""
    model, is_direct = innermost(template)
    return is_direct and isinstance(model, RobustMixin | CoxPoisson | FineGray)


def has_own_clusters(template: Any) -> bool:
    robust = getattr(innermost(template)[0], "robust", None)
    return robust is not None and not isinstance(robust, bool | np.bool_)


def takes_causes(template: Any) -> bool:
    return hasattr(final_step(template), "predict_cumulative_incidence")


def gives_effects_to(template: Any, names: list[str], column: int, *, by_position: bool) -> bool:
    """Say if a column has a role other than that of the clusters of robust errors."""
    other = clone(template)
    model = innermost(other)[0]
    if has_own_clusters(other):
        model.robust = False
    return column in columns_named_by(other, names, by_position=by_position, only_roles=True)


def choose_rows(visits: Visits, counts: Bools, n_events: int) -> tuple[Ints, Floats | None]:
    """Return the rows to fit, and their weights if those differ.

    ``counts`` says which rows have an event within the horizon. Where they are few, more of them
    are kept, and the others are weighted up.
    """
    budget, n_rows = max(_ENOUGH_ROWS, _ROWS_FOR_AN_EVENT * n_events), len(counts)
    if n_rows <= budget:
        return visits.order, None
    counts = counts[visits.order]
    n_counting = max(int(counts.sum()), 1)
    share = min(1.0, max(budget / n_rows, budget / 2 / n_counting))
    ratio = max(1, round(share * (n_rows - n_counting) / max(budget - share * n_counting, 1.0)))
    # The golden ratio spreads the choice evenly, and falls into step with no schedule of visits.
    kept = np.arange(n_rows) * _GOLDEN % 1 < np.where(counts, share, share / ratio)
    return visits.order[kept], None if ratio == 1 else np.where(counts[kept], 1.0, ratio)


def set_up(template: Any, features: Features, *, has_names: bool) -> None:
    """Name the clusters, and tell a HazardGAM what the columns are."""
    model, is_direct = innermost(template)
    names = features.all_names()

    def keys(columns: list[str]) -> list[Any]:
        return columns if has_names else [names.index(name) for name in columns]

    if features.keeps_subject and takes_clusters(template) and not has_own_clusters(template):
        model.robust = keys([features.names[features.subject]])[0]
    if not (is_direct and isinstance(model, HazardGAM) and features.histories):
        return
    if len(names) <= _MOST_UNSCREENED:
        model.screen = False
    if model.tol == HazardGAM().tol:
        model.tol = _TOLERANCE
    if model.groups is None and features.added():  # so that those can fade together
        model.groups = [keys(features.added())]
    kept = features.kept()
    noisy = [
        kept[j]
        for j in features.histories
        if (own := features.history(j)).is_noisy and not own.has_gaps
    ]
    if noisy:
        model.linear, model.fixed = (
            as_list(own) + keys(noisy) for own in (model.linear, model.fixed)
        )


def fix_bins(template: Any, target: Any, weight: Floats | None) -> None:
    """Choose a HazardGAM's bins once. Cutting them again doubles the time, and predicts alike."""
    if isinstance(template, HazardGAM) and isinstance(template.bins, str):
        with suppress_warnings(DynhazWarning):  # the fit gives them
            rows = any_events(target, weight)
            factor = weight_factor(rows, template.weights, is_robust=asks_for_robust(template))
            template.bins = template._bins_for(rows.scaled(factor))
