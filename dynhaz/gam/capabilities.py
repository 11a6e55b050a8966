"""What a HazardGAM offers to plots and workflows: draws of its posterior, and its effects."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from dynhaz.gam.paths import effect_paths
from dynhaz.gam.predictor import additive_terms
from dynhaz.gam.spans import shared_span
from dynhaz.gam.terms import allowed_signs, contrast_moments
from dynhaz.inputs.labels import Labels
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.capabilities import Causes, Focus
from dynhaz.interface.effects import AdditiveTerms, Contrast, EffectPaths, Effects, Terms
from dynhaz.interface.hazards import Curve, Draws, Hazard
from dynhaz.links import ratio_name
from dynhaz.support.arrays import Bools, Floats

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel


class AdditiveDraws(Draws):
    """Their design ends with the places of each row's unseen levels."""

    def __init__(self, model: "AdditiveModel") -> None:
        self._model = model
        self.lacks_joint_errors = model._robust is not None
        self.n_added_columns = len(model._fields["new_levels"])

    def curves(self, end: float, n_draws: int, rng: np.random.Generator) -> list[Curve]:
        model, width = self._model, self._model._layout.n_places + 1

        def curve(coef: Floats, errors: Floats, extended: Floats, times: Floats) -> Floats:
            design, unseen = extended[:, :width], extended[:, width:]
            return model._curve(
                design, times, cumulative=True, unseen=unseen, coef=coef, errors=errors
            )

        # From a stream of their own, so that known levels get the same draws with any factors.
        errors = np.random.default_rng(0).normal(size=(n_draws, self.n_added_columns))
        draws = zip(model._bounded.draw(n_draws, rng), errors, strict=True)
        return [partial(curve, *each) for each in draws]

    def extend(self, design: Floats) -> Floats:
        return np.c_[design, self._model._unseen(design)]

    def is_unseen(self, design: Floats) -> Bools:
        return np.asarray(self._model._unseen(design).any(axis=1))


class AdditiveCauses(Causes):
    """The one hazard, freed of the bias of shrinkage where a treatment is in focus."""

    def __init__(self, model: "AdditiveModel") -> None:
        super().__init__(model)
        self._model = model

    def hazards(self, *, population: bool = False, focus: Focus = None) -> list[Hazard]:
        return [(self._model if focus is None else self._model._focused(focus()))._as_hazard()]


class AdditiveEffects(Effects):
    """A term is a whole column, so an effect compares two of its values."""

    change_over_time = True
    _model: "AdditiveModel"

    def __init__(self, model: "AdditiveModel") -> None:
        super().__init__(model)
        self.ratio_name = ratio_name(model._fields["link"])

    def names(self) -> list[str]:
        return self._model.term_names_

    def over_time(
        self, terms: Terms, level: float, *, simultaneous: bool, names: list[str] | None
    ) -> EffectPaths:
        if names is not None:
            raise ValueError("`feature_names` is for DynamicHazard only. Fit on a DataFrame.")
        return effect_paths(self._model, terms, level, simultaneous=simultaneous)

    def contrast(self, X: ArrayLike, time: float | None) -> Contrast:
        model, design = self._model, self._model._design(X)
        moments = contrast_moments(model._layout, model._bounded, design, model._bin_at(time))
        signs = allowed_signs(model._layout, design)
        if time is None:
            return Contrast(*moments, signs=signs)
        since, until = shared_span(model._fields["spans"], design[1:], design[:1]).T
        return Contrast(*moments, at_risk=(since <= time) & (time <= until), signs=signs)

    def additive_terms(self, end: float) -> AdditiveTerms:
        return additive_terms(self._model)

    def factor_levels(self) -> dict[str, Labels]:
        names = feature_names(self._model)
        return {names[j]: levels for j, levels in self._model._levels.items()}

    def has_missing_effect(self, column: str) -> bool:
        bases = dict(zip(self._model._own_names, self._model._layout.bases, strict=False))
        return column in bases and bool(bases[column].shares[-2])

    def clusters(self, which: str | int) -> Bunch:
        factors = self.factor_levels()
        if not factors or (which in feature_names(self._model) and which not in factors):
            what = f"takes {which!r} as a number" if factors else "has no factor"
            raise ValueError(
                f"This HazardGAM {what}. If a column of numbers holds the clusters' labels, "
                "name it in HazardGAM(categorical=...) and fit again."
            )
        return super().clusters(which)
