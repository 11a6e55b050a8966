"""Each column's effect over time, with its band."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from dynhaz.dynamic.coordinates import is_intercept
from dynhaz.followup.offsets import width_offsets
from dynhaz.gam.terms import comparisons, linear_moments, term_gradient
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_N_DRAWS = 4000


def effect_paths(model: Any, terms: Any, level: float, *, simultaneous: bool) -> dict[str, Any]:
    """Return the arguments of a `CoefficientDisplay`."""
    check_number("level", level, 0, 1, strict=True)
    layout, posterior, fields = model._layout, model._posterior, model._fields
    columns, bins = model.term_names_[: len(layout.bases)], np.arange(layout.n_bins)
    panels: list[tuple[str, Any, Floats, Any]] = []
    for term in ["intercept", *columns] if terms is None else as_list(terms):
        if is_intercept(term):
            shift = fields["bin_offsets"] - width_offsets(fields["link"], model.bins_, rigid=False)
            panels.append(("intercept", shift, layout.baseline, bins))
            continue
        j = find_column(term, columns, "terms")
        found = comparisons(layout, j, fields["levels"].get(fields["columns"][j]))
        if not found and terms is not None:
            raise ValueError(
                f"{columns[j]!r} is constant, or has too many levels to change over time. "
                "EffectDisplay draws a factor's levels."
            )
        for label, change in found.items():
            own = term_gradient(layout, (j,), np.tile(change, (len(bins), 1)), bins)
            note = " (interacts)" * any(j in pair for pair in layout.pairs)
            panels.append((f"{columns[j]}: {label}{note}", 0.0, *own))
    estimates, margins = [], []
    for _, shift, gradient, index in panels:
        mean, se = linear_moments(posterior, gradient, index)
        width = ndtri((1 + level) / 2)
        if simultaneous:
            cov = posterior.covariance(index)
            draws = np.random.default_rng(0).multivariate_normal(0 * index, cov, _N_DRAWS)
            width = np.quantile(np.abs(draws @ gradient.T / se).max(axis=1), level)
        estimates.append(mean + shift)
        margins.append(width * se)
    estimate, margin = np.transpose(estimates), np.transpose(margins)
    names = [name for name, *_ in panels]
    return {
        "bin_edges": model.bin_edges_,
        "estimate": estimate,
        "lower": estimate - margin,
        "upper": estimate + margin,
        "names": names,
        "static": np.where(np.array(names) == "intercept", np.nan, estimate.mean(axis=0)),
    }
