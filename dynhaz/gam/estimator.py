"""The HazardGAM estimator."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dynhaz import links
from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.progress import Progress
from dynhaz.base.ties import shrinkage_in_bins, warn_of_ties
from dynhaz.followup.automatic import usual_count
from dynhaz.followup.binning import (
    Bins,
    check_bin_count,
    check_bins,
    make_bins,
    warn_if_subjects_are_unknown,
)
from dynhaz.followup.usage import Usage
from dynhaz.gam import training
from dynhaz.gam.bases import Basis, factor_basis, numeric_basis
from dynhaz.gam.fitting import Fit, fit_parts
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import Rows
from dynhaz.gam.model import AdditiveModel
from dynhaz.gam.report import summarize
from dynhaz.gam.table import learn_levels, read_codes, read_numbers
from dynhaz.gam.threads import ordered_map
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.design import as_table
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.target import first_few
from dynhaz.inputs.validation import Followup, check_followup, check_header, feature_names
from dynhaz.inputs.weights import on_sample_scale
from dynhaz.kernels.threads import check_threads
from dynhaz.links import Link
from dynhaz.links.base import freeze
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import warn

_MAX_BINS, _MOST_QUANTILES, _SMALL_WEIGHT = 500, 30, 0.3


class HazardGAM(AdditiveModel):
    """An additive model of the hazard that takes a table as it comes, with nothing to tune.

    Each numeric column gets a line and a curve, each factor an effect for every level, and both an
    effect that moves over time. Pairs of columns interact where the data show it. Every part is
    shrunk by a variance that is learned from the data, so a part that is not needed fades.

    Parameters
    ----------
    link : {"exponential", "logit", "cloglog"} or Link, default="exponential"
    bins : "auto", int or array-like, default="auto"
        As in `DynamicHazard`. Past the last bin, the hazard stays as it was in that bin.
    linear : list of str or int, optional
        Numeric columns that get no curve.
    fixed : list of str or int, optional
        Columns whose effect does not change over time.
    categorical : list of str or int, optional
        Numeric columns that hold labels. Text and categories always do.
    interactions : "auto", None or list of pairs, default="auto"
        The pairs of columns that interact. "auto" takes those that pass a score test.
    offset : str or int, optional
        A column that is added to the linear predictor as it is.
    max_iter : int, default=200
    tol : float, default=1e-3
        The squared length of the last step, in standard errors.
    n_threads : int, optional
        The default is all cores. The result does not depend on it.
    verbose : int, default=0

    Attributes
    ----------
    term_names_ : list of str
        The covariates, then the pairs that interact, as ``"a:b"``.
    term_sd_ : dict
        For each factor, the standard deviation of its levels' effects.
    bin_edges_, bins_
        As in `DynamicHazard`.
    log_likelihood_, times_, follow_up_, n_iter_, converged_
    """

    def __init__(
        self,
        link: str | Link = "exponential",
        bins: str | int | ArrayLike | Bins = "auto",
        linear: Any = None,
        fixed: Any = None,
        categorical: Any = None,
        interactions: Any = "auto",
        offset: str | int | None = None,
        max_iter: int = 200,
        tol: float = 1e-3,
        n_threads: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.link = link
        self.bins = bins
        self.linear = linear
        self.fixed = fixed
        self.categorical = categorical
        self.interactions = interactions
        self.offset = offset
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _remedy_for_survey_weights(self) -> None:
        """The fit scales them itself, and says so."""

    def _check_params(self) -> None:
        check_choice("link", self.link, links.BY_NAME, Link)
        check_bins(self.bins)
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_threads(self.n_threads)
        check_choice("verbose", self.verbose, (), numbers.Integral)

    def _bins_for(self, followup: Followup) -> Bins:
        self._check_params()
        check_bin_count(self.bins, _MAX_BINS, len(followup.rows))
        return make_bins(
            self.bins,
            on_sample_scale(followup),
            discrete=links.as_link(self.link).discrete,
            n_quantiles=lambda n_events: min(usual_count(n_events), _MOST_QUANTILES),
        )

    def _named(self, argument: str, columns: Any) -> list[int]:
        """Return the positions in X of the covariates that an argument names."""
        names = feature_names(self)
        found = [find_column(column, names, argument) for column in as_list(columns)]
        if self._fields["offset"] in found:
            raise ValueError(f"`{argument}` names the offset, which has no effect to fit.")
        return found

    def _given_pairs(self, bases: list[Basis]) -> list[tuple[int, int]]:
        if isinstance(self.interactions, str) or not np.iterable(self.interactions):
            check_choice("interactions", self.interactions, ("auto", None))
            return []
        pairs, columns = set(), self._fields["columns"]
        for pair in self.interactions:
            named = sorted(map(columns.index, self._named("interactions", pair)))
            if len(named) != 2 or named[0] == named[1]:
                raise ValueError(f"`interactions` must hold pairs of columns, but holds {pair!r}.")
            if any(bases[j].is_large for j in named):
                raise ValueError(
                    f"`interactions` holds {pair!r}, but a factor with over 12 levels cannot "
                    "interact. Join two factors' labels into a new column instead."
                )
            pairs.add((named[0], named[1]))
        return sorted(pairs)

    def _learn_bases(
        self, X: Any, rows: Ints, weight: Floats, apply: Callable[..., Any]
    ) -> tuple[list[Basis], Floats]:
        """Return each covariate's basis, and the places in it of some rows."""
        names, linear = feature_names(self), self._named("linear", self.linear)
        columns, levels = self._fields["columns"], self._fields["levels"]
        places = np.empty((len(columns), len(rows)))
        for k, j in enumerate(columns):
            name = names[j]
            values = read_codes(X, j, name, levels[j]) if j in levels else read_numbers(X, j, name)
            places[k] = values[rows]

        def learn(k: int) -> Basis:
            if (j := columns[k]) in levels:
                return factor_basis(places[k], weight, len(levels[j]))
            basis, places[k] = numeric_basis(places[k], weight, linear=j in linear)
            return basis

        bases = list(apply(learn, range(len(columns))))
        if constant := [names[j] for j, b in zip(columns, bases, strict=True) if b.is_constant]:
            warn(f"Column {first_few(constant)} of X is constant, so it gets no effect.")
        return bases, places.T

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        self._check_params()
        link, X = freeze(links.as_link(self.link)), as_table(X)
        check_header(self, X, reset=True)
        names = feature_names(self)
        at = None if self.offset is None else find_column(self.offset, names, "offset")
        columns = [j for j in range(len(names)) if j != at]
        self._encoding = None
        self._fields = {"link": link, "offset": at, "columns": columns}
        categorical, fixed = (self._named(n, getattr(self, n)) for n in ("categorical", "fixed"))
        self._fields["levels"] = learn_levels(X, names, columns, categorical) if columns else {}
        followup = on_sample_scale(check_followup(y, sample_weight, X.shape[0]), announce=True)
        bins = self._bins_for(followup)
        if link.discrete:
            warn_if_subjects_are_unknown(followup.has_start, followup.subject is not None)
        spells = bins.spells(followup, discrete=link.discrete)
        usage, self.follow_up_ = Usage.of(followup, bins, spells), followup.span()
        usage.check(bins, discrete=link.discrete)
        spells = training.by_last_bin(spells)
        weight, offset = training.row_weights(spells, usage), self._offset(X)[spells.rows]
        level = logsumexp(offset, b=weight / weight.sum())
        offsets = training.bin_offsets(link, bins, usage) - level
        moves = [j not in fixed for j in columns]
        with ordered_map(self.n_threads) as apply:
            bases, places = self._learn_bases(X, spells.rows, weight, apply)
            layout = Layout(bases, moves, self._given_pairs(bases), len(bins.edges) - 1)
            training.check_width(layout)
            fit = fit_parts(
                Rows(places, offset, offsets, spells, link, apply),
                layout,
                screen=isinstance(self.interactions, str),
                max_iter=self.max_iter,
                tol=self.tol,
                report=lambda change: progress.step(f"squared step {change:.3g}"),
            )
        self._store(fit, bins, offsets, usage)
        _warn_of_dependence(fit, followup)
        if (mean := followup.weight.mean()) < _SMALL_WEIGHT:
            warn(
                f"`sample_weight` is {mean:.2g} on average. Weights count as that many rows, so "
                "the effects are shrunk as if there were few. Divide them by their mean."
            )
        lines = [part.at.start for part in fit.layout.parts if part.kind == "linear"]
        coef, se = fit.posterior.mean[lines], np.sqrt(fit.posterior.variances()[lines])
        warn_of_ties(shrinkage_in_bins(bins, usage.events), coef, se, "Use link='cloglog'.")
        warn_unconverged(self, progress)

    def _store(self, fit: Fit, bins: Bins, offsets: Floats, usage: Usage) -> None:
        layout = fit.layout
        self._fields |= {
            "bases": [tuple(basis) for basis in layout.bases],
            "moves": layout.moves,
            "pairs": layout.pairs,
            "posterior": tuple(fit.posterior),
            "variances": fit.variances,
            "parameters": fit.parameters,
            "bin_offsets": offsets,
            "bin_rules": (bins.automatic, bins.tie_factors, bins.period),
            "events": usage.events,
            "n_left_out": usage.n_left_out,
        }
        self.bin_edges_, self.times_ = bins.edges.copy(), bins.edges[1:].copy()
        self.log_likelihood_ = fit.log_likelihood
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged

    def summary(self) -> Summary:
        """Return how much each term matters, and whether it is linear, curved or changing."""
        check_is_fitted(self)
        return summarize(self)


def _warn_of_dependence(fit: Fit, followup: Followup) -> None:
    if followup.subject is None or not (n_repeaters := followup.n_repeaters()):
        return
    most_levels = max((len(b.shares) for b in fit.layout.bases if not len(b.knots)), default=0)
    if most_levels < len(np.unique(followup.subject)):
        warn(
            f"{n_repeaters:,} subject(s) have several events, which the model takes as "
            "independent. To allow for those who are prone to them, add the subject to X and name "
            "it in `categorical`."
        )
