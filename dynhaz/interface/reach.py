"""The times of which a model knows, and whether it can forecast past them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.exceptions import BeforeEntryWarning, PastFollowUpWarning
from dynhaz.followup.overlap import Overlap
from dynhaz.inputs.target import first_few
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn


class UnevenStrata(NamedTuple):
    """The strata of some rows, in a model of which some strata enter late or end early."""

    labels: list[Any]
    overlap: Overlap
    """These two describe all strata of the model."""
    of_rows: Ints

    @property
    def used(self) -> Overlap:
        """The follow-up of each row's stratum."""
        return self.overlap.take(self.of_rows)

    def named(self, rows: Bools) -> str:
        return first_few([self.labels[k] for k in np.unique(self.of_rows[rows])])

    def warn_if_late(self, since: Floats | float | None) -> None:
        """Warn if rows start, by default at the first entry of all, before their strata do."""
        if not (late := (used := self.used).late_at(since)).any():
            return
        start = float(used.entry[late].max())
        remedy = (
            f"Start later, with given={start!r}. If this method has no `given`, use standardize "
            "or, for one kind of event, predict_survival_function."
            if used.is_shared
            else "No time is shared by all these strata. Compare only those followed together."
        )
        warn(
            f"Stratum {self.named(late)} enters later than the others, as late as {start:g}. It "
            f"counts as free of risk until then, and so seems to do better. {remedy}",
            BeforeEntryWarning,
        )

    def warn_if_short(self, latest: Floats | float, *, ahead: bool = False) -> None:
        """Warn if a default time lies past the early end of a row's stratum."""
        used = self.used
        if (short := used.is_short & (used.last < latest)).any():
            end = float(used.last[short].min())
            warn(
                f"Follow-up of stratum {self.named(short)} ends early, from {end:g}. Its curves "
                "are flat from there, as if no event could happen. Give `times` or a `horizon` of "
                f"at most {end!r}{' - given' * ahead}.",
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
