"""The CauseSpecific estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.inference import opening_facts
from dynhaz.base.memory import check_curves_fit
from dynhaz.base.progress import Progress
from dynhaz.base.wrappers import capabilities, final_parameter, final_step, fit_copy, unwrap
from dynhaz.competing.contract import (
    IncidenceEstimator,
    one_cause,
    read_causes,
    warn_of_rows_after_events,
)
from dynhaz.competing.joint_errors import joint_baselines, joint_errors, robust_cox_fits
from dynhaz.cox.inputs import CoxData
from dynhaz.exceptions import DynhazWarning, PastFollowUpWarning, RepeatedEventsWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import LocalRows
from dynhaz.followup.weights import weight_factor
from dynhaz.incidence.delta_method import chance_limits, incidence_errors
from dynhaz.incidence.draws import drawn_margins
from dynhaz.incidence.integration import incidences
from dynhaz.inputs.labels import find_labels
from dynhaz.inputs.validation import COMPETING, check_competing, check_times
from dynhaz.interface.capabilities import Capabilities, Causes, Focus
from dynhaz.interface.hazards import Hazard, step_baselines
from dynhaz.interface.models import Model
from dynhaz.interface.reach import Reach
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Seed, as_generator, check_number
from dynhaz.support.warning import suppress_warnings, warn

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
            rows = rows.scaled(weight_factor(rows, last.weights))
        if (bins := last._bins_for(rows)) is not None:
            shared = (
                bins
                if bins.automatic or isinstance(last.get_params()["bins"], Bins)
                else bins.edges
            )
            template.set_params(**{final_parameter(template, "bins"): shared})
        self._chances_add, self._encoding = True, None
        self.estimators_ = []
        for k, label in enumerate(self.causes_.tolist()):
            try:
                own = one_cause(y, cause == k, **{COMPETING: (cause >= 0) & (cause != k)})
                with suppress_warnings(RepeatedEventsWarning):  # said once, above
                    self.estimators_.append(fit_copy(template, X, own, sample_weight))
            except ValueError as error:
                error.add_note(f"This happened in the fit of cause {label!r}.")
                raise
            progress.step(f"cause {label!r}")
        models = self._models()
        self._joint_errors = self._fit_joint_errors(X, y, sample_weight, cause)
        self.times_, self.follow_up_ = (
            np.unique(np.concatenate([m.times_ for m in models])),
            data.span(),
        )
        self.converged_ = all(model.converged_ for model in models)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))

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

    def _incidence(
        self, X: ArrayLike, times: ArrayLike | None, copies: int
    ) -> tuple[list[Floats], Floats, Floats]:
        """Return the designs, the times and the incidences, if so many ``copies`` of those fit."""
        causes = self._causes()
        hazards = causes.hazards()
        designs = [hazard.design(X) for hazard in hazards]
        wanted = self.times_ if times is None else check_times(times)
        check_curves_fit(len(designs[0]), len(wanted), copies * len(designs))
        end = wanted.max(initial=self.follow_up_[0])
        if times is not None and (reason := hazards[0].beyond_reach(designs[0], end)):
            warn(reason, PastFollowUpWarning)
        self._models()[0]._warn_of_strata(designs[0], times, None)
        return designs, wanted, incidences(hazards, designs, wanted, causes.discrete_bin_edges())

    def predict_cumulative_incidence(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return shape (n_samples, n_causes, n_times), with causes as in ``causes_``.

        The incidences and survival sum to one. With a discrete link, each model gives the chance
        of leaving a bin by its cause, and those chances add. The integral is exact, or for Cox
        models with over 400 event times right to about seven decimals (five, past eight causes).
        """
        return self._incidence(X, times, 1)[2]

    def predict_incidence_interval(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        *,
        level: float = 0.95,
        n_draws: int = 1000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper pointwise limits for `predict_cumulative_incidence`.

        They allow for the errors of every cause's model: by the delta method for Cox models, and
        as quantiles over ``n_draws`` draws of the parameters for the others. Over a robust
        `CoxPoisson`, they also allow for the dependence between causes within a cluster.
        """
        check_number("level", level, 0, 1, strict=True)
        check_number("n_draws", n_draws, 2, whole=True)
        designs, wanted, incidence = self._incidence(X, times, 7)
        if not len(wanted):
            return incidence, incidence.copy()
        causes = self._causes()
        if step_baselines(hazards := causes.hazards()):
            return chance_limits(incidence, incidence_errors(hazards, designs, wanted), level)
        edges, rng = causes.discrete_bin_edges(), as_generator(random_state)
        margins = drawn_margins(hazards, designs, wanted, edges, level, n_draws, rng)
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
        )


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
