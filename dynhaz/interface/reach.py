"""The times of which a model knows, and whether it can forecast past them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import BeforeEntryWarning, PastFollowUpWarning
from dynhaz.followup.groups import ColumnGroups
from dynhaz.followup.lapses import Lapses
from dynhaz.followup.overlap import Overlap
from dynhaz.inputs.target import first_few
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

_WITHOUT_GIVEN = (
    "If this method has no `given`, use standardize or, for one kind of event, "
    "predict_survival_function."
)


class UnevenStrata(NamedTuple):
    """The strata of some rows, in a model of which some strata enter late or end early."""

    labels: list[Any]
    overlap: Overlap
    """These two describe all strata of the model."""
    of_rows: Ints
    lapses: Lapses | None = None
    """Where risk sets empty. In ``overlap``, a stratum enters only after its early lapse."""
    column: str | None = None
    """If the strata are no such thing, but values of a column whose effect moves over time."""

    @property
    def used(self) -> Overlap:
        """The follow-up of each row's stratum."""
        return self.overlap.take(self.of_rows)

    def named(self, rows: Bools) -> str:
        return first_few([self.labels[k] for k in np.unique(self.of_rows[rows])])

    def subject(self, rows: Bools) -> str:
        """Return the strata of some rows, as the opening of a sentence."""
        if self.column is not None:
            return f"Value {self.named(rows)} of {self.column!r}"
        return f"Stratum {self.named(rows)}"

    def _risk_set(self, rows: Bools) -> str:
        whose = f" of stratum {self.named(rows)}" if len(self.labels) > 1 else ""
        return f"The risk set{whose} empties, or nearly, before others enter"

    def why_late(self) -> str:
        """Say in a sentence why the time that the rows share starts when it does."""
        used = self.used
        if (late := used.late_at(None) & (used.entry == used.start)).any():
            return f"{self.subject(late)} enters only by {used.start:g}."
        return f"{self._risk_set(used.entry == used.start)} from {used.start:g}."

    def warn_of_lapses(self, since: Floats | float | None, latest: Floats | float) -> None:
        """Warn of curves that pass through a time when their risk sets were empty, or nearly."""
        if (lapses := self.lapses) is None:
            return
        for is_early in (True, False):
            own = lapses.is_early == is_early
            times = np.full((3, len(self.labels)), np.nan)
            times[:, lapses.stratum[own]] = lapses.begin[own], lapses.end[own], lapses.restart[own]
            begin, end, restart = times[:, self.of_rows]
            if not (rows := (begin < latest) & (end > (-np.inf if since is None else since))).any():
                continue
            start, before = float(restart[rows].max()), begin[rows].min()
            remedy = f"Start later, with given={start!r}"
            if is_early:
                remedy += ". " + _WITHOUT_GIVEN
            else:
                remedy += f", or give `times` or a `horizon` before {before:g}."
            warn(
                f"{self._risk_set(rows)}, between {before:g} and {start:g}. Later values rest on "
                f"the few who were at risk then, and assume no events while nobody was. {remedy}",
                BeforeEntryWarning,
            )

    def warn_if_late(self, since: Floats | float | None) -> None:
        """Warn if rows start, by default at the first entry of all, before their strata do."""
        if not (late := (used := self.used).late_at(since)).any():
            return
        start = float(used.entry[late].max())
        if self.column is None:
            harm = "It counts as free of risk until then, and so seems to do better."
            kind, remedy = "strata", f"Start later, with given={start!r}. {_WITHOUT_GIVEN}"
        else:
            harm = "Its effect may move over time, so until then that is only a guess."
            kind, remedy = "values", f"Start later, with given={start!r}."
        if not used.is_shared:
            remedy = f"No time is shared by all these {kind}. Compare only those followed together."
        warn(
            f"{self.subject(late)} enters later than the others, as late as {start:g}. {harm} "
            f"{remedy}",
            BeforeEntryWarning,
        )

    def warn_if_short(self, latest: Floats | float, *, ahead: bool = False) -> None:
        """Warn if a default time lies past the early end of a row's stratum."""
        used = self.used
        if (short := used.is_short & (used.last < latest)).any():
            end = float(used.last[short].min())
            if self.column is None:
                whose = f"stratum {self.named(short)}"
                harm = "Its curves are flat from there, as if no event could happen."
            else:
                whose = f"value {self.named(short)} of {self.column!r}"
                harm = "Its effect may move over time, so from there that is only a guess."
            warn(
                f"Follow-up of {whose} ends early, from {end:g}. {harm} Give `times` or a "
                f"`horizon` of at most {end!r}{' - given' * ahead}.",
                PastFollowUpWarning,
            )


@dataclass(frozen=True)
class Reach:
    """How far a model's curves can be trusted."""

    model: Model
    can_forecast: bool = False
    """Whether the hazard goes on after the training follow-up ends."""
    has_early_hazard: bool = False
    """Whether there is a hazard before the first entry too, as in a parametric model."""
    beyond: Callable[[ArrayLike, float], str | None] = lambda X, latest: None
    """Says why, if the model knows nothing of some rows of X at a time."""
    strata: Callable[[ArrayLike], UnevenStrata | None] = lambda X: None
    """Gives the strata of the rows of X, if some of the model's enter late or end early."""
    columns: dict[int, ColumnGroups] = field(default_factory=dict)
    """By position in X, those whose effects move over time and whose values are so."""

    def _attribute(self, name: str) -> Any:
        if not hasattr(self.model, name):
            raise ValueError(f"{type(self.model).__name__} has no `{name}`, so give `times`.")
        return getattr(self.model, name)

    @property
    def follow_up(self) -> tuple[float, float]:
        """The first and the last time in the training data."""
        return self._attribute("follow_up_")

    @property
    def times(self) -> Floats:
        """The default times of curves."""
        return self._attribute("times_")

    @property
    def horizon(self) -> float:
        """The end of the training follow-up, or infinity if the model does not say."""
        return getattr(self.model, "follow_up_", (0, np.inf))[1]
