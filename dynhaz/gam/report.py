"""The summary of a HazardGAM: how much each term matters, and in what way."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from dynhaz.base.inference import opening_facts
from dynhaz.followup.usage import bin_facts
from dynhaz.gam.layout import Layout, Part
from dynhaz.gam.posterior import Posterior
from dynhaz.gam.terms import Term, all_terms, landmarks, linear_moments, parts_of, term_gradient
from dynhaz.links import ratio_name
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats

# A part that is not there passes this log Bayes factor in about one fit of a hundred.
_CLEAR = 1.5
_NOTE = """\
importance is the standard deviation of the term's part of the log {what}, over rows and time.
A ratio is the average over time for the values at the row's end: quartiles, or the
levels that differ most.
Estimates are shrunk towards no effect. "unclear" means too little to say, not no effect."""


def _importance(layout: Layout, coef: Floats, term: Term) -> float:
    steady, moving = 0.0, 0.0
    basis = layout.bases[term[0]]
    for kind, columns, at in layout.parts:
        if columns != term:
            continue
        if kind == "pair":  # as if the two columns were independent
            sizes = [layout.bases[j].shares @ layout.bases[j].scores ** 2 for j in term]
            return float(np.sqrt(np.outer(*sizes).ravel() @ coef[at] ** 2))
        if kind == "time":
            paths = coef[at].reshape(basis.scores.shape[1], -1) @ layout.time.T
            moving = basis.shares @ ((basis.scores @ paths) ** 2).mean(axis=1)
        else:
            steady += np.r_[coef[at], 0] if kind == "levels" else basis.parts[kind] @ coef[at]
    values = steady + 0 * basis.shares
    return float(np.sqrt(basis.shares @ (values - basis.shares @ values) ** 2 + moving))


def _support(posterior: Posterior, parts: dict[int, Part], variances: Floats) -> float:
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


def _widest(
    layout: Layout, posterior: Posterior, term: Term, found: dict[str, Floats]
) -> tuple[str, Floats]:
    """Return the second of two values against the first, or else the two that differ most."""
    names, features = list(found), np.array(list(found.values()))
    low, high = 0, 1
    if len(names) > 2:
        effects = linear_moments(posterior, *term_gradient(layout, term, features, None))[0]
        low, high = np.argsort(effects)[[0, -1]]
    return f"{names[high]} vs {names[low]}", features[high] - features[low]


def _describe(model: Any, term: Term, support: dict[str, float]) -> str:
    if not support:
        return "not estimated"
    layout, clear = model._layout, {kind for kind, value in support.items() if value > _CLEAR}
    basis = layout.bases[term[0]]
    shape = "curved" if "curve" in clear else "linear" if len(basis.knots) > 2 else "levels differ"
    words = ["interaction" if len(term) > 1 else shape] * bool(clear - {"time", "missing"})
    words += ["changes"] * ("time" in clear)
    if "missing" in clear:
        (at,) = (part.at for part in parts_of(layout, term) if part.kind == "missing")
        gap = (basis.parts["missing"][-2] - basis.parts["missing"][0]) @ model._posterior.mean[at]
        words.append(f"gaps have a ratio of {np.exp(gap):.2g}")
    return ", ".join(words) or "unclear"


def summarize(model: Any) -> Summary:
    layout, posterior, fields = model._layout, model._posterior, model._fields
    given_variances = posterior.without_doubt()
    ratio, rows, remarks = ratio_name(fields["link"]), [], []
    for term in all_terms(layout):
        parts = {k: part for k, part in enumerate(layout.parts) if part.columns == term}
        support = {
            p.kind: _support(given_variances, {k: p}, fields["variances"]) for k, p in parts.items()
        }
        levels = fields["levels"].get(fields["columns"][term[0]])
        found = landmarks(layout, term[0], levels) if len(term) == 1 else {}
        label, limits = "", np.full(3, np.nan)
        if found:
            label, change = _widest(layout, posterior, term, found)
            mean, se = linear_moments(posterior, *term_gradient(layout, term, change[None], None))
            limits = np.exp(mean + ndtri([0.5, 0.025, 0.975]) * se)
        sizes = _importance(layout, posterior.mean, term), fields["parameters"][list(parts)].sum()
        rows.append((*sizes, *limits, support.get("curve", 0.0), support.get("time", 0.0)))
        remarks.append(f"{label}: " * bool(label) + _describe(model, term, support))
    names = ["importance", "parameters", ratio, "lower_95", "upper_95"]
    names += ["curve_log_bayes_factor", "change_log_bayes_factor"]
    facts = opening_facts(model) | bin_facts(model.bin_edges_, None, fields["n_left_out"])
    return Summary(
        title=f"HazardGAM: {type(fields['link']).__name__} link",
        index=model.term_names_,
        columns=dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True)),
        facts=facts | {"effective parameters": round(float(fields["parameters"].sum()), 1)},
        note=_NOTE.format(what="odds" if ratio == "odds_ratio" else "hazard"),
        shown=[names[0], *names[2:5]],
        remarks=remarks,
    )
