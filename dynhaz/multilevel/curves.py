"""Curves of a multilevel model: given a known cluster's effects, or averaged over a new one's."""

import copy
from abc import abstractmethod
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import Curve, HazardEstimator
from dynhaz.followup.curves import area_under_survival, hazard_of_mean_survival
from dynhaz.inputs.labels import split_columns
from dynhaz.multilevel.clusters import look_up
from dynhaz.numerics.linalg import square_root
from dynhaz.numerics.quadrature import normal_grid
from dynhaz.support.arrays import Floats

# A design holds these columns, then the scaled covariates.
EFFECT, ERROR, SPREAD, N_LEADING = range(4)
_N_NODES = 41
# How many lengths of follow-up stand for all time.
_FOR_EVER = 1e6


class MixedCurves(HazardEstimator):
    """Predictions, from a model's hazards at given values of the random effect."""

    levels: Any
    _fields: dict[str, Any]

    @abstractmethod
    def _given_effect(
        self, fixed: Floats, scaled: Floats, effect: Floats, times: Floats, *, cumulative: bool
    ) -> Floats:
        """Return the hazard or the cumulative hazard, under the given fixed parameters."""

    def _scaled(self, values: Floats) -> Floats:
        return (values - self._fields["center"]) / self._fields["scale"]

    @property
    def _fixed(self) -> Floats:
        return self._fields["fit"]["parameters"][: self._fields["n_fixed"]]

    def _design(self, X: Any) -> Floats:
        check_is_fitted(self)
        columns = split_columns(self, X, {"levels": self.levels}, reset=False)
        scaled, fields = self._scaled(columns.values), self._fields
        return np.column_stack(
            [look_up(fields["tables"], fields["slopes"], scaled, columns.labels["levels"]), scaled]
        )

    def population(self) -> Self:
        """Return a copy that treats every cluster as new, and so predicts population curves."""
        check_is_fitted(self)
        other = copy.copy(self)
        tables = [
            table | {"paths": [path[:0] for path in table["paths"]]}
            for table in self._fields["tables"]
        ]
        other._fields = self._fields | {"tables": tables}
        return other

    def _on_nodes(
        self, fixed: Floats, noise: float, design: Floats, times: Floats, *, cumulative: bool
    ) -> tuple[Floats, Floats]:
        nodes, weights = normal_grid(_N_NODES if design[:, SPREAD].any() else 1)
        effects = design[:, EFFECT] + noise * design[:, ERROR] + nodes * design[:, SPREAD]
        curves = [
            self._given_effect(fixed, design[:, N_LEADING:], e, times, cumulative=cumulative)
            for e in effects
        ]
        return np.array(curves), weights[:, None, None]

    def _averaged(self, fixed: Floats, noise: float, design: Floats, times: Floats) -> Floats:
        hazards, weights = self._on_nodes(fixed, noise, design, times, cumulative=True)
        return hazards[0] if len(hazards) == 1 else hazard_of_mean_survival(hazards, weights)

    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats:
        return self._averaged(self._fixed, 0.0, design, times)

    def _hazard(self, design: Floats, times: Floats) -> Floats:
        hazards, weights = self._on_nodes(self._fixed, 0.0, design, times, cumulative=False)
        cumulative = self._on_nodes(self._fixed, 0.0, design, times, cumulative=True)[0]
        return (softmax(np.log(weights) - cumulative, axis=0) * hazards).sum(axis=0)

    def _cells_per_row(self, times: Floats) -> int:
        return _N_NODES * times.shape[-1] + 4 * len(self.times_)

    def _knots(self, end: float) -> Floats:
        origin, last = self._origin(), self.follow_up_[1]
        shares = [
            np.linspace(0, 1, 600),
            np.geomspace(1e-8, 1, 300),
            np.geomspace(1, max(1, (end - origin) / (last - origin)), 1500),
        ]
        return np.union1d(origin + (last - origin) * np.concatenate(shares), self.times_)

    @abstractmethod
    def _origin(self) -> float: ...

    def _hazard_limits(
        self,
        design: Floats,
        times: Floats,
        since: Floats | None,
        level: float,
        n_draws: int,
        rng: np.random.Generator,
    ) -> Floats:
        n_fixed = self._fields["n_fixed"]
        root = square_root(np.array(self._fields["fit"]["cov"][:n_fixed, :n_fixed]))
        curves: list[Curve] = [
            partial(self._averaged, self._fixed + root @ z[1:], z[0])
            for z in rng.standard_normal((n_draws, 1 + n_fixed))
        ]
        return self._limits_over(curves, design, times, since, level)

    def _for_ever(self) -> float:
        check_is_fitted(self)
        return self._origin() + _FOR_EVER * (self.follow_up_[1] - self._origin())

    def predict_median(
        self, X: ArrayLike, horizon: float | None = None, given: ArrayLike | None = None
    ) -> Floats:
        """Return the time at which survival falls to one half, or infinity if not by ``horizon``.

        By default the model is extrapolated past the training follow-up as far as needed.
        """
        return super().predict_median(X, self._for_ever() if horizon is None else horizon, given)

    def predict_life_expectancy(self, X: ArrayLike, given: ArrayLike | None = None) -> Floats:
        """Return the expected time left after ``given``, or infinity if the tail is too heavy.

        It starts where `predict_restricted_mean` does, but extrapolates past the training
        follow-up.
        """

        def whole_area(knots: Floats, hazard: Floats) -> Floats:
            area = area_under_survival(knots, hazard)
            # Far out, survival falls as a power of time, which sets the area that is left.
            power = (hazard[:, -1] - hazard[:, -10]) / np.log(knots[:, -1] / knots[:, -10])
            left = np.exp(-hazard[:, -1]) * knots[:, -1]
            return np.where(
                (power > 1) | (left == 0), area + left / np.maximum(power - 1, 1e-12), np.inf
            )

        return self._summarize_curves(whole_area, X, self._for_ever(), given, is_mean=True)
