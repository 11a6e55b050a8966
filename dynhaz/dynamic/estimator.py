"""The DynamicHazard estimator: arguments in, fitted attributes out."""

import numbers
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dynhaz import filters, links
from dynhaz.base.estimator import all_or_nothing
from dynhaz.base.progress import Progress, track, with_callbacks
from dynhaz.base.separation import separating_columns
from dynhaz.dynamic.fit.binned import Binned, bin_rows
from dynhaz.dynamic.fit.cost import check_rows_fit, check_size
from dynhaz.dynamic.fit.half_life import check_half_life
from dynhaz.dynamic.fit.repeats import robust_weight_factor
from dynhaz.dynamic.fit.solver import algebra_for, solve
from dynhaz.dynamic.results.model import DynamicModel
from dynhaz.dynamic.update.checks import refuse_robust
from dynhaz.dynamic.update.previous_fit import PreviousFit
from dynhaz.dynamic.update.updating import update
from dynhaz.filters import Filter, Laplace
from dynhaz.followup.binning import (
    Bins,
    check_bins,
    choose_bins,
    count_bins,
)
from dynhaz.followup.rows import CheckedRows, LocalSource, RowSource
from dynhaz.followup.weights import weight_factor
from dynhaz.inputs.columns import is_intercept
from dynhaz.inputs.encoder import Encoder, TableSource, learn_encoding, listed_encoding
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.levels import with_levels
from dynhaz.inputs.target import warn_if_misaligned
from dynhaz.inputs.terms import coded_names, find_terms
from dynhaz.inputs.validation import check_header, feature_names
from dynhaz.inputs.weights import KINDS
from dynhaz.kernels.threads import Workers, check_threads
from dynhaz.links import Link
from dynhaz.links.base import freeze
from dynhaz.support.arrays import Bools
from dynhaz.support.params import check_choice, check_number


class DynamicHazard(DynamicModel):
    """Hazard regression whose coefficients follow a random walk over bins of time.

    How fast each coefficient moves is estimated by EM, with a Kalman filter and a smoother.
    The defaults follow the scale of the data, so raw columns need no tuning.

    Parameters
    ----------
    link : {"exponential", "logit", "cloglog"} or dynhaz.links.Link, default="exponential"
        "exponential" uses exact times at risk. The others use whole bins.
    order : {1, 2}, default=1
        Whether the coefficients, or their slopes, take random steps. Order 2 gives smoother
        paths, and extrapolates trends.
    filter : {"ekf", "ukf", "laplace"} or filter object, default="ekf"
        See `dynhaz.filters`. An object's arguments can be searched as ``filter__name``.
    bins : "auto", int or array-like, default="auto"
        "auto" uses every event, in bins that are narrow where events crowd; the walk takes
        steps of one size in them. Otherwise a count of equal bins over all follow-up, the edges,
        or another fit's ``bins_``. Events outside the edges are left out, with a warning.
    fixed : list of str or int, optional
        Terms that are constant in time: columns of X by name or position, terms of the formula,
        single coefficients, and "intercept".
    a0 : array-like of shape (1 + n_features,), optional
        Where the search for the first coefficients starts: the intercept, then one value per
        column of X. The default is the fit with constant coefficients.
    Q : float or array-like, optional
        Where the search for the walk's covariance per unit of time starts: a scalar, a diagonal
        or a matrix, over the varying terms, intercept first.
    Q0 : float or array-like, optional
        The covariance of the coefficients one step before the first bin: a scalar, a diagonal or
        a matrix, over the intercept and all columns. The default is vague, and makes the bands
        allow for the uncertainty of ``Q``. If it is given, they take ``Q`` as known, as R does.
    Q_structure : {"diagonal", "full", "fixed"}, default="diagonal"
        Whether the coefficients move independently, together, or as ``Q`` says.
    estimate_Q0 : bool, default=False
        Whether EM also updates ``Q0``. Its estimate tends to zero, and narrows the first bands.
    standardize : bool, default=True
        Whether the columns are centred, so that a diagonal ``Q`` refers to the hazard of an
        average row. Arguments and results are in the units of X either way.
    accelerate : bool, default=True
        Whether each filter pass is followed by a full maximisation over ``a0`` and ``Q``, rather
        than by one M-step. Both have the same fixed point.
    max_iter : int, default=200
        The most filter passes.
    tol : float, default=1e-5
        Stop when a pass gains less than this in log-likelihood, and neither log Q nor the path,
        in standard errors, moves by more than its square root.
    n_threads : int, optional
        The default is all cores, or as many as joblib allows. Results do not depend on it.
    verbose : int, default=0
        If positive, print a line for each pass.
    Q_prior : {"half-cauchy", "flat"}, default="half-cauchy"
        The prior on how fast the columns' effects move, over which bands and errors average. It
        changes no estimate. "flat" expects more movement, and gives wider bands.
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    half_life : float or "auto", optional
        With order 1, each varying coefficient returns to a long-run level, and this is the time in
        which half of its distance goes; ``a0`` and ``Q0`` then describe that level. With order 2,
        it is the time in which a trend halves. Either way, long forecasts level off. "auto" takes
        the value with the highest marginal likelihood. The default is a plain random walk.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes weights as
        counts, but scales those that look like survey weights, with a warning.
    robust : bool, str or int, default=False
        Sandwich errors: true groups rows by the subjects in y, and a column of X by its labels.
        That column is no covariate. Bands, intervals, tests and the estimate of ``Q`` then allow
        for dependence within the groups, and only the ratios of weights matter. Fewer than 30
        groups give a warning.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    bin_edges_ : ndarray of shape (n_bins + 1,)
    bins_ : object
        Give it as ``bins`` to fit other rows in the same way. Edges alone count as given ones.
    future_width_ : float
        The width of the bins in which forecasts go on: for equal bins, theirs.
    intercept_, intercept_se_ : ndarray of shape (n_bins,)
    coef_, coef_se_ : ndarray of shape (n_bins, n_features)
        The smoothed coefficients, and their posterior standard deviations.
    coef_cov_ : ndarray of shape (n_bins, n_features, n_features)
    a0_ : ndarray of shape (1 + n_features,)
    Q_ : ndarray of shape (n_varying, n_varying)
        Intercept first. A variance of zero means that the effect is constant.
    Q0_ : ndarray
        Over the intercept and all columns, then for order 2 the lags of the varying terms.
    half_life_ : float
        Infinite for a plain random walk, which "auto" may choose too. A half-life of over 100
        times the follow-up counts as none.
    surprise_ : table
        After `partial_fit`: how surprising the new period was under the previous forecast. Print
        it, or read ``surprise_.p_value`` for all terms together, and ``surprise_["z"]`` and
        ``surprise_["p_value"]`` for each, intercept first.
    log_likelihood_ : float
        The Laplace approximation to the marginal log-likelihood. Do not compare robust fits by it.
    n_iter_ : int
    converged_ : bool
    filter_ : filter object
        The filter that made the fit; a fit that recovered from a breakdown may have changed it.
    n_at_risk_, n_events_ : ndarray of shape (n_bins,)
        Counts of rows, without weights.
    times_ : ndarray of shape (n_bins,)
        The default times of predicted curves: the bins' upper edges.
    follow_up_ : tuple of float
        The first and the last time in the training data.

    Examples
    --------
    >>> from dynhaz import DynamicHazard
    >>> from dynhaz.datasets import load_veteran
    >>> X, y = load_veteran(return_X_y=True)
    >>> model = DynamicHazard().fit(X, y)
    >>> model.predict_survival_function(X[:2], times=[30, 90, 180]).shape
    (2, 3)
    """

    def __init__(
        self,
        link: str | Link = "exponential",
        order: int = 1,
        filter: str | Filter | Laplace = "ekf",
        bins: str | int | ArrayLike | Bins = "auto",
        fixed: Any = None,
        a0: ArrayLike | None = None,
        Q: ArrayLike | None = None,
        Q0: ArrayLike | None = None,
        Q_structure: str = "diagonal",
        estimate_Q0: bool = False,
        standardize: bool = True,
        accelerate: bool = True,
        max_iter: int = 200,
        tol: float = 1e-5,
        n_threads: int | None = None,
        verbose: int = 0,
        Q_prior: str = "half-cauchy",
        formula: str | None = None,
        half_life: float | str | None = None,
        weights: str = "auto",
        robust: bool | str | int = False,
    ) -> None:
        self.link = link
        self.order = order
        self.filter = filter
        self.bins = bins
        self.fixed = fixed
        self.a0 = a0
        self.Q = Q
        self.Q0 = Q0
        self.Q_structure = Q_structure
        self.estimate_Q0 = estimate_Q0
        self.standardize = standardize
        self.accelerate = accelerate
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.verbose = verbose
        self.Q_prior = Q_prior
        self.formula = formula
        self.half_life = half_life
        self.weights = weights
        self.robust = robust

    def _check_params(self) -> None:
        check_choice("link", self.link, links.BY_NAME, Link)
        check_choice("order", self.order, (1, 2))
        check_choice("filter", self.filter, filters.BY_NAME, Filter, Laplace)
        check_bins(self.bins)
        check_choice("Q_structure", self.Q_structure, ("diagonal", "full", "fixed"))
        if self.Q_structure == "fixed" and self.Q is None:
            raise ValueError("Q_structure='fixed' keeps `Q` as given, so `Q` must be given.")
        for name in ("estimate_Q0", "standardize", "accelerate"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("Q_prior", self.Q_prior, ("half-cauchy", "flat"))
        check_half_life(self.half_life)
        check_choice("weights", self.weights, KINDS)
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_threads(self.n_threads)
        check_choice("verbose", self.verbose, (), numbers.Integral)

    def _check_terms(self) -> Bools:
        """Return which terms vary, if the model's size allows a fit."""
        names, fixed = coded_names(self), as_list(self.fixed)
        varying = np.r_[not any(map(is_intercept, fixed)), np.ones(len(names), dtype=bool)]
        columns = [term for term in fixed if not is_intercept(term)]
        varying[1:][find_terms(self, names, columns, "fixed")] = False
        has_anchors = self.order == 2 or self.half_life is not None
        check_size(count_bins(self.bins), len(varying) + has_anchors * int(varying.sum()))
        return varying

    def _bins_for(self, rows: CheckedRows) -> Bins:
        self._check_params()
        check_size(count_bins(self.bins), 1)
        discrete = links.as_link(self.link).discrete
        moves = not any(map(is_intercept, as_list(self.fixed)))
        return choose_bins(
            self.bins, rows.span, rows.timeline, discrete=discrete, allow_for_ties=moves
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        self._check_params()
        self._fit_rows(LocalSource.of(X, y, sample_weight), progress)

    def _fit_rows(self, source: RowSource, progress: Progress) -> None:
        """Fit rows that may lie in partitions."""
        link = freeze(links.as_link(self.link))
        check_header(self, source.table.header, reset=True)
        self._learn_columns(source.table)
        rows = self._checked(source, link, needs_events=True)
        self._count_clusters(rows)
        names, varying = coded_names(self), self._check_terms()
        separating = _separating(rows, len(names))
        with Workers(self.n_threads) as workers, algebra_for(len(varying)):
            self._weight_factor = (
                robust_weight_factor(rows, names, separating, workers)
                if rows.n_clusters
                else weight_factor(rows, self.weights, announce=True)
            )
            rows, self._surprise = rows.scaled(self._weight_factor), None
            self.follow_up_, self._counts, bins = rows.span, rows.counts(), self._bins_for(rows)
            binned = bin_rows(rows, names, link, workers, bins)
            del rows

            def rebin(finer: Bins) -> Binned:
                again = self._checked(source, link, needs_events=True).scaled(self._weight_factor)
                return bin_rows(again, names, link, workers, finer)

            solve(self, binned, bins, rebin, link, varying, separating, progress)

    def _learn_columns(self, table: TableSource) -> None:
        names, clustering = feature_names(self), self._learn_clustering()
        used = [j for j in range(len(names)) if clustering is None or j != clustering.column]
        self._encoding = learn_encoding(table, names, used, formula=self.formula)
        if self._encoding is None and len(used) < len(names):
            self._encoding = listed_encoding(names, used, {})

    def _checked(self, source: RowSource, link: Link, *, needs_events: bool) -> CheckedRows:
        names = feature_names(self)
        encoder = Encoder(names, list(range(len(names))), self._encoding)
        rows = source.checked(
            encoder.values,
            encoder.check_numbers,
            discrete=link.discrete,
            needs_events=needs_events,
            clustering=self._clustering,
        )
        if rows.in_memory() is not None:
            check_rows_fit(rows.n_rows, len(encoder.encoded_names))
        return rows

    def partial_fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        bins: int | ArrayLike | None = None,
    ) -> Self:
        """Take in the follow-up after the last edge, without the earlier rows.

        All paths and ``Q_`` are estimated again, and come out as from a fit of all rows with
        ``bins=model.bins_``. ``surprise_`` then says how well the period was forecast. If the
        update fails, the model stays as it was. A model that is not yet fitted is fitted.
        A robust model is refused.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            A factor may have new levels.
        y : structured array of shape (n_rows,)
            With start times, none before ``bin_edges_[-1]``. It need have no events.
        sample_weight : array-like of shape (n_rows,), optional
        bins : int or array-like, optional
            The new edges, or a count of equal bins. The default is one bin that ends with y.

        Returns
        -------
        self
        """
        refuse_robust(self)
        if hasattr(self, "_fields"):
            return self._update(X, y, sample_weight, bins)
        own, self.bins = self.bins, self.bins if bins is None else bins
        try:
            return self.fit(X, y, sample_weight)
        finally:
            self.bins = own

    @with_callbacks
    def _update(self, X: Any, y: Any, sample_weight: Any, bins: Any) -> Self:
        with track(self, X, y, sample_weight) as progress, all_or_nothing(self):
            self._check_params()
            warn_if_misaligned(X=X, sample_weight=sample_weight)
            source = LocalSource.of(X, y, sample_weight)
            check_header(self, source.table.header, reset=False)
            self._update_rows(source, bins, progress)
            self._record_changes(X, y, sample_weight, is_update=True)
        return self

    def _update_rows(self, source: RowSource, bins: Any, progress: Progress) -> None:
        """Take in new rows that may lie in partitions, with any new levels of their factors."""
        refuse_robust(self)
        previous, table = PreviousFit.of(self), source.table
        names, factors = feature_names(self), list((self._encoding or {}).get("factors", ()))
        found, n_before = table.count_labels(factors, names), self._counts.get("rows", 0)
        sample = None if self.formula is None else table.some_rows()
        self._encoding = with_levels(self._encoding, names, found, n_before, sample)
        rows = self._checked(source, previous.paths.link, needs_events=False)
        if not rows.n_rows:
            raise ValueError(
                "The new rows have no time at risk, so there is nothing to update with."
            )
        with Workers(self.n_threads) as workers:
            update(self, previous, rows.scaled(self._weight_factor), workers, bins, progress)


def _separating(rows: CheckedRows, n_columns: int) -> Bools:
    """Find the columns that put the events in order, which needs all rows at once."""
    in_memory = rows.in_memory()
    return np.zeros(n_columns, dtype=bool) if in_memory is None else separating_columns(*in_memory)
