"""The MultilevelHazard estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz import links
from dynhaz.base.ties import shrinkage_by_ties
from dynhaz.followup.binning import (
    Bins,
    check_bin_count,
    check_bins,
    warn_if_subjects_are_unknown,
)
from dynhaz.followup.curves import accumulate, find_bins, log_mean_cumulative_hazard, pick
from dynhaz.followup.offsets import width_offsets
from dynhaz.followup.residuals import totals_in_spells
from dynhaz.followup.usage import Usage, bin_facts
from dynhaz.inputs.design import Columns
from dynhaz.inputs.terms import term_groups
from dynhaz.inputs.validation import Followup
from dynhaz.links.base import integrated_hazard
from dynhaz.multilevel.baselines import BASELINES, choose_bins, log_times, step_baseline
from dynhaz.multilevel.clusters import covariate_positions
from dynhaz.multilevel.curves import EFFECT, N_LEADING
from dynhaz.multilevel.fitting import Fit
from dynhaz.multilevel.intervals import RowsInBins
from dynhaz.multilevel.model import MultilevelModel, Terms
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number

_MAX_BINS = 2000
# The variance of the latent error, against which each level's share is measured.
_LATENT_VARIANCE = {"exponential": np.pi**2 / 6, "cloglog": np.pi**2 / 6, "logit": np.pi**2 / 3}


class MultilevelHazard(MultilevelModel):
    """Proportional hazards, or discrete-time hazards, with nested normal random effects.

    The hazard is constant within each bin, and stays at the last bin's after it.

    Parameters
    ----------
    levels, slopes, n_nodes, max_iter, tol, verbose
        As in `MultilevelAFT`.
    link : {"exponential", "logit", "cloglog"}, default="exponential"
    baseline : {"step", "polynomial", "weibull", "constant"}, default="step"
        A free value in each bin; a polynomial or a line in the log of the bin's middle; or one
        value. With "step", a given bin without events shares its predecessor's value, and an
        automatic one gets nearly no hazard.
    bins : "auto", int or array-like, default="auto"
        As in `DynamicHazard`, but "auto" makes fewer for a step baseline and the exponential link.
    degree : int, default=3
        Of the polynomial baseline.
    time_interactions : list, optional
        Covariates that also enter multiplied by log time.
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    coef_, coef_se_, coef_cov_, coef_names_
        For the columns of X that are not levels, then for the interactions with log time.
    bin_edges_, bins_
        As in `DynamicHazard`.
    baseline_ : ndarray of shape (n_bins,)
        The linear predictor at X = 0.
    shape_ : float
        For baseline="weibull" only: the Weibull shape.
    variances_, covariances_, variance_shares_, random_effects_, log_likelihood_, n_nodes_
        As in `MultilevelAFT`. Shares refer to the link's latent scale.
    times_, follow_up_, n_events_, n_iter_, converged_
    """

    def __init__(
        self,
        levels: Any = None,
        slopes: Any = None,
        link: str = "exponential",
        baseline: str = "step",
        bins: str | int | ArrayLike | Bins = "auto",
        n_nodes: Any = "auto",
        degree: int = 3,
        time_interactions: Any = None,
        max_iter: int = 200,
        tol: float = 1e-10,
        verbose: int = 0,
        formula: str | None = None,
    ) -> None:
        self.levels = levels
        self.slopes = slopes
        self.link = link
        self.baseline = baseline
        self.bins = bins
        self.n_nodes = n_nodes
        self.degree = degree
        self.time_interactions = time_interactions
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.formula = formula

    def _bins_for(self, followup: Followup) -> Bins:
        check_choice("link", self.link, links.BY_NAME)
        check_bins(self.bins)
        check_bin_count(self.bins, _MAX_BINS, len(followup.rows))
        smooth = self.baseline in ("polynomial", "weibull") or (
            self.baseline == "constant" and self.time_interactions is not None
        )
        discrete, step = links.as_link(self.link).discrete, self.baseline == "step"
        return choose_bins(self.bins, followup, discrete=discrete, smooth=smooth, step=step)

    @property
    def bins_(self) -> Bins:
        check_is_fitted(self)
        rules = (self._fields[name] for name in ("automatic", "tie_factors", "period"))
        return Bins(self.bin_edges_, *rules)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 4 and "_fields" in state:
            added = {"automatic": False, "tie_factors": None, "period": None, "n_left_out": None}
            state["_fields"] = added | {"offsets": 0 * state["baseline_"]} | state["_fields"]

    def _set_up(self, columns: Columns, followup: Followup) -> None:
        bins, link = self._bins_for(followup), links.as_link(self.link)
        check_choice("baseline", self.baseline, BASELINES)
        check_number("degree", self.degree, 1, 10, whole=True)
        edges, discrete = bins.edges.copy(), link.discrete
        if discrete:
            warn_if_subjects_are_unknown(followup.has_start, followup.subject is not None)
        timed = covariate_positions(
            self, self.time_interactions, columns.names, "time_interactions"
        )
        uses_log_time = self.baseline in ("polynomial", "weibull") or len(timed) > 0
        log_time = log_times(edges) if uses_log_time else np.zeros(len(edges) - 1)
        spells = bins.spells(followup, discrete=discrete)
        usage = Usage.of(followup, bins, spells)
        usage.check(bins, discrete=discrete)
        middle, spread = log_time.mean(), log_time.std() or 1.0
        log_time = (log_time - middle) / spread
        degree = {"polynomial": self.degree, "weibull": 1}.get(self.baseline, 0)
        if self.baseline == "step":
            basis, offsets = step_baseline(link, bins, spells, usage)
        else:
            basis = np.vander(log_time, min(degree + 1, len(log_time)), increasing=True)
            offsets = width_offsets(link, bins, rigid=True)
        self._fields |= {
            "link": self.link,
            "baseline": self.baseline,
            "timed": timed,
            "unit": 1.0,
            "log_time": log_time,
            "log_time_moments": (middle, spread),
            "basis": basis,
            "offsets": offsets,
            "automatic": bins.automatic,
            "tie_factors": bins.tie_factors,
            "period": bins.period,
            "n_left_out": usage.n_left_out,
        }
        self.bin_edges_, self.times_ = edges, edges[1:].copy()

    def _timed(self, scaled: Floats) -> Floats:
        """Return the columns that multiply log time."""
        fields = self._fields
        # Centring them adds a trend in log time, which a constant baseline cannot take back.
        shift = fields["center"] / fields["scale"] * (fields["baseline"] == "constant")
        return (scaled + shift)[:, fields["timed"]]

    def _outcomes(self, scaled: Floats, followup: Followup) -> RowsInBins:
        fields, link = self._fields, links.as_link(self._fields["link"])
        spells = self.bins_.spells(followup, discrete=link.discrete)
        return RowsInBins(
            scaled,
            spells,
            link,
            fields["basis"],
            fields["offsets"],
            fields["log_time"],
            self._timed(scaled),
        )

    def _terms(self, outcomes: RowsInBins, names: list[str]) -> Terms:
        fields, p = self._fields, len(names)
        timed, n_basis, (middle, spread) = (
            fields["timed"],
            fields["basis"].shape[1],
            fields["log_time_moments"],
        )
        fields["crude"] = outcomes.crude
        self.coef_names_ = names + [f"{names[j]}:log(t)" for j in timed]
        to_coef = np.diag(1 / np.append(fields["scale"], spread * fields["scale"][timed]))
        to_coef[timed] -= middle * to_coef[p:]
        to_coef = np.hstack([np.zeros((len(to_coef), n_basis)), to_coef])
        return Terms(
            ["baseline"] * n_basis + self.coef_names_,
            np.arange(to_coef.shape[1]) >= n_basis,
            to_coef,
        )

    def _store_own(self, fit: Fit) -> float:
        at_zero = self._scaled(np.zeros((1, len(self._fields["center"]))))
        self.baseline_ = self._predictors(self._fixed, at_zero, np.zeros(1))[0]
        self.__dict__.pop("shape_", None)
        if self._fields["baseline"] == "weibull":
            log_time, line = log_times(self.bin_edges_), self.baseline_ - self._fields["offsets"]
            self.shape_ = float(1 + (line[-1] - line[0]) / (np.ptp(log_time) or 1.0))
        return _LATENT_VARIANCE[self._fields["link"]]

    def summary(self) -> Summary:
        """Return the coefficients and their ratios, under the variance of each level."""
        check_is_fitted(self)
        link, edges = self._fields["link"], self.bin_edges_
        n_left_out = self._fields["n_left_out"]
        facts = bin_facts(edges, self.n_events_ - n_left_out if n_left_out else None, n_left_out)
        if hasattr(self, "shape_"):
            facts["Weibull shape"] = self.shape_
        return self._summary(
            f"MultilevelHazard: {link} link, {self._fields['baseline']} baseline",
            links.ratio_name(links.as_link(link)),
            facts,
        )

    def _first_coef(self) -> int:
        return int(self._fields["basis"].shape[1])

    def _term_groups(self) -> dict[str, list[int]]:
        # A term's products with log time make one more term.
        names = self._fields["names"]
        groups = term_groups(self, names)
        places = {j: len(names) + k for k, j in enumerate(self._fields["timed"].tolist())}
        for term, index in list(groups.items()):
            if timed := [places[j] for j in index if j in places]:
                groups[f"{term}:log(t)"] = timed
        return groups

    def _shrinkage_by_ties(self, followup: Followup) -> float:
        is_exact = self._trial_edges() is None and self._fields["automatic"]
        return shrinkage_by_ties(followup) if is_exact else 0.0

    def _trial_edges(self) -> Floats | None:
        return self.bin_edges_ if links.as_link(self._fields["link"]).discrete else None

    def _origin(self) -> float:
        return float(self.bin_edges_[0])

    def _predictors(self, fixed: Floats, scaled: Floats, effect: Floats) -> Floats:
        """Return the linear predictors, shape (n_rows, n_bins)."""
        fields = self._fields
        a, b, c = np.split(fixed, np.cumsum([fields["basis"].shape[1], scaled.shape[1]]))
        timed = np.outer(self._timed(scaled) @ c, fields["log_time"])
        baseline = fields["crude"] + fields["offsets"] + fields["basis"] @ a
        return baseline + (scaled @ b + effect)[:, None] + timed

    def _given_effect(
        self, fixed: Floats, scaled: Floats, effect: Floats, times: Floats, *, cumulative: bool
    ) -> Floats:
        edges, link = self.bin_edges_, links.as_link(self._fields["link"])
        hazards = integrated_hazard(
            link, self._predictors(fixed, scaled, effect), np.diff(edges)
        ) / np.diff(edges)
        if cumulative:
            return accumulate(hazards, edges, times)
        return pick(hazards, find_bins(edges, times)) * (times >= edges[0])

    def _risk(self, design: Floats) -> Floats:
        return log_mean_cumulative_hazard(
            lambda times: self._cumulative_hazard(design, times), self.bin_edges_
        )

    def _risk_changes(self) -> Floats:
        return self.bin_edges_[1:-1] if len(self._fields["timed"]) else np.empty(0)

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        return self._predictors(self._fixed, design[:, N_LEADING:], design[:, EFFECT])[:, periods]

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        link = links.as_link(self._fields["link"])
        spells = self.bins_.spells(followup, discrete=link.discrete)

        def predictors(rows: Floats) -> Floats:
            return self._predictors(self._fixed, rows[:, N_LEADING:], rows[:, EFFECT])

        batches = self._batches(design[spells.rows], self.times_[None])
        return totals_in_spells(link, spells, design, predictors, batches)[:, followup.rows]
