"""What a model offers whose times count from each row's visit, as those of `Landmark` do."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from numpy.typing import ArrayLike

from dynhaz.followup.visits import Visits, time_left
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.tables import as_table, column_names
from dynhaz.support.arrays import Floats

if TYPE_CHECKING:
    from dynhaz.interface.capabilities import Capabilities


class VisitColumns(NamedTuple):
    """The columns of X that say whose visit a row is and when, and how far predictions look."""

    subject: str | int
    time: str | int
    horizon: float

    def positions(self, X: ArrayLike) -> tuple[int, int]:
        names = column_names(as_table(X))
        return find_column(self.subject, names, "subject"), find_column(self.time, names, "time")

    def read(self, X: ArrayLike) -> Visits:
        X = as_table(X)
        return Visits.of(X, column_names(X), *self.positions(X))

    def target(self, X: ArrayLike, y: ArrayLike) -> Any:
        """Turn start-stop rows into the time from each visit, by which predictions are scored."""
        # A score at the horizon itself must see who outlasted it.
        return time_left(self.read(X), y, self.horizon, margin=1e-4 * self.horizon)


class Readings(NamedTuple):
    """A column's values at each row of X, and the level that a filter gave it then."""

    values: Floats
    level: Floats
    is_log: bool


@dataclass(frozen=True)
class VisitFit:
    """The model inside, which knows nothing of subjects, and the table that it takes."""

    model: "Capabilities"
    features: Callable[[ArrayLike], Any]
    readings: Callable[[ArrayLike], dict[str, Readings]]
    """Gives the columns that have a history, the most important first."""
    sources: list[int]
    """For each column of the features, the column of X that it comes from."""
    typical_values: Callable[[], TypicalValues | None]
    """Gives those of the columns of X, if the fit has kept them."""
