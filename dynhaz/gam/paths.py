"""Each column's effect over time, with its band."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dynhaz.base.effects import baseline_label
from dynhaz.followup.offsets import width_offsets
from dynhaz.gam.spans import shared_span
from dynhaz.gam.terms import ValuePair, comparisons, importance, linear_moments, term_gradient
from dynhaz.inputs.columns import find_column, is_intercept
from dynhaz.inputs.labels import as_list
from dynhaz.interface.effects import EffectPaths, Terms
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel

_N_DRAWS, _MOST_PANELS = 4000, 20


def _comparisons(model: "AdditiveModel", j: int) -> list[ValuePair]:
    levels, order = model._levels_of(j), model._level_orders.get(j)
    return comparisons(model._layout, model._posterior.mean, j, levels, order)


def _default_columns(model: "AdditiveModel") -> tuple[list[int], str | None]:
    """Return the most important columns that one figure holds, and a note if others remain."""
    layout, coef = model._layout, model._posterior.mean
    sizes = {j: n for j in range(len(layout.bases)) if (n := len(_comparisons(model, j)))}
    ranked = sorted(sizes, key=lambda j: -importance(layout, coef, (j,)))
    n_kept = np.count_nonzero(np.cumsum([sizes[j] for j in ranked]) < _MOST_PANELS)
    if n_kept == len(sizes):
        return list(sizes), None
    note = f"The {n_kept} most important of {len(sizes)} columns; `terms` names others"
    return ranked[:n_kept], note


def effect_paths(
    model: "AdditiveModel", terms: Terms, level: float, *, simultaneous: bool
) -> EffectPaths:
    """Return a path for the baseline, and for each pair of values that a column compares."""
    check_number("level", level, 0, 1, strict=True)
    layout, posterior, fields = model._layout, model._bounded, model._fields
    columns, bins = model.term_names_[: len(layout.bases)], np.arange(layout.n_bins)
    panels: list[tuple[str, Any, Floats, Any]] = []
    spans, title, compared = [], None, {}
    if terms is None:
        kept, title = _default_columns(model)
        terms = ["intercept", *kept]
    for term in as_list(terms):
        if is_intercept(term):
            shift = fields["bin_offsets"] - width_offsets(fields["link"], model.bins_, rigid=False)
            panels.append(("intercept", shift, layout.baseline, bins))
            spans.append([-np.inf, np.inf])
            continue
        j = find_column(term, columns, "terms")
        if not (found := _comparisons(model, j)):
            raise ValueError(
                f"{columns[j]!r} is constant, or has too many levels to change over time. "
                "EffectDisplay draws a factor's levels."
            )
        for pair in found:
            own = term_gradient(layout, (j,), np.tile(pair.change(layout), (len(bins), 1)), bins)
            note = " (interacts)" * any(j in both for both in layout.pairs)
            compared[len(panels)] = pair
            panels.append((f"{columns[j]}: {pair.label}{note}", 0.0, *own))
            spans += shared_span(fields["spans"], pair.places[1:], pair.places[:1]).tolist()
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
    lower, upper = estimate - margin, estimate + margin
    for k, pair in compared.items():
        for path in (estimate, lower, upper):
            path[:, k] = pair.allowed(path[:, k])
    names = [name for name, *_ in panels]
    return EffectPaths(
        bin_edges=model.bin_edges_,
        estimate=estimate,
        lower=lower,
        upper=upper,
        names=names,
        static=np.where(np.array(names) == "intercept", np.nan, estimate.mean(axis=0)),
        baseline_label=baseline_label(fields["link"]),
        spans=np.array(spans),
        note=title,
    )
