"""What a HazardGAM offers to plots and workflows: draws of its posterior, and its effects."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from dynhaz.gam.paths import effect_paths
from dynhaz.gam.spans import shared_span
from dynhaz.gam.terms import contrast_moments
from dynhaz.inputs.labels import Labels
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.effects import Contrast, EffectPaths, Effects, Terms
from dynhaz.interface.hazards import Curve, Draws
from dynhaz.links import ratio_name
from dynhaz.support.arrays import Bools, Floats

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel


class AdditiveDraws(Draws):
    """Their design ends with the spread of the effects of each row's unknown levels."""

    n_added_columns = 1

    def __init__(self, model: "AdditiveModel") -> None:
        self._model = model

    def curves(self, end: float, n_draws: int, rng: np.random.Generator) -> list[Curve]:
        model, layout = self._model, self._model._layout

        def curve(coef: Floats, extended: Floats, times: Floats) -> Floats:
            eta = model._predictors(extended[:, :-1], coef, layout)
            return model._averaged(eta, extended[:, -1], times, cumulative=True)

        return [partial(curve, each) for each in model._posterior.draw(n_draws, rng)]

    def extend(self, design: Floats) -> Floats:
        return np.c_[design, np.linalg.norm(self._model._unknown_spread(design), axis=1)]

    def is_unseen(self, design: Floats) -> Bools:
        return self._model._unknown_spread(design).sum(axis=1) > 0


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
        moments = contrast_moments(model._layout, model._posterior, design, model._bin_at(time))
        if time is None:
            return Contrast(*moments)
        since, until = shared_span(model._fields["spans"], design[1:], design[:1]).T
        return Contrast(*moments, at_risk=(since <= time) & (time <= until))

    def factor_levels(self) -> dict[str, Labels]:
        names = feature_names(self._model)
        return {names[j]: levels for j, levels in self._model._levels.items()}

    def has_missing_effect(self, column: str) -> bool:
        bases = dict(zip(self.names(), self._model._layout.bases, strict=False))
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
