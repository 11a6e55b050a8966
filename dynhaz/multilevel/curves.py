"""Curves of a multilevel model: given a known cluster's effects, or averaged over a new one's."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.followup.curves import area_under_survival
from dynhaz.inputs.design import Columns, read_design
from dynhaz.inputs.prediction_times import check_given
from dynhaz.interface.hazards import Curve, Draws
from dynhaz.multilevel.clusters import look_up, row_drifts
from dynhaz.multilevel.marginal_hazard import GENTLE, grid_for, over_nodes
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Bools, Floats

# A design holds these columns, then the scaled covariates.
EFFECT, ERROR, SPREAD, N_KNOWN, CLUSTER, N_LEADING = range(6)
# How many arrays of the size of a curve a law and its average hold at once.
_WORKING_ARRAYS = 40
# How many lengths of follow-up stand for all time.
_FOR_EVER = 1e6
# The share of follow-up at which knots begin.
_AT_ONCE = 1e-8


class MixedCurves(HazardEstimator):
    """Predictions, from a model's hazards at given values of the random effect."""

    levels: Any
    _fields: dict[str, Any]
    _can_forecast = True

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

    def _columns(self, X: Any, *, reset: bool) -> Columns:
        return read_design(self, X, {"levels": self.levels}, reset=reset)

    def _design(self, X: Any) -> Floats:
        check_is_fitted(self)
        columns = self._columns(X, reset=False)
        scaled, fields = self._scaled(columns.values), self._fields
        # No subject is known by its label, so its own effect is averaged over.
        labels = columns.labels["levels"] + [np.zeros(len(scaled))] * bool(fields["n_subjects"])
        return np.column_stack(
            [look_up(fields["tables"], fields["slopes"], scaled, labels), scaled]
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

    def _steepness(self, fixed: Floats, spread: Floats) -> Floats:
        """Return the spread of the effects over the distance in which a curve falls."""
        return spread

    def _mixed(
        self,
        fixed: Floats,
        design: Floats,
        times: Floats,
        steepness: float,
        *,
        cumulative: bool,
    ) -> Floats:
        """Average over the unknown effects, for rows whose curves are at most this steep."""

        def given(node: Floats, *, cumulative: bool) -> Floats:
            effect = design[:, EFFECT] + node * design[:, SPREAD]
            return self._given_effect(
                fixed, design[:, N_LEADING:], effect, times, cumulative=cumulative
            )

        return over_nodes(given, *grid_for(steepness), cumulative=cumulative)

    def _averaged(
        self, fixed: Floats, design: Floats, times: Floats, *, cumulative: bool = True
    ) -> Floats:
        # Rows share a few rules, and no row's depends on the others.
        steepness = self._steepness(fixed, design[:, SPREAD])
        rungs = np.ceil(2 * np.log2(np.maximum(steepness / GENTLE, 1.0)))
        rules = (steepness > 0) * GENTLE * 2 ** (rungs / 2)
        if (rules == rules[0]).all():
            return self._mixed(fixed, design, times, rules[0], cumulative=cumulative)
        out = np.empty((len(design), times.shape[1]))
        for rule in np.unique(rules):
            rows = rules == rule
            own = times if len(times) == 1 else times[rows]
            out[rows] = self._mixed(fixed, design[rows], own, rule, cumulative=cumulative)
        return out

    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats:
        return self._averaged(self._fixed, design, times)

    def _hazard(self, design: Floats, times: Floats) -> Floats:
        return self._averaged(self._fixed, design, times, cumulative=False)

    def _cells_per_row(self, times: Floats) -> int:
        return _WORKING_ARRAYS * times.shape[-1] + 4 * len(self.times_)

    def _deviation(self) -> float:
        """Return the standard deviation of all the effects together, for an average row."""
        variance = sum(table["root"][0, 0] ** 2 for table in self._fields["tables"])
        return float(self._fields["unit"] * np.sqrt(variance))

    def _knots(self, end: float) -> Floats:
        origin, last = self._origin(), self.follow_up_[1]
        shares = [
            np.linspace(0, 1, 600),
            np.geomspace(_AT_ONCE, 1, 300),
            np.geomspace(1, max(1, (end - origin) / (last - origin)), 1500),
        ]
        # Under a large variance, much can happen earlier still.
        if (first := np.exp(-min(8 * self._deviation(), 200))) < _AT_ONCE:
            shares.append(np.geomspace(first, _AT_ONCE, 300))
        return np.union1d(origin + (last - origin) * np.concatenate(shares), self.times_)

    @abstractmethod
    def _origin(self) -> float: ...

    def _draws(self) -> Draws:
        return MixedDraws(self)

    def _population(self) -> Self:
        return self.population()

    def _for_ever(self) -> float:
        check_is_fitted(self)
        # Under a large variance, the mean is set by the few who live longest.
        deviation = self._deviation()
        lengths = max(_FOR_EVER, np.exp(min(deviation * (deviation + 4), 200)))
        return self._origin() + lengths * (self.follow_up_[1] - self._origin())

    def _median_horizon(self) -> float:
        return self._for_ever()

    def predict_life_expectancy(
        self, X: ArrayLike, given: ArrayLike | None = None, *, ahead: bool = False
    ) -> Floats:
        """Return the expected time left after ``given``, or infinity if the tail is too heavy.

        It starts where `predict_restricted_mean` does, but extrapolates past the training
        follow-up. It counts from ``given`` with or without ``ahead``.
        """

        def whole_area(knots: Floats, hazard: Floats) -> Floats:
            area = area_under_survival(knots, hazard)
            # Far out, survival falls as a power of time, which sets the area that is left.
            power = (hazard[:, -1] - hazard[:, -10]) / np.log(knots[:, -1] / knots[:, -10])
            left = np.exp(-hazard[:, -1]) * knots[:, -1]
            return np.where(
                (power > 1) | (left == 0), area + left / np.maximum(power - 1, 1e-12), np.inf
            )

        design = self._design(X)
        since, end = check_given(given, len(design), ahead=ahead), np.full((1, 1), self._for_ever())
        return self._over_knots(whole_area, design, since, end, is_mean=True)


class MixedDraws(Draws):
    """Their design ends with how each row's effect and its spread move with the parameters."""

    is_costly = True

    def __init__(self, model: MixedCurves) -> None:
        self._model, self._fields = model, model._fields
        self._n_parameters = len(self._fields["fit"]["cov"])
        self.n_added_columns = 2 * self._n_parameters

    def curves(self, end: float, n_draws: int, rng: np.random.Generator) -> list[Curve]:
        model, root = self._model, square_root(np.array(self._fields["fit"]["cov"]))

        def drawn(z: Floats, extended: Floats, times: Floats) -> Floats:
            move, width = root @ z[1:], extended.shape[1] - self.n_added_columns
            rows = extended[:, :width].copy()
            effect, spread = (extended[:, width:].reshape(len(rows), 2, -1) @ move).T
            rows[:, EFFECT] += effect + z[0] * rows[:, ERROR]
            rows[:, SPREAD] = np.abs(rows[:, SPREAD] + spread)
            return model._averaged(model._fixed + move[: len(model._fixed)], rows, times)

        return [partial(drawn, z) for z in rng.standard_normal((n_draws, 1 + len(root)))]

    def extend(self, design: Floats) -> Floats:
        tables, slopes = self._fields["tables"], self._fields["slopes"]
        scaled, places = design[:, N_LEADING:], design[:, [N_KNOWN, CLUSTER]]
        return np.hstack([design, row_drifts(tables, slopes, scaled, places, self._n_parameters)])

    def designs_for_totals(self, extended: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Give each known cluster an error of its own.

        The curves move all clusters' effects in step. That is right for one row at a time, but in
        a sum their errors would never cancel.
        """
        clusters, own = np.unique(extended[:, [N_KNOWN, CLUSTER]], axis=0, return_inverse=True)
        while True:
            moved = extended.copy()
            moved[:, EFFECT] += extended[:, ERROR] * rng.standard_normal(len(clusters))[own.ravel()]
            moved[:, ERROR] = 0.0
            yield moved

    def is_unseen(self, design: Floats) -> Bools:
        # No subject is ever known by its label, so that level does not count.
        return design[:, N_KNOWN] < len(self._fields["tables"]) - bool(self._fields["n_subjects"])
