"""The summary of a HazardGAM: how much each term matters, and in what way."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from dynhaz.base.inference import opening_facts
from dynhaz.followup.bin_totals import bin_facts
from dynhaz.gam.layout import Part
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.terms import (
    Term,
    all_terms,
    comparisons,
    importance,
    linear_moments,
    parts_of,
    term_gradient,
)
from dynhaz.links import ratio_name
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel

# A part that is not there passes this log Bayes factor in about one fit of a hundred.
_CLEAR = 1.5
# A single effect that is not there lies this many standard errors from 0 as rarely.
_CLEAR_Z = 2.58
_NOTE = """\
importance is the standard deviation of the term's part of the log {what}, over rows and bins.
A ratio is the average over the bins, for the values at the row's end: a number's quartiles,
weighted by events, or among a few values or levels the two whose effects differ most.
Estimates are shrunk towards no effect. "unclear" means too little to say, not no effect."""
_SPREAD_NOTE = "The spread of many levels is the standard deviation of their log ratios."
_SPANNING_NOTE = """\
An effect can be clear while its interval spans 1: the words weigh all values, and the interval
compares only two and allows for bends and changes that are not clear."""


def _support(posterior: AdditivePosterior, parts: dict[int, Part], variances: Floats) -> float:
    """Return the log Bayes factor of some parts against none, by Savage and Dickey's ratio."""
    if not parts:
        return 0.0
    index = np.concatenate([np.r_[part.at] for part in parts.values()])
    scale = np.sqrt([variances[k] for k, part in parts.items() for _ in np.r_[part.at]])
    mean = posterior.mean[index] / scale
    if next(iter(parts.values())).kind == "levels":  # whose errors are nearly independent
        left = posterior.variances()[index] / scale**2
        return float((mean**2 / left + np.log(left)).sum() / 2)
    cov = posterior.covariance(index) / np.outer(scale, scale)
    return float((mean @ np.linalg.solve(cov, mean) + np.linalg.slogdet(cov)[1]) / 2)


def _clear_gap(model: "AdditiveModel", j: int, clear: set[str]) -> float | None:
    """Return the log ratio of the rows that lack a covariate to the rest, if it is clear."""
    layout, posterior = model._layout, model._posterior
    basis = layout.bases[j]
    if "missing" in clear:
        (at,) = (part.at for part in parts_of(layout, (j,)) if part.kind == "missing")
        return float((basis.parts["missing"][-2] - basis.parts["missing"][0]) @ posterior.mean[at])
    if not (basis.is_large and basis.shares[-2] and clear):
        return None
    change = -basis.shares / (1 - basis.shares[-2])
    change[-2] = 1.0
    (part,), gradient = parts_of(layout, (j,)), np.zeros((1, layout.size))
    gradient[0, part.at] = change[:-1] if basis.is_sparse else change @ basis.parts["factor"]
    gap = float(gradient[0] @ posterior.mean)
    return gap if gap**2 > _CLEAR_Z**2 * posterior.variances_of(gradient)[0] else None


def _describe(model: "AdditiveModel", term: Term, support: dict[str, float]) -> str:
    if not support:
        return "not estimated"
    layout, clear = model._layout, {kind for kind, value in support.items() if value > _CLEAR}
    basis = layout.bases[term[0]]
    shape = "curved" if "curve" in clear else "linear" if len(basis.knots) > 2 else "levels differ"
    words = ["interaction" if len(term) > 1 else shape] * bool(clear - {"time", "missing"})
    words += ["changes"] * ("time" in clear)
    if len(term) == 1 and (gap := _clear_gap(model, term[0], clear)) is not None:
        words.append(f"gaps have a ratio of {np.exp(gap):.2g}")
    return ", ".join(words) or "unclear"


def summarize(model: "AdditiveModel") -> Summary:
    layout, posterior, fields = model._layout, model._posterior, model._fields
    given_variances = posterior.without_correction()
    ratio, rows, remarks = ratio_name(fields["link"]), [], []
    spreads, notes = model._factor_sds(layout), set()
    for term in all_terms(layout):
        parts = {k: part for k, part in enumerate(layout.parts) if part.columns == term}
        support = {
            p.kind: _support(given_variances, {k: p}, fields["variances"]) for k, p in parts.items()
        }
        levels = model._levels_of(term[0])
        label, limits = "", np.full(3, np.nan)
        if len(term) == 1:
            (j,) = term
            if layout.bases[j].is_large:
                n_levels = np.count_nonzero(layout.bases[j].shares)
                label = f"{n_levels:,} levels, spread {spreads[j]:.2g}"
                notes.add(_SPREAD_NOTE)
            for pair in comparisons(layout, posterior.mean, j, levels, widest=True):
                gradient, index = term_gradient(layout, term, pair.change(layout), None)
                mean, se = linear_moments(posterior, gradient, index)
                label, limits = pair.label, np.exp(mean + ndtri([0.5, 0.025, 0.975]) * se)
        steady = max(support.get(kind, 0.0) for kind in ("linear", "curve", "factor"))
        if steady > _CLEAR and limits[1] < 1 < limits[2]:
            notes.add(_SPANNING_NOTE)
        sizes = importance(layout, posterior.mean, term), fields["parameters"][list(parts)].sum()
        rows.append((*sizes, *limits, support.get("curve", 0.0), support.get("time", 0.0)))
        remarks.append(f"{label}: " * bool(label) + _describe(model, term, support))
    names = ["importance", "parameters", ratio, "lower_95", "upper_95"]
    names += ["curve_log_bayes_factor", "change_log_bayes_factor"]
    facts = opening_facts(model) | bin_facts(model.bin_edges_, None, fields["n_left_out"])
    note = _NOTE.format(what="odds" if ratio == "odds_ratio" else "hazard")
    return Summary(
        title=f"HazardGAM: {type(fields['link']).__name__} link",
        index=model.term_names_,
        columns=dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True)),
        facts=facts | {"effective parameters": round(float(fields["parameters"].sum()), 1)},
        note="\n".join([note, *sorted(notes)]),
        shown=[names[0], *names[2:5]],
        remarks=remarks,
    )
