"""What scorers and displays may ask of another library's model. That library is never imported."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from dynhaz.exceptions import NoCurvesError, PastFollowUpWarning
from dynhaz.followup.concordance import concordance
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.tables import not_numbers, select_rows
from dynhaz.inputs.target import RELATIVE_TOLERANCE, as_numbers
from dynhaz.inputs.validation import check_followup, check_times
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.effects import ConstantEffects, Contrast, Effects, Terms
from dynhaz.interface.models import Model
from dynhaz.interface.reach import Reach
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

_CELLS_AT_ONCE = 2**22


class ExternalCoefficients(NamedTuple):
    """The logarithms of ratios, with their covariance if the library gives one."""

    names: list[str]
    coef: Floats
    cov: Floats | None


class ModelAdapter(BaseEstimator, ABC):
    """A view of a model. Public attributes that it does not define are the model's."""

    def __init__(self, model: Model) -> None:
        self.model: Any = model  # whose library is never imported

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "model" or hasattr(type(self), name):
            return object.__getattribute__(self, name)  # raises its own error, which says why
        return getattr(self.model, name)

    def __repr__(self) -> str:
        return repr(self.model)

    @property
    def name(self) -> str:
        return type(self.model).__name__

    @property
    @abstractmethod
    def times_(self) -> Floats:
        """The distinct times of the training data."""

    @property
    def follow_up_(self) -> tuple[float, float]:
        return 0.0, float(self.times_[-1])

    @property
    def can_forecast(self) -> bool:
        return False

    @property
    def ratio_name(self) -> str:
        return "hazard_ratio"

    def __dynhaz_capabilities__(self) -> Capabilities:
        check_is_fitted(self, msg=f"This {self.name} is not fitted yet.")
        return replace(
            Capabilities.of_public_methods(self),
            name=self.name,
            effects=_AdaptedEffects(self),
            # Its curves may go on, but it has no hazard that a forecast could draw from.
            reach=Reach(self, beyond=lambda X, time: self.beyond_reach(time)),
        )

    @abstractmethod
    def predict(self, X: Any) -> Floats:
        """Return a risk score for each row; higher means an earlier event."""

    @abstractmethod
    def _cumulative_hazard(self, X: Any, times: Floats) -> Floats: ...

    @abstractmethod
    def coefficients(self) -> ExternalCoefficients:
        """Return the constant effects, or refuse."""

    @abstractmethod
    def against_first_row(self, X: Any) -> Contrast:
        """Return the log ratio of each later row to the first, and its standard error."""

    def _survival(self, X: Any, times: Floats) -> Floats:
        return np.exp(-self._cumulative_hazard(X, times))

    def _strata(self, X: Any) -> Floats | None:
        return None

    def _no_ratios(self) -> ValueError:
        return ValueError(
            f"{self.name} has no constant ratios to draw. Draw its curves for some rows with "
            "SurvivalCurveDisplay."
        )

    def _only_ranks(self, reason: str = "") -> ValueError:
        return NoCurvesError(
            f"{self.name} gives risk scores but no survival curves, so it can only be scored by "
            f"'concordance'. {reason}".strip()
        )

    def beyond_reach(self, latest: float) -> str | None:
        """Say why, if the model knows nothing of a time."""
        end = self.follow_up_[1]
        if self.can_forecast or latest <= end * (1 + RELATIVE_TOLERANCE):
            return None
        return (
            f"{self.name} was asked about time {latest:g}, but the training follow-up ends at "
            f"{end:g}. Its curves are flat from there, as if no event could happen. Use earlier "
            "times."
        )

    def _times(self, times: ArrayLike | None) -> Floats:
        grid = self.times_ if times is None else check_times(times)
        if len(grid) and (reason := self.beyond_reach(grid.max())):
            warn(reason, PastFollowUpWarning)
        return grid

    def _read_steps(
        self, steps: Callable[[Any], Floats], X: Any, knots: Floats, times: Floats, before: float
    ) -> Floats:
        """Read curves that come at every training time, a few rows at once to bound the memory."""
        passed = np.searchsorted(knots, times + RELATIVE_TOLERANCE * knots[-1], side="right")
        size = max(1, _CELLS_AT_ONCE // len(knots))
        values = np.vstack(
            [
                steps(select_rows(X, slice(at, at + size)))[:, passed - 1]
                for at in range(0, np.shape(X)[0], size)
            ]
        )
        return np.where(passed > 0, values, before)

    def predict_cumulative_hazard_function(self, X: Any, times: ArrayLike | None = None) -> Floats:
        """Return the cumulative hazard, shape (n_samples, n_times)."""
        return self._cumulative_hazard(X, self._times(times))

    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, given: float | None = None
    ) -> Floats:
        """Return the chance of no event up to each time, for those who outlive ``given``."""
        grid = self._times(times)
        if given is None:
            return self._survival(X, grid)
        curves = self._survival(X, np.append(given, grid))
        ratio = np.minimum(curves[:, 1:] / np.maximum(curves[:, :1], 1e-300), 1.0)
        return np.where(grid <= given, 1.0, ratio)

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's C over risk sets, and so within strata."""
        risk = as_numbers(self.predict(X), f"{self.name}'s risk score")
        data = check_followup(y, sample_weight, len(risk))
        return concordance(data, lambda rows, _: risk[rows], np.empty(0), self._strata(X))


class _AdaptedEffects(Effects):
    def __init__(self, model: ModelAdapter) -> None:
        super().__init__(model)
        self._name, self.ratio_name = model.name, model.ratio_name

    def names(self) -> list[str]:
        return self._renamed(self._model.coefficients().names)

    def constant(self, terms: Terms) -> ConstantEffects:
        names, (_, coef, cov) = self.names(), self._model.coefficients()
        wanted = [
            find_column(t, names, "terms") for t in as_list(names if terms is None else terms)
        ]
        groups = {name: [k] for k, name in enumerate(names)}
        return ConstantEffects(names, coef, cov, wanted, groups, [], {})

    def contrast(self, X: ArrayLike, time: float | None) -> Contrast:
        return self._model.against_first_row(X)


def comes_from(model: object, package: str) -> bool:
    """Say if a model's class, or one that it extends, is a package's."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(model).__mro__)


def factor_encoder(X: Any, spared: Collection[int] = ()) -> BaseEstimator | None:
    """Return a transformer that turns text and categories into dummies, if X has any."""
    from sklearn.compose import ColumnTransformer  # slow to import
    from sklearn.preprocessing import OneHotEncoder

    _, text, categorical = not_numbers(X)
    if not (factors := sorted({*text, *categorical} - set(spared))):
        return None
    dummies = OneHotEncoder(drop="first", handle_unknown="ignore", sparse_output=False)
    return ColumnTransformer(
        [("factors", dummies, factors)], remainder="passthrough", verbose_feature_names_out=False
    )
