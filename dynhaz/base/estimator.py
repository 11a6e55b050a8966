"""What every estimator shares: a fit that is all or nothing, and a versioned pickle."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags

from dynhaz.base.progress import CallbackSupportMixin, Progress, track, with_callbacks
from dynhaz.base.saving import Saved
from dynhaz.inputs.validation import check_weights
from dynhaz.inputs.weights import warn_if_survey
from dynhaz.summary import Summary
from dynhaz.support.warning import warn


class Estimator(CallbackSupportMixin, Saved, ABC):
    """A regression estimator of a survival target."""

    @abstractmethod
    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        """Check the input, and set the fitted attributes."""

    def _remedy_for_survey_weights(self) -> str | None:
        """Say how to get right errors, unless this model has them."""
        return "For right ones, use dynhaz.model_selection.bootstrap."

    @abstractmethod
    def summary(self) -> Summary:
        """Return a table of the fit that prints, shows in notebooks and has ``to_pandas()``."""

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. If that fails or is interrupted, an earlier fit stays as it was.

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
        with track(self, X, y, sample_weight) as progress:
            before = vars(self).copy()
            try:
                self._fit(X, y, sample_weight, progress)
                if sample_weight is not None and (remedy := self._remedy_for_survey_weights()):
                    warn_if_survey(check_weights(sample_weight, np.size(y)), remedy)
            except BaseException:
                self.__dict__ = before
                raise
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags


def warn_unconverged(estimator: Any, progress: Progress) -> None:
    """Warn if a fit did not converge, unless a callback stopped it."""
    if not estimator.converged_ and not progress.stopped:
        advice = (
            "Raise `max_iter`, or simplify the model."
            if estimator.n_iter_ >= estimator.max_iter
            else "No further step improved it, as when the data cannot set every parameter. "
            "Simplify the model."
        )
        warn(
            f"{type(estimator).__name__} did not converge in {estimator.n_iter_} iterations. "
            + advice,
            ConvergenceWarning,
        )
