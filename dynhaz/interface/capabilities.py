"""All that plots, metrics and workflows may know of a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import ArrayLike

from dynhaz.inputs.labels import Labels, label_text
from dynhaz.interface.effects import Effects
from dynhaz.interface.hazards import Hazard, ParametricIncidence
from dynhaz.interface.models import Model, Transformer
from dynhaz.interface.predictions import Predictions
from dynhaz.interface.reach import Reach
from dynhaz.interface.training import Training
from dynhaz.interface.visits import VisitColumns, VisitFit
from dynhaz.support.arrays import Floats

Focus = Callable[[], list[ArrayLike]] | None
"""Gives copies of X, as it reaches the model, that differ only in a treatment."""


class Causes:
    """The kinds of event that a model predicts. Survival is the case of one, with no label."""

    is_complete = True
    """Whether the model predicts every cause, and so knows who is free of them all."""

    def __init__(self, model: Model) -> None:
        self.labels: Labels | None = getattr(model, "causes_", None)

    @property
    def count(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    def hazards(self, *, population: bool = False, focus: Focus = None) -> list[Hazard]:
        """Return each cause's hazard, if the model has them.

        With ``population``, every cluster counts as new, so random effects are averaged out.
        With ``focus``, a model that shrinks its effects frees that comparison of the bias.
        """
        return []

    def discrete_bin_edges(self) -> Floats | None:
        """Return the bins in each of which the causes' chances add, as under a discrete link."""
        return None

    def parametric_incidence(self) -> ParametricIncidence | None:
        """Return the incidences of a model that gives them by a formula, and has no hazards."""
        return None

    def separate_fits(self) -> dict[Any, "Capabilities"]:
        """Return the fit of each cause, if each has its own."""
        return {}


@dataclass(frozen=True)
class Capabilities:
    """A fitted model, as `dynhaz.base.wrappers.capabilities` finds it.

    The parts take X as it reaches the model: see `rows`.
    """

    name: str
    predictions: Predictions
    causes: Causes
    effects: Effects
    reach: Reach
    training: Training
    transformers: tuple[Transformer, ...] = ()
    visits: VisitColumns | None = None
    """If rows are visits, from which the times of predictions count."""
    visit_fit: VisitFit | None = None

    @classmethod
    def of_public_methods(cls, model: Model) -> "Capabilities":
        """Return what a stranger offers: the methods and attributes that it names as we do."""
        parts = Predictions(model), Causes(model), Effects(model), Reach(model), Training(model)
        return cls(type(model).__name__, *parts)

    def behind(self, transformers: tuple[Transformer, ...]) -> "Capabilities":
        """Return the same model at the end of some more steps of a pipeline."""
        steps = transformers + self.transformers
        return replace(self, transformers=steps, effects=self.effects.behind(steps))

    def rows(self, X: ArrayLike) -> ArrayLike:
        """Return X as it reaches the model."""
        for step in self.transformers:
            X = step.transform(X)
        return X

    def target(self, rows: ArrayLike, y: ArrayLike) -> Any:
        """Return y on the clock of the predictions, for X as it reaches the model."""
        return y if self.visits is None else self.visits.target(rows, y)

    def on_features(self, X: ArrayLike) -> tuple["Capabilities", ArrayLike]:
        """Return a model whose rows stand alone, and its table for X."""
        if self.visit_fit is None:
            return self, X
        return self.visit_fit.model, self.visit_fit.features(self.rows(X))

    def by_cause(self, cause: Any = None) -> dict[Any, "Capabilities"]:
        """Return the fit of one cause, or of all; nothing unless each cause has its own."""
        fits = self.causes.separate_fits()
        if cause is not None and not fits:
            raise ValueError(f"`cause` is for CauseSpecific, but this is {self.name}.")
        if cause is not None and cause not in fits:
            raise ValueError(f"`cause` is {cause!r}, but the causes are {label_text(tuple(fits))}.")
        labels = fits if cause is None else [cause]
        return {label: fits[label].behind(self.transformers) for label in labels}

    def of_cause(self, cause: Any) -> "Capabilities":
        """Return the fit of a cause, which must be given if there are several, or the model."""
        if len(fits := self.by_cause(cause)) > 1:
            raise ValueError(f"Give `cause`, one of {label_text(tuple(fits))}.")
        return next(iter(fits.values()), self)

    def first_fit(self) -> "Capabilities":
        """Return the first cause's fit, whose settings the others share, or else the model."""
        return next(iter(self.by_cause().values()), self)
