"""What the competing-risks estimators share."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.estimator import Estimator
from dynhaz.exceptions import RepeatedEventsWarning
from dynhaz.inputs.labels import Labels, find_labels
from dynhaz.inputs.target import first_few, with_fields
from dynhaz.inputs.validation import Followup, check_competing
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.warning import warn

_FEW_CAUSES, _MOST_CAUSES = 20, 500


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


def read_causes(
    y: Any, sample_weight: Any, n_rows: int | None = None
) -> tuple[Followup, Labels, Ints]:
    """Return what `check_competing` does, unless the causes are too many to be meant as such."""
    data, causes, cause = check_competing(y, sample_weight, n_rows)
    n_events = int(data.event.sum())
    if len(causes) > min(max(_FEW_CAUSES, n_events / 2), _MOST_CAUSES):
        raise ValueError(
            f"y has {len(causes):,} causes among {n_events:,} events, so `cause` looks like an "
            "identifier or a time. Check the order of make_competing_target(time, cause), or pool "
            "rare causes."
        )
    return data, causes, cause


def read_known_causes(y: Any, sample_weight: Any, known: Labels) -> tuple[Followup, Ints]:
    """Return later follow-up, and each row's position among the ``known`` causes or -1."""
    data, causes, cause = check_competing(y, sample_weight, needs_events=False)
    if ((found := find_labels(known, causes)) < 0).any():
        raise ValueError(
            f"y has cause {first_few(causes[found < 0])}, but the model's causes are "
            f"{first_few(known)}. To add a cause, call fit on all rows."
        )
    return data, np.append(found, -1)[cause]


def warn_of_rows_after_events(data: Followup) -> None:
    """Warn of subjects who stay at risk after an event, whether or not they have another."""
    if data.subject is None:
        return
    labels, subject = np.unique(data.subject, return_inverse=True)
    first = np.full(len(labels), np.inf)
    np.minimum.at(first, subject[data.event], data.stop[data.event])
    if count := len(np.unique(subject[data.stop > first[subject] + data.tolerance])):
        warn(
            f"{count:,} subject(s) have several events, or are followed after an event. Incidences "
            "take an event to end follow-up, so these are then no chances. Keep each subject's "
            "rows up to the first event. For the rate of a later event, fit the estimator alone "
            "to the rows that are at risk of it.",
            RepeatedEventsWarning,
        )


def one_cause(y: Any, event: Bools, **more: Any) -> Any:
    """Return the target of one kind of event."""
    return with_fields(np.asarray(y), event=event, cause=None, **more)
