"""The MultilevelHazard estimator."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz import links
from dynhaz.base.ties import shrinkage_by_ties
from dynhaz.followup.bin_totals import BinTotals, bin_facts
from dynhaz.followup.binning import (
    Bins,
    check_bin_count,
    check_bins,
    warn_if_subjects_are_unknown,
)
from dynhaz.followup.curves import accumulate, find_bins, log_mean_cumulative_hazard, pick
from dynhaz.followup.offsets import width_offsets
from dynhaz.followup.residuals import totals_in_spells
from dynhaz.followup.rows import CheckedRows
from dynhaz.followup.turnover import CellGrid, may_cut
from dynhaz.inputs.design import Columns
from dynhaz.inputs.target import first_few
from dynhaz.inputs.terms import term_groups
from dynhaz.inputs.validation import Followup
from dynhaz.interface.effects import Effects
from dynhaz.links.base import integrated_hazard
from dynhaz.multilevel.baselines import BASELINES, choose_bins, log_times, step_baseline
from dynhaz.multilevel.clusters import check_parameter_count, covariate_positions
from dynhaz.multilevel.curves import EFFECT, N_LEADING
from dynhaz.multilevel.fitting import MultilevelFit
from dynhaz.multilevel.interactions import (
    EffectsWithTime,
    Interaction,
    by_interaction,
    interactions_of,
    to_coefficients,
)
from dynhaz.multilevel.intervals import RowsInBins
from dynhaz.multilevel.model import MultilevelModel, Terms
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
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
    baseline_interactions : list, optional
        Covariates that also enter multiplied by each term of the baseline, so that their effect
        has a value in each step, or a polynomial, of its own.
    extra_poisson : bool, default=False
        Whether each subject of y has a random effect too, as a last level. It allows for event
        counts that vary more than the covariates and clusters explain. Predictions average over it.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes weights as
        counts, and warns if they look like survey weights. With ``levels``, sampling weights
        should be those of whole outermost clusters. Others bias the variances, and give a warning.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    coef_, coef_se_, coef_cov_, coef_names_
        For the columns of X that are not levels, then for the interactions with log time, and then
        for those with the baseline.
    bin_edges_, bins_
        As in `DynamicHazard`.
    baseline_ : ndarray of shape (n_bins,)
        The linear predictor at X = 0.
    shape_ : float
        For baseline="weibull" only: the Weibull shape.
    variances_, variances_se_, covariances_, covariances_se_, variance_shares_, n_nodes_
        As in `MultilevelAFT`. Shares refer to the link's latent scale. With ``extra_poisson``, the
        subjects are the last level.
    random_effects_, log_likelihood_
        As in `MultilevelAFT`. Subjects' own effects are not kept.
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
        baseline_interactions: Any = None,
        extra_poisson: bool = False,
        weights: str = "auto",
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
        self.baseline_interactions = baseline_interactions
        self.extra_poisson = extra_poisson
        self.weights = weights

    def _bins_for(self, rows: CheckedRows) -> Bins:
        in_memory = rows.in_memory()
        assert in_memory is not None
        return self._choose_bins(in_memory[1])

    def _choose_bins(self, followup: Followup) -> Bins:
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
        if version < 6 and "extra_poisson" not in state:
            state.update(baseline_interactions=None, extra_poisson=False)
            if "_fields" in state:
                state["_fields"] = state["_fields"] | {"crossed": np.empty(0, dtype=np.intp)}

    def _adds_subjects(self) -> bool:
        check_choice("extra_poisson", self.extra_poisson, (False, True))
        return bool(self.extra_poisson)

    def _set_up(self, columns: Columns, followup: Followup) -> None:
        bins = self._choose_bins(followup)
        check_choice("baseline", self.baseline, BASELINES)
        check_number("degree", self.degree, 1, 10, whole=True)
        self._set_bins(bins, columns, followup)

    def _cut_bins(self, columns: Columns, followup: Followup, fit: MultilevelFit) -> bool:
        bins, fields, discrete = self.bins_, self._fields, links.as_link(self.link).discrete
        # Each bin gives a column of `baseline_interactions` one more coefficient.
        is_free = self.baseline == "step" and not len(fields["crossed"])
        if not (is_free and may_cut(self.bins, bins, discrete=discrete)):
            return False
        grid, spells = CellGrid.of(bins), bins.spells(followup, discrete=False)
        coef = fit.parameters[self._first_coef() :][: len(columns.names)]

        def read(part: slice) -> tuple[Floats, Floats]:
            scaled = self._scaled(columns.values[spells.rows[part]])
            return scaled, scaled @ coef

        if finer := grid.finer_bins(grid.sums(spells, read, len(coef))):
            self._set_bins(finer, columns, followup)
        return finer is not None

    def _set_bins(self, bins: Bins, columns: Columns, followup: Followup) -> None:
        link = links.as_link(self.link)
        edges, discrete = bins.edges.copy(), link.discrete
        if discrete:
            warn_if_subjects_are_unknown(followup.has_start, followup.subject is not None)
        timed = covariate_positions(
            self, self.time_interactions, columns.names, "time_interactions"
        )
        uses_log_time = self.baseline in ("polynomial", "weibull") or len(timed) > 0
        log_time = log_times(edges) if uses_log_time else np.zeros(len(edges) - 1)
        spells = bins.spells(followup, discrete=discrete)
        usage = BinTotals.of(followup, bins, spells)
        usage.check(bins, discrete=discrete)
        middle, spread = log_time.mean(), log_time.std() or 1.0
        log_time = (log_time - middle) / spread
        degree = {"polynomial": self.degree, "weibull": 1}.get(self.baseline, 0)
        if self.baseline == "step":
            basis, offsets = step_baseline(link, bins, spells, usage)
        else:
            basis = np.vander(log_time, min(degree + 1, len(log_time)), increasing=True)
            offsets = width_offsets(link, bins, rigid=True)
        crossed = self._crossed(columns.names, timed, basis.shape[1])
        check_parameter_count(basis.shape[1] * (1 + len(crossed)) + len(columns.names) + len(timed))
        self._fields |= {
            "crossed": crossed,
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

    def _crossed(self, names: list[str], timed: Ints, n_basis: int) -> Ints:
        """Return where the ``baseline_interactions`` stand among the covariates."""
        crossed = covariate_positions(
            self, self.baseline_interactions, names, "baseline_interactions"
        )
        if len(crossed) and n_basis == 1:
            raise ValueError(
                "`baseline_interactions` needs a baseline that changes over time, and this one has "
                "a single value. Use baseline='step' with several bins that hold events."
            )
        if both := [names[j] for j in np.intersect1d(crossed, timed)]:
            raise ValueError(
                f"Column {first_few(both)} is in both `time_interactions` and "
                "`baseline_interactions`, which includes the other. Name it in one."
            )
        return crossed

    def _interactions(self) -> list[Interaction]:
        return interactions_of(self._fields, self.bin_edges_)

    def _products(self, scaled: Floats) -> list[tuple[Floats, Floats]]:
        """Return the columns that multiply curves over the bins, with those curves."""
        fields = self._fields
        # Centring them adds a trend in log time, which a constant baseline cannot take back.
        shift = fields["center"] / fields["scale"] * (fields["baseline"] == "constant")
        return [
            (scaled[:, each.columns] + shift[each.columns], each.curves)
            for each in self._interactions()
        ]

    def _effects(self) -> Effects:
        ratio_name = links.ratio_name(links.as_link(self._fields["link"]))
        return EffectsWithTime(self, ratio_name, self._interactions(), self.bin_edges_)

    def _outcomes(self, scaled: Floats, followup: Followup) -> RowsInBins:
        fields, link = self._fields, links.as_link(self._fields["link"])
        spells = self.bins_.spells(followup, discrete=link.discrete)
        return RowsInBins(
            scaled, spells, link, fields["basis"], fields["offsets"], self._products(scaled)
        )

    def _terms(self, outcomes: RowsInBins, names: list[str]) -> Terms:
        fields, interactions = self._fields, self._interactions()
        fields["crude"], n_basis = outcomes.crude, fields["basis"].shape[1]
        self.coef_names_ = names + [
            f"{names[j]}:{curve}"
            for each in interactions
            for j in each.columns
            for curve in each.names
        ]
        to_coef = to_coefficients(interactions, fields["scale"])
        to_coef = np.hstack([np.zeros((len(to_coef), n_basis)), to_coef])
        return Terms(
            ["baseline"] * n_basis + self.coef_names_,
            np.arange(to_coef.shape[1]) >= n_basis,
            to_coef,
        )

    def _store_own(self, fit: MultilevelFit) -> float:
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
            facts,
            *(
                f"The row of {', '.join(self._fields['names'][j] for j in each.columns)} holds "
                f"{each.when} only. Its products with time add to it."
                for each in self._interactions()
            ),
        )

    def _first_coef(self) -> int:
        return int(self._fields["basis"].shape[1])

    def _term_groups(self) -> dict[str, list[int]]:
        # A term's products with log time, or with the baseline, make one more term.
        names = self._fields["names"]
        plain, done = term_groups(self, names), len(names)
        groups = dict(plain)
        for each in self._interactions():
            places = np.arange(done, done := done + each.size).reshape(len(each.columns), -1)
            for term, index in plain.items():
                if own := places[np.isin(each.columns, index)].ravel().tolist():
                    groups[f"{term}:{each.label}"] = own
        return groups

    def _shrinkage_by_ties(self, followup: Followup) -> float:
        is_exact = self._discrete_bin_edges() is None and self._fields["automatic"]
        return shrinkage_by_ties(followup) if is_exact else 0.0

    def _discrete_bin_edges(self) -> Floats | None:
        return self.bin_edges_ if links.as_link(self._fields["link"]).discrete else None

    def _origin(self) -> float:
        return float(self.bin_edges_[0])

    def _predictors(self, fixed: Floats, scaled: Floats, effect: Floats) -> Floats:
        """Return the linear predictors, shape (n_rows, n_bins)."""
        fields = self._fields
        a, b, c = np.split(fixed, np.cumsum([fields["basis"].shape[1], scaled.shape[1]]))
        baseline = fields["crude"] + fields["offsets"] + fields["basis"] @ a
        eta, products = baseline + (scaled @ b + effect)[:, None], self._products(scaled)
        for (values, curves), own in zip(products, by_interaction(c, products), strict=True):
            eta += values @ (own @ curves.T)
        return eta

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
        return self.bin_edges_[1:-1] if self._interactions() else np.empty(0)

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        return self._predictors(self._fixed, design[:, N_LEADING:], design[:, EFFECT])[:, periods]

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        link = links.as_link(self._fields["link"])
        if self._fields["n_subjects"]:
            if link.discrete or followup.n_repeaters():
                raise ValueError(
                    "These residuals need each subject's effect, which `extra_poisson` does not "
                    "keep. Instead of it, put the subject's id in X and last in `levels`."
                )
            return super()._observed_and_expected(design, followup)
        spells = self.bins_.spells(followup, discrete=link.discrete)

        def predictors(rows: Floats) -> Floats:
            return self._predictors(self._fixed, rows[:, N_LEADING:], rows[:, EFFECT])

        batches = self._batches(design[spells.rows], self.times_[None])
        return totals_in_spells(link, spells, design, predictors, batches)[:, followup.rows]
