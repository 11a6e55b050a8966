"""The times of which a model knows, and whether it can forecast past them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.interface.models import Model
from dynhaz.support.arrays import Floats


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
