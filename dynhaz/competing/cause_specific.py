"""The CauseSpecific estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.inference import opening_facts
from dynhaz.base.progress import Progress
from dynhaz.base.wrappers import final_parameter, final_step, fit_copy, unwrap
from dynhaz.competing.contract import IncidenceEstimator
from dynhaz.followup.binning import Bins
from dynhaz.inputs.labels import find_labels
from dynhaz.inputs.target import with_fields
from dynhaz.inputs.validation import COMPETING, check_competing, check_times
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

_CELLS_AT_ONCE = 2**21
_SHARED_FACTS = ("rows", "subjects", "reference levels")


class CauseSpecific(IncidenceEstimator):
    """One hazard model for each cause, with the other causes as censoring.

    With a discrete link, a subject stays at risk through the bin in which another cause strikes.

    Parameters
    ----------
    estimator : hazard estimator of dynhaz, or a pipeline that ends in one
        If it has automatic bins, they are made once, from the events of all causes.

    Attributes
    ----------
    causes_ : ndarray of shape (n_causes,)
    estimators_ : list
        The fit of each cause.
    times_, follow_up_, converged_
    """

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def _remedy_for_survey_weights(self) -> None:
        """Each cause's fit has given its own."""

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        template = clone(self.estimator)
        if not isinstance(last := final_step(template), HazardEstimator):
            raise ValueError(
                f"`estimator` must be a hazard estimator of dynhaz, but ends in {last!r}."
            )
        data, self.causes_, cause = check_competing(y, sample_weight)
        if (bins := last._bins_for(data)) is not None:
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
                own = _one_cause(y, cause == k, **{COMPETING: (cause >= 0) & (cause != k)})
                self.estimators_.append(fit_copy(template, X, own, sample_weight))
            except ValueError as error:
                error.add_note(f"This happened in the fit of cause {label!r}.")
                raise
            progress.step(f"cause {label!r}")
        models = self._models()
        self.times_, self.follow_up_ = (
            np.unique(np.concatenate([m.times_ for m in models])),
            data.span(),
        )
        self.converged_ = all(model.converged_ for model in models)
        for name in ("n_features_in_", "feature_names_in_"):
            self.__dict__.pop(name, None)
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        # Earlier fits dropped a subject from the bin in which another cause struck.
        if version < 3 and "estimators_" in state:
            state["_chances_add"] = False

    @property
    def term_names_(self) -> list[str]:
        return self._models()[0].term_names_

    def _models(self) -> list[Any]:
        check_is_fitted(self)
        return [unwrap(estimator)[0] for estimator in self.estimators_]

    def predict_cumulative_incidence(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return shape (n_samples, n_causes, n_times), with causes as in ``causes_``.

        Between the models' knots all hazards are constant, so the integral is exact, and the
        incidences and survival sum to one. With a discrete link, each model gives the chance of
        leaving a bin by its cause, and those chances add.
        """
        models = self._models()
        wanted = self.times_ if times is None else check_times(times)
        end = wanted.max(initial=self.follow_up_[0])
        knots = np.concatenate([model._knots(end) for model in models])
        grid = np.union1d(knots[knots < end], wanted)
        designs = [
            model._design(unwrap(fitted, X)[1])
            for model, fitted in zip(models, self.estimators_, strict=True)
        ]
        if times is not None and (reason := models[0]._beyond_reach(designs[0], end)):
            warn(reason)
        edges = models[0]._trial_edges() if self._chances_add else None
        out = np.empty((len(designs[0]), len(models), len(wanted)))
        step = max(1, _CELLS_AT_ONCE // (len(grid) * len(models)))
        for rows in (slice(at, at + step) for at in range(0, len(out), step)):
            curves = [
                m._curves(m._cumulative_hazard, d[rows], grid[None])
                for m, d in zip(models, designs, strict=True)
            ]
            rises = np.maximum(np.diff(np.stack(curves, axis=1), prepend=0.0), 0.0)
            if edges is not None:
                rises = _with_chances_added(rises, grid, edges)
            total = rises.sum(axis=1, keepdims=True)
            alive = np.exp(-np.cumsum(np.pad(total[..., :-1], [(0, 0), (0, 0), (1, 0)]), axis=2))
            incidence = np.cumsum(
                alive * -np.expm1(-total) * rises / np.maximum(total, 1e-300), axis=2
            )
            out[rows] = incidence[..., np.searchsorted(grid, wanted)]
        return out

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the concordance of each cause's hazard, averaged by the causes' events."""
        check_is_fitted(self)
        data, causes, cause = check_competing(y, sample_weight)
        scores, events = [], []
        for k, known in enumerate(find_labels(self.causes_, causes)):
            if known < 0:
                raise ValueError(f"Cause {causes.tolist()[k]!r} was not in the training data.")
            model, rows = unwrap(self.estimators_[known], X)
            scores.append(model.score(rows, _one_cause(y, cause == k), sample_weight=sample_weight))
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


def _joined_notes(tables: dict[Any, Summary]) -> str:
    """Return the note that says it all, or else each cause's own."""
    notes = {cause: table.note for cause, table in tables.items() if table.note}
    longest = max(notes.values(), key=len, default="")
    if all(note in longest for note in notes.values()):
        return longest
    return "\n\n".join(f"Cause {cause}:\n{note}" for cause, note in notes.items())


def _one_cause(y: Any, event: Any, **more: Any) -> Any:
    return with_fields(np.asarray(y), event=event, cause=None, **more)


def _with_chances_added(rises: Floats, grid: Floats, edges: Floats) -> Floats:
    """Return the rises of the causes' hazards under which each takes its own chance of a bin.

    ``rises`` has shape (n_rows, n_causes, len(grid)), and no step of the grid spans an edge.
    """
    widths = np.diff(edges)[np.searchsorted(edges[1:-1], grid)]
    share = np.maximum(np.diff(grid, prepend=grid[0]) / widths, 1e-300)
    chances = -np.expm1(-rises / share)
    total = chances.sum(axis=1, keepdims=True)
    # Separate models can promise more than certainty. Then nobody outlasts the bin.
    whole_bin = -np.log1p(-np.minimum(total, 1 - 1e-15))
    return share * whole_bin * chances / np.maximum(total, 1e-300)
