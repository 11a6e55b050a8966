"""What a model remembers of how its training rows were sampled."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.followup.binning import Bins
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Floats, Ints


class ChangingColumn(NamedTuple):
    """A column of X whose values changed between the rows of a subject."""

    name: str
    key: str | int
    """What an argument calls it: its name, or in a table without names its position."""
    rate: float
    """What it gained in each unit of time, or NaN unless that was steady."""


class Training:
    """By default the rows' subjects are independent, and nothing else is known."""

    weights = "auto"
    """What the user said that they are: "counts", "sampling" or, if nothing, "auto"."""
    is_robust = False
    """Whether the errors are sandwich estimates."""
    row_length = 0.0
    """How long a start-stop row's values typically held, or 0 if that is not known."""

    def __init__(self, model: Model, counts: dict[str, int] | None = None) -> None:
        self._model: Any = model
        self.counts = counts or {}
        """Of "rows", "subjects" and "events", as far as they are known."""

    def n_terms(self) -> int:
        """Return how many terms the columns of X became, or 0 if that is not known."""
        return len(getattr(self._model, "term_names_", ()))

    def bins(self) -> Bins | None:
        """Return what a refit takes as ``bins``, to cut time in the same way."""
        return getattr(self._model, "bins_", None)

    def events_in_bins(self) -> tuple[Floats, Ints] | None:
        """Return the edges of the model's bins, and its events in them."""
        has_bins = hasattr(self._model, "bin_edges_") and hasattr(self._model, "n_events_")
        return (self._model.bin_edges_, self._model.n_events_) if has_bins else None

    def changing_columns(self) -> dict[int, ChangingColumn] | None:
        """Return, by position, those that predictions hold still; or None if that is not known."""
        return None

    def cluster_column(self) -> str | int | None:
        """Return the column of X whose clusters a bootstrap must redraw whole."""
        return None

    def robust_units(self, X: ArrayLike) -> Ints:
        """Number the units that robust errors take as independent, in some rows."""
        return np.arange(np.shape(X)[0])

    def n_matched_sets(self) -> int:
        """Count the strata, if none of them has events at more than one time."""
        return 0
