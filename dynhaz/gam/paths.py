"""Each column's effect over time, with its band."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import ndtri

from dynhaz.base.effects import baseline_label
from dynhaz.followup.offsets import width_offsets
from dynhaz.gam.pool_report import leading_lines, quartile_label
from dynhaz.gam.spans import shared_span
from dynhaz.gam.terms import ValuePair, comparisons, importance, linear_moments, term_gradient
from dynhaz.inputs.columns import find_column, is_intercept
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.effects import EffectPaths, Terms
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel

_N_DRAWS, _MOST_PANELS = 4000, 20


def _comparisons(model: "AdditiveModel", j: int) -> list[ValuePair]:
    levels, order = model._levels_of(j), model._level_orders.get(j)
    return comparisons(model._layout, model._posterior.mean, j, levels, order)


def _default_columns(model: "AdditiveModel") -> tuple[list[str], str | None]:
    """Return the most important columns that one figure holds, and a note if others remain."""
    layout, coef, names = model._layout, model._posterior.mean, model._own_names
    counts = {j: n for j in range(len(layout.bases)) if (n := len(_comparisons(model, j)))}
    sizes, n_columns = {names[j]: n for j, n in counts.items()}, len(counts)
    importances = {names[j]: importance(layout, coef, (j,)) for j in counts}
    if (pool := model._pool) is not None:
        slopes, names = np.abs(pool.slopes(coef[layout.pooled])), feature_names(model)
        leading = {names[pool.lines.columns[k]]: slopes[k] for k in leading_lines(slopes)}
        sizes, importances = sizes | dict.fromkeys(leading, 1), importances | leading
        n_columns += int(np.count_nonzero(pool.sd))
    ranked = sorted(sizes, key=lambda name: -importances[name])
    n_kept = np.count_nonzero(np.cumsum([sizes[name] for name in ranked]) < _MOST_PANELS)
    if n_kept == n_columns:
        return list(sizes), None
    note = f"The {n_kept} most important of {n_columns:,} columns; `terms` names others"
    return ranked[:n_kept], note


def effect_paths(
    model: "AdditiveModel", terms: Terms, level: float, *, simultaneous: bool
) -> EffectPaths:
    """Return a path for the baseline, and for each pair of values that a column compares."""
    check_number("level", level, 0, 1, strict=True)
    layout, posterior, fields = model._layout, model._bounded, model._fields
    own_names, bins, pool = model._own_names, np.arange(layout.n_bins), model._pool
    columns = model.term_names_[: -len(layout.pairs) or None]
    panels: list[tuple[str, Any, Floats, Any]] = []
    spans, title, compared = [], None, {}
    if terms is None:
        kept, title = _default_columns(model)
        terms = ["intercept", *map(columns.index, kept)]
    for term in as_list(terms):
        if is_intercept(term):
            shift = fields["bin_offsets"] - width_offsets(fields["link"], model.bins_, rigid=False)
            panels.append(("intercept", shift, layout.baseline, bins))
            spans.append([-np.inf, np.inf])
            continue
        name = columns[j := find_column(term, columns, "terms")]
        if pool is not None:
            j = int(model._term_order(pool)[j])
            if (k := j - len(own_names)) >= 0 and pool.sd[k]:
                gradient = pool.gradients([k]) * pool.lines.take([k]).between_quartiles()
                label = f"{name}: {quartile_label(pool.lines.quartiles[:, k])} (pooled)"
                panels.append((label, 0.0, np.tile(gradient, (len(bins), 1)), np.r_[layout.pooled]))
                spans.append([-np.inf, np.inf])
                continue
        if j >= len(own_names) or not (found := _comparisons(model, j)):
            raise ValueError(
                f"{name!r} is constant, or has too many levels to change over time. "
                "EffectDisplay draws a factor's levels."
            )
        for pair in found:
            own = term_gradient(layout, (j,), np.tile(pair.change(layout), (len(bins), 1)), bins)
            note = " (interacts)" * any(j in both for both in layout.pairs)
            compared[len(panels)] = pair
            panels.append((f"{name}: {pair.label}{note}", 0.0, *own))
            spans += shared_span(fields["spans"], pair.places[1:], pair.places[:1]).tolist()
    estimates, margins = [], []
    for _, shift, gradient, index in panels:
        mean, se = linear_moments(posterior, gradient, index)
        width = ndtri((1 + level) / 2)
        if simultaneous and not (layout.n_pooled and index[0] == layout.pooled.start):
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
