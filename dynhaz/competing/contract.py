"""What the competing-risks estimators share."""

from abc import abstractmethod

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.estimator import Estimator
from dynhaz.support.arrays import Floats


class IncidenceEstimator(Estimator):
    """Predictions that follow from each cause's cumulative incidence."""

    times_: Floats

    @abstractmethod
    def predict_cumulative_incidence(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return shape (n_samples, n_causes, n_times), with causes as in ``causes_``."""

    def predict_survival_function(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return the chance of no event of any cause, shape (n_samples, n_times)."""
        return np.maximum(1 - self.predict_cumulative_incidence(X, times).sum(axis=1), 0.0)

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score: the chance of any event, averaged over the training follow-up."""
        times = getattr(self, "times_", np.zeros(1))
        return 1 - self.predict_survival_function(
            X, np.quantile(times, np.linspace(0.1, 0.9, 5))
        ).mean(axis=1)
