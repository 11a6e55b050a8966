"""Reach the survival estimator inside pipelines and searches, which forward no survival methods."""

from typing import Any

from sklearn import get_config
from sklearn.base import clone
from sklearn.pipeline import Pipeline

from dynhaz.inputs.validation import feature_names


def unwrap(estimator: Any, X: Any = None) -> tuple[Any, Any]:
    """Return the fitted final estimator, and X as it reaches that estimator."""
    for step in (steps := _steps(estimator))[:-1]:
        X = None if X is None else step.transform(X)
    return steps[-1], X


def _steps(estimator: Any) -> list[Any]:
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if isinstance(estimator, Pipeline):
        # Samplers in a pipeline act only when it is fitted, and have no transform.
        head = [step for _, step in estimator.steps[:-1] if hasattr(step, "transform")]
        return head + _steps(estimator[-1])
    return [estimator]


def final_feature_names(estimator: Any) -> list[str]:
    """Return the names of the final estimator's coefficients, as its pipeline calls them."""
    *head, final = _steps(estimator)
    if head and final._encoding is None and not hasattr(final, "feature_names_in_"):
        names: Any = None
        try:
            for step in head:
                names = step.get_feature_names_out(names)
            known = dict(zip(feature_names(final), map(str, names), strict=True))
            return [known.get(name, name) for name in final.term_names_]
        except (AttributeError, ValueError):
            pass  # a transformer that does not name its columns
    return final.term_names_


def final_parameter(estimator: Any, name: str) -> str:
    """Return how ``set_params`` on an unfitted pipeline or search names a final step's argument."""
    if isinstance(estimator, Pipeline):
        return f"{estimator.steps[-1][0]}__{final_parameter(estimator[-1], name)}"
    if hasattr(estimator, "estimator"):
        return f"estimator__{final_parameter(estimator.estimator, name)}"
    return name


def final_step(estimator: Any) -> Any:
    """Return the last step of an unfitted pipeline or search."""
    if isinstance(estimator, Pipeline):
        return final_step(estimator[-1])
    return final_step(estimator.estimator) if hasattr(estimator, "cv") else estimator


def fit_copy(estimator: Any, X: Any, y: Any, weight: Any) -> Any:
    """Return a fitted clone. Weights go to the last step, or wherever routing sends them."""
    return clone(estimator).fit(
        X, y, **({} if weight is None else {_weight_name(estimator): weight})
    )


def _weight_name(estimator: Any) -> str:
    if not get_config()["enable_metadata_routing"]:
        if isinstance(estimator, Pipeline):
            return f"{estimator.steps[-1][0]}__{_weight_name(estimator[-1])}"
        if hasattr(estimator, "cv"):
            return _weight_name(estimator.estimator)
    return "sample_weight"
