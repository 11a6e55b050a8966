"""The contract that all regression estimators with one kind of event share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dynhaz.arrays import Floats
from dynhaz.concordance import concordance
from dynhaz.summary import Summary
from dynhaz.validation import check_features, check_followup, check_times

# Raise this, with a migration in __setstate__, when what a fitted estimator stores changes.
FORMAT_VERSION = 1
_CELLS_AT_ONCE = 2**20


class Estimator(BaseEstimator, ABC):
    """An estimator whose fit is all or nothing, and whose pickles carry a format version."""

    @abstractmethod
    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Check the input, and set the fitted attributes."""

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. If that fails, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Covariates, in any units.
        y : structured array of shape (n_rows,)
            The target; see `dynhaz.make_target`.
        sample_weight : array-like of shape (n_rows,), optional
            Case weights: a weight of 2 counts a row twice.

        Returns
        -------
        self
        """
        before = vars(self).copy()
        try:
            self._fit(X, y, sample_weight)
        except BaseException:
            vars(self).clear()
            vars(self).update(before)
            raise
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_dynhaz_format": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_dynhaz_format")) > FORMAT_VERSION:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version} by a newer dynhaz, and "
                f"this one reads up to format {FORMAT_VERSION}. Upgrade dynhaz to open it."
            )
        super().__setstate__(state)


class HazardEstimator(Estimator):
    """Predictions and a score, built on a few private methods that each model writes.

    Those methods get ``design``: some rows of what `_design` returns. Their ``times`` have
    shape (1, n_times), or (n_rows, n_times) when each row has its own.
    """

    def _design(self, X: Any) -> Floats:
        """Check X, and return one row of numbers for each of its rows."""
        check_is_fitted(self)
        return check_features(self, X, reset=False)

    @abstractmethod
    def _default_times(self) -> Floats:
        """Return the times at which curves change, up to the end of the training data."""

    @abstractmethod
    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats: ...

    @abstractmethod
    def _risk(self, design: Floats) -> Floats: ...

    def _risk_changes(self) -> Floats:
        """Return the times after which the order of the risks may change."""
        return np.empty(0)

    def _risk_in(self, design: Floats, period: int) -> Floats:
        """Return the risks between two of `_risk_changes`."""
        return self._risk(design)

    def _cells_per_row(self, times: Floats) -> int:
        """Return how many numbers a row needs while its curve is worked out."""
        return times.shape[-1]

    @abstractmethod
    def summary(self) -> Summary:
        """Return a table of the fit that prints, shows in notebooks and has ``to_pandas()``."""

    def _batches(self, design: Floats, times: Floats) -> Iterator[slice]:
        """Cut rows into batches, so that memory stays in proportion to the output."""
        size = max(1, _CELLS_AT_ONCE // (self._cells_per_row(times) + design.shape[1]))
        return (slice(at, at + size) for at in range(0, len(design), size))

    def _times(self, times: ArrayLike | None) -> Floats:
        return self._default_times() if times is None else check_times(times)

    def _curves(self, method: Any, design: Floats, times: Floats) -> Floats:
        """Call a private method in batches of rows."""
        times = np.atleast_2d(times)
        out = np.empty((len(design), times.shape[1]))
        for rows in self._batches(design, times):
            out[rows] = method(design[rows], times if len(times) == 1 else times[rows])
        return out

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score for each row; higher means an earlier event."""
        design = self._design(X)
        batches = self._batches(design, self._default_times()[-1:])
        return np.concatenate([self._risk(design[rows]) for rows in batches])

    def predict_cumulative_hazard_function(
        self, X: ArrayLike, times: ArrayLike | None = None
    ) -> Floats:
        """Return the cumulative hazard, as if each row's covariates held for all time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            The default is the model's own grid, ``times_``.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        return self._curves(self._cumulative_hazard, self._design(X), self._times(times))

    def predict_survival_function(
        self, X: ArrayLike, times: ArrayLike | None = None, given: ArrayLike | None = None
    ) -> Floats:
        """Return the chance of no event up to each time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            The default is the model's own grid, ``times_``.
        given : float or array-like of shape (n_samples,), optional
            A time already survived. ``times`` keep their origin, and survival is 1 up to it.

        Returns
        -------
        ndarray of shape (n_samples, n_times)
        """
        design = self._design(X)
        hazard = self._curves(self._cumulative_hazard, design, self._times(times))
        if given is not None:
            hazard -= self._curves(self._cumulative_hazard, design, check_given(given, len(design)))
            np.maximum(hazard, 0.0, out=hazard)
        return np.exp(np.negative(hazard, out=hazard), out=hazard)

    @property
    def times_(self) -> Floats:
        """The times at which curves are predicted by default."""
        check_is_fitted(self)
        return self._default_times()

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance over risk sets.

        It is the chance that a row with an event has a higher hazard, at that time, than
        another row at risk. With proportional hazards, this is Harrell's C.
        """
        design = self._design(X)
        return concordance(
            check_followup(y, sample_weight, len(design)),
            lambda rows, period: self._risk_in(design[rows], period),
            self._risk_changes(),
        )


def check_given(given: Any, n_rows: int) -> Floats:
    """Return times already survived as a column: one for all rows, or one for each."""
    times = check_times(given, "given")
    if len(times) not in (1, n_rows):
        raise ValueError(f"`given` must be one time, or one for each of the {n_rows} rows of X.")
    return times[:, None]
