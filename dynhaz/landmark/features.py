"""The table that the model inside a Landmark takes: X, and the features of its histories."""

from collections import Counter
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from dynhaz.exceptions import DataWarning
from dynhaz.followup.visits import Visits
from dynhaz.gam.constraints import given_signs
from dynhaz.gam.fit_warnings import warn_of_wild
from dynhaz.gam.wild import without_wild
from dynhaz.inputs.arguments import columns_named_by
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import native_column, number_labels
from dynhaz.inputs.tables import column_names, not_numbers, numbers_in
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import split_target
from dynhaz.interface.models import Model
from dynhaz.landmark.history import KINDS, History, has_history, learn_history
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn


class Features(NamedTuple):
    """How each column of X is read. Its fields are part of the saved format, so they stay plain."""

    names: list[str]
    subject: int
    keeps_subject: bool
    histories: dict[int, tuple[Any, ...]]
    """The fields of each `History`, by its column's position."""
    as_given: list[int]
    """Columns that the estimator names, and that so keep their name and scale."""
    fills: dict[int, float] | None
    """For an estimator that takes no missing values, each number's value before its first."""

    def history(self, j: int) -> History:
        return History(*self.histories[j])

    def kept(self) -> dict[int, str]:
        """Return the columns of X that begin the table, and their names there."""
        renamed = {j: self.history(j).stem(self.names[j]) for j in self.histories}
        return {
            j: name if j in self.as_given else renamed.get(j, name)
            for j, name in enumerate(self.names)
            if j != self.subject or self.keeps_subject
        }

    def added(self) -> list[str]:
        return [
            name for j in self.histories for name in self.history(j).names(self.names[j]).values()
        ]

    def all_names(self) -> list[str]:
        return [*self.kept().values(), *self.added()]

    def sources(self) -> list[int]:
        """Return the column of X behind each of `all_names`."""
        return [*self.kept(), *(j for j in self.histories for _ in self.history(j).kinds)]

    def constraints(self, given: Any) -> dict[str, int]:
        """Return a `monotonic_cst` for the table, from one for X that may name features too.

        A column passes its sign on to the features of its history, but for those that are named.
        """
        kept, named = self.kept(), {}
        inherited: dict[str, int] = {}
        for column, sign in given_signs(given, len(self.names)).items():
            if column not in self.names and column in self.all_names():
                named[column] = sign
                continue
            j = find_column(column, self.names, "monotonic_cst")
            if sign and j == self.subject:
                raise ValueError("`monotonic_cst` names the column of `subject`.")
            own = self.history(j).names(self.names[j]).values() if j in self.histories else ()
            inherited |= dict.fromkeys([kept[j], *own] if j in kept else [], sign)
        return inherited | named

    def table(self, X: Any, visits: Visits, rows: Ints | None = None) -> Any:
        """Return the features of some rows, by default all, in the kind of table that X is."""
        place = visits.unsorted(np.arange(len(visits.order)))
        place = place if rows is None else place[rows]
        labels = set(np.concatenate(not_numbers(X)).tolist())
        numbers, sources, wild, added = {}, {}, {}, []
        for j in self.kept():
            if j in labels and j not in self.histories:
                codes = number_labels(native_column(X, j), self.names[j], allow_missing=True)[1]
                if (codes < 0).any():
                    sources[j] = visits.order[visits.latest(codes[visits.order] >= 0)[place]]
                continue
            values = in_order(X, self.names, j, visits)
            if j in self.histories:
                found = (history := self.history(j)).features(visits, values)
                low, high = history.limits
                wild[self.names[j]] = np.setdiff1d(
                    values[(values < low) | (values > high)], history.wild
                )
                added += [found[kind][place] for kind in history.names("")]
            if j in self.histories or np.isnan(values).any():
                numbers[j] = self._last_readings(j, visits, values)[place]
        warn_of_wild(wild)
        return self._joined(X, rows, numbers, sources, added)

    def _last_readings(self, j: int, visits: Visits, values: Floats) -> Floats:
        history = self.history(j) if j in self.histories else None
        if history is not None:
            values = without_wild(values, history.limits)
        # Beside a level, a gap is left for the model to see: the sickest often miss their tests.
        if history is None or not history.has_gaps or self.fills is not None:
            values = values[visits.latest(~np.isnan(values))]
        if self.fills is not None:
            values = np.where(np.isnan(values), self.fills.get(j, np.nan), values)
        return values if history is None or j in self.as_given else history.on_scale(values)

    def _joined(
        self,
        X: Any,
        rows: Ints | None,
        numbers: dict[int, Floats],
        sources: dict[int, Ints],
        added: list[Floats],
    ) -> Any:
        """``numbers`` replace columns, and ``sources`` say from which rows others are taken."""
        kept, chosen = self.kept(), slice(None) if rows is None else rows
        if isinstance(X, np.ndarray):
            cells = X.astype(object) if X.dtype.kind not in "fO" else X
            own = [numbers[j] if j in numbers else cells[sources.get(j, chosen), j] for j in kept]
            return np.column_stack([*own, *added])
        frame = nw.from_native(X, eager_only=True)
        part = frame if rows is None else frame[rows]
        new = {kept[j]: values for j, values in numbers.items()}
        new |= dict(zip(self.added(), added, strict=True))
        series = [
            nw.new_series(name, values, backend=frame.implementation)
            for name, values in new.items()
        ]
        series += [frame[self.names[j]][own] for j, own in sources.items()]
        return part.with_columns(series).select(self.all_names()).to_native()


def in_order(X: Any, names: list[str], j: int, visits: Visits) -> Floats:
    """Return a numeric column in the order of the visits."""
    return numbers_in(X, [j], names, allow_missing=True)[visits.order, 0].astype(np.float64)


def _named_among(estimator: Model, names: list[str]) -> list[int]:
    """Return which of some names an estimator's arguments use, its constraints included."""
    found = set(columns_named_by(estimator, names, by_position=False))
    arguments = estimator.get_params() if hasattr(estimator, "get_params") else {}
    for path, value in arguments.items():
        if path.endswith("monotonic_cst") and hasattr(value, "items"):
            found |= {j for j, name in enumerate(names) if name in value}
    return sorted(found)


def _asked_for(estimator: Model, column: str) -> dict[str, Any]:
    """Return the scale and features that an estimator names, which then hold in any sample."""
    for stem in (f"log_{column}", column):
        names = [f"{stem}_{kind}" for kind in KINDS]
        if found := _named_among(estimator, names):
            return {"is_log": stem != column, "needed": [KINDS[k] for k in found]}
    return {"is_log": True} if _named_among(estimator, [f"log_{column}"]) else {}


def warn_of_outcomes(X: Any, y: Any, others: list[int]) -> None:
    """Name those of some columns that only say how or when each row ends."""
    (start, stop, event, _), names, found = split_target(y), column_names(X), []
    labels = np.concatenate(not_numbers(X)).tolist()
    for j in others:
        if j in labels:
            values = number_labels(native_column(X, j), names[j], allow_missing=True)[1]
        else:
            values = np.nan_to_num(numbers_in(X, [j], names, allow_missing=True)[:, 0], nan=np.inf)
        if (
            start is not None
            and np.ptp(stop - start)
            and np.allclose(values, stop, rtol=1e-6, atol=0)
        ):
            found.append(names[j])
        elif event.sum() > 3 * len(at_events := np.unique(values[event])) and not event.all():
            found += [names[j]] * (not np.isin(values[~event], at_events).any())
    if found:
        warn(
            f"Column {first_few(found)} of X tells how or when each row ends, which is not known "
            "at the visit. Drop it, or the predictions will seem better than they are.",
            DataWarning,
        )


def learn_features(
    X: Any,
    visits: Visits,
    blank: Features,
    candidates: list[int],
    estimator: Model,
    *,
    are_chosen: bool,
) -> Features:
    """Fill in the histories of the ``candidates`` that have one, and the ``fills``."""
    names, labels = column_names(X), set(np.concatenate(not_numbers(X)).tolist())
    if are_chosen and (wrong := [names[j] for j in candidates if j in labels]):
        raise ValueError(f"`history` names {first_few(wrong)}, but only numbers have a history.")
    histories, fills, wild = {}, {}, {}
    for j in (j for j in range(len(names)) if j not in labels and j != blank.subject):
        values = in_order(X, names, j, visits)
        if np.isnan(values).all():
            if are_chosen and j in candidates:
                raise ValueError(f"`history` names {names[j]!r}, which has no readings.")
            continue
        if blank.fills is not None:
            fills[j] = float(np.nanquantile(values, 0.5, method="lower"))
        if j in candidates and (are_chosen or has_history(visits, values)):
            history = learn_history(visits, values, **_asked_for(estimator, names[j]))
            histories[j], wild[names[j]] = tuple(history), np.array(history.wild)
    warn_of_wild(wild)
    found = blank._replace(histories=histories, fills=None if blank.fills is None else fills)
    if twice := [name for name, count in Counter(found.all_names()).items() if count > 1]:
        raise ValueError(
            f"X has the column {first_few(sorted(twice))}, which is also the name of a history's "
            "feature. Rename it, or drop it."
        )
    return found
