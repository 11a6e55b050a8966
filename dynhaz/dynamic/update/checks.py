"""What an update refuses, and the mistakes that would pass for a shift."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz import links
from dynhaz.dynamic.fit.problem import Moments
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.update.previous_fit import PreviousFit
from dynhaz.exceptions import DataWarning
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.offsets import UNEQUAL_WIDTHS, allows_for_width
from dynhaz.inputs.formula.parsing import Formula, with_aliases
from dynhaz.inputs.target import first_few
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import feature_names
from dynhaz.support.arrays import Bools
from dynhaz.support.warning import warn

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard

# Weights within this factor may be on one scale.
_UNEQUAL_WEIGHTS = 10.0
# A gap of this share of the new bin may be a missed period.
_LONG_GAP = 1 / 3
# In earlier standard deviations. A column that grows steadily with time lies 2 away.
_FAR = 6.0


def refuse_robust(model: "DynamicHazard") -> None:
    is_off = model.robust is None or (
        isinstance(model.robust, bool | np.bool_) and not model.robust
    )
    if model._robust is not None or not is_off:
        raise ValueError(
            "A model with `robust` cannot be updated: its errors need each cluster's scores in all "
            "periods, and it keeps no rows. Call fit on all rows, or fit with robust=False."
        )


def refuse_changes(model: "DynamicHazard", previous: PreviousFit, varying: Bools) -> None:
    """Refuse arguments under which the stored evidence would mean something else."""
    old, same, names = previous.paths, previous.same_terms(coded_names(model)), feature_names(model)
    stored, formula = (model._encoding or {}).get("formula"), model.formula
    if formula is not None:
        formula = with_aliases(formula, names, list(range(len(names))))
    is_changed = {
        "link": repr(links.as_link(model.link)) != repr(old.link),
        "order": model.order != old.order,
        "fixed": (same @ varying != old.varying)[same.any(axis=1)].any(),
        "formula": formula != (stored and Formula(*stored).text),
    }
    if changed := [name for name, differs in is_changed.items() if differs]:
        raise ValueError(
            f"`{changed[0]}` has changed since the fit, and an update cannot follow that. Set it "
            "back, or call fit on all rows."
        )


def review_rows(previous: PreviousFit, usage: BinTotals, later: Bins) -> None:
    """Refuse new bins that hold nobody, and warn of lost events, odd weights and lost columns."""
    if not usage.exposure.any():
        raise ValueError(
            "Nobody is at risk from the start of a new bin to its end, which this link needs. Give "
            "`bins` with edges where the rows start and stop."
        )
    usage.report(later)
    before = previous.tally.total_events / previous.n_events.sum()
    now = usage.events.sum() / usage.n_used if usage.n_used else before
    if max(now / before, before / now) > _UNEQUAL_WEIGHTS:
        warn(
            f"The new events have a mean weight of {now:.3g}, and the earlier ones {before:.3g}. "
            "Give `sample_weight` on the same scale in every update.",
            DataWarning,
        )
    if unknown := np.array(previous.names)[previous.tally.unknown[1:]].tolist():
        warn(
            f"Column {first_few(unknown)} of X was not estimated when an earlier release fitted "
            "this model, so its coefficient stays at 0. To estimate it, call fit on all rows.",
            DataWarning,
        )


def review_columns(previous: PreviousFit, new: Moments, names: list[str]) -> None:
    """Warn of numbers far from the earlier ones. The walk could absorb that with no surprise."""
    _, mean, deviation = previous.moments(names, 1.0)
    is_level = np.isclose(deviation**2, mean * (1 - mean), rtol=0.01, atol=0)
    distance = np.hypot(new.mean - mean, new.deviation)
    if (far := (deviation > 0) & ~is_level & (distance > _FAR * deviation)).any():
        j = int(far.argmax())
        warn(
            f"Column {first_few(np.array(names)[far])} of X lies far from its earlier values: "
            f"{names[j]!r} had a mean of {mean[j]:.3g} and a standard deviation of "
            f"{deviation[j]:.3g}, and now {new.mean[j]:.3g} and {new.deviation[j]:.3g}. Check its "
            "unit, and its largest values.",
            DataWarning,
        )


def review_gap(later: Bins, span: tuple[float, float], seen_to: float) -> None:
    """Warn if the new follow-up is not the one period after the last."""
    edge, (begin, end) = later.edges[0], span
    if begin - max(edge, seen_to) > _LONG_GAP * (end - edge):
        warn(
            f"The model's bins end at {edge:g}, but the new follow-up starts at {begin:g}. If a "
            "period was missed, update the earlier model with it first. If nobody was at risk, "
            f"give bins=[{begin!r}, {end!r}].",
            DataWarning,
        )


def review_widths(old: Paths, later: Bins, usage: BinTotals, bins: Any) -> None:
    """Warn of a count that is meant as an edge, and of periods whose length has changed."""
    before, widths = np.diff(old.edges), np.diff(later.edges)[usage.exposure > 0]
    if np.ndim(bins) == 0 and bins is not None and 2 < bins == round(later.edges[-1]):
        warn(
            f"bins={bins} is a count of new bins. For one that ends then, give bins=[{bins}].",
            DataWarning,
        )
    if not old.link.discrete or allows_for_width(old.link, later):
        return
    is_by_choice = bins is not None and before.max() > UNEQUAL_WIDTHS * before.min()
    if not is_by_choice and np.abs(np.log(widths / before[-1])).max() > np.log(UNEQUAL_WIDTHS):
        warn(
            f"A new bin is {widths[-1]:g} wide and the last was {before[-1]:g}. This link counts "
            "each as one period, so the change passes for a shift of the baseline. Give `bins` of "
            "the earlier width, or fit all rows with link='cloglog', which allows for width.",
            DataWarning,
        )
