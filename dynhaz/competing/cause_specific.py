"""The CauseSpecific estimator."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.estimator import all_or_nothing
from dynhaz.base.inference import opening_facts
from dynhaz.base.memory import check_curves_fit
from dynhaz.base.progress import Progress, track, with_callbacks
from dynhaz.base.robust import asks_for_robust
from dynhaz.base.wrappers import capabilities, final_parameter, final_step, fit_copy, unwrap
from dynhaz.competing.contract import (
    IncidenceEstimator,
    one_cause,
    read_causes,
    read_known_causes,
    warn_of_rows_after_events,
)
from dynhaz.competing.joint_errors import joint_baselines, joint_errors, robust_cox_fits
from dynhaz.cox.inputs import CoxData
from dynhaz.exceptions import DynhazWarning, RepeatedEventsWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import LocalRows
from dynhaz.followup.weights import weight_factor
from dynhaz.incidence.delta_method import chance_limits, incidence_errors
from dynhaz.incidence.draws import drawn_margins
from dynhaz.incidence.integration import incidences
from dynhaz.inputs.labels import find_labels
from dynhaz.inputs.prediction_times import check_given, curve_times
from dynhaz.inputs.validation import COMPETING, check_competing
from dynhaz.interface.capabilities import Capabilities, Causes, Focus
from dynhaz.interface.hazards import Hazard, step_baselines
from dynhaz.interface.models import Model
from dynhaz.interface.predictions import Predictions
from dynhaz.interface.reach import Reach
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Seed, as_generator, check_interval
from dynhaz.support.warning import suppress_warnings

_SHARED_FACTS = ("rows", "subjects", "reference levels")


class CauseSpecific(IncidenceEstimator):
    """One hazard model for each cause, with the other causes as censoring.

    With a discrete link, a subject stays at risk through the bin in which another cause strikes.

    Parameters
    ----------
    estimator : hazard estimator of dynhaz, or a pipeline that ends in one
        If it has automatic bins, they are made once, from the events of all causes.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" leaves it to
        ``estimator``.

    Attributes
    ----------
    causes_ : ndarray of shape (n_causes,)
    estimators_ : list
        The fit of each cause.
    times_, follow_up_, converged_
    """

    # Each cause's fit settles both.
    _scales_weights = _can_forecast = True
    _joint_errors: dict[str, Any] | None = None
    """The fields of `JointErrors`, for robust Cox fits. Formats before 7 lack them."""

    def __init__(self, estimator: Model, weights: str = "auto") -> None:
        self.estimator = estimator
        self.weights = weights

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        template = clone(self.estimator)
        if not isinstance(last := final_step(template), HazardEstimator):
            raise ValueError(
                f"`estimator` must be a hazard estimator of dynhaz, but ends in {last!r}."
            )
        data, self.causes_, cause = read_causes(y, sample_weight)
        warn_of_rows_after_events(data)
        if self.weights != "auto":
            template.set_params(**{final_parameter(template, "weights"): self.weights})
        rows = LocalRows(None, data, is_weighted=sample_weight is not None)
        if last._scales_weights or last.weights == "sampling":
            rows = rows.scaled(weight_factor(rows, last.weights, is_robust=asks_for_robust(last)))
        if (bins := last._bins_for(rows)) is not None:
            shared = (
                bins
                if bins.automatic or isinstance(last.get_params()["bins"], Bins)
                else bins.edges
            )
            template.set_params(**{final_parameter(template, "bins"): shared})
        self._chances_add, self._encoding = True, None
        self.estimators_ = self._for_each_cause(
            lambda _, own: fit_copy(template, X, own, sample_weight), y, cause, progress
        )
        self._joint_errors = self._fit_joint_errors(X, y, sample_weight, cause)
        self.follow_up_ = data.span()
        self._gather()
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))

    def _for_each_cause(
        self, fit: Callable[[int, Any], Model], y: Any, cause: Ints, progress: Progress
    ) -> list[Any]:
        """Return what ``fit`` gives for each cause's position and target."""
        fits = []
        for k, label in enumerate(self.causes_.tolist()):
            others = {COMPETING: (cause >= 0) & (cause != k)} if self._chances_add else {}
            try:
                with suppress_warnings(RepeatedEventsWarning):  # said once, for all causes
                    fits.append(fit(k, one_cause(y, cause == k, **others)))
            except ValueError as error:
                error.add_note(f"This happened in the fit of cause {label!r}.")
                raise
            progress.step(f"cause {label!r}")
        return fits

    def _gather(self) -> None:
        """Set the attributes that sum up the causes' fits."""
        models = self._models()
        self.times_ = np.unique(np.concatenate([model.times_ for model in models]))
        self.converged_ = all(model.converged_ for model in models)

    @available_if(lambda self: hasattr(self.estimator, "partial_fit"))
    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        bins: int | ArrayLike | None = None,
    ) -> Self:
        """Update every cause's model with later follow-up, as `DynamicHazard.partial_fit` does.

        It exists only if ``estimator`` has it. A cause need have no new events, but every cause
        must be in the first fit. If any cause's update fails, all stay as they were. A model that
        is not yet fitted is fitted.
        """
        if hasattr(self, "estimators_"):
            return self._update(X, y, sample_weight, bins)
        own = self.estimator
        self.estimator = own if bins is None else clone(own).set_params(bins=bins)
        try:
            return self.fit(X, y, sample_weight)
        finally:
            self.estimator = own

    @with_callbacks
    def _update(self, X: Any, y: Any, sample_weight: Any, bins: Any) -> Self:
        with track(self, X, y, sample_weight) as progress, all_or_nothing(self):
            data, cause = read_known_causes(y, sample_weight, self.causes_)
            warn_of_rows_after_events(data)
            # An update replaces a model's attributes, so a shallow copy keeps the earlier fit.
            self.estimators_ = self._for_each_cause(
                lambda k, own: copy(self.estimators_[k]).partial_fit(X, own, sample_weight, bins),
                y,
                cause,
                progress,
            )
            self.follow_up_ = (self.follow_up_[0], data.span()[1])
            self._gather()
            # The same subjects come back in each update, so they cannot be counted.
            added = {"rows": len(data.rows), "events": int(data.event.sum())}
            self._counts = {k: n + added[k] for k, n in self._counts.items() if k in added}
        return self

    def _fit_joint_errors(
        self, X: Any, y: Any, sample_weight: Any, cause: Ints
    ) -> dict[str, Any] | None:
        if not (models := robust_cox_fits(self._models())):
            return None

        def read(k: int) -> CoxData:
            with suppress_warnings(DynhazWarning):  # the fits gave them
                model, rows = unwrap(self.estimators_[k], X)
                return model._check_data(rows, one_cause(y, cause == k), sample_weight)

        errors = joint_errors(models, read)
        return None if errors is None else errors._asdict()

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        # Earlier fits dropped a subject from the bin in which another cause struck.
        if version < 3 and "estimators_" in state:
            state["_chances_add"] = False
        if version < 7 and "estimators_" in state:
            state["_joint_errors"] = None

    @property
    def term_names_(self) -> list[str]:
        return self._models()[0].term_names_

    def _models(self) -> list[HazardEstimator]:
        check_is_fitted(self)
        return [unwrap(estimator)[0] for estimator in self.estimators_]

    def _causes(self) -> Causes:
        check_is_fitted(self)
        edges = self._models()[0]._discrete_bin_edges() if self._chances_add else None
        return _SeparateFits(self, edges)

    def _reach(self) -> Reach:
        first = capabilities(self.estimators_[0])
        return replace(
            first.reach,
            model=self,
            beyond=lambda X, time: first.reach.beyond(first.rows(X), time),
            strata=lambda X: first.reach.strata(first.rows(X)),
        )

    def _predictions(self) -> Predictions:
        offered = super()._predictions()
        offered.takes_given = True
        return offered

    def _read(
        self, X: ArrayLike, times: Any, given: Any, *, ahead: bool, copies: int
    ) -> tuple[list[Floats], Floats, Floats | None]:
        """Return the designs, the times and those survived, if so many ``copies`` of curves fit."""
        designs = [hazard.design(X) for hazard in self._causes().hazards()]
        since = check_given(given, len(designs[0]), ahead=ahead)
        wanted = curve_times(times, self.times_, ahead=ahead)
        check_curves_fit(len(designs[0]), len(wanted), copies * len(designs) + ahead)
        grid = wanted + since if ahead and since is not None else wanted[None]
        first = self._models()[0]
        first._review_times(designs[0], grid, since, is_default=times is None, ahead=ahead)
        return designs, grid, since

    def predict_cumulative_incidence(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return the chance of each cause's event by each time.

        The incidences and survival sum to one. With a discrete link, each model gives the chance
        of leaving a bin by its cause, and those chances add. The integral is exact, or for Cox
        models with over 400 event times right to about seven decimals (five, past eight causes).

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
            The default is ``times_``.
        given : float or array-like of shape (n_samples,), optional
            A time reached with no event of any cause. The incidences are 0 up to it.
        ahead : bool, default=False
            If true, ``times`` count from each row's ``given``. If false, they are on the model's
            clock, as ``given`` is.

        Returns
        -------
        ndarray of shape (n_samples, n_causes, n_times)
            The causes are those of ``causes_``.
        """
        designs, grid, since = self._read(X, times, given, ahead=ahead, copies=1)
        causes = self._causes()
        return incidences(causes.hazards(), designs, grid, causes.discrete_bin_edges(), since)

    def predict_survival_function(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
    ) -> Floats:
        """Return the chance of no event of any cause, shape (n_samples, n_times).

        The arguments are those of `predict_cumulative_incidence`.
        """
        incidence = self.predict_cumulative_incidence(X, times, given, ahead=ahead)
        return np.maximum(1 - incidence.sum(axis=1), 0.0)

    def predict_incidence_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        given: ArrayLike | None = None,
        *,
        ahead: bool = False,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper pointwise limits for `predict_cumulative_incidence`.

        They allow for the errors of every cause's model: by the delta method for Cox models, and
        as quantiles over ``n_draws`` draws of the parameters for the others. Over a robust
        `CoxPoisson`, they also allow for the dependence between causes within a cluster.
        """
        check_interval(level, n_draws)
        designs, grid, since = self._read(X, times, given, ahead=ahead, copies=7)
        causes = self._causes()
        hazards, edges = causes.hazards(), causes.discrete_bin_edges()
        incidence = incidences(hazards, designs, grid, edges, since)
        if not incidence.size:
            return incidence, incidence.copy()
        if step_baselines(hazards):
            return chance_limits(incidence, incidence_errors(hazards, designs, grid, since), level)
        rng = as_generator(random_state)
        margins = drawn_margins(hazards, designs, grid, edges, level, n_draws, rng, since)
        lower, upper = np.clip(incidence + margins, 0.0, 1.0)
        return lower, upper

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance of each cause's hazard, averaged by the causes' events."""
        check_is_fitted(self)
        data, causes, cause = check_competing(y, sample_weight)
        scores, events = [], []
        for k, known in enumerate(find_labels(self.causes_, causes)):
            if known < 0:
                raise ValueError(f"Cause {causes.tolist()[k]!r} was not in the training data.")
            model, rows = unwrap(self.estimators_[known], X)
            scores.append(model.score(rows, one_cause(y, cause == k), sample_weight=sample_weight))
            events.append(data.weight @ (cause[data.rows] == k))
        return float(np.average(scores, weights=events))

    def summary(self) -> Summary:
        """Return the causes' summaries, one below the other."""
        summaries = [model.summary() for model in self._models()]
        tables = dict(zip(self.causes_.tolist(), summaries, strict=True))
        first = summaries[0]
        # What the data set, and not the cause, is said once.
        shared = {name: first.facts[name] for name in _SHARED_FACTS if name in first.facts}
        return Summary(
            title=f"Cause-specific {first.title}",
            index=[f"{cause}: {name}" for cause, table in tables.items() for name in table.index],
            columns={
                name: np.concatenate([table[name] for table in tables.values()])
                for name in first.columns
            },
            facts=opening_facts(self)
            | shared
            | {
                f"{cause}: {name}": fact
                for cause, table in tables.items()
                for name, fact in table.facts.items()
                if name not in shared
            },
            note=_joined_notes(tables),
            shown=first.shown,
            remarks=[r for table in summaries for r in table.remarks or [""] * len(table.index)],
            printed=_printed_rows(summaries),
        )


def _printed_rows(tables: list[Summary]) -> list[int] | None:
    """Return those of tables that are stacked, unless all are printed."""
    if all(table.printed is None for table in tables):
        return None
    rows, before = [], 0
    for table in tables:
        own = range(len(table.index)) if table.printed is None else table.printed
        rows += [before + k for k in own]
        before += len(table.index)
    return rows


class _SeparateFits(Causes):
    def __init__(self, model: CauseSpecific, edges: Floats | None) -> None:
        super().__init__(model)
        fits = map(capabilities, model.estimators_)
        self._fits, self._edges = dict(zip(model.causes_.tolist(), fits, strict=True)), edges
        self._model = model

    def hazards(self, *, population: bool = False, focus: Focus = None) -> list[Hazard]:
        hazards = [_behind_its_pipeline(fit, population, focus) for fit in self._fits.values()]
        if not (models := robust_cox_fits(self._model._models())):
            return hazards
        baselines = joint_baselines(models, self._model._joint_errors)
        return [replace(each, steps=steps) for each, steps in zip(hazards, baselines, strict=True)]

    def discrete_bin_edges(self) -> Floats | None:
        return self._edges

    def separate_fits(self) -> dict[Any, Capabilities]:
        return self._fits


def _behind_its_pipeline(fit: Capabilities, population: bool, focus: Focus) -> Hazard:
    own = None if focus is None else lambda: [fit.rows(X) for X in focus()]
    (hazard,) = fit.causes.hazards(population=population, focus=own)
    return replace(hazard, design=lambda X: hazard.design(fit.rows(X)))


def _joined_notes(tables: dict[Any, Summary]) -> str:
    """Return the note that says it all, or else each cause's own."""
    notes = {cause: table.note for cause, table in tables.items() if table.note}
    longest = max(notes.values(), key=len, default="")
    if all(note in longest for note in notes.values()):
        return longest
    return "\n\n".join(f"Cause {cause}:\n{note}" for cause, note in notes.items())
