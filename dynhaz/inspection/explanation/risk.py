"""The risk that is explained, and the hazards in steps of time that lead to it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynhaz.followup.curves import find_bins
from dynhaz.incidence.integration import incidences
from dynhaz.inputs.labels import label_text
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.hazards import Hazard
from dynhaz.support.arrays import Floats

TINY = 1e-300
"""Stands for a hazard of 0, whose logarithm must be finite."""
_MOST_KNOTS = 500
# Competing causes take subjects from one another, so even constant effects need steps in time.
_COMPETING_STEPS = 48


def find_cause(model: Capabilities, cause: Any) -> int | None:
    """Return the position of a cause, or None if the model has one kind of event."""
    if model.causes.labels is None:
        if cause is not None:
            raise ValueError(f"`cause` is {cause!r}, but {model.name} has one kind of event.")
        return None
    labels = np.asarray(model.causes.labels).tolist()
    if cause is None and len(labels) > 1:
        raise ValueError(f"Give `cause`, one of {label_text(tuple(labels))}.")
    if cause is not None and (np.ndim(cause) or cause not in labels):
        raise ValueError(f"`cause` is {cause!r}, but the causes are {label_text(tuple(labels))}.")
    return 0 if cause is None else labels.index(cause)


@dataclass(frozen=True)
class RiskBy:
    """The chance of an event by a time. Its methods take tables as the model's pipeline does."""

    model: Capabilities
    time: float
    given: float | None
    cause: int | None

    @cached_property
    def hazards(self) -> list[Hazard]:
        return self.model.causes.hazards()

    @property
    def is_competing(self) -> bool:
        """Whether the risk depends on other hazards than its own."""
        return self.cause is not None and len(self.hazards) != 1

    def predict(self, X: Any) -> Floats:
        """Return the model's own prediction."""
        rows, predictions = self.model.rows(X), self.model.predictions
        if self.cause is None:
            return 1 - np.asarray(predictions.survival(rows, [self.time], self.given))[:, 0]
        if self.given is None:
            return np.asarray(predictions.incidence(rows, [self.time]))[:, self.cause, 0]
        designs = [hazard.design(rows) for hazard in self.hazards]
        edges, since = self.model.causes.discrete_bin_edges(), np.array([[self.given]])
        found = incidences(self.hazards, designs, np.array([[self.time]]), edges, since)
        return found[:, self.cause, 0]

    def steps(self, edges: list[Floats]) -> Floats:
        """Return the ends of steps of time, none of which spans one of these edges."""
        cuts = [np.array([self.time]), *edges]
        if (discrete := self.model.causes.discrete_bin_edges()) is not None:
            cuts.append(discrete)
        elif self.is_competing and not edges:
            knots = self.hazards[0].knots(self.time)
            for hazard in self.hazards[1:]:
                knots = np.union1d(knots, hazard.knots(self.time))
            knots = self._within(np.append(knots, self.time))
            # Early steps are short, since a row at high risk does not outlast them.
            shares = np.linspace(0, 1, _COMPETING_STEPS) ** 2
            cuts.append(np.quantile(knots, shares, method="nearest"))
        return self._within(np.unique(np.concatenate(cuts)))

    def portions_of_bins(self, ends: Floats) -> Floats | None:
        """Return how much of its bin each step is, if the causes' chances add in each bin."""
        if (edges := self.model.causes.discrete_bin_edges()) is None:
            return None
        start = edges[0] if self.given is None else max(self.given, edges[0])
        widths = np.diff(edges)[find_bins(edges, ends)]
        return np.maximum(np.diff(ends, prepend=start) / widths, 1e-12)

    def _within(self, times: Floats) -> Floats:
        start = -np.inf if self.given is None else self.given
        return times[(start < times) & (times <= self.time)]

    def likely_edges(self) -> list[Floats]:
        """Return the times at which effects may change, for a model that does not state them."""
        knots = [each.knots(self.time) for each in self.hazards if each.steps is None]
        if all(len(each) <= _MOST_KNOTS for each in knots):
            return knots
        bins = self.model.first_fit().training.bins()
        return [] if bins is None else [bins.edges]

    def log_hazards(self, X: Any, ends: Floats) -> Floats:
        """Return the log of the hazard gained in each step, shape (n_rows, n_causes, n_steps)."""
        rows = self.model.rows(X)
        if not self.hazards:
            survival = np.asarray(self.model.predictions.survival(rows, ends, self.given))
            gained = np.diff(-np.log(np.maximum(survival, TINY)), prepend=0.0)[:, None]
        else:
            times = (ends if self.given is None else np.append(self.given, ends))[None]
            totals = np.stack([h.cumulative(h.design(rows), times) for h in self.hazards], axis=1)
            gained = np.diff(totals, prepend=0.0)[..., -len(ends) :]
        return np.log(np.maximum(gained, TINY))

    def on_scale(self, X: Any) -> Floats:
        """Return what additive shares add up to: the log cumulative hazard, or a competing risk."""
        if self.is_competing:
            return self.predict(X)
        return self.log_hazards(X, np.array([self.time]))[:, 0, 0]
