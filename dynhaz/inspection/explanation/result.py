"""The shares of the rows' risks, as arrays, a table and a plot."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynhaz.inputs.labels import label_text
from dynhaz.inspection.explanation.rows import NO_COLUMN, MixedRows, is_missing, row_values
from dynhaz.inspection.explanation.shapley import N_PAIRS
from dynhaz.plotting.explanation import ExplanationDisplay
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.params import check_number

_MOST_ROWS = 30
_NOTE = "A row's shares add up to its gap. They explain the model, and are not causes."


@dataclass(frozen=True, repr=False, eq=False)
class Explanation:
    """What `explain` returns. For each row, ``typical_risk`` plus its shares is its ``risk``.

    Attributes
    ----------
    shares : ndarray of shape (n_rows, n_columns)
        On the scale of the risk: 0.05 is five percentage points.
    columns : list of str
        Those of X.
    risk : ndarray of shape (n_rows,)
        The model's prediction: 1 less survival, or the cause's incidence.
    typical_risk : float
    typical_row : table with one row, of the same kind as X
    log_ratios : ndarray of shape (n_rows, n_columns)
        Shares of the log of the ratio of the row's cumulative hazard to the typical one. In Cox's
        model, each is a coefficient times a difference. They are NaN if the model is not additive,
        if the risk depends on competing hazards, or if either cumulative hazard is 0.
    is_additive : ndarray of bool, of shape (n_rows,)
        Whether the shares come from additive terms, and not from Shapley values of the risk.
    is_sampled : ndarray of bool, of shape (n_rows,)
        Whether they come from sampled orders of the columns.
    se : ndarray of shape (n_rows, n_columns)
        The standard errors of that sampling, or 0. They leave out the model's own uncertainty.
    time : float
    given : float or None
    cause : label or None
    """

    columns: list[str]
    time: float
    given: float | None
    cause: Any
    risk: Floats
    typical_risk: float
    typical_row: Any
    shares: Floats
    log_ratios: Floats
    se: Floats
    is_additive: Bools
    is_sampled: Bools
    _rows: MixedRows
    _source: str
    _with_history: list[int] | None
    """None unless the rows are visits."""
    _subject: int | None
    """The column that names subjects or clusters, if it has no effect."""

    @property
    def _risk_label(self) -> str:
        cause = "" if self.cause is None else f" of {_cause_text(self.cause)}"
        since = "" if self.given is None else f", if event-free at {self.given:g}"
        if self._with_history is None:
            return f"Risk{cause} by time {self.time:g}{since}"
        return f"Risk{cause} by time {self.time:g} after the visit{since}"

    def _position(self, row: Any) -> int:
        n_rows = len(self.risk)
        is_whole = isinstance(row, numbers.Integral) and not isinstance(row, bool)
        if not is_whole or not -n_rows <= int(row) < n_rows:
            raise ValueError(
                f"`row` must be a position in X, from 0 to {n_rows - 1:,}, but is {row!r}."
            )
        return int(row) % n_rows

    def _texts(self, row: int) -> list[str]:
        return [_value_text(value) for value in row_values(self._rows.pool, row)]

    def _typical_texts(self) -> list[str]:
        texts = zip(self._texts(self._rows.n_rows), self._rows.owners, strict=True)
        return ["" if owner in (NO_COLUMN, self._subject) else text for text, owner in texts]

    def _histories(self) -> list[str]:
        marked = self._with_history or ()
        return ["with history" if j in marked else "" for j in range(len(self.columns))]

    def _note(self, rows: Any) -> str:
        lines = [_NOTE]
        if self.is_sampled[rows].any():
            lines.append(
                f"They are Shapley values, sampled from {2 * N_PAIRS} orders of the columns."
            )
        elif not self.is_additive[rows].all():
            lines.append("The model is not additive, so they are exact Shapley values.")
        if self._with_history:
            lines.append("A column with a history includes its level, slope and change.")
        if isinstance(rows, slice):
            lines.append("For one row, call summary(row=0) or plot(row=0).")
        return "\n".join(lines)

    def summary(self, row: int | None = None) -> Summary:
        """Return a table of the columns, with the largest shares first.

        Parameters
        ----------
        row : int, optional
            A position in X. The default sums up all rows, if there are several.
        """
        if row is None and len(self.risk) > 1:
            return self._summary_of_all()
        row = self._position(0 if row is None else row)
        columns: dict[str, Any] = {"value": self._texts(row), "typical": self._typical_texts()}
        columns["share"] = self.shares[row]
        if self.is_sampled[row]:
            columns["sampling_se"] = self.se[row]
        if not np.isnan(self.log_ratios[row]).any():
            columns["hazard_ratio"] = np.exp(np.minimum(self.log_ratios[row], 700.0))
        whose = "this row" if len(self.risk) == 1 else f"row {row}"
        facts = {whose: self.risk[row], "typical row": self.typical_risk}
        facts["gap"] = self.risk[row] - self.typical_risk
        return self._table(columns, np.abs(self.shares[row]), facts, row)

    def _summary_of_all(self) -> Summary:
        sizes = np.abs(self.shares).mean(axis=0)
        columns = {"typical": self._typical_texts(), "mean_abs_share": sizes}
        columns |= {"lowest": self.shares.min(axis=0), "highest": self.shares.max(axis=0)}
        facts = {
            f"mean of {len(self.risk):,} rows": self.risk.mean(),
            "typical row": self.typical_risk,
        }
        return self._table(columns, sizes, facts, slice(None))

    def _table(
        self, columns: dict[str, Any], sizes: Floats, risks: dict[str, Any], rows: Any
    ) -> Summary:
        order = np.argsort(-sizes, kind="stable")
        facts = {name: float(f"{risk:.4g}") for name, risk in risks.items()}
        note, printed = self._note(rows), None
        if len(order) > _MOST_ROWS:
            printed = list(range(_MOST_ROWS))
            note += f"\nThese are {_MOST_ROWS} of {len(order):,} columns. to_pandas() has them all."
        return Summary(
            f"{self._risk_label}, by column",
            [self.columns[j] for j in order],
            {name: np.asarray(values)[order] for name, values in columns.items()},
            facts | {"typical values from": self._source},
            note,
            remarks=np.array(self._histories())[order].tolist(),
            printed=printed,
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def plot(self, row: int = 0, *, ax: Any = None, max_bars: int = 8) -> ExplanationDisplay:
        """Draw the steps from the typical risk to one row's, the largest first.

        Parameters
        ----------
        row : int, default=0
            A position in X.
        ax : matplotlib Axes, optional
        max_bars : int, default=8
            The last bar pools any further columns.

        Returns
        -------
        display
            With ``figure_`` and ``ax_``.
        """
        row = self._position(row)
        check_number("max_bars", max_bars, 1, whole=True)
        typical = [f"typical: {text}" if text else "" for text in self._typical_texts()]
        notes = [own or text for own, text in zip(self._histories(), typical, strict=True)]
        display = ExplanationDisplay(
            self.columns,
            self._texts(row),
            notes,
            self.shares[row],
            self.typical_risk,
            self._risk_label,
            is_sampled=bool(self.is_sampled[row]),
            row_label="This row" if len(self.risk) == 1 else f"Row {row}",
        )
        return display.plot(ax, max_bars=max_bars)


def _cause_text(cause: Any) -> str:
    return cause if isinstance(cause, str) else f"cause {cause}"


def _value_text(value: Any) -> str:
    if is_missing(value):
        return "missing"
    if not isinstance(value, float):
        return label_text(value)
    return f"{value:.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"
