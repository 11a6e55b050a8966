"""What curves say about groups that enter late or end early."""

from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import ExtrapolationWarning, PastFollowUpWarning
from dynhaz.inputs.target import first_few
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn


class UnevenGroups(NamedTuple):
    """The groups that narrow the time in which all can be compared."""

    late: list[Any]
    """Those for whose sake the curves start later by default."""
    earliest: float
    """Before this time, the others have had events that the curves leave out."""
    short: dict[Any, float]
    """The last time of each group that ends early."""

    @property
    def end(self) -> float:
        return min(self.short.values(), default=np.inf)

    def start_note(self, origin: float) -> str:
        if not self.late:
            return ""
        return (
            f"Group {first_few(self.late)} enters late, so all start free of events at "
            f"{origin:g}; `given` moves that start."
        )

    def end_note(self) -> str:
        if not self.short:
            return ""
        return f"Follow-up of group {first_few(list(self.short))} ends early, from {self.end:g}."

    def warn_of_times(self, times: Floats, origin: float, tolerance: float) -> None:
        if self.late and (times < self.earliest - tolerance).any():
            warn(
                f"Some `times` are before the curves start. {self.start_note(origin)} For earlier "
                "times, estimate the curves without that group.",
                ExtrapolationWarning,
            )
        if (times > self.end + tolerance).any():
            warn(
                f"{self.end_note()} Its curve is flat from there, as if no event could happen. "
                f"Compare the groups at times up to {self.end!r}.",
                PastFollowUpWarning,
            )
