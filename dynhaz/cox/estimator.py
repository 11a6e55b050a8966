"""The CoxPoisson estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.inference import ChiSquareTest, coefficient_summary
from dynhaz.base.progress import Progress
from dynhaz.base.separation import separating_columns
from dynhaz.base.ties import warn_of_ties
from dynhaz.covariates.table import CovariateTable
from dynhaz.cox.exact import check_exact
from dynhaz.cox.fitting import fit_static
from dynhaz.cox.inputs import CoxData
from dynhaz.cox.likelihood import PartialLikelihood, breslow_shrinkage
from dynhaz.cox.model import CoxModel
from dynhaz.cox.proportionality import drift_in_slots, drift_scores, proportionality_table
from dynhaz.cox.robust import baseline_variance, count_clusters, dfbeta, robust_score_test, sandwich
from dynhaz.cox.sweep import likelihood_at
from dynhaz.followup.residuals import COUNT_RESIDUALS, count_residuals
from dynhaz.inputs.weights import ROBUST_ADVICE
from dynhaz.kernels.threads import check_threads
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number


class CoxPoisson(CoxModel):
    """Cox's proportional hazards model, for start-stop rows and large cohorts.

    With Breslow's ties it is the Poisson regression that has a free rate at every event time,
    fitted without ever expanding the rows.

    Parameters
    ----------
    ties : {"breslow", "efron", "exact"}, default="breslow"
        "exact" is the conditional logistic likelihood, for matched sets and discrete time.
    strata : str, int or list, optional
        Columns of X whose labels have separate baselines. A subject may change stratum.
    offset : str or int, optional
        A column of X whose coefficient is fixed at 1.
    robust : bool, str or int, default=False
        Sandwich errors: true groups rows by the subjects in y, and a column of X by its labels.
        Fewer than 30 groups give a warning.
    alpha : float, default=0.0
        A ridge penalty of ``alpha * sum(coef ** 2) / 2``, in the units of X.
    secondary : dynhaz.covariates.CovariateTable, optional
        Further covariates by key and interval. The merged table is never stored.
    max_iter : int, default=100
    tol : float, default=1e-12
        Stop when a Newton step promises less than this in log-likelihood.
    verbose : int, default=0
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    n_threads : int, optional
        The default is every core, within the limits that joblib sets. Results do not depend on it.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. They give robust errors.
        "auto" takes weights as counts, and warns if they look like survey weights.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    coef_, coef_se_ : ndarray of shape (n_coef,)
        For the columns of X that no argument names, then those of ``secondary``.
    coef_cov_ : ndarray of shape (n_coef, n_coef)
    coef_names_ : list of str
    log_likelihood_, null_log_likelihood_ : float
        The log partial likelihood, without any penalty, at the fit and at zero.
    strata_ : list
    times_ : ndarray
        The distinct event times.
    follow_up_ : tuple of float
    n_events_, n_iter_ : int
    converged_ : bool

    Examples
    --------
    >>> from dynhaz import CoxPoisson
    >>> from dynhaz.datasets import load_veteran
    >>> X, y = load_veteran(return_X_y=True)
    >>> CoxPoisson(strata=3).fit(X, y).coef_.round(3)
    array([-0.035, -0.008,  0.403])
    """

    def __init__(
        self,
        ties: str = "breslow",
        strata: Any = None,
        offset: str | int | None = None,
        robust: bool | str | int = False,
        alpha: float = 0.0,
        secondary: CovariateTable | None = None,
        max_iter: int = 100,
        tol: float = 1e-12,
        verbose: int = 0,
        formula: str | None = None,
        n_threads: int | None = None,
        weights: str = "auto",
    ) -> None:
        self.ties = ties
        self.strata = strata
        self.offset = offset
        self.robust = robust
        self.alpha = alpha
        self.secondary = secondary
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.formula = formula
        self.n_threads = n_threads
        self.weights = weights

    def _cluster_columns(self) -> dict[str, Any]:
        return {"robust": None if isinstance(self.robust, bool | np.bool_) else self.robust}

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 5 and "_fields" in state:
            added = {"n_clusters": None, "score_test": None, "alpha": float(state["alpha"])}
            state["_fields"] = {"ridge": 0 * state["coef_"]} | added | state["_fields"]
        if version < 6:
            state.setdefault("n_threads", None)

    def _remedy_for_survey_weights(self) -> str | None:
        return None if self._fields["robust"] else ROBUST_ADVICE

    def _resampling_column(self) -> Any:
        return self._unless_a_key(self._cluster_columns()["robust"])

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_choice("ties", self.ties, ("breslow", "efron", "exact"))
        check_number("alpha", self.alpha, 0)
        check_threads(self.n_threads)
        if np.ndim(self.robust) > 0:
            raise ValueError("`robust` must be true, false, or one column of X.")
        data = self._start_fit(X, y, sample_weight, self.n_threads)
        if self.ties == "exact":
            check_exact(data.cohort, len(self.coef_names_))
        fit = fit_static(
            data.cohort,
            self.coef_names_,
            self.ties,
            self.alpha,
            separating=separating_columns(data.columns.values, data.followup),
            max_iter=self.max_iter,
            tol=self.tol,
            report=lambda step, value: progress.step(f"step {step}: log-likelihood {value:.10g}"),
        )
        at_fit = likelihood_at(data.cohort, fit.coef, self.ties)
        is_sample = self.weights == "sampling" and sample_weight is not None
        is_robust = bool(data.columns.labels["robust"]) or bool(self.robust) or is_sample
        cov, n_clusters, score_test = fit.cov, None, None
        if is_robust:
            followup, clusters = data.followup, data.columns.labels["robust"]
            groups = clusters[0][followup.rows] if clusters else followup.subject
            by_rows = PartialLikelihood(data.cohort, fit.coef, self.ties)
            cov = sandwich(_dfbeta(data, by_rows, fit.cov)[followup.rows], groups)
            # For averages and incidences. A row's survival limits keep the model's, as R's do.
            self._fields["robust_variance"] = baseline_variance(by_rows, followup, groups)
            n_clusters = count_clusters(followup, groups)
            null = PartialLikelihood(data.cohort, 0 * fit.coef, self.ties)
            scores = null.row_residuals(len(data.columns.values))[1][:, fit.usable]
            score_test = tuple(robust_score_test(scores, followup, groups))
        self._finish_fit(data, fit.coef, cov, at_fit.steps(), at_fit.efron_correction)
        self._fields |= {
            "ties": self.ties,
            "model_cov": fit.cov,
            "ridge": fit.ridge,
            "robust": is_robust,
            "n_clusters": n_clusters,
            "score_test": score_test,
            "alpha": float(self.alpha),
        }
        self.log_likelihood_, self.null_log_likelihood_ = at_fit.value, fit.null_log_likelihood
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged
        if self.ties == "breslow":
            shrinkage = breslow_shrinkage(data.cohort, fit.coef, at_fit.hazard)
            warn_of_ties(shrinkage, self.coef_, self.coef_se_, "Use ties='efron'.")
        warn_unconverged(self, progress)

    def summary(self) -> Summary:
        """Return the coefficients and hazard ratios, with their errors and tests."""
        check_is_fitted(self)
        fields = self._fields
        facts: dict[str, Any] = {"strata": len(self.strata_)}
        if fields["n_clusters"]:
            facts["independent clusters"] = fields["n_clusters"]
        if fields["alpha"]:
            facts["ridge penalty"] = f"{fields['alpha']:g}, so errors and tests are approximate"
        facts["log partial likelihood"] = self.log_likelihood_
        # The likelihood ratio takes the rows as independent, which a robust fit does not.
        if self.coef_se_.any() and not fields["robust"]:
            facts["likelihood-ratio test"] = self.likelihood_ratio_test().describe()
        elif self.coef_se_.any() and fields["score_test"]:
            facts["score test"] = f"{ChiSquareTest(*fields['score_test']).describe()} (robust)"
        return coefficient_summary(
            self,
            f"CoxPoisson: {fields['ties']} ties",
            facts,
            separating=fields["ridge"] > fields["alpha"],
            robust=fields["robust"],
        )

    def likelihood_ratio_test(self, reduced: "CoxPoisson | None" = None) -> ChiSquareTest:
        """Test against a fit of fewer columns to the same rows, by default of none.

        It takes the rows as independent, even in a robust fit. There, use `wald_test`.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
        """
        check_is_fitted(self)
        df, value = np.count_nonzero(self.coef_se_), self.null_log_likelihood_
        if reduced is not None:
            check_is_fitted(reduced)
            df, value = df - np.count_nonzero(reduced.coef_se_), reduced.log_likelihood_
            if df <= 0 or not np.isclose(
                reduced.null_log_likelihood_, self.null_log_likelihood_, rtol=1e-9
            ):
                raise ValueError(
                    "`reduced` must have fewer columns, and the same rows, weights, "
                    "strata, offset and ties."
                )
        return ChiSquareTest.of(2 * (self.log_likelihood_ - value), int(df))

    def residuals(
        self,
        X: ArrayLike,
        y: ArrayLike,
        kind: str = "martingale",
        sample_weight: ArrayLike | None = None,
    ) -> Floats:
        """Return residuals of the training data, under the fit's rule for ties.

        Parameters
        ----------
        X, y : array-like
        kind : str, default="martingale"
            "martingale", "pearson", "deviance" or "cox_snell" give shape (n_rows,). "score",
            "dfbeta" and "schoenfeld" give (n_rows, n_coef); the last is 0 in rows with no event.
        sample_weight : array-like, optional
            The weights of the fit. Only dfbeta, the change in the coefficients that a row makes,
            is multiplied by the row's own weight.
        """
        check_is_fitted(self)
        check_choice("kind", kind, (*COUNT_RESIDUALS, "score", "dfbeta", "schoenfeld"))
        if kind in COUNT_RESIDUALS and self._fields["ties"] != "exact":
            return super().residuals(X, y, kind)
        data = self._check_data(X, y, sample_weight)
        at_fit, n_rows = (
            PartialLikelihood(data.cohort, self.coef_, self._fields["ties"]),
            len(data.columns.values),
        )
        if kind == "schoenfeld":
            return at_fit.schoenfeld(n_rows)
        if kind == "dfbeta":
            return _dfbeta(data, at_fit, self._fields["model_cov"])
        expected, scores = at_fit.row_residuals(n_rows)
        observed = np.bincount(data.followup.rows, data.followup.event, n_rows)
        return scores if kind == "score" else count_residuals(kind, observed, expected, expected)

    def test_proportional_hazards(
        self,
        X: ArrayLike,
        y: ArrayLike,
        transform: str = "km",
        sample_weight: ArrayLike | None = None,
    ) -> Summary:
        """Test, on the training data, whether each coefficient drifts with a function of time.

        This is the score test of R's ``cox.zph``. Where it rejects, `dynhaz.DynamicHazard` shows
        how the effect changes.

        Parameters
        ----------
        X, y : array-like
        transform : {"km", "log", "identity"}, default="km"
            The function of time; "km" is one minus the Kaplan-Meier estimate.
        sample_weight : array-like, optional

        Returns
        -------
        Summary
            ``statistic``, ``df`` and ``p_value`` for each coefficient, then for each term that has
            several, and last for all at once.
        """
        data = self._check_data(X, y, sample_weight)
        drift = drift_in_slots(data.cohort, data.followup, transform)
        at_fit = PartialLikelihood(data.cohort, self.coef_, self._fields["ties"])
        scores = drift_scores(at_fit, drift, self._fields["model_cov"])
        return proportionality_table(*scores, transform, self.coef_names_, self._term_groups())


def _dfbeta(data: CoxData, at_fit: PartialLikelihood, cov: Floats) -> Floats:
    return dfbeta(at_fit.row_residuals(len(data.columns.values))[1], data.followup, cov)
