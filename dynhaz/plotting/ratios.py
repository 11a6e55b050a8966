"""What the displays of ratios share: whose they are, what they are called, and their limits."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from dynhaz import links
from dynhaz.base.adapters.contract import ModelAdapter
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import label_text
from dynhaz.inputs.terms import reference_levels
from dynhaz.inputs.validation import feature_names
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_UNKNOWN = "exp(coefficient)"


def has_paths(model: Any) -> bool:
    return hasattr(model, "coefficients_at")


def ratio_label(model: Any) -> str:
    """Return what the exponential of a fitted model's coefficient is."""
    if isinstance(model, ModelAdapter):
        return model.ratio_label
    names = [links.ratio_name(model._paths.link)] if has_paths(model) else model.summary().columns
    ratios = (name.replace("_", " ").capitalize() for name in names if name.endswith("_ratio"))
    return next(ratios, _UNKNOWN)


def as_ratio(values: Floats) -> Floats:
    """Return exponentials that a log axis can draw."""
    return np.exp(np.clip(values, -300, 300))


def ratios_with_limits(estimate: Floats, se: Floats, level: float) -> Floats:
    """Return the ratios, and their lower and upper limits, from their logarithms."""
    check_number("level", level, 0, 1, strict=True)
    margin = ndtri((1 + level) / 2) * se
    return as_ratio(np.array([estimate, estimate - margin, estimate + margin]))


def factor_terms(model: Any) -> dict[str, tuple[str, Any]]:
    """Return the column and the reference level of each term that is a factor in dummies."""
    columns, encoding = feature_names(model), model._encoding or {"factors": {}}
    found = {
        term: (term if term in columns else term[2:-1], level)
        for term, level in reference_levels(model).items()
    }
    for j, fields in encoding["factors"].items():
        # A formula may choose another reference: C(grade, contr.treatment("II")).
        for term in encoding["terms"]:
            if (
                term.startswith(f"C({columns[j]},")
                and "treatment" in term.rsplit(",", 1)[1].lower()
            ):
                levels = Factor(*fields).levels.tolist()
                left = [each for each in levels if f"{term}[{each}]" not in encoding["names"]]
                if len(left) == 1:
                    found[term] = columns[j], left[0]
    return found


def fits_by_cause(model: Any, cause: Any) -> dict[Any, Any]:
    """Return the fit of one cause, or of all; nothing if the model has no fit for each cause."""
    if not (hasattr(model, "causes_") and hasattr(model, "estimators_")):
        if cause is not None:
            raise ValueError(f"`cause` is for CauseSpecific, but this is {type(model).__name__}.")
        return {}
    fits = dict(zip(model.causes_.tolist(), model.estimators_, strict=True))
    if cause is not None and cause not in fits:
        raise ValueError(f"`cause` is {cause!r}, but the causes are {label_text(tuple(fits))}.")
    return fits if cause is None else {cause: fits[cause]}
