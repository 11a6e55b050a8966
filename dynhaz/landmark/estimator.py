"""The Landmark estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags, get_tags
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.estimator import any_events
from dynhaz.base.progress import Progress
from dynhaz.base.wrappers import capabilities, fit_copy, unwrap, weights_of
from dynhaz.followup.visits import Visits, time_left
from dynhaz.followup.weights import weight_factor
from dynhaz.inputs.arguments import columns_named_by
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.row_index import without_index
from dynhaz.inputs.tables import as_table, column_names
from dynhaz.inputs.validation import check_header, check_weights, split_target
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.interface.predictions import Predictions
from dynhaz.interface.reach import Reach
from dynhaz.interface.visits import Readings, VisitColumns, VisitFit
from dynhaz.landmark import stacking
from dynhaz.landmark.features import Features, in_order, learn_features, warn_of_outcomes
from dynhaz.landmark.predictions import VisitPredictions
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number

_NOTE = """\
Time counts from each visit. A column's level and slope are filtered from its readings so far, and
its change is the level less the subject's early mean. They overlap, so read them together."""
_WEIGHTED_NOTE = "Visits are weighted so that each event counts once. Errors are on the large side."


class Landmark(VisitPredictions):
    """The risk and the time left from now, for a subject whose readings change.

    Each visit becomes a row whose target is the time from it to the event, cut at a horizon. One
    model is fitted to all of them, on the readings and on the level, slope and change of each. So
    it learns how readings worsen, and need not hold them still.

    Parameters
    ----------
    estimator : estimator of dynhaz, or a pipeline that ends in one, optional
        The default is ``HazardGAM()``. For competing risks, use `CauseSpecific`. A column in
        its ``monotonic_cst`` passes the constraint on to its level, slope and change. It then
        holds for each of those features, and not for the raw readings behind them.
    subject : str or int
        The column of X that says whose visit a row is.
    time : str or int
        The column of X with the time of the visit, which is the start of the row in y.
    horizon : float
        How far after a visit the model predicts.
    history : "auto", None or list of str or int, default="auto"
        The columns that get a level, a slope and a change. "auto" takes the numbers of over two
        values that change within subjects, unless they only follow the clock.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. "auto" follows the estimator's own ``weights``. With counts,
        each event counts once for each copy, and errors are on the large side.

    Attributes
    ----------
    estimator_ : estimator
        The fit to the table of `features`.
    history_ : list of str
        The columns that have a history.
    feature_names_ : list of str
        The columns of `features`.
    causes_ : ndarray of shape (n_causes,)
        With competing risks.
    times_, follow_up_
        As times after a visit.
    converged_ : bool

    Examples
    --------
    >>> from dynhaz import Landmark
    >>> from dynhaz.datasets import load_pbc_visits
    >>> X, y = load_pbc_visits(return_X_y=True, as_frame=True)
    >>> X = X.assign(id=y["subject"], day=y["start"])
    >>> model = Landmark(subject="id", time="day", horizon=730).fit(X, y)
    >>> model.predict_survival_function(X, [365, 730]).shape
    (1807, 2)
    """

    _fields: dict[str, Any]
    _scales_weights = _can_forecast = True

    def __init__(
        self,
        estimator: Model | None = None,
        *,
        subject: str | int,
        time: str | int,
        horizon: float,
        history: Any = "auto",
        weights: str = "auto",
    ) -> None:
        self.estimator = estimator
        self.subject = subject
        self.time = time
        self.horizon = horizon
        self.history = history
        self.weights = weights

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _visit_columns(self) -> VisitColumns:
        check_number("horizon", self.horizon, 0, strict=True)
        return VisitColumns(self.subject, self.time, float(self.horizon))

    def _table(self, X: Any, *, reset: bool) -> Any:
        X = without_index(self, as_table(X), reset=reset)
        check_header(self, X, reset=reset)
        if hasattr(self, "feature_names_in_") and isinstance(X, np.ndarray):
            raise ValueError("This Landmark was fitted on a table with names, so X must be one.")
        return X if hasattr(self, "feature_names_in_") else np.asarray(X)

    def _learn_features(
        self, X: Any, visits: Visits, template: Any, *, is_robust: bool
    ) -> Features:
        names, (subject, time) = column_names(X), self._visit_columns().positions(X)
        if subject == time:
            raise ValueError("`subject` and `time` must be different columns of X.")
        model, is_direct = stacking.innermost(template)
        roles = columns_named_by(template, names, by_position=is_direct, only_roles=True)
        if stacking.gives_effects_to(template, names, subject, by_position=is_direct):
            raise ValueError(
                f"`estimator` gives each label of {names[subject]!r} an effect of its own. That "
                "would be learned from the subject's outcome, and leak it into earlier visits. "
                "Leave it out: Landmark already allows for a subject's repeated visits."
            )
        if is_auto := isinstance(self.history, str) and self.history not in names:
            check_choice("history", self.history, ("auto",))
            candidates = [j for j in range(len(names)) if j not in (subject, time, *roles)]
        else:
            candidates = [find_column(each, names, "history") for each in as_list(self.history)]
            if {subject, time} & set(candidates):
                raise ValueError("`history` names the column of `subject` or `time`.")
        is_cluster = is_robust and not stacking.has_own_clusters(template)
        takes_gaps = get_tags(model).input_tags.allow_nan
        named = columns_named_by(template, names, by_position=is_direct)
        keeps_subject = is_cluster or subject in roles
        blank = Features(names, subject, keeps_subject, {}, named, None if takes_gaps else {})
        return learn_features(X, visits, blank, candidates, template, are_chosen=not is_auto)

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        columns, template = self._visit_columns(), stacking.template_of(self.estimator)
        visits = columns.read(X := self._table(X, reset=True))
        target = time_left(visits, y, columns.horizon)
        _, _, ends_in_event, _ = split_target(y)
        if not target["event"].any():
            raise ValueError(
                f"No event comes within the horizon, {columns.horizon:g}, of any visit. Check "
                "that it is in the units of y, and how events are coded."
            )
        if "cause" in target.dtype.names and not stacking.takes_causes(template):
            raise ValueError(
                "y has competing causes. Use Landmark(CauseSpecific(HazardGAM()), ...), or say "
                "which causes count with make_target(..., event_value=...)."
            )
        if self.weights != "auto":
            stacking.innermost(template)[0].weights = self.weights
        # Robust errors take a subject as one draw, however many copies its weight stands for.
        are_copies = (
            weights_of(template) == "counts"
            and (check_weights(sample_weight, len(target)) > 1).any()
            and not stacking.has_own_clusters(template)
        )
        is_robust = stacking.takes_clusters(template) and not are_copies
        warn_of_outcomes(X, y, [j for j in range(X.shape[1]) if j not in columns.positions(X)])
        features = self._learn_features(X, visits, template, is_robust=is_robust)
        rows, weight = stacking.choose_rows(visits, target["event"], int(ends_in_event.sum()))
        if sample_weight is not None:
            given = check_weights(sample_weight, len(target))[rows]
            weight = given if weight is None else given * weight
        n_seen = int((ends_in_event & target["event"]).sum())
        if not is_robust:
            weight = _counting_once(template, target[rows], weight, n_seen)
        stacking.set_up(template, features, has_names=hasattr(self, "feature_names_in_"))
        _pass_constraints_on(template, features)
        stacking.fix_bins(template, target[rows], weight)
        self.estimator_ = fit_copy(template, features.table(X, visits, rows), target[rows], weight)
        self._fields = {
            "features": tuple(features),
            "visits": (*columns.positions(X), columns.horizon),
            "n_fitted": len(rows),
            "n_seen": n_seen,
            "is_robust": is_robust,
        }
        self._counts = {"rows": len(target), "subjects": int(visits.subject[-1]) + 1}
        self._counts["events"], self._encoding = int(ends_in_event.sum()), None
        model = unwrap(self.estimator_)[0]
        self.times_, self.follow_up_ = model.times_, model.follow_up_
        self.converged_ = model.converged_
        progress.step("fitted")

    @property
    def _features(self) -> Features:
        check_is_fitted(self)
        return Features(*self._fields["features"])

    @property
    def _visits(self) -> VisitColumns:
        """Those of the fit, whatever the arguments have been set to since."""
        check_is_fitted(self)
        *columns, horizon = self._fields["visits"]
        if hasattr(self, "feature_names_in_"):
            columns = [self._features.names[j] for j in columns]
        return VisitColumns(columns[0], columns[1], horizon)

    @property
    def history_(self) -> list[str]:
        return [self._features.names[j] for j in self._features.histories]

    @property
    def feature_names_(self) -> list[str]:
        return self._features.all_names()

    @property
    def term_names_(self) -> list[str]:
        return unwrap(self.estimator_)[0].term_names_

    @property
    def causes_(self) -> Any:
        return unwrap(self.estimator_)[0].causes_

    def features(self, X: ArrayLike) -> Any:
        """Return the table that ``estimator_`` takes, with a row for each row of X.

        Its columns are ``feature_names_``. Each row uses only that subject's rows up to it.
        """
        features, X = self._features, self._table(X, reset=False)
        return features.table(X, self._visits.read(X))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the estimator's score, a concordance, over the times from each visit."""
        table, target = self.features(X), self._visits.target(X, y)
        model, rows = unwrap(self.estimator_, table)
        return float(model.score(rows, target, sample_weight))

    def summary(self) -> Summary:
        """Return the estimator's summary, under the counts of visits, subjects and events."""
        check_is_fitted(self)
        fields, counts = self._fields, self._counts
        own = unwrap(self.estimator_)[0].summary()
        facts = {"visits": counts["rows"], "visits fitted": fields["n_fitted"]}
        facts |= {"subjects": counts["subjects"], "events": counts["events"]}
        facts["events within the horizon of a visit"] = fields["n_seen"]
        kept = {k: v for k, v in own.facts.items() if not k.startswith(("rows", "subj", "events"))}
        notes = [own.note, _NOTE * bool(self.history_), _WEIGHTED_NOTE * (not fields["is_robust"])]
        return replace(
            own,
            title=f"Landmark, {self.follow_up_[1]:g} ahead, of {own.title}",
            facts=facts | kept,
            note="\n".join(filter(None, notes)),
        )

    def _readings(self, X: ArrayLike) -> dict[str, Readings]:
        features, X = self._features, self._table(X, reset=False)
        visits, summary, found = self._visits.read(X), self.summary(), {}
        sizes = dict(zip(summary.index, summary.columns.get("importance", ()), strict=False))

        def importance(j: int) -> float:
            own = [features.kept()[j], *features.history(j).names(features.names[j]).values()]
            return sum(sizes.get(name, 0.0) for name in own)

        for j in sorted(features.histories, key=importance, reverse=True):
            values, history = in_order(X, features.names, j, visits), features.history(j)
            level = history.in_units(history.features(visits, values)["level"])
            values = np.where(np.isnan(history.readings(visits, values)), np.nan, values)
            # Before its first reading, a subject has only the average level.
            level = np.where(np.isnan(values[visits.latest(~np.isnan(values))]), np.nan, level)
            own = visits.unsorted(values), visits.unsorted(level)
            found[features.names[j]] = Readings(*own, is_log=history.log_shift == 0)
        return found

    def _typical_values(self) -> TypicalValues | None:
        """Return its own, but for the labels of strata and clusters, which the model chooses."""
        inner, sources = capabilities(self.estimator_).first_fit(), self._features.sources()
        if self._typical is None or inner.transformers:
            return self._typical
        chosen, joint = inner.effects.typical_values() or {}, inner.effects.joint_columns()
        return self._typical | {sources[k]: chosen[k] for own in joint for k in own if k in chosen}

    def __dynhaz_capabilities__(self) -> Capabilities:
        visits, inner = self._visits, capabilities(self.estimator_)
        predictions = Predictions(self, score_is_concordance=inner.predictions.score_is_concordance)
        predictions.takes_given = inner.predictions.takes_given
        predictions.has_survival_limits = inner.predictions.has_survival_limits
        reach = Reach(self, True, beyond=lambda X, latest: self._past_horizon(latest))
        parts = predictions, inner.causes, inner.effects, reach, self._training()
        sources = self._features.sources()
        inside = VisitFit(inner, self.features, self._readings, sources, self._typical_values)
        return Capabilities("Landmark", *parts, visits=visits, visit_fit=inside)

    def _resampling_column(self) -> Any:
        return self._visits.subject


def _pass_constraints_on(template: Any, features: Features) -> None:
    """Restate them for the features. Behind a pipeline, they name the columns that it makes."""
    model, is_direct = stacking.innermost(template)
    if is_direct and getattr(model, "monotonic_cst", None) is not None:
        signs = features.constraints(model.monotonic_cst)
        model.monotonic_cst = [signs.get(name, 0) for name in features.all_names()]


def _counting_once(template: Any, target: Any, weight: Floats | None, n_events: int) -> Floats:
    """Return weights under which each event counts once, for a model without robust errors."""
    model = stacking.innermost(template)[0]
    weight = np.ones(len(target)) if weight is None else weight
    if model.weights == "sampling":
        weight = weight * weight_factor(any_events(target, weight), "sampling")
    model.weights = "counts"
    return weight * min(1.0, n_events / max(int(target["event"].sum()), 1))
