"""One cause's hazard and its uncertainty, in the form that integration and simulation need.

A *design* has one row of numbers for each row of X. Only its model knows what they mean; a workflow
may select, repeat and stack its rows. Times have shape (1, n_times), or (n_rows, n_times) when each
row has its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.support.arrays import Bools, Floats, Ints

Curve = Callable[[Floats, Floats], Floats]
"""A function of a design and times, with shape (n_rows, n_times)."""


class Draws(ABC):
    """Uncertainty as draws of the parameters. Only `curves` must be written."""

    drifts = False
    """Whether the parameters go on moving at random after follow-up ends."""
    is_costly = False
    """Whether a curve costs so much that a mean over a cohort should sample few rows."""
    n_added_columns = 0
    """At most how many `extend` adds."""
    lacks_joint_errors = False
    """Whether clusters may link its errors to those of other causes, by an unknown amount."""

    @abstractmethod
    def curves(self, end: float, n_draws: int, rng: np.random.Generator) -> list[Curve]:
        """Return the cumulative hazard under each draw, good up to time ``end``."""

    def extend(self, design: Floats) -> Floats:
        """Return the design that the curves take, with any work that they share done once."""
        return design

    def designs_for_totals(self, extended: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Yield a design for each draw, under which sums over the rows vary as they should."""
        return repeat(extended)

    def is_unseen(self, design: Floats) -> Bools:
        """Say which rows are in a cluster or a level that the fit has not seen."""
        return np.zeros(len(design), dtype=bool)

    def increments(
        self, design: Floats, times: Floats, n_draws: int, size: int, rng: np.random.Generator
    ) -> Iterator[Floats] | None:
        """Offer a quicker way than `curves` to the hazard between times, if there is one.

        It yields ``size`` draws at a time, with shape (size, n_rows, n_times - 1).
        """
        return None


class StepBaseline(ABC):
    """A baseline that jumps at event times, whose uncertainty comes by the delta method."""

    tolerance: float
    """Times that are nearer than this are ties."""
    covariate_changes: Floats | None
    """The times at which the covariates behind one row of the design may change."""
    lacks_robust_baseline: bool
    """Whether the coefficients have robust errors, and the baseline does not."""
    lacks_joint_errors = False
    """Whether clusters may link its errors to those of other causes, by an unknown amount."""
    joint_cov: Any = None
    """If the causes' errors are linked, a sparse matrix that they share, which then replaces each
    `parameter_cov`: the covariance of all their parameters, less what independent steps give."""

    @abstractmethod
    def strata(self, design: Floats) -> Floats:
        """Return the number of each row's baseline."""

    @abstractmethod
    def jumps(self, stratum: int, end: float) -> tuple[Floats, Floats]:
        """Return the times and sizes of one baseline's jumps."""

    @abstractmethod
    def frailties(self, design: Floats) -> tuple[Floats, Floats]:
        """Return columns of each row's mean frailty, and of the variance that is averaged over."""

    @property
    @abstractmethod
    def parameter_cov(self) -> Floats:
        """The covariance of the coefficients, and last of the frailty's standardised error."""

    @property
    def n_parameters(self) -> int:
        """How many derivatives `increment_errors` gives."""
        return len(self.parameter_cov)

    def positions(self, stratum: int) -> Ints:
        """Return where the parameters of one stratum's rows lie in `joint_cov`."""
        raise NotImplementedError

    @abstractmethod
    def increment_errors(self, design: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        """Describe the hazard in the steps that end at a vector of times, for one stratum's rows.

        Return the increments at a frailty of 1, their standard errors at known parameters, and
        on a last axis their derivatives in those parameters.
        """


@dataclass(frozen=True)
class Hazard:
    """It has ``draws`` or ``steps``, or neither if the model offers no uncertainty."""

    name: str
    origin: float
    """The first entry in the training data."""
    design: Callable[[ArrayLike], Floats]
    cumulative: Curve
    knots: Callable[[float], Floats]
    """Gives times up to an end or beyond, between which the cumulative hazard is linear."""
    cells_per_row: Callable[[Floats], int]
    """Gives how many numbers a row needs while its curve at some times is worked out."""
    beyond_reach: Callable[[Floats, float], str | None]
    """Says why, if the model knows nothing of some rows of a design at a time."""
    draws: Draws | None
    steps: StepBaseline | None

    def require_draws(self) -> Draws:
        if self.draws is None:
            raise no_uncertainty(self.name)
        return self.draws


@dataclass(frozen=True)
class ParametricIncidence:
    """Incidences in the population, as a smooth function of a few parameters."""

    design: Callable[[ArrayLike], Floats]
    curves: Callable[[Floats, Floats, Floats], Floats]
    """Gives shape (n_rows, n_causes, n_times) from parameters, a design and a vector of times."""
    parameters: Floats
    cov: Floats
    horizon: float
    """The curves are flat from here."""


def step_baselines(hazards: list[Hazard]) -> list[StepBaseline]:
    """Return each cause's steps, or nothing if the hazards are smooth."""
    return [hazard.steps for hazard in hazards if hazard.steps is not None]


def no_uncertainty(name: str) -> ValueError:
    return ValueError(
        f"{name} offers no draws of its parameters, which this needs for its intervals. For the "
        "errors of its predictions, use dynhaz.model_selection.bootstrap."
    )
