"""The ClusteredCompetingRisks estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.inference import ChiSquareTest, quadratic_test
from dynhaz.base.memory import check_curves_fit
from dynhaz.base.progress import Progress
from dynhaz.base.separation import separating_columns
from dynhaz.competing.contract import IncidenceEstimator, read_causes
from dynhaz.competing.fitting import fit_clustered
from dynhaz.competing.incidence import incidence_over, population_incidence, posterior_grids
from dynhaz.competing.likelihood import STRUCTURES, IncidenceParameters, Likelihood, root_mask
from dynhaz.competing.members import Members, join_rows, make_members, warp
from dynhaz.competing.report import (
    coef_places,
    fitted_attributes,
    summarize,
    warn_if_not_identified,
)
from dynhaz.inputs.columns import column_moments, find_collinear, find_column, warn_constant
from dynhaz.inputs.design import Columns, read_design
from dynhaz.inputs.labels import Labels, as_list, factorize_keys, find_labels
from dynhaz.inputs.target import first_few
from dynhaz.inputs.terms import find_terms
from dynhaz.inputs.validation import Followup, check_competing, check_times
from dynhaz.interface.capabilities import Causes
from dynhaz.interface.hazards import ParametricIncidence
from dynhaz.interface.predictions import Predictions
from dynhaz.kernels.threads import Workers, check_threads
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.memory import fits_in_memory
from dynhaz.support.params import as_finite, check_choice, check_number

# By the number of causes: nodes for each risk effect, and for each timing effect.
_AUTO_NODES = {1: (15, 11), 2: (7, 5), 3: (4, 3), 4: (3, 2)}
_MAX_NODES = 10**6
# A prediction needs at least two nodes for each cause's risk effect, in all combinations.
_MOST_CAUSES = 12
_MOST_COEFFICIENTS = 5000


class ClusteredCompetingRisks(IncidenceEstimator):
    """Cumulative incidence of competing causes, with latent effects that clusters share.

    The incidence of cause k is ``pi_k(x, u) * Phi(w_k g(t) - x gamma_k - eta_k)``. The risks
    ``pi_k`` are multinomial logistic in ``x beta_k + u_k``, and time is warped by
    ``g(t) = artanh(2 t / horizon - 1)``.

    Parameters
    ----------
    cluster : str or int
        The column of X that labels the clusters, such as families.
    horizon : float, optional
        The time by which each incidence has reached its risk. Later events are censored there.
        The default is the end of follow-up, or just past the last event.
    n_nodes : "auto" or int, default="auto"
        Adaptive quadrature nodes for each latent effect; 1 is Laplace's method.
    covariance : {"full", "block", "diagonal", "none"}, default="full"
        Of the latent effects; "block" makes risk independent of timing.
    max_iter : int, default=300
    tol : float, default=1e-10
        Stop when a step promises less than this in log-likelihood.
    n_threads : int, optional
    verbose : int, default=0
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes weights as
        counts, and warns if they look like survey weights.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    causes_ : ndarray of shape (n_causes,)
    risk_intercept_, timing_intercept_, time_slope_ : ndarray of shape (n_causes,)
    risk_coef_, timing_coef_ : ndarray of shape (n_causes, n_coef)
        For the columns of X but the cluster. A positive timing coefficient means later events.
    covariance_, correlation_ : ndarray of shape (2 * n_causes, 2 * n_causes)
        Of the risk effects, then the timing effects.
    *_se_ : ndarray
        The standard errors of each of those seven, such as ``risk_coef_se_``.
    horizon_, log_likelihood_ : float
    n_nodes_ : tuple of int
        For the risk effects, and for the timing effects.
    coef_names_, times_, follow_up_, n_iter_, converged_
    """

    def __init__(
        self,
        cluster: str | int,
        horizon: float | None = None,
        n_nodes: str | int = "auto",
        covariance: str | None = "full",
        max_iter: int = 300,
        tol: float = 1e-10,
        n_threads: int | None = None,
        verbose: int = 0,
        formula: str | None = None,
        weights: str = "auto",
    ) -> None:
        self.cluster = cluster
        self.horizon = horizon
        self.n_nodes = n_nodes
        self.covariance = covariance
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.verbose = verbose
        self.formula = formula
        self.weights = weights

    def _check_params(self) -> None:
        if not np.isscalar(self.cluster):
            raise ValueError("`cluster` must be the name or position of one column of X.")
        if self.horizon is not None:
            check_number("horizon", self.horizon, 0, strict=True)
        if self.n_nodes != "auto":
            check_number("n_nodes", self.n_nodes, 1, whole=True)
        check_choice("covariance", self.covariance, (*STRUCTURES, None))
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_threads(self.n_threads)

    def _choose_nodes(self, n_causes: int) -> tuple[int, int]:
        if self.covariance in ("none", None):
            return 1, 1
        if n_causes > _MOST_CAUSES:
            raise ValueError(
                f"{n_causes} causes have {2 * n_causes} latent effects, and each prediction would "
                f"need {2**n_causes:.3g} nodes. The limit is {_MOST_CAUSES} causes. Pool the rare "
                "ones, or use CauseSpecific over MultilevelHazard."
            )
        if self.n_nodes == "auto":
            return _AUTO_NODES.get(n_causes, (1, 1))
        if (total := int(self.n_nodes) ** (2 * n_causes)) > _MAX_NODES:
            raise ValueError(
                f"n_nodes={self.n_nodes} with {n_causes} causes would need {total:,} "
                "nodes for each "
                f"cluster, and the limit is {_MAX_NODES:,}."
            )
        return int(self.n_nodes), int(self.n_nodes)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 5 and "_fields" in state:
            added = {"cov": None, "ridge": 0 * state["_fields"]["x"], "n_clusters": None}
            state["_fields"] = added | state["_fields"]

    def _predictions(self) -> Predictions:
        return Predictions(self, score_is_concordance=False)

    def _causes(self) -> Causes:
        return _ClusteredCauses(self)

    def _resampling_column(self) -> Any:
        return self.cluster

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        self._check_params()
        columns = self._columns(X, reset=True)
        data, self.causes_, cause = read_causes(y, sample_weight, len(columns.values))
        _check_width(len(columns.names), len(self.causes_))
        self.n_nodes_, self.follow_up_ = self._choose_nodes(len(self.causes_)), data.span()
        self.horizon_ = float(
            self.horizon or max(self.follow_up_[1], 1.001 * data.stop[data.event].max())
        )
        self.times_, self.coef_names_ = np.linspace(0, self.horizon_, 101)[1:], columns.names
        data = join_rows(
            data, columns.values, factorize_keys(columns.labels["cluster"], len(cause))[0]
        )
        self._fields = _choose_columns(columns, data) | {
            "mask": root_mask(self.covariance, len(self.causes_))
        }
        members = self._members(columns, data, cause)[0]
        with Workers(self.n_threads) as workers, np.errstate(all="ignore"):
            fit = fit_clustered(
                Likelihood(members, self._fields["mask"], self.n_nodes_, workers),
                [columns.names[j] for j in self._fields["usable"]],
                self.causes_.tolist(),
                separating_columns(columns.values, data)[self._fields["usable"]],
                self.max_iter,
                self.tol,
                lambda value: progress.step(f"log-likelihood {value:.10g}"),
            )
        self._fields |= {"x": fit.x, "cov": fit.cov, "ridge": fit.ridge}
        self._fields["n_clusters"] = len(np.unique(columns.labels["cluster"][0][data.rows]))
        self.__dict__.update(fitted_attributes(fit, self._fields, len(columns.names)))
        warn_unconverged(self, progress)
        warn_if_not_identified(fit, self._fields["mask"], members)

    @property
    def _parameters(self) -> IncidenceParameters:
        return IncidenceParameters.unpack(self._fields["x"], self._fields["mask"])

    def _scaled(self, columns: Columns) -> Floats:
        return (columns.values[:, self._fields["usable"]] - self._fields["center"]) / self._fields[
            "scale"
        ]

    def _members(self, columns: Columns, data: Followup, cause: Any) -> tuple[Members, Labels]:
        code, (labels,) = factorize_keys(columns.labels["cluster"], len(cause))
        return make_members(data, cause, self._scaled(columns), code, self.horizon_), labels

    def _columns(self, X: Any, *, reset: bool) -> Columns:
        if not reset:
            check_is_fitted(self)
        return read_design(self, X, {"cluster": self.cluster}, reset=reset)

    def _evaluate(
        self, X: Any, y: Any, sample_weight: Any = None
    ) -> tuple[float, Likelihood, Labels]:
        columns = self._columns(X, reset=False)
        data, causes, cause = check_competing(
            y, sample_weight, len(columns.values), needs_events=False
        )
        if ((known := find_labels(self.causes_, causes)) < 0).any():
            raise ValueError(f"Cause {first_few(causes[known < 0])} was not in the training data.")
        data = join_rows(
            data, columns.values, factorize_keys(columns.labels["cluster"], len(cause))[0]
        )
        members, labels = self._members(columns, data, np.append(known, -1)[cause])
        with Workers(self.n_threads) as workers:
            likelihood = Likelihood(members, self._fields["mask"], self.n_nodes_, workers)
            return likelihood(self._fields["x"])[0], likelihood, labels

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the log-likelihood of whole clusters.

        To keep them whole in cross-validation, use ``SubjectKFold(cluster=...)``.
        """
        return self._evaluate(X, y, sample_weight)[0]

    def predict_effects(self, X: ArrayLike, y: ArrayLike) -> Floats:
        """Return, for each row, its cluster's most likely latent effects given these outcomes.

        Returns
        -------
        ndarray of shape (n_rows, 2 * n_causes)
        """
        _, likelihood, labels = self._evaluate(X, y)
        members, effects = likelihood.members, np.zeros((len(labels), 2 * len(self.causes_)))
        effects[members.cluster[members.sign > 0]] = (
            likelihood.modes[members.sign > 0] @ self._parameters.root.T
        )
        return effects[find_labels(labels, self._columns(X, reset=False).labels["cluster"][0])]

    def predict_cumulative_incidence(
        self,
        X: ArrayLike,
        times: ArrayLike | None = None,
        *,
        effects: ArrayLike | None = None,
        relatives: tuple[ArrayLike, ArrayLike] | None = None,
    ) -> Floats:
        """Return each cause's incidence; by default for the population, whatever the cluster.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        times : array-like of shape (n_times,), optional
        effects : array-like of shape (2 * n_causes,) or (n_samples, 2 * n_causes), optional
            Give the incidence in a cluster with these latent effects; see `predict_effects`.
        relatives : tuple of X and y, optional
            Give the incidence conditional on the outcomes of those with the row's cluster label.

        Returns
        -------
        ndarray of shape (n_samples, n_causes, n_times)
        """
        columns, parameters = self._columns(X, reset=False), self._parameters
        design = np.column_stack([np.ones(len(columns.values)), self._scaled(columns)])
        grid = warp(self.times_ if times is None else check_times(times), self.horizon_)
        check_curves_fit(len(design), len(grid), len(self.causes_))
        if effects is not None:
            given = np.atleast_2d(as_finite(effects, "effects"))
            if relatives is not None or given.shape not in [
                (n, len(parameters.root)) for n in (1, len(design))
            ]:
                raise ValueError(
                    f"`effects` must have {len(parameters.root)} columns, and excludes `relatives`."
                )
            return incidence_over(parameters, design, grid, given[:, None], np.ones(1))
        out = population_incidence(parameters, design, grid)
        if relatives is not None:
            _, likelihood, labels = self._evaluate(*relatives)
            found = find_labels(labels, columns.labels["cluster"][0])
            n_nodes = int(np.clip(10_000 ** (0.5 / len(self.causes_)), 2, 20))
            if (total := n_nodes ** len(parameters.root)) > 2 * _MAX_NODES:
                raise ValueError(
                    f"`relatives` would need {total:.3g} nodes for each cluster, with "
                    f"{len(self.causes_)} causes. Give `effects` from predict_effects instead."
                )
            for cluster, nodes, weights in posterior_grids(likelihood, parameters, n_nodes):
                out[found == cluster] = incidence_over(
                    parameters, design[found == cluster], grid, nodes[None], weights
                )
        return out

    def wald_test(self, terms: Any = None) -> ChiSquareTest:
        """Test that some terms, by default all, act on neither risk nor timing of any cause.

        Parameters
        ----------
        terms : list of str or int, optional
            Terms, such as a factor's column; or names or positions in ``term_names_``.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
        """
        check_is_fitted(self)
        fields, names, index = self._fields, self.coef_names_, []
        if fields["cov"] is None:
            raise ValueError("This model was saved without its covariance. Fit it again.")
        for term in as_list(range(len(names)) if terms is None else terms):
            if isinstance(term, str):
                index += find_terms(self, names, [term], "terms")
            else:
                index.append(find_column(term, names, "terms"))
        places = coef_places(fields, len(names))[..., index]
        places = places[places >= 0]
        return quadratic_test(fields["x"][places], fields["cov"][np.ix_(places, places)])

    def summary(self) -> Summary:
        """Return the coefficients, time slopes, latent variances and correlations, with errors."""
        check_is_fitted(self)
        return summarize(self)


class _ClusteredCauses(Causes):
    def __init__(self, model: ClusteredCompetingRisks) -> None:
        super().__init__(model)
        self._model = model

    def parametric_incidence(self) -> ParametricIncidence:
        model, fields = self._model, self._model._fields
        if fields["cov"] is None:
            raise ValueError("This model was saved without its covariance. Fit it again.")

        def design(X: ArrayLike) -> Floats:
            return np.insert(model._scaled(model._columns(X, reset=False)), 0, 1.0, axis=1)

        def curves(x: Floats, rows: Floats, times: Floats) -> Floats:
            parameters = IncidenceParameters.unpack(x, fields["mask"])
            return population_incidence(parameters, rows, warp(times, model.horizon_))

        return ParametricIncidence(design, curves, fields["x"], fields["cov"], model.horizon_)


def _check_width(n_columns: int, n_causes: int) -> None:
    """Refuse more coefficients than a few copies of their information can be held for."""
    count = n_causes * (2 * n_columns + 3)
    if not fits_in_memory(size := 64 * count**2) or count > _MOST_COEFFICIENTS:
        raise ValueError(
            f"{n_columns:,} columns and {n_causes:,} causes make {count:,} coefficients, whose "
            f"information would need {size / 2**30:,.1f} GiB. The limit is {_MOST_COEFFICIENTS:,}, "
            "or what memory holds. Use fewer columns, or pool rare levels and causes."
        )


def _choose_columns(columns: Columns, data: Followup) -> dict[str, Any]:
    """Return the columns that can be estimated, with their centres and scales."""
    center, scale = column_moments(columns.values, data.rows, data.weight, columns.names)
    warn_constant([name for name, s in zip(columns.names, scale, strict=True) if not s])
    usable = np.flatnonzero(scale)
    scaled = (columns.values[data.rows][:, usable] - center[usable]) / scale[usable]
    usable = usable[
        ~find_collinear((scaled.T * data.weight) @ scaled, [columns.names[j] for j in usable])
    ]
    return {"usable": usable, "center": center[usable], "scale": scale[usable]}
