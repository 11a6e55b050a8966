"""One subject's readings, and how its risk has moved from visit to visit."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities
from dynhaz.inputs.labels import as_list, find_labels, label_text, read_labels
from dynhaz.inputs.tables import as_table, column_names, select_rows
from dynhaz.inputs.target import first_few
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.metrics.inputs import find_cause
from dynhaz.plotting.style import GREY, legend, literal, make_room, panels, ratio_axis
from dynhaz.plotting.wrapping import ruler_for
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number

_USUAL_COLUMNS, _MANY_VISITS = 3, 40
_WIDTH = 6.0  # inches


class HistoryDisplay:
    """One subject's readings at each visit, above the risk that a `Landmark` gave it then.

    Parameters
    ----------
    visits : ndarray of shape (n_visits,)
        Their times.
    risk : ndarray of shape (n_visits,)
        The chance of the event within ``time`` of each.
    time : float
    lower, upper : ndarray of shape (n_visits,), optional
    readings, levels : dict of str to ndarray of shape (n_visits,), optional
        Each column's values, and its filtered level.
    log_columns : list of str, optional
        Those that are drawn on a log scale.
    title, xlabel : str, optional
    cause : label, optional

    Attributes
    ----------
    figure_ : matplotlib Figure
    axes_ : ndarray of matplotlib Axes
        One for each column, and last that of the risk.
    """

    def __init__(
        self,
        *,
        visits: Floats,
        risk: Floats,
        time: float,
        lower: Floats | None = None,
        upper: Floats | None = None,
        readings: Mapping[str, Floats] | None = None,
        levels: Mapping[str, Floats] | None = None,
        log_columns: Sequence[str] = (),
        title: str = "",
        xlabel: str = "Time",
        cause: Any = None,
    ) -> None:
        self.visits, self.risk, self.time, self.lower, self.upper = visits, risk, time, lower, upper
        self.readings, self.levels, self.log_columns = readings or {}, levels or {}, log_columns
        self.title, self.xlabel, self.cause = title, xlabel, cause

    @classmethod
    def from_estimator(
        cls,
        estimator: Model,
        X: ArrayLike,
        subject: Any,
        time: float | None = None,
        *,
        columns: str | Sequence[str] | None = None,
        cause: Any = None,
        level: float | None = 0.95,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Draw one subject of X.

        Parameters
        ----------
        estimator : fitted `Landmark`, or a pipeline or search that ends in one
        X : array-like of shape (n_rows, n_features)
        subject : label
            Its value in the model's ``subject`` column.
        time : float, optional
            How far after each visit the risk runs. The default is the model's horizon.
        columns : list of str, optional
            Of those with a history. The default is the three most important.
        cause : label, optional
            Needed with competing risks.
        level : float or None, default=0.95
            That of the risk's confidence band, or None for none.
        ax : Axes or array of Axes, optional
        **options
            Passed to `plot`.
        """
        model = capabilities(estimator)
        if model.visits is None or model.visit_fit is None:
            raise ValueError(f"{model.name} does not predict from each visit. Use a Landmark.")
        rows = as_table(model.rows(X))
        labels = read_labels(rows, model.visits.subject, "subject")
        if not len(own := np.flatnonzero(find_labels(np.array([subject]), labels) == 0)):
            raise ValueError(
                f"X has no rows of subject {subject!r}. It has {first_few(np.unique(labels))}."
            )
        visits = model.visits.read(select_rows(rows, own))
        rows = select_rows(rows, own[visits.order])
        time = model.reach.horizon if time is None else time
        check_number("time", time, 0, strict=True)
        found = model.visit_fit.readings(rows)
        shown = list(found)[:_USUAL_COLUMNS] if columns is None else as_list(columns)
        if unknown := [name for name in shown if name not in found]:
            raise ValueError(
                f"`columns` names {first_few(unknown)}, but those with a history are "
                f"{first_few(list(found), 20) or 'none'}."
            )
        names, (j, k) = column_names(rows), model.visits.positions(rows)
        risk, lower, upper = _risks(model, rows, time, cause, level)
        return cls(
            visits=visits.time,
            risk=risk,
            time=time,
            lower=lower,
            upper=upper,
            readings={name: found[name].values for name in shown},
            levels={name: found[name].level for name in shown},
            log_columns=[name for name in shown if found[name].is_log],
            title=f"{names[j]} {label_text(subject)}",
            xlabel=names[k],
            cause=cause,
        ).plot(ax, **options)

    def plot(self, ax: Any = None, **line_options: Any) -> Self:
        """Draw a panel for each column and one for the risk, whose line takes further keywords."""
        n_panels, ruler = len(self.readings) + 1, ruler_for("large")
        title = ruler.wrap(literal(self.title), 0.95 * 72 * _WIDTH)
        height = 1.5 * n_panels + 1.0 + max(ruler.height(title) / 72, 0.2)
        self.axes_ = axes = panels(ax, n_panels, 1, (_WIDTH, height))
        self.figure_, last = axes[0].figure, axes[-1]
        size = 2 if len(self.visits) > _MANY_VISITS else 4
        for own, (name, values) in zip(axes, self.readings.items(), strict=False):
            own.plot(self.visits, values, "o", color=GREY, markersize=size, label="reading")
            if name in self.levels:
                own.plot(self.visits, self.levels[name], color="C0", label="level")
            if name in self.log_columns and np.nanmin(values, initial=np.inf) > 0:
                own.set_yscale("log")
                ratio_axis(own.yaxis)
            own.set_title(literal(name), loc="left", fontsize="medium")
            own.sharex(last)
            own.tick_params(labelbottom=False)
        marks = {"marker": "o" if size > 2 else "", "markersize": size, "color": "C3"}
        (line,) = last.plot(self.visits, self.risk, **(marks | line_options))
        if self.lower is not None and self.upper is not None:
            band = self.visits, self.lower, self.upper
            if len(self.visits) > 1:
                last.fill_between(*band, color=line.get_color(), alpha=0.18, linewidth=0)
            else:
                last.vlines(*band, color=line.get_color())
        whose = "" if self.cause is None else f" of {literal(self.cause)}"
        last.set_title(f"Risk{whose} within {self.time:g}", loc="left", fontsize="medium")
        last.set_xlabel(literal(self.xlabel))
        last.set_ylim(0, min(1.02, last.get_ylim()[1]))
        if self.readings and self.levels:
            legend(axes[0], loc="above")
        if ax is None and self.title:
            self.figure_.suptitle(title)
        make_room(axes)
        return self


def _risks(
    model: Capabilities, X: ArrayLike, time: float, cause: Any, level: float | None
) -> tuple[Floats, Floats | None, Floats | None]:
    """Return the chance of the event, or of one cause, and its limits."""
    predictions, labels = model.predictions, model.causes.labels
    if labels is None:
        if cause is not None:
            raise ValueError(f"`cause` is {cause!r}, but the model has one kind of event.")
        risk = 1 - predictions.survival(X, [time])[:, 0]
        if level is None or not predictions.has_survival_limits:
            return risk, None, None
        upper, lower = 1 - np.array(predictions.survival_limits(X, [time], None, level))[..., 0]
        return risk, lower, upper
    if cause is None and len(labels) > 1:
        raise ValueError(f"Give `cause`, one of {first_few(labels)}.")
    k = 0 if cause is None else find_cause(labels, cause, model.name)
    risk = predictions.incidence(X, [time])[:, k, 0]
    if level is None or not predictions.has_incidence_limits:
        return risk, None, None
    lower, upper = np.array(predictions.incidence_limits(X, [time], level))[:, :, k, 0]
    return risk, lower, upper
