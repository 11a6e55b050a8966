"""The FineGray estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.baseline_sandwich import sandwich_steps
from dynhaz.base.contract import OneHazard
from dynhaz.base.estimator import Estimator, warn_unconverged
from dynhaz.base.inference import WaldMixin, coefficient_summary, opening_facts
from dynhaz.base.progress import Progress
from dynhaz.base.separation import separating_columns
from dynhaz.base.ties import warn_of_ties
from dynhaz.competing.contract import one_cause, read_causes
from dynhaz.competing.members import join_rows
from dynhaz.competing.subdistribution import EndTimes, WeightedLikelihood, WeightedSubjects
from dynhaz.cox.capabilities import CoxTraining
from dynhaz.cox.fitting import fit_static
from dynhaz.cox.inputs import CoxData
from dynhaz.cox.likelihood import breslow_shrinkage
from dynhaz.cox.model import CoxModel
from dynhaz.cox.robust import count_clusters, sandwich
from dynhaz.exceptions import InferenceWarning
from dynhaz.inputs.design import Columns
from dynhaz.inputs.labels import factorize_keys, find_labels
from dynhaz.inputs.target import as_labels, first_few
from dynhaz.inputs.validation import COMPETING, Followup, check_competing, merge_ties
from dynhaz.inputs.weights import ROBUST_ADVICE
from dynhaz.interface.capabilities import Causes
from dynhaz.interface.reach import Reach
from dynhaz.interface.training import Training
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.warning import warn

_EVENTS_FOR_EACH = 5
_REMEDY_FOR_TIES = (
    "Break the ties at random, as in time - width * rng.random(len(time)) for times rounded up to "
    "a width, which removes most of the bias. For incidences, use "
    "CauseSpecific(HazardGAM(link='cloglog'))."
)
_PUBLISHED = (
    *("coef_", "coef_se_", "coef_cov_", "coef_names_", "strata_", "times_", "follow_up_"),
    *("log_likelihood_", "null_log_likelihood_", "n_events_", "n_iter_", "converged_"),
    *("n_features_in_", "feature_names_in_", "_encoding"),
)


class FineGray(WaldMixin, Estimator):
    """Fine and Gray's regression of one cause's cumulative incidence.

    The incidence is ``1 - exp(-baseline(t) * exp(x @ coef))``. Censoring must not depend on the
    covariates, though it may differ between strata. Ties follow Breslow's rule, and heavy ones
    give a warning. Errors are sandwich estimates that allow for the estimated censoring, as in R's
    ``crr``.

    Parameters
    ----------
    cause : label
        The cause whose incidence is modelled. All others compete with it.
    strata : str, int or list, optional
        Columns of X whose labels have separate baselines, and separate censoring.
    offset : str or int, optional
        A column of X whose coefficient is fixed at 1.
    robust : bool, str or int, default=False
        The independent units of the sandwich. By default, a weight of 2 counts as two subjects.
        True takes each subject as one. A column of X names clusters.
    max_iter : int, default=100
    tol : float, default=1e-12
        Stop when a Newton step promises less than this in log-likelihood.
    verbose : int, default=0
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. They imply ``robust``.
        "auto" takes weights as counts, and warns if they look like survey weights.

    Attributes
    ----------
    causes_ : ndarray of shape (1,)
        The cause that is modelled.
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    coef_, coef_se_ : ndarray of shape (n_coef,)
    coef_cov_ : ndarray of shape (n_coef, n_coef)
    log_likelihood_, null_log_likelihood_ : float
        The weighted log partial likelihood, at the fit and at zero. Their difference is no test.
    times_ : ndarray
        The distinct times of the cause's events.
    coef_names_, strata_, follow_up_, n_events_, n_iter_, converged_

    Examples
    --------
    >>> from dynhaz import FineGray
    >>> from dynhaz.datasets import load_twins
    >>> X, y = load_twins(return_X_y=True, as_frame=True)
    >>> model = FineGray("cancer", robust="pair").fit(X, y)
    >>> model.predict_cumulative_incidence(X[:3], [70, 80]).shape
    (3, 1, 2)
    """

    coef_se_: Floats
    times_: Floats
    _ratio_name = "subdistribution_hazard_ratio"

    def __init__(
        self,
        cause: Any,
        strata: Any = None,
        offset: str | int | None = None,
        robust: bool | str | int = False,
        max_iter: int = 100,
        tol: float = 1e-12,
        verbose: int = 0,
        formula: str | None = None,
        weights: str = "auto",
    ) -> None:
        self.cause = cause
        self.strata = strata
        self.offset = offset
        self.robust = robust
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.formula = formula
        self.weights = weights

    def _remedy_for_survey_weights(self) -> str | None:
        return None if self._model._fields["n_clusters"] else ROBUST_ADVICE

    def _resampling_column(self) -> Any:
        return _cluster_column(self.robust)

    def _columns(self, X: Any, *, reset: bool) -> Columns:
        return self._cox._columns(X, reset=reset)

    @property
    def _cox(self) -> "Subdistribution":
        check_is_fitted(self)
        return self._model

    def _causes(self) -> Causes:
        causes = OneHazard(self, self._cox)
        causes.is_complete = False
        return causes

    def _reach(self) -> Reach:
        return self._cox._reach()

    def _training(self) -> Training:
        return CoxTraining(self, self._counts, self._cox)

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        if not np.isscalar(self.cause):
            raise ValueError(
                f"`cause` must be one label, but is {self.cause!r}. Fit a model for each cause, "
                "or give several causes one label in make_competing_target."
            )
        if np.ndim(self.robust) > 0:
            raise ValueError("`robust` must be true, false, or one column of X.")
        _, causes, cause = read_causes(y, sample_weight)
        if (k := find_labels(causes, as_labels([self.cause], "cause"))[0]) < 0:
            raise ValueError(
                f"`cause` is {self.cause!r}, but the causes in y are {first_few(causes, 10)}."
            )
        self.causes_, self._model = causes[[k]], Subdistribution()
        self._model.__dict__.update(
            {name: getattr(self, name) for name in Subdistribution.SETTINGS}
        )
        is_sample = self.weights == "sampling" and sample_weight is not None
        if is_sample and _cluster_column(self.robust) is None:
            self._model.robust = True
        own = one_cause(y, cause == k, **{COMPETING: (cause >= 0) & (cause != k)})
        self._model._fit(X, own, sample_weight, progress)
        self.__dict__.pop("feature_names_in_", None)
        self.__dict__.update(
            {name: v for name, v in vars(self._model).items() if name in _PUBLISHED}
        )
        if (n_events := self._model.n_events_) < _EVENTS_FOR_EACH * np.count_nonzero(self.coef_se_):
            warn(
                f"The errors of {len(self.coef_)} coefficient(s) rest on only {n_events} event(s) "
                f"of cause {self.cause!r}. With fewer than {_EVENTS_FOR_EACH} for each, sandwich "
                "errors are too small. Use fewer terms, or pool causes.",
                InferenceWarning,
            )
        warn_unconverged(self, progress)

    def predict(self, X: ArrayLike) -> Floats:
        """Return a risk score for each row; higher means more incidence of the cause."""
        return self._cox.predict(X)

    def predict_cumulative_incidence(self, X: ArrayLike, times: ArrayLike | None = None) -> Floats:
        """Return the chance of the cause's event by each time, shape (n_samples, 1, n_times).

        The middle axis is that of ``causes_``, as in the other competing-risks models.
        """
        out = self._cox.predict_cumulative_hazard_function(X, times)
        return np.negative(np.expm1(np.negative(out, out=out), out=out), out=out)[:, None]

    def predict_incidence_interval(
        self, X: ArrayLike, times: ArrayLike | None = None, *, level: float = 0.95
    ) -> tuple[Floats, Floats]:
        """Return lower and upper pointwise limits for `predict_cumulative_incidence`.

        They come from the delta method, with the sandwich errors of the coefficients.
        """
        lower, upper = self._cox.predict_survival_interval(X, times, level=level)
        return np.subtract(1, upper, out=upper)[:, None], np.subtract(1, lower, out=lower)[:, None]

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Wolbers' concordance for the cause, within strata.

        An event is compared with those who are still followed, and with those whom another cause
        has ended. Pairs get no weights for censoring.
        """
        model, (data, causes, cause) = self._cox, check_competing(y, sample_weight)
        if (k := find_labels(causes, self.causes_)[0]) < 0:
            raise ValueError(f"y has no events of cause {first_few(self.causes_)} to rank.")
        stop = np.where((cause >= 0) & (cause != k), data.stop.max(), np.asarray(y)["stop"])
        return model.score(X, one_cause(y, cause == k, stop=stop), sample_weight)

    def summary(self) -> Summary:
        """Return the coefficients and subdistribution hazard ratios, with errors and tests."""
        table = self._cox.summary()
        title = f"FineGray: cause {self.causes_.tolist()[0]}, sandwich errors"
        return replace(table, title=title, facts={**opening_facts(self), **table.facts})


def _cluster_column(robust: Any) -> Any:
    return None if isinstance(robust, bool | np.bool_) else robust


class Subdistribution(CoxModel):
    """The Cox model inside `FineGray`. Its survival is 1 less the cause's incidence."""

    SETTINGS = ("strata", "offset", "robust", "max_iter", "tol", "formula")
    secondary = None
    robust: Any
    _name = "FineGray"
    _ratio_name = FineGray._ratio_name
    _forecasters = "CauseSpecific over DynamicHazard or MultilevelAFT"

    def _cluster_columns(self) -> dict[str, Any]:
        return {"robust": _cluster_column(self.robust)}

    def summary(self) -> Summary:
        fields = self._fields
        facts = {"competing events": fields["n_competing"], "strata": len(self.strata_)}
        if fields["n_clusters"]:
            facts["independent clusters"] = fields["n_clusters"]
        return coefficient_summary(
            self,
            "FineGray",
            facts,
            separating=fields["ridge"] > 0,
            robust=True,
            note="A ratio above 1 means more incidence of this cause. It is no ratio of risks, nor "
            "of rates\namong those who have had no event.",
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        data = self._start_fit(X, y, sample_weight)
        cohort, inputs = data.cohort, self._inputs(data.columns, _strata_of_rows(data))
        rows = _one_row_each(data, np.column_stack([inputs.offset, inputs.stratum]))
        slots, competing = (
            EndTimes(inputs.stratum[rows.rows], rows.stop),
            rows.any_event & ~rows.event,
        )
        subjects = WeightedSubjects(
            slots,
            np.ascontiguousarray(inputs.values[rows.rows] - cohort.center),
            inputs.offset[rows.rows] - cohort.offset_center,
            np.array(rows.weight),
            rows.event,
            competing,
        )
        for_ever = np.where(competing, rows.stop.max(), rows.stop)
        fit = fit_static(
            cohort,
            self.coef_names_,
            "breslow",
            0.0,
            separating=separating_columns(inputs.values, replace(rows, stop=for_ever)),
            max_iter=self.max_iter,
            tol=self.tol,
            report=lambda step, value: progress.step(f"step {step}: log-likelihood {value:.10g}"),
            likelihood=lambda coef: WeightedLikelihood(subjects, coef),
        )
        at_fit, clusters = WeightedLikelihood(subjects, fit.coef), data.columns.labels["robust"]
        groups, n_clusters = clusters[0][rows.rows] if clusters else None, None
        spread = np.sqrt(rows.weight)
        if clusters or self.robust:
            spread, n_clusters = rows.weight, count_clusters(rows, groups)
        cov = sandwich(spread[:, None] * at_fit.influence() @ fit.cov, groups)
        if (free := fit.ridge > 0).any():
            # Where the data set no limit the residuals vanish, so the model must tell the error.
            cov = cov + fit.cov[:, free] @ np.linalg.solve(
                fit.cov[np.ix_(free, free)], fit.cov[free]
            )
        variance = slots.total(spread**2 * rows.event) / at_fit.at_risk**2
        jumps = subjects.event_weight > 0
        if clusters:
            variance[jumps] = sandwich_steps(
                variance[jumps],
                slots.stratum[jumps],
                lambda chosen: rows.weight[:, None] * at_fit.hazard_influence(chosen),
                inputs.stratum[rows.rows],
                groups,
            )
        moments = at_fit.hazard[:, None] * at_fit.mean_values
        steps = np.column_stack([at_fit.hazard, variance, moments])[jumps]
        self._finish_fit(data, fit.coef, cov, steps, np.zeros(len(steps)))
        self._fields |= {
            "ridge": fit.ridge,
            "n_clusters": n_clusters,
            "n_competing": int(competing.sum()),
        }
        self.log_likelihood_, self.null_log_likelihood_ = at_fit.value, fit.null_log_likelihood
        self.n_iter_, self.converged_, self._counts = fit.n_iter, fit.converged, {}
        shrinkage = breslow_shrinkage(cohort, fit.coef, at_fit.hazard[jumps])
        warn_of_ties(shrinkage, self.coef_, self.coef_se_, _REMEDY_FOR_TIES)


def _strata_of_rows(data: CoxData) -> Any:
    stratum = np.zeros(len(data.columns.values), dtype=np.intp)
    stratum[data.followup.rows] = data.cohort.row_strata
    return stratum


def _one_row_each(data: CoxData, fixed: Floats) -> Followup:
    """Join each subject's rows, and refuse follow-up for which the weights are not defined."""
    rows, columns = data.followup, data.columns
    if rows.subject is not None:
        cluster = factorize_keys(columns.labels["robust"], len(fixed))[0]
        rows = join_rows(rows, np.column_stack([columns.values, fixed]), cluster)
    if (late := rows.start > rows.start.min() + rows.tolerance).any():
        raise ValueError(
            f"FineGray needs everyone to be followed from one origin, but row "
            f"{first_few(rows.rows[late])} starts later. CauseSpecific takes late entry, and "
            "covariates that change. If rows only split a subject's follow-up, give "
            "make_competing_target the `subject`."
        )
    return merge_ties(rows)
