"""The FrailtyCox estimator."""

from typing import Any

import numpy as np

from dynhaz.base.effects import cluster_effects
from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.inference import coefficient_columns
from dynhaz.base.progress import Progress
from dynhaz.covariates.table import CovariateTable
from dynhaz.cox.fitting import fit_static
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.cox.model import CoxModel, Data
from dynhaz.frailty.covariances import Covariance, Nested, Shared, levels_of
from dynhaz.frailty.dispersion import (
    LEAST_STRENGTH,
    MAX_VARIANCE,
    gamma_gain,
    solve_gamma,
    solve_moments,
)
from dynhaz.frailty.equations import LEAST_FRAILTY, Equations, Problem
from dynhaz.frailty.fitting import iterate
from dynhaz.frailty.lookup import look_up, prediction_tables
from dynhaz.frailty.tree import Level, grow_tree
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import Columns
from dynhaz.inputs.validation import feature_names
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice
from dynhaz.support.warning import warn

_FIRST_STRENGTH = 0.25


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
    method : {"blup", "gamma"}, default="blup"
        "blup" needs only the frailties' covariance, and estimates it by moments. "gamma" is
        maximum likelihood for one level of shared gamma frailties, as in R's ``coxph``.
    secondary : dynhaz.covariates.CovariateTable, optional
    max_iter : int, default=200
    tol : float, default=1e-7
        Stop when the coefficients move by less than this in standard errors, and the
        dispersions on a log scale.
    verbose : int, default=0

    Attributes
    ----------
    coef_, coef_se_, coef_cov_, coef_names_, strata_, times_, follow_up_, n_events_
        As in `CoxPoisson`. The errors allow for the frailties, but take their dispersions as known.
    variances_, rho_ : ndarray of shape (n_levels,)
        Outermost level first. ``rho_`` is 0 for independent clusters.
    random_effects_ : list of Bunch
        For each level: its name ``level``, and its clusters' ``labels``, frailty ``estimate``
        and ``se``. An inner frailty includes its parents', and its label is a tuple.
    log_likelihood_ : float
        For method="gamma" only: the marginal log-likelihood, on the scale of `CoxPoisson`'s.
    n_iter_ : int
    converged_ : bool
    """

    def __init__(
        self,
        frailty: Covariance | Nested | str | int,
        strata: Any = None,
        offset: str | int | None = None,
        method: str = "blup",
        secondary: CovariateTable | None = None,
        max_iter: int = 200,
        tol: float = 1e-7,
        verbose: int = 0,
    ) -> None:
        self.frailty = frailty
        self.strata = strata
        self.offset = offset
        self.method = method
        self.secondary = secondary
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose

    def _cluster_columns(self) -> dict[str, Any]:
        return {"frailty": [level.column for level in levels_of(self.frailty)]}

    def _frailties(self, columns: Columns) -> Floats:
        return look_up(self._fields["frailties"], columns.labels["frailty"])

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_choice("method", self.method, ("blup", "gamma"))
        models, is_gamma = levels_of(self.frailty), self.method == "gamma"
        if is_gamma and [type(model) for model in models] != [Shared]:
            raise ValueError(
                "method='gamma' is for one level of Shared frailties. Use method='blup'."
            )
        data = self._start_fit(X, y, sample_weight)
        rows, undivided = data.followup.rows, getattr(self.frailty, "undivided", None)
        node = np.zeros(len(data.columns.values), dtype=np.intp)
        levels, node[rows] = grow_tree(
            models, [c[rows] for c in data.columns.labels["frailty"]], undivided
        )
        dispersions, free = _first_dispersions(models, levels)

        static = fit_static(data.cohort, self.coef_names_, "breslow", 0.0, max_iter=100, tol=1e-9)
        hazard = PartialLikelihood(data.cohort, static.coef, "breslow").hazard
        problem = Problem.of(data.cohort, levels, node, static.usable, static.ridge)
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
        self._store(data, fit, models, undivided)
        warn_unconverged(self, progress)

    def _store(self, data: Data, fit: Equations, models: list[Covariance], undivided: Any) -> None:
        cohort, levels, usable = data.cohort, fit.problem.levels, fit.problem.usable
        cov, solved = fit.coef_cov(observed=self.method == "gamma")
        self.converged_ &= solved
        steps = np.zeros((fit.n_slots, 2 + len(usable)))
        steps[:, 0], steps[:, 1] = fit.hazard, fit.hazard**2 / cohort.event_weight
        steps[:, 2:][:, usable] = (fit.hazard / fit.at_fit.slots)[:, None] * fit.at_fit.cross
        self._finish_fit(data, fit.coef, cov, steps, np.zeros(fit.n_slots))

        names, errors = feature_names(self), fit.predictor.errors()[1:]
        self.__dict__.pop("log_likelihood_", None)
        if self.method == "gamma":
            errors = [errors[0] * fit.frailty]  # the gamma posterior's variance
            self.log_likelihood_ = _gamma_log_likelihood(fit)
        self.variances_ = fit.dispersions[:, 0].copy()
        self.rho_ = np.array(
            [_rho(*parts) for parts in zip(models, levels, fit.dispersions, strict=True)]
        )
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
            "frailties": prediction_tables(fit, errors, undivided),
            "method": self.method,
        }
        if n_low := int(np.sum(fit.unguarded < fit.frailty)):
            warn(
                f"The predicted frailty of {n_low} cluster(s) was negative or nearly so, "
                "and was raised "
                f"to {LEAST_FRAILTY}. Linear predictors can do that when correlated "
                "frailties vary a lot."
            )
        if (self.variances_ >= MAX_VARIANCE).any():
            warn(
                f"A frailty variance reached its limit of {MAX_VARIANCE:g}. The clusters "
                "may separate the events."
            )

    def summary(self) -> Summary:
        """Return the coefficients and hazard ratios, under the dispersion of each level."""
        wald = self.wald_test()
        facts: dict[str, Any] = {"events": self.n_events_, "strata": len(self.strata_)}
        for effects, variance, rho in zip(
            self.random_effects_, self.variances_, self.rho_, strict=True
        ):
            described = f"{len(effects.labels):,} clusters, variance {variance:.4g}"
            facts[f"level {effects.level}"] = described + f", rho {rho:.4g}" * bool(rho)
        if hasattr(self, "log_likelihood_"):
            facts["marginal log-likelihood"] = self.log_likelihood_
        return Summary(
            title=f"FrailtyCox: {self._fields['method']} frailties",
            index=self.coef_names_,
            columns=coefficient_columns(self.coef_, self.coef_se_, "hazard_ratio"),
            facts=facts | {"Wald test": wald.describe()},
        )


def _first_dispersions(models: list[Covariance], levels: list[Level]) -> tuple[Floats, Any]:
    """Return the starting variance and strength of each level, and which are estimated."""
    dispersions, free = np.zeros((len(levels), 2)), np.zeros((len(levels), 2), dtype=bool)
    for depth, (model, level) in enumerate(zip(models, levels, strict=True)):
        free[depth, 0], dispersions[depth, 0] = model.variance is None, model.variance or 0.0
        if level.shape is None:
            continue
        free[depth, 1] = model.rho is None
        highest = level.shape.highest
        dispersions[depth, 1] = (
            _FIRST_STRENGTH * highest if model.rho is None else level.shape.from_rho(model.rho)
        )
        matrices = (
            level.shape.matrix(dispersions[depth, 1], level.at(block)) for block in level.blocks
        )
        if dispersions[depth, 1] > highest and any(
            np.linalg.eigvalsh(m).min() < -1e-8 for m in matrices
        ):
            raise ValueError(
                f"rho={model.rho} gives no valid covariance for {model.column!r} at these "
                "distances. "
                f"Use at most {level.shape.to_rho(highest):.3g}."
            )
    return dispersions, free


def _rho(model: Covariance, level: Level, dispersion: Floats) -> float:
    if model.rho is not None:
        return model.rho
    variance, strength = dispersion
    return (
        level.shape.to_rho(strength)
        if level.shape and variance and strength > 1.001 * LEAST_STRENGTH
        else 0.0
    )


def _gamma_log_likelihood(fit: Equations) -> float:
    cohort = fit.problem.cohort
    events = cohort.event_weight
    at_events = sum(
        (b.weight * b.event) @ (b.values @ fit.coef + b.offset) for b in cohort.batches()
    )
    poisson = at_events + events @ np.log(fit.hazard) - fit.expected.sum()
    # The last term turns a Poisson log-likelihood into a partial one.
    gain = gamma_gain(fit.dispersions[0, 0], fit.expected, fit.problem.observed)
    return float(poisson + gain - events @ (np.log(events) - 1))
