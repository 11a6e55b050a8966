"""The result of a validation, as tables and as a picture."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from dynhaz.inputs.labels import label_text
from dynhaz.inputs.target import as_numbers, first_few
from dynhaz.metrics.decisions import net_benefit
from dynhaz.model_selection.validation.measures import MEASURES, Measure, MeasuredModels
from dynhaz.plotting.validation import ValidationCurves, ValidationDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice

_IDEAL = "A perfect model has 0 for brier and ici, and 1 for the others."
_REGRESSIONS = {"cox": "Cox", "binomial": "binomial"}
_N_THRESHOLDS = 100


class Subgroup(NamedTuple):
    results: MeasuredModels
    counts: dict[str, int]
    caution: str
    """What there is too little of, if anything."""


@dataclass(frozen=True, repr=False, eq=False)
class Validation:
    """The result of `validate`. It prints as its tables.

    Attributes
    ----------
    time : float
    cause : label or None
    level : float
    calibration : {"cox", "binomial"}
        The regression behind the calibration slope and curve.
    models : list of str
    groups : list
        The labels of the subgroups, if any.
    risks : dict of str to ndarray
        Each model's predicted risk for the rows that have weight and time at risk.
    """

    time: float
    cause: Any
    level: float
    calibration: str
    everyone: Subgroup
    subgroups: dict[Any, Subgroup]
    notes: list[str]
    n_folds: int | None
    is_ahead: bool
    group_name: str = ""

    @property
    def models(self) -> list[str]:
        return list(self.everyone.results.measures)

    @property
    def groups(self) -> list[Any]:
        return list(self.subgroups)

    @property
    def risks(self) -> dict[str, Floats]:
        return self.everyone.results.risks

    def summary(self, model: str | None = None, group: Any = None) -> Summary:
        """Return each measure's ``estimate``, ``se``, ``lower`` and ``upper``.

        Name a ``model`` or a ``group`` to get its rows alone. Otherwise the rows of several are
        stacked, with labels such as "cox: auc" and "cox, women: auc".
        """
        return self._summary(self._named(model), self._chosen(group), group)

    def differences(self, reference: str | None = None, group: Any = None) -> Summary:
        """Return each model's measures less those of ``reference``, by default the first.

        The rows are the same for both, so the intervals and ``p_value`` are paired.
        """
        if len(self.models) < 2:
            raise ValueError("Differences need several models. Give `validate` a dict of them.")
        reference = self.models[0] if reference is None else reference
        check_choice("reference", reference, self.models)
        others, rows = [name for name in self.models if name != reference], {}
        for prefix, subgroup in self._chosen(group).items():
            for other in others:
                for name in MEASURES:
                    label = _label(name, other if len(others) > 1 else "", prefix)
                    rows[label] = _difference(subgroup.results, name, other, reference)
        table = _columns(list(rows.values()))
        which = others[0] if len(others) == 1 else "each model"
        return Summary(
            title=f"Differences{_within(group)}: {which} less {reference}",
            index=list(rows),
            columns=table | {"p_value": _p_values(table, self.level)},
            note=f"With paired {100 * self.level:g}% confidence intervals. That of ici also "
            "allows for its bias near 0.",
            remarks=[each.remark for each in rows.values()],
        )

    def net_benefit(self, thresholds: ArrayLike, group: Any = None) -> Summary:
        """Return the net benefit of acting on the rows whose risk reaches each threshold.

        There is a column for each model, and one for acting on everyone. Acting on no one has 0.
        """
        cuts = as_numbers(np.atleast_1d(thresholds), "thresholds")
        if ((cuts < 0) | (cuts >= 1)).any():
            raise ValueError("`thresholds` must be risks, from 0 to below 1.")
        results = self._subgroup(group).results
        if not results.status.is_known:
            raise ValueError(f"Nobody in group {group!r} is followed until time {self.time:g}.")
        columns = {
            name: net_benefit(results.status, risk, cuts) for name, risk in results.risks.items()
        }
        return Summary(
            title=f"Net benefit{_within(group)}, for {self._outcome()}",
            index=[f"{cut:g}" for cut in cuts],
            columns=columns | {"treat all": _treating_all(results.observed, cuts)},
            note="True positives for each row, less false positives at the threshold's odds.",
        )

    def plot(
        self, model: str | None = None, group: Any = None, *, ax: Any = None
    ) -> ValidationDisplay:
        """Draw the calibration curve above the spread of the risks, and the decision curve.

        There is a curve for each model. For one model, there is one for each subgroup.

        Parameters
        ----------
        model : str, optional
        group : label, optional
        ax : Axes or three of them, optional
            For the calibration, the spread and the decision curve.

        Returns
        -------
        ValidationDisplay
        """
        models = self._named(model)
        if len(models) == 1 and self.subgroups and group is None:
            prefix = f"{self.group_name} = " if self.group_name else ""
            drawn = {
                prefix + label_text(label): (each.results, models[0])
                for label, each in self.subgroups.items()
            }
        else:
            drawn = {name: (self._subgroup(group).results, name) for name in models}
        drawn = {label: each for label, each in drawn.items() if each[1] in each[0].curves}
        if not drawn:
            raise ValueError("There is no calibration curve to draw; the summary says why.")
        top = max(results.curves[name].predicted[-1] for results, name in drawn.values())
        thresholds = np.linspace(0, min(1.05 * top, 0.99), _N_THRESHOLDS)
        curves = {
            label: ValidationCurves(
                results.curves[name],
                results.risks[name],
                results.status.weight,
                net_benefit(results.status, results.risks[name], thresholds),
                _treating_all(results.observed, thresholds),
            )
            for label, (results, name) in drawn.items()
        }
        display = ValidationDisplay(curves=curves, thresholds=thresholds, outcome=self._outcome())
        return display.plot(ax)

    def _named(self, model: str | None) -> list[str]:
        if model is None:
            return self.models
        check_choice("model", model, self.models)
        return [model]

    def _subgroup(self, group: Any) -> Subgroup:
        if group is None:
            return self.everyone
        if group not in self.subgroups:
            known = first_few(self.groups) if self.groups else "none: give `validate` `groups`"
            raise ValueError(f"`group` is {group!r}, but the groups are {known}.")
        return self.subgroups[group]

    def _chosen(self, group: Any) -> dict[str, Subgroup]:
        """Return the sets of rows to show, by what their labels start with."""
        if group is not None:
            return {"": self._subgroup(group)}
        return {"": self.everyone} | {label_text(k) or "''": v for k, v in self.subgroups.items()}

    def _outcome(self) -> str:
        what = "risk" if self.cause is None else f"risk of {_cause_text(self.cause)}"
        if self.is_ahead:
            return f"{what} within time {self.time:g} ahead"
        return f"{what} by time {self.time:g}"

    def _summary(self, models: list[str], chosen: dict[str, Subgroup], group: Any) -> Summary:
        is_one = len(models) == 1
        rows = {
            _label(name, "" if is_one else model, prefix): measure
            for prefix, subgroup in chosen.items()
            for model in models
            for name, measure in subgroup.results.measures[model].items()
        }
        results = chosen[""].results
        facts: dict[str, Any] = dict(chosen[""].counts)
        facts["observed risk"] = f"{results.observed:.3g}" if results.status.is_known else "unknown"
        for model in (each for each in models if each in results.risks):
            mean = np.average(results.risks[model], weights=results.status.weight)
            facts["mean predicted risk" + ("" if is_one else f" of {model}")] = f"{mean:.3g}"
        cautions = [
            f"{f'Group {prefix} has' if prefix else 'The data have'} {each.caution}, so the "
            "intervals may be too narrow."
            for prefix, each in chosen.items()
            if each.caution
        ]
        method = (
            f"With {100 * self.level:g}% confidence intervals. The slope and ici are from a "
            f"{_REGRESSIONS[self.calibration]} regression."
        )
        kind = "Validation" if self.n_folds is None else f"{self.n_folds}-fold cross-validation"
        whose = f" of {models[0]}" if is_one else ""
        return Summary(
            title=f"{kind}{whose}{_within(group)}: {self._outcome()}",
            index=list(rows),
            columns=_columns(list(rows.values())),
            facts=facts,
            note="\n".join([method, _IDEAL, *cautions, *self.notes]),
            remarks=[each.remark for each in rows.values()],
        )

    def _tables(self) -> list[Summary]:
        tables = []
        for group in (None, *self.groups):
            own = replace(self, subgroups={}) if group is None else self
            tables.append(own.summary(group=group))
            if len(self.models) > 1:
                tables.append(own.differences(group=group))
        return tables

    def __repr__(self) -> str:
        return "\n\n".join(map(repr, self._tables()))

    def _repr_html_(self) -> str:
        return "".join(each._repr_html_() for each in self._tables())


def _cause_text(cause: Any) -> str:
    return cause if isinstance(cause, str) else f"cause {label_text(cause)}"


def _within(group: Any) -> str:
    return "" if group is None else f" in group {label_text(group)}"


def _label(measure: str, *prefixes: str) -> str:
    return ": ".join(filter(None, [", ".join(filter(None, prefixes)), measure]))


def _columns(rows: list[Measure]) -> dict[str, Floats]:
    names = ("estimate", "se", "lower", "upper")
    return {name: np.array([getattr(row, name) for row in rows]) for name in names}


def _treating_all(observed: float, thresholds: Floats) -> Floats:
    return observed - (1 - observed) * thresholds / (1 - thresholds)


def _difference(results: MeasuredModels, name: str, model: str, reference: str) -> Measure:
    one, other = results.measures[model][name], results.measures[reference][name]
    if one.remark or other.remark:
        return Measure(remark=one.remark or other.remark)
    i, j = (list(results.measures).index(each) for each in (model, reference))
    cov, gap = results.covariances[name], one.estimate - other.estimate
    se = float(np.sqrt(max(cov[i, i] + cov[j, j] - 2 * cov[i, j], 0.0)))
    if name != "ici":
        return Measure(gap, se, gap - results.multiplier * se, gap + results.multiplier * se)
    # These intervals are lopsided, so their margins are combined as errors would be.
    correlation = cov[i, j] / max(one.se * other.se, 1e-300)
    # Near 0, noise inflates an ICI in a way that the other does not share.
    clearance = min(each.lower / max(each.se, 1e-300) for each in (one, other))
    correlation = min(correlation, correlation * min(clearance / 2, 1.0))

    def joined(a: float, b: float) -> float:
        return float(np.sqrt(max(a * a + b * b - 2 * correlation * a * b, 0.0)))

    below = joined(one.estimate - one.lower, other.upper - other.estimate)
    above = joined(one.upper - one.estimate, other.estimate - other.lower)
    return Measure(gap, se, gap - below, gap + above)


def _p_values(table: dict[str, Floats], level: float) -> Floats:
    """Return those that agree with the intervals, from the margin on the side of 0."""
    gap = table["estimate"]
    margin = np.abs(np.where(gap > 0, table["lower"], table["upper"]) - gap)
    return 2 * ndtr(-ndtri((1 + level) / 2) * np.abs(gap) / np.maximum(margin, 1e-12))
