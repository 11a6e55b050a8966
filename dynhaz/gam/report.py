"""The summary of a HazardGAM: how much each term matters, and in what way."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc, ndtri

from dynhaz.base.inference import opening_facts
from dynhaz.followup.bin_totals import bin_facts
from dynhaz.gam.bounds import MOST_SE
from dynhaz.gam.layout import Layout, Part
from dynhaz.gam.marks import Marks, find_marks
from dynhaz.gam.pool_report import (
    LEAST_FROM_DATA,
    NO_INTERVAL_NOTE,
    with_pooled_rows,
)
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
_NOT_SHAPES = {"time", "missing", "missing in time"}
_NOTE = """\
For "A vs B", the ratio is the {what} at A divided by the {what} at B, averaged over time.
A and B are a number's quartiles, weighted by events, or the two levels that differ most.
importance is the standard deviation of the term's part of the log {what}.
Estimates are shrunk towards no effect. "unclear" means too little to say, not no effect."""
_PAIR_NOTE = (
    "The ratio of a column that interacts is a typical one. It varies with the other column."
)
_SPREAD_NOTE = "The spread of many levels is the standard deviation of their log ratios."
_SPANNING_NOTE = """\
An effect can be clear while its interval spans 1: the words weigh all values, and the interval
compares only two and allows for bends and changes that are not clear."""
_ROBUST_NOTE = """\
Shrinkage and intervals allow for the clusters. The design effect is how many times over the rows
would count their evidence, if they were taken as independent."""
_RARE_NOTE = """\
Where a value is too rare, next to no events were expected at it. The interval is the prior's."""
_CONSTRAINED_NOTE = """\
A constrained column's direction was given, not found. Its interval stops at 1 on the other side."""
_CONFLICT_NOTE = """\
Where the data go against a constraint, the effect is held flat. Fit without it to see them."""
# The data go against a true constraint by chance at most so often.
_CONFLICT_CHANCE = 0.001
# A smaller importance is what the projection has left of an effect that is held flat.
_HELD_FLAT = 1e-4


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


def _supports(
    posterior: AdditivePosterior, free: AdditivePosterior, layout: Layout, variances: Floats
) -> dict[int, float]:
    """Return the log Bayes factor of each part of a term. ``free`` has no constraints.

    A constrained column must show a part both ways, so neither the constraint's doing nor an
    effect that it forbids counts as clear.
    """
    found = {}
    for k, part in enumerate(layout.parts):
        if not part.columns:
            continue
        both = [posterior] if layout.signs.keys().isdisjoint(part.columns) else [posterior, free]
        found[k] = min(_support(each, {k: part}, variances) for each in both)
    return found


def _constraint_words(model: "AdditiveModel") -> tuple[dict[int, str], set[str]]:
    """Return what to add to the rows of constrained columns, and notes that explain it."""
    layout, fields, words, notes = model._layout, model._fields, {}, set()
    for j, conflict in fields["conflicts"].items():
        notes.add(_CONSTRAINED_NOTE)
        words[j] = ", constrained up" if layout.signs[j] > 0 else ", constrained down"
        used = fields["parameters"][[j in part.columns for part in layout.parts]].sum()
        if chdtrc(max(used, 1.0), conflict / fields["design_effect"]) < _CONFLICT_CHANCE:
            words[j] += ", in places against the data"
            notes.add(_CONFLICT_NOTE)
    return words, notes


def _gap_gradient(layout: Layout, j: int) -> Floats:
    """Return that of the log ratio of the rows that lack a covariate to the rest."""
    basis, gradient = layout.bases[j], np.zeros(layout.size)
    change = -basis.shares / (1 - basis.shares[-2])
    change[-2] = 1.0
    for kind, _, at in parts_of(layout, (j,)):
        if kind in ("missing", "factor", "levels"):
            gradient[at] = change[:-1] if basis.is_sparse else change @ basis.parts[kind]
    return gradient


def _gap_words(model: "AdditiveModel", j: int, clear: set[str], marks: Marks) -> tuple[str, bool]:
    """Describe the gaps, and say if their ratio is clear. Columns that lack the same rows add."""
    layout, posterior, together = model._layout, model._posterior, marks.same_gaps.get(j, [j])
    basis, is_shared = layout.bases[j], len(together) > 1
    if not (is_shared or "missing" in clear or (basis.is_large and basis.shares[-2] and clear)):
        return "", False
    gradient = np.sum([_gap_gradient(layout, k) for k in together], axis=0)
    gap = float(gradient @ posterior.mean)
    is_clear = bool(gap**2 > _CLEAR_Z**2 * posterior.variances_of(gradient[None])[0])
    if not is_shared:
        is_clear |= "missing" in clear
        return f"gaps have a ratio of {np.exp(gap):.2g}" * is_clear, is_clear
    words = f"shares its gaps with {marks.named([k for k in together if k != j])}"
    return words + f", which together have a ratio of {np.exp(gap):.2g}" * is_clear, is_clear


def _describe(
    model: "AdditiveModel", term: Term, support: dict[str, float], marks: Marks, *, is_rare: bool
) -> str:
    if not support:
        return "not estimated"
    layout, clear = model._layout, {kind for kind, value in support.items() if value > _CLEAR}
    basis = layout.bases[term[0]]
    shape = "curved" if "curve" in clear else "linear" if len(basis.knots) > 2 else "levels differ"
    words = ["interaction" if len(term) > 1 else shape] * bool(clear - _NOT_SHAPES)
    words += ["changes"] * ("time" in clear) + ["too rare to estimate"] * is_rare
    if len(term) > 1:
        return ", ".join(words) or "unclear"
    gaps, has_ratio = _gap_words(model, term[0], clear, marks)
    moving = ["the effect of gaps changes"] * ("missing in time" in clear)
    if not (words or has_ratio or moving or term[0] in marks.inseparable):
        words = ["unclear"]
    return ", ".join(words + [gaps] * bool(gaps) + moving + marks.words.get(term[0], []))


def summarize(model: "AdditiveModel") -> Summary:
    layout, posterior, fields = model._layout, model._bounded, model._fields
    given_variances, marks = model._posterior.without_correction(), find_marks(model)
    ratio, rows, remarks = ratio_name(fields["link"]), [], []
    constrained, notes = _constraint_words(model)
    spreads, notes = model._factor_sds(layout), notes | marks.notes
    free = model._unconstrained.without_correction()
    supports = _supports(given_variances, free, layout, fields["variances"])
    crowded = fields.get("crowded", ())  # only a screened fit has any
    for term in all_terms(layout):
        parts = {k: part for k, part in enumerate(layout.parts) if part.columns == term}
        support = {part.kind: supports[k] for k, part in parts.items()}
        levels = model._levels_of(term[0])
        label, limits, is_rare = "", np.full(3, np.nan), False
        if len(term) == 1:
            (j,) = term
            if layout.bases[j].is_large:
                n_levels = np.count_nonzero(layout.bases[j].shares)
                label = f"{n_levels:,} levels, spread {spreads[j]:.2g}"
                notes.add(_SPREAD_NOTE)
            order, among = model._level_orders.get(j), marks.comparable.get(j)
            pairs = comparisons(layout, posterior.mean, j, levels, order, widest=True, among=among)
            for pair in pairs:
                gradient, index = term_gradient(layout, term, pair.change(layout), None)
                mean, se = linear_moments(posterior, gradient, index)
                limits = np.exp(pair.allowed(mean + ndtri([0.5, 0.025, 0.975]) * se))
                label = pair.label
                unbounded = linear_moments(given_variances, gradient, index)[1]
                is_rare = bool(unbounded[0] > max(MOST_SE, abs(mean[0])))
                is_rare &= j not in marks.words  # which gives another reason
        else:
            notes.add(_PAIR_NOTE)
        notes.update([_RARE_NOTE] * is_rare)
        steady = max(support.get(kind, 0.0) for kind in ("linear", "curve", "factor"))
        if steady > _CLEAR and limits[1] <= 1 <= limits[2]:
            notes.add(_SPANNING_NOTE)
        size = importance(layout, posterior.mean, term)
        if size < _HELD_FLAT and not layout.signs.keys().isdisjoint(term):
            size = 0.0
        sizes = size, fields["parameters"][list(parts)].sum()
        rows.append((*sizes, *limits, support.get("curve", 0.0), support.get("time", 0.0)))
        words = _describe(model, term, support, marks, is_rare=is_rare)
        constant = [k for k, part in parts.items() if part.kind not in _NOT_SHAPES]
        from_data = fields["parameters"][constant].sum()
        is_swamped = len(term) == 1 and term[0] in crowded and from_data < LEAST_FROM_DATA
        if is_swamped and words == "unclear":
            rows[-1] = (*rows[-1][:3], np.nan, np.nan, *rows[-1][5:])
            notes.add(NO_INTERVAL_NOTE)
        words += constrained.get(term[0], "") if len(term) == 1 else ""
        remarks.append(f"{label}: " * bool(label) + words)
    names = ["importance", "parameters", ratio, "lower_95", "upper_95"]
    names += ["curve_log_bayes_factor", "change_log_bayes_factor"]
    facts = opening_facts(model) | bin_facts(model.bin_edges_, None, fields["n_left_out"])
    if clusters := model._cluster_facts():
        facts |= clusters | {"design effect": round(fields["design_effect"], 1)}
        notes.add(_ROBUST_NOTE)
    note = _NOTE.format(what="odds" if ratio == "odds_ratio" else "hazard")
    summary = Summary(
        title=f"HazardGAM: {type(fields['link']).__name__} link",
        index=model._own_names,
        columns=dict(zip(names, np.reshape(rows, (-1, len(names))).T, strict=True)),
        facts=facts | {"effective parameters": round(float(fields["parameters"].sum()), 1)},
        note="\n".join([note, *sorted(notes)]),
        shown=[names[0], *names[2:5]],
        remarks=remarks,
    )
    return summary if model._pool is None else with_pooled_rows(summary, model, model._pool)
