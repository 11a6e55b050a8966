"""The FrailtyCox estimator."""

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.effects import cluster_effects
from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.inference import coefficient_summary
from dynhaz.base.progress import Progress
from dynhaz.base.separation import separating_columns
from dynhaz.base.ties import warn_of_ties
from dynhaz.covariates.table import CovariateTable
from dynhaz.cox.fitting import fit_static
from dynhaz.cox.inputs import CoxData
from dynhaz.cox.likelihood import PartialLikelihood, breslow_shrinkage
from dynhaz.cox.model import CoxModel
from dynhaz.cox.proportionality import drift_in_slots, proportionality_table
from dynhaz.cox.robust import count_clusters, dfbeta, sandwich
from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.residuals import COUNT_RESIDUALS
from dynhaz.frailty.covariances import Covariance, Nested, Shared, levels_of
from dynhaz.frailty.dispersion import (
    MAX_VARIANCE,
    first_dispersions,
    fitted_decay,
    solve_gamma,
    solve_moments,
)
from dynhaz.frailty.equations import LEAST_FRAILTY, Equations, FrailtyProblem
from dynhaz.frailty.fitting import iterate
from dynhaz.frailty.gamma import GammaPosterior
from dynhaz.frailty.inference import (
    cov_from_variances,
    drift_scores,
    marginal_log_likelihood,
    score_residuals,
    warn_if_moments_are_biased,
)
from dynhaz.frailty.lookup import look_up, prediction_tables, without_clusters
from dynhaz.frailty.tree import Level, grow_tree, with_cluster_weights
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.design import Columns
from dynhaz.inputs.labels import factorize_keys
from dynhaz.inputs.validation import feature_names
from dynhaz.inputs.weights import (
    FEWEST_FOR_A_SANDWICH,
    are_unequal,
    differ_within,
    warn_if_weights_differ_within,
    warn_of_weights_as_repeats,
)
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice
from dynhaz.support.warning import warn


class FrailtyCox(CoxModel):
    """Cox regression in which each cluster's hazard is multiplied by a frailty with mean 1.

    Frailties may be shared, nested or spatially correlated. Ties follow Breslow's rule.
    Predictions use a known cluster's frailty, and average over a new cluster's.

    Parameters
    ----------
    frailty : Shared, Nested, DistanceDecay or MovingAverage
        See `dynhaz.frailty`. A column of X stands for `Shared`.
    strata : str, int or list, optional
    offset : str or int, optional
    method : {"auto", "gamma", "blup"}, default="auto"
        "gamma" is maximum likelihood for independent gamma frailties, shared or nested, with
        errors that take the variances as known, as in R's ``coxph``. "blup" needs only the
        frailties' covariance, and estimates it by moments, which are biased in small clusters.
        "auto" is "gamma" with errors that allow for the variances' own, or "blup" if a level is
        correlated.
    secondary : dynhaz.covariates.CovariateTable, optional
    max_iter : int, default=200
    tol : float, default=1e-7
        Stop when the coefficients move by less than this in standard errors, and the
        dispersions on a log scale.
    verbose : int, default=0
    robust : bool, str or int, default=False
        Sandwich errors, which hold even if the frailties' law is wrong. True takes the outermost
        clusters as independent; a column of X names larger groups. Fewer than 30 give a warning.
        True is refused if the outermost clusters are correlated.
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes weights as
        counts, and warns if they look like survey weights. Sampling weights should be those of
        whole outermost clusters, with gamma frailties, and 30 or more clusters then have robust
        errors. Other sampling weights bias the variances, and give a warning.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    coef_, coef_se_, coef_cov_, coef_names_, strata_, times_, follow_up_, n_events_
        As in `CoxPoisson`. The errors allow for the frailties.
    variances_, rho_ : ndarray of shape (n_levels,)
        Outermost level first. ``rho_`` is 0 for independent clusters.
    cutoff_ : ndarray of shape (n_levels,)
        The distance at which a level's correlation ends, or infinity if it has no such decay.
    random_effects_ : list of Bunch
        For each level: its name ``level``, and its clusters' ``labels``, frailty ``estimate``
        and ``se``. An inner frailty includes its parents', and its label is a tuple.
    log_likelihood_ : float
        For gamma frailties: the marginal log-likelihood, on the
        scale of `CoxPoisson`'s.
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        frailty: Covariance | Nested | str | int,
        strata: Any = None,
        offset: str | int | None = None,
        method: str = "auto",
        secondary: CovariateTable | None = None,
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
        robust: bool | str | int = False,
        formula: str | None = None,
        weights: str = "auto",
    ) -> None:
        self.frailty = frailty
        self.strata = strata
        self.offset = offset
        self.method = method
        self.secondary = secondary
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.robust = robust
        self.formula = formula
        self.weights = weights

    def _cluster_columns(self) -> dict[str, Any]:
        return {
            "frailty": [level.column for level in levels_of(self.frailty)],
            "robust": None if isinstance(self.robust, bool | np.bool_) else self.robust,
        }

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 4:
            state["robust"] = False
            if "_fields" in state:
                added = {
                    "robust": False,
                    "ridge": 0 * state["coef_"],
                    "model_cov": state["coef_cov_"],
                }
                added["frailties"] = state["_fields"]["frailties"] | {"factors": None}
                state["_fields"] = state["_fields"] | added
        if version < 5 and "_fields" in state:
            state["_fields"] = {"n_clusters": None} | state["_fields"]
        if version < 6 and "_fields" in state:
            state.setdefault("cutoff_", np.full(len(state["rho_"]), np.inf))
            state["_fields"] = {"strengths": None} | state["_fields"]

    def _tree(self, data: CoxData, *, is_gamma: bool) -> tuple[list[Level], Ints]:
        """Return the levels, and the innermost cluster of each row of X."""
        rows, node = data.followup.rows, np.zeros(len(data.columns.values), dtype=np.intp)
        columns = [column[rows] for column in data.columns.labels["frailty"]]
        undivided = getattr(self.frailty, "undivided", None)
        levels, node[rows] = grow_tree(levels_of(self.frailty), columns, undivided)
        weight = data.followup.weight
        if is_gamma and self._is_sample(data) and not differ_within(weight, columns[0]):
            levels = with_cluster_weights(levels, node[rows], weight)
        return levels, node

    def _is_sample(self, data: CoxData) -> bool:
        """Say if there are sampling weights that matter. Equal ones are no weights."""
        return self.weights == "sampling" and are_unequal(data.followup.weight)

    def _warn_of_sampling(self, data: CoxData, *, is_gamma: bool, is_correlated: bool) -> None:
        """Warn unless the weights are those of whole clusters with gamma frailties."""
        names = feature_names(self)
        column = names[find_column(levels_of(self.frailty)[0].column, names, "frailty")]
        weight, outer = data.followup.weight, data.columns.labels["frailty"][0][data.followup.rows]
        if is_gamma or differ_within(weight, outer):
            warn_if_weights_differ_within(weight, outer, column)
        else:
            remedy = f"Use {'Shared frailties and ' * is_correlated}method='auto'. "
            warn_of_weights_as_repeats("These frailties are fitted by moments", column, remedy)

    def _frailties(self, columns: Columns) -> Floats:
        return look_up(self._fields["frailties"], columns.labels["frailty"])

    def _population(self) -> Self:
        other = copy.copy(self)
        other._fields = self._fields | {"frailties": without_clusters(self._fields["frailties"])}
        return other

    def _resampling_column(self) -> Any:
        outer = levels_of(self.frailty)[0]
        if type(outer) is Shared:
            return self._unless_a_key(outer.column)
        warn(
            "Correlated clusters cannot be redrawn, so the bootstrap redraws subjects, and "
            "understates the errors of whatever varies between clusters. Use the model's own.",
            InferenceWarning,
        )
        return None

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_choice("method", self.method, ("auto", "gamma", "blup"))
        models = levels_of(self.frailty)
        is_correlated = any(type(model) is not Shared for model in models)
        is_gamma = self.method != "blup" and not is_correlated
        if self.method == "gamma" and is_correlated:
            raise ValueError("method='gamma' is for Shared frailties only. Use method='blup'.")
        data = self._start_fit(X, y, sample_weight)
        (levels, node), groups = self._tree(data, is_gamma=is_gamma), self._independent_groups(data)
        if self._is_sample(data):
            self._warn_of_sampling(data, is_gamma=is_gamma, is_correlated=is_correlated)
        weight = levels[0].weight
        if groups is None and weight is not None and len(weight) >= FEWEST_FOR_A_SANDWICH:
            groups = data.columns.labels["frailty"][0][data.followup.rows]
        dispersions, free = first_dispersions(models, levels)

        static = fit_static(
            data.cohort,
            self.coef_names_,
            "breslow",
            0.0,
            separating=separating_columns(data.columns.values, data.followup),
            max_iter=100,
            tol=1e-9,
        )
        hazard = PartialLikelihood(data.cohort, static.coef, "breslow").hazard
        problem = FrailtyProblem.of(
            data.cohort, levels, node, static.usable, static.ridge, is_gamma=is_gamma
        )
        unknowns = np.append(np.log(hazard), static.coef[static.usable])
        fits = iterate(
            problem,
            unknowns,
            dispersions,
            free,
            solve_gamma if is_gamma else solve_moments,
            self.tol,
        )
        for n_iter, (fit, change, converged) in enumerate(fits, start=1):
            self.n_iter_, self.converged_ = n_iter, converged
            variances = ", ".join(f"{variance:.4g}" for variance in fit.dispersions[:, 0])
            stop = progress.step(
                f"iteration {self.n_iter_}: variances {variances}, change {change:.2g}"
            )
            if self.converged_ or stop or self.n_iter_ == self.max_iter:
                break
        cov, solved = fit.coef_cov()
        self.converged_ &= solved
        self._fields |= {"model_cov": cov, "ridge": static.ridge, "robust": groups is not None}
        self._fields["n_clusters"] = None
        if groups is not None:
            influence = dfbeta(score_residuals(fit, len(node)), data.followup, cov)
            cov = sandwich(influence[data.followup.rows], groups)
            self._fields["n_clusters"] = count_clusters(data.followup, groups)
        if is_gamma and self.method == "auto":
            cov = cov + cov_from_variances(fit, free[:, 0])
        self._store(data, fit, models, cov)
        if not is_gamma and free[-1, 0] and self.variances_[-1] > 0:
            leaves = node[data.followup.rows]
            warn_if_moments_are_biased(data.followup, leaves, is_correlated=is_correlated)
        shrinkage = breslow_shrinkage(data.cohort, fit.coef, fit.hazard, fit.frailty[node])
        warn_of_ties(shrinkage, self.coef_, self.coef_se_, self._remedy_for_ties(models))
        warn_unconverged(self, progress)

    def _remedy_for_ties(self, models: list[Covariance]) -> str:
        columns = [model.column for model in models]
        levels = columns[0] if len(columns) == 1 else columns
        formula = f", formula={self.formula!r}" * (self.formula is not None)
        lacks = {
            "strata": self.strata is not None,
            "offset": self.offset is not None,
            "secondary table": self.secondary is not None,
            "correlation between clusters": any(type(model) is not Shared for model in models),
        }
        lost = " or ".join(name for name, is_used in lacks.items() if is_used)
        remedy = f"Use MultilevelHazard(levels={levels!r}, link='cloglog'{formula})."
        return remedy + f" It has no {lost}." * bool(lost)

    def _independent_groups(self, data: CoxData) -> Any:
        """Return the labels by which robust errors group the rows, or None for no such errors."""
        if np.ndim(self.robust) > 0:
            raise ValueError("`robust` must be true, false, or one column of X.")
        labels, rows = data.columns.labels, data.followup.rows
        outer = labels["frailty"][0][rows]
        if labels["robust"]:
            groups = labels["robust"][0][rows]
            if len(factorize_keys([outer, groups], len(rows))[1][0]) > len(np.unique(outer)):
                raise ValueError(
                    "Rows that share a frailty are not independent, so each outermost cluster must "
                    "lie within one group of `robust`. Use robust=True."
                )
            return groups
        if self.robust and type(levels_of(self.frailty)[0]) is not Shared:
            raise ValueError(
                "robust=True takes the outermost clusters as independent, but these are "
                "correlated. Name a column of regions that are far apart instead."
            )
        return outer if self.robust else None

    def _store(self, data: CoxData, fit: Equations, models: list[Covariance], cov: Floats) -> None:
        cohort, levels, usable = data.cohort, fit.problem.levels, fit.problem.usable
        steps = np.zeros((fit.n_slots, 2 + len(usable)))
        steps[:, 0], steps[:, 1] = fit.hazard, fit.hazard**2 / cohort.event_weight
        steps[:, 2:][:, usable] = (fit.hazard / fit.at_fit.slots)[:, None] * fit.at_fit.cross
        self._finish_fit(data, fit.coef, cov, steps, np.zeros(fit.n_slots))

        names, errors = feature_names(self), fit.predictor.errors()[1:]
        self.__dict__.pop("log_likelihood_", None)
        if isinstance(fit.predictor, GammaPosterior):
            self.log_likelihood_ = marginal_log_likelihood(fit, fit.predictor)
        self.variances_ = fit.dispersions[:, 0].copy()
        decays = list(map(fitted_decay, models, levels, fit.dispersions))
        self.rho_, self.cutoff_ = np.array(decays, dtype=np.float64).T.copy()
        self.random_effects_ = [
            cluster_effects(
                names[find_column(model.column, names, "frailty")],
                level.paths,
                fit.frailty[level.nodes],
                np.sqrt(error),
                neutral=1.0,
            )
            for model, level, error in zip(models, levels, errors, strict=True)
        ]
        self._fields |= {
            "frailties": prediction_tables(fit, errors, getattr(self.frailty, "undivided", None)),
            "method": "gamma" if fit.problem.is_gamma else "blup",
            "strengths": fit.dispersions[:, 1].copy(),
        }
        if n_low := int(np.sum(fit.unguarded < fit.frailty)):
            warn(
                f"The predicted frailty of {n_low} cluster(s) was negative or nearly so, "
                "and was raised "
                f"to {LEAST_FRAILTY}. Linear predictors can do that when correlated "
                "frailties vary a lot.",
                InferenceWarning,
            )
        if (self.variances_ >= MAX_VARIANCE).any():
            warn(
                f"A frailty variance reached its limit of {MAX_VARIANCE:g}. The clusters "
                "may separate the events.",
                InferenceWarning,
            )

    def summary(self) -> Summary:
        """Return the coefficients and hazard ratios, under the dispersion of each level."""
        check_is_fitted(self)
        fields = self._fields
        facts: dict[str, Any] = {"strata": len(self.strata_)}
        if fields["n_clusters"]:
            facts["independent clusters"] = fields["n_clusters"]
        for effects, variance, rho, cutoff in zip(
            self.random_effects_, self.variances_, self.rho_, self.cutoff_, strict=True
        ):
            described = f"{len(effects.labels):,} clusters, variance {variance:.4g}"
            decay = (
                f", cut-off {cutoff:.4g}" if 0 < cutoff < np.inf else f", rho {rho:.4g}" * bool(rho)
            )
            facts[f"level {effects.level}"] = described + decay
        if hasattr(self, "log_likelihood_"):
            facts["marginal log-likelihood"] = self.log_likelihood_
        return coefficient_summary(
            self,
            f"FrailtyCox: {fields['method']} frailties",
            facts,
            separating=fields["ridge"] > 0,
            robust=fields["robust"],
            note="Ratios compare subjects with the same frailty.",
        )

    def _equations(self, X: Any, y: Any, sample_weight: Any) -> tuple[CoxData, Equations]:
        """Return the fit's equations again, from its training data."""
        data, fields = self._check_data(X, y, sample_weight), self._fields
        is_gamma = fields["method"] == "gamma"
        levels, node = self._tree(data, is_gamma=is_gamma)
        if (strengths := fields["strengths"]) is None:  # saved in an earlier format
            pairs = zip(levels, self.rho_, strict=True)
            strengths = [
                each.shape.from_parameter(rho) if each.shape else 0.0 for each, rho in pairs
            ]
        dispersions = np.column_stack([self.variances_, strengths])
        usable, hazard = fields["model_cov"].diagonal() > 0, self._baseline.hazard
        if len(hazard) == len(data.cohort.times):
            problem = FrailtyProblem.of(
                data.cohort, levels, node, usable, fields["ridge"], is_gamma=is_gamma
            )
            # The baseline is that of the fit's own centre.
            shift = (data.cohort.center - fields["center"]) @ self.coef_
            shift += data.cohort.offset_center - fields["offset_center"]
            fit = Equations(
                problem, np.append(np.log(hazard) + shift, self.coef_[usable]), dispersions
            )
            if np.allclose(fit.at_fit.slots, data.cohort.event_weight, rtol=0.01):
                return data, fit
        raise ValueError("X, y and `sample_weight` must be those of the fit.")

    def residuals(
        self,
        X: ArrayLike,
        y: ArrayLike,
        kind: str = "martingale",
        sample_weight: ArrayLike | None = None,
    ) -> Floats:
        """Return residuals at the predicted frailties, as in `CoxPoisson.residuals`.

        "score" and "dfbeta" need the training data. Sum dfbeta over an outermost cluster for that
        cluster's influence; a single row's ignores that it also moves its own frailty.
        """
        check_choice("kind", kind, (*COUNT_RESIDUALS, "score", "dfbeta"))
        if kind in COUNT_RESIDUALS:
            return super().residuals(X, y, kind)
        data, fit = self._equations(X, y, sample_weight)
        scores = score_residuals(fit, len(data.columns.values))
        return (
            scores if kind == "score" else dfbeta(scores, data.followup, self._fields["model_cov"])
        )

    def test_proportional_hazards(
        self,
        X: ArrayLike,
        y: ArrayLike,
        transform: str = "km",
        sample_weight: ArrayLike | None = None,
    ) -> Summary:
        """Test whether each effect within a cluster drifts; see `CoxPoisson`'s method.

        The test allows for the frailties, and takes their dispersions as known.
        """
        data, fit = self._equations(X, y, sample_weight)
        scores = drift_scores(fit, drift_in_slots(data.cohort, data.followup, transform))
        return proportionality_table(*scores, transform, self.coef_names_, self._term_groups())
