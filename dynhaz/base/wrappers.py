"""Reach the survival estimator inside pipelines and searches, which forward no survival methods."""

import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from dynhaz.base.adapters.contract import factor_encoder
from dynhaz.base.adapters.lifelines_fitters import LifelinesAdapter, is_lifelines
from dynhaz.base.adapters.scikit_survival import SksurvAdapter, is_sksurv, sksurv_target
from dynhaz.inputs.tables import as_table, column_names, take_columns
from dynhaz.inputs.validation import check_header
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.interface.reach import Reach
from dynhaz.interface.visits import VisitColumns
from dynhaz.support.arrays import Floats


def capabilities(estimator: Model, *, may_be_unfitted: bool = False) -> Capabilities:
    """Return what a fitted model offers, from inside any pipelines and searches.

    An unfitted one has only its name and its methods, by which a workflow can tell its kind.
    """
    *head, final = _steps(estimator)
    # Asked of the class, since a wrapper may forward attributes to what it holds.
    if not hasattr(type(final), "__dynhaz_capabilities__"):
        return Capabilities.of_public_methods(final).behind(tuple(head))
    try:
        offered = final.__dynhaz_capabilities__()
    except NotFittedError:
        if not may_be_unfitted:
            raise
        reach = Reach(final, getattr(final, "_can_forecast", False))
        offered = replace(Capabilities.of_public_methods(final), reach=reach)
    return offered.behind(tuple(head))


def unwrap(estimator: Model, X: Any = None) -> tuple[Any, Any]:
    """Return the fitted final estimator, and X as it reaches that estimator.

    A model of scikit-survival or lifelines comes in a `ModelAdapter`, with methods like ours.
    """
    *head, final = _steps(estimator)
    for step in head:
        X = None if X is None else step.transform(X)
    return final, X


def _is_rfe(estimator: BaseEstimator) -> bool:
    # Its module is slow to import, and whoever has made one has imported it.
    module = sys.modules.get("sklearn.feature_selection")
    return isinstance(estimator, getattr(module, "RFE", ()))


class _Selected:
    """What RFE does to X. From scikit-learn 1.10 it fits on a DataFrame, but gives an array."""

    def __init__(self, selector: Any) -> None:
        self._selector = selector
        self.get_feature_names_out = selector.get_feature_names_out

    def transform(self, X: Any) -> Any:
        if not hasattr(self._selector.estimator_, "feature_names_in_"):
            return self._selector.transform(X)
        check_header(self._selector, X := as_table(X), reset=False)
        return take_columns(X, self._selector.get_support(indices=True).tolist())


def _steps(estimator: BaseEstimator) -> list[Any]:
    if isinstance(estimator, FrozenEstimator):
        return _steps(estimator.estimator)
    if _is_rfe(estimator):
        check_is_fitted(estimator)
        return [_Selected(estimator), *_steps(estimator.estimator_)]
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if _grids(estimator):
        check_is_fitted(estimator, "best_estimator_", msg="Fit this %(name)s first, with `refit`.")
    if isinstance(estimator, Pipeline):
        # Samplers in a pipeline act only when it is fitted, and have no transform.
        head = [step for _, step in estimator.steps[:-1] if hasattr(step, "transform")]
        return head + _steps(estimator[-1])
    if _only_scores(estimator):
        return _steps(estimator.estimator_)
    if is_sksurv(estimator):
        return [SksurvAdapter(estimator)]
    return [LifelinesAdapter(estimator) if is_lifelines(estimator) else estimator]


def _only_scores(estimator: BaseEstimator) -> bool:
    """Say if this is one of scikit-survival's wrappers that give a model another ``score``."""
    return type(estimator).__module__ == "sksurv.metrics"


def _holds_one(estimator: BaseEstimator) -> bool:
    """Say if this fits its ``estimator`` argument, and predicts by that fit."""
    is_search = hasattr(estimator, "cv") and hasattr(estimator, "estimator")
    return is_search or _is_rfe(estimator) or _only_scores(estimator)


def _grids(estimator: BaseEstimator) -> list[dict[str, Any]]:
    """Return a search's grids of arguments, and nothing for any other estimator."""
    grids = getattr(estimator, "param_grid", getattr(estimator, "param_distributions", []))
    return [grids] if isinstance(grids, dict) else list(grids)


def final_parameter(estimator: BaseEstimator, name: str) -> str:
    """Return how ``set_params`` on an unfitted pipeline or search names a final step's argument."""
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{final_parameter(estimator[-1], name)}"
    if hasattr(estimator, "estimator"):
        return f"estimator__{final_parameter(estimator.estimator, name)}"
    return name


def final_step(estimator: BaseEstimator) -> BaseEstimator:
    """Return the last step of an unfitted pipeline or search."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    return final_step(estimator.estimator) if _holds_one(estimator) else estimator


def weights_of(estimator: BaseEstimator) -> str:
    """Return the ``weights`` argument that holds in an unfitted pipeline or search."""
    final = final_step(estimator)
    kind = final.weights if hasattr(type(final), "_fit_weighted") else "auto"
    return weights_of(final.estimator) if kind == "auto" and hasattr(final, "estimator") else kind


def visits_of(estimator: BaseEstimator) -> VisitColumns | None:
    """Return the columns of visits that an unfitted pipeline or search predicts from, if any."""
    while isinstance(estimator := final_step(estimator), FrozenEstimator):
        estimator = estimator.estimator
    return estimator._visit_columns() if hasattr(type(estimator), "_visit_columns") else None


def is_frozen(estimator: BaseEstimator) -> bool:
    """Say if fitting leaves the last step as it is."""
    if isinstance(estimator, FrozenEstimator):
        return True
    if isinstance(estimator, Pipeline):
        return is_frozen(estimator[-1])
    return _holds_one(estimator) and is_frozen(estimator.estimator)


def fit_copy(estimator: BaseEstimator, X: Any, y: Any, weight: Floats | None) -> BaseEstimator:
    """Return a fitted clone. Weights go to the last step, or wherever routing sends them."""
    if isinstance(estimator, FrozenEstimator):
        return estimator
    copy = clone(LifelinesAdapter(estimator)) if is_lifelines(estimator) else clone(estimator)
    _adapt_lifelines(copy)
    if theirs := [model for model in _final_steps(copy) if is_sksurv(model)]:
        y = sksurv_target(y)
        if weight is not None and not has_fit_parameter(theirs[0], "sample_weight"):
            raise ValueError(f"{type(theirs[0]).__name__} cannot be fitted with `sample_weight`.")
        # A pipeline is trusted to encode its own columns.
        if _is_bare(copy) and (encoder := factor_encoder(X)):
            copy = make_pipeline(encoder, copy)
    return copy.fit(X, y, **({} if weight is None else {_weight_name(copy): weight}))


def _is_bare(estimator: BaseEstimator) -> bool:
    return _is_bare(estimator.estimator) if _holds_one(estimator) else is_sksurv(estimator)


def _final_steps(estimator: BaseEstimator) -> Iterator[Any]:
    """Yield the last step, and whatever a search may put in its place."""
    if isinstance(estimator, Pipeline):
        yield from _final_steps(estimator[-1])
    elif _holds_one(estimator):
        yield from _final_steps(estimator.estimator)
        for grid in _grids(estimator):
            for values in (each for each in grid.values() if isinstance(each, list | tuple)):
                yield from (final_step(value) for value in values if hasattr(value, "predict"))
    else:
        yield estimator


def _adapt_lifelines(estimator: BaseEstimator) -> Any:
    """Make lifelines' fitters into estimators, in place, wherever a clone holds them."""
    if isinstance(estimator, Pipeline):
        name, last = estimator.steps[-1]
        estimator.steps = [*estimator.steps[:-1], (name, _adapt_lifelines(last))]
    elif not isinstance(estimator, FrozenEstimator) and _holds_one(estimator):
        estimator.estimator = _adapt_lifelines(estimator.estimator)
        for grid in _grids(estimator):
            for name, values in grid.items():
                if isinstance(values, list | tuple):
                    grid[name] = [_adapt_lifelines(value) for value in values]
    return LifelinesAdapter(estimator) if is_lifelines(estimator) else estimator


def _weight_name(estimator: BaseEstimator) -> str:
    if not get_config()["enable_metadata_routing"]:
        if isinstance(estimator, Pipeline):
            return f"{estimator.steps[-1][0]}__{_weight_name(estimator[-1])}"
        if _holds_one(estimator):
            return _weight_name(estimator.estimator)
    return "sample_weight"


def own_columns(estimator: Model, X: Any) -> Any:
    """Return the columns that a model was fitted on, so that one table can serve several models."""
    known, names = getattr(estimator, "feature_names_in_", None), column_names(as_table(X))
    if known is None or list(known) == names or not set(known) <= set(names):
        return X
    position = {name: j for j, name in enumerate(names)}
    return take_columns(as_table(X), [position[name] for name in known])
