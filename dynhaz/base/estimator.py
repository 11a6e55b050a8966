"""What every estimator shares: a fit that is all or nothing, and a versioned pickle."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.progress import CallbackSupportMixin, Progress, track, with_callbacks
from dynhaz.base.saving import Saved
from dynhaz.base.selection import GuardedCoefficients
from dynhaz.base.typical import learn_typical
from dynhaz.exceptions import ConvergenceWarning, DataWarning
from dynhaz.followup.rows import LocalRows
from dynhaz.followup.weights import weight_factor
from dynhaz.inputs.changes import ColumnChanges
from dynhaz.inputs.design import Columns, read_design
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.target import time_tolerance, warn_if_misaligned, with_fields
from dynhaz.inputs.terms import coded_names
from dynhaz.inputs.validation import check_followup, check_weights, feature_names, split_target
from dynhaz.inputs.weights import KINDS, SAMPLING_ADVICE, warn_if_survey
from dynhaz.interface.capabilities import Capabilities, Causes
from dynhaz.interface.effects import Effects
from dynhaz.interface.predictions import Predictions
from dynhaz.interface.reach import Reach
from dynhaz.interface.training import ChangingColumn, Training
from dynhaz.summary import Summary
from dynhaz.support.params import check_choice
from dynhaz.support.warning import suppress_warnings, warn


class Estimator(CallbackSupportMixin, Saved, ABC):
    """A regression estimator of a survival target."""

    _encoding: dict[str, Any] | None
    _counts: dict[str, int]
    _changes: dict[str, Any] | None = None
    """The fields of `ColumnChanges`, for models that forecast. Formats before 7 lack them."""
    _typical: TypicalValues | None = None
    """Those of the columns of X. Formats before 7 lack them."""
    coef_: Any = GuardedCoefficients()
    weights = "auto"
    _weight_factor = 1.0
    """What multiplied the weights of the fit."""
    _scales_weights = False
    """Whether `_fit` applies the ``weights`` argument itself."""

    def _columns(self, X: Any, *, reset: bool) -> Columns:
        """Check X, and part it into covariates and the labels that arguments name."""
        return read_design(self, X, {}, reset=reset)

    @property
    def term_names_(self) -> list[str]:
        check_is_fitted(self)
        return list(self.coef_names_) if hasattr(self, "coef_names_") else coded_names(self)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        if version < 5:
            if "formula" in self._get_param_names():
                state["formula"] = None
            if "follow_up_" in state:
                state.update(_encoding=None, _counts={})
        if version < 7 and "weights" in self._get_param_names():
            state["weights"] = "auto"
            if "follow_up_" in state:
                state.setdefault("_weight_factor", 1.0)
        if "follow_up_" in state:
            state.setdefault("_changes", None)
            state.setdefault("_typical", None)

    @abstractmethod
    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        """Check the input, and set the fitted attributes."""

    def _remedy_for_survey_weights(self) -> str | None:
        """Say how to get right errors, unless the fit has them."""
        return SAMPLING_ADVICE

    def _scaled_weights(self, sample_weight: Any, n_rows: int) -> Any:
        """Return the training weights as the fit took them."""
        if sample_weight is None or self._weight_factor == 1:
            return sample_weight
        weight = self._weight_factor * check_weights(sample_weight, n_rows)
        # Equal weights become ones, and not ones with an error of rounding.
        return np.where(np.abs(weight - 1) < 1e-12, 1.0, weight)

    def _fit_weighted(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_choice("weights", self.weights, KINDS)
        self._weight_factor = 1.0
        if sample_weight is None or self._scales_weights:
            self._fit(X, y, sample_weight, progress)
            return
        if self.weights == "sampling":
            self._weight_factor = weight_factor(any_events(y, sample_weight), "sampling")
        self._fit(X, y, self._scaled_weights(sample_weight, np.size(y)), progress)
        if self.weights == "auto" and (remedy := self._remedy_for_survey_weights()):
            warn_if_survey(check_weights(sample_weight, np.size(y)), remedy)

    @abstractmethod
    def summary(self) -> Summary:
        """Return a table of the fit that prints, shows in notebooks and has ``to_pandas()``."""

    @with_callbacks
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. If that fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            Covariates, in any units. Text and categorical columns are factors.
        y : structured array of shape (n_rows,)
            The target; see `dynhaz.make_target`.
        sample_weight : array-like of shape (n_rows,), optional
            Counts of identical rows, or sampling weights: see the ``weights`` argument.

        Returns
        -------
        self
        """
        with track(self, X, y, sample_weight) as progress, all_or_nothing(self):
            warn_if_misaligned(X=X, sample_weight=sample_weight)
            self._counts, self._changes = {}, None
            self._fit_weighted(X, y, sample_weight, progress)
            self._counts = self._counts or _count(y, sample_weight)
            self._record_changes(X, y, sample_weight)
            self._typical = learn_typical(self, X, sample_weight)
        return self

    def _record_changes(self, X: Any, y: Any, sample_weight: Any) -> None:
        """Set ``_changes``, if forecasts will need that."""

    def __dynhaz_capabilities__(self) -> Capabilities:
        """Return all that plots, metrics and workflows may know of this fit."""
        check_is_fitted(self)
        parts = self._predictions(), self._causes(), self._effects(), self._reach()
        return Capabilities(type(self).__name__, *parts, self._training())

    def _predictions(self) -> Predictions:
        return Predictions(self)

    def _causes(self) -> Causes:
        return Causes(self)

    def _effects(self) -> Effects:
        return Effects(self)

    def _reach(self) -> Reach:
        return Reach(self)

    def _training(self) -> Training:
        return OwnTraining(self, self._counts)

    def _resampling_column(self) -> Any:
        """Return the column of X whose clusters a bootstrap must redraw whole."""
        return None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = tags.input_tags.sparse = True
        return tags


class OwnTraining(Training):
    """That of an `Estimator`."""

    def __init__(self, model: Estimator, counts: dict[str, int]) -> None:
        super().__init__(model, counts)
        self.weights = model.weights
        self._changes = ColumnChanges(**model._changes or {})
        self.row_length = self._changes.row_length

    def changing_columns(self) -> dict[int, ChangingColumn] | None:
        if self._changes.rates is None:
            return None
        names, has_names = feature_names(self._model), hasattr(self._model, "feature_names_in_")
        return {
            j: ChangingColumn(names[j], names[j] if has_names else j, rate)
            for j, rate in self._changes.rates.items()
        }

    def cluster_column(self) -> str | int | None:
        return self._model._resampling_column()


@contextmanager
def all_or_nothing(estimator: Estimator) -> Iterator[None]:
    """Put an estimator's attributes back if the block fails or is interrupted."""
    before = vars(estimator).copy()
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise


def any_events(y: Any, sample_weight: Any) -> LocalRows:
    """Return the rows of y, for the scale of their weights. Events of all causes count."""
    split_target(y)
    y = np.asarray(y)
    y = with_fields(y, cause=None) if "cause" in (y.dtype.names or ()) else y
    with suppress_warnings(DataWarning):  # the fit gives them
        return LocalRows(None, check_followup(y, sample_weight))


def _count(y: Any, sample_weight: Any) -> dict[str, int]:
    """Return the rows, subjects and events that a fit used, without their weights."""
    start, stop, event, subject = split_target(y)
    used = check_weights(sample_weight, len(stop)) > 0
    if start is not None:
        used &= stop - start > time_tolerance(start, stop)
    n_subjects = used.sum() if subject is None else len(np.unique(subject[used]))
    return {"rows": int(used.sum()), "subjects": int(n_subjects), "events": int(event[used].sum())}


def warn_unconverged(estimator: Estimator, progress: Progress) -> None:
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
