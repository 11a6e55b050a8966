"""The MultilevelAFT estimator."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.ties import shrinkage_by_ties
from dynhaz.exceptions import DataWarning, InferenceWarning
from dynhaz.inputs.design import Columns
from dynhaz.inputs.labels import factorize_keys
from dynhaz.inputs.validation import Followup
from dynhaz.interface.reach import Reach
from dynhaz.multilevel.clusters import check_parameter_count
from dynhaz.multilevel.curves import EFFECT, N_LEADING, SPREAD
from dynhaz.multilevel.distributions import DISTRIBUTIONS
from dynhaz.multilevel.durations import LEAST_SCALE, Durations, scale_of
from dynhaz.multilevel.fitting import MultilevelFit
from dynhaz.multilevel.marginal_hazard import GENTLE, over_errors
from dynhaz.multilevel.model import MultilevelModel, Terms
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice
from dynhaz.support.warning import warn


class MultilevelAFT(MultilevelModel):
    """Log time is a linear predictor, plus nested normal random effects, plus an error.

    A positive coefficient means a longer life. Rows may be censored or enter late.

    Parameters
    ----------
    levels : str, int or list, optional
        The columns of X that label nested clusters, outermost first.
    slopes : list or dict, optional
        Covariates whose coefficients vary between clusters: at every level, or by level.
    distribution : {"weibull", "lognormal", "loglogistic", "gamma"}, default="weibull"
        The law of time given the random effects. For "gamma", its mean is exp of the predictor and
        its shape is ``scale_ ** -2``.
    n_nodes : "auto", int or list of int, default="auto"
        Adaptive quadrature nodes for each dimension of each level; 1 is Laplace's method.
    max_iter : int, default=200
    tol : float, default=1e-10
        Stop when a step promises less than this in log-likelihood.
    verbose : int, default=0
    formula : str, optional
        The terms, such as ``"bs(age, df=4) + treatment * grade"``. It needs the ``formula`` extra.
        The default is all columns that no other argument names.
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes weights as
        counts, and warns if they look like survey weights. With ``levels``, sampling weights
        should be those of whole outermost clusters. Others bias the variances, and give a warning.

    Attributes
    ----------
    term_names_ : list of str
        A name for each coefficient, factors' levels included.
    intercept_, scale_ : float
    coef_, coef_se_, coef_cov_, coef_names_
        For the columns of X that are not levels.
    variances_ : ndarray of shape (n_levels,)
        Of the random intercepts, outermost first; with random slopes, for an average row.
    covariances_ : list of ndarray
        Of each level's intercept at X = 0, and its slopes.
    variances_se_, covariances_se_
        Their standard errors; NaN for a variance that is estimated as 0, which has none.
    variance_shares_ : ndarray of shape (n_levels + 1,)
        The last is the share within clusters.
    random_effects_ : list of Bunch
        For each level: its name ``level``, and its clusters' ``labels``, ``estimate``, ``se``,
        ``slopes`` and ``slopes_se``. Each is the middle of its posterior, apart from its parents'.
    log_likelihood_ : float
    n_nodes_ : list of int
    times_, follow_up_, n_events_, n_iter_, converged_
    """

    _ratio_name = "time_ratio"

    def __init__(
        self,
        levels: Any = None,
        slopes: Any = None,
        distribution: str = "weibull",
        n_nodes: Any = "auto",
        max_iter: int = 200,
        tol: float = 1e-10,
        verbose: int = 0,
        formula: str | None = None,
        weights: str = "auto",
    ) -> None:
        self.levels = levels
        self.slopes = slopes
        self.distribution = distribution
        self.n_nodes = n_nodes
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.formula = formula
        self.weights = weights

    def _set_up(self, columns: Columns, followup: Followup) -> None:
        check_choice("distribution", self.distribution, DISTRIBUTIONS)
        check_parameter_count(len(columns.names) + 2)
        self._fields["distribution"] = self.distribution
        if self.distribution == "lognormal" and (labels := columns.labels["levels"]):
            rows = followup.rows
            code = factorize_keys([column[rows] for column in labels], len(rows))[0]
            has_repeats = followup.weight.max() > 1 and self.weights != "sampling"
            if code.max() + 1 == len(rows) and not has_repeats:
                warn(
                    f"Each of the {len(rows):,} clusters of {self._fields['levels'][-1]!r} is one "
                    "row, so it looks like an identifier. A lognormal model cannot tell its "
                    "variance from the scale. Leave it out of X and of `levels`.",
                    DataWarning,
                )
        self.times_ = np.linspace(0, followup.span()[1], 101)[1:]

    def _outcomes(self, scaled: Floats, followup: Followup) -> Durations:
        return Durations(scaled, followup, self._fields["distribution"])

    def _terms(self, outcomes: Durations, names: list[str]) -> Terms:
        self._fields |= {"unit": outcomes.spread, "location": outcomes.location}
        self.coef_names_ = names
        to_coef = (
            np.eye(len(names), len(names) + 2, k=1)
            * (outcomes.spread / self._fields["scale"])[:, None]
        )
        return Terms(
            ["intercept", *names, "scale"], np.array([False, *[True] * len(names), False]), to_coef
        )

    def _store_own(self, fit: MultilevelFit) -> float:
        fields, fixed = self._fields, self._fixed
        self.intercept_ = float(
            fields["location"] + fields["unit"] * fixed[0] - fields["center"] @ self.coef_
        )
        self.scale_ = float(fields["unit"] * scale_of(fixed[-1]))
        if scale_of(fixed[-1]) < 1.01 * LEAST_SCALE:
            warn(
                "The model fits the event times exactly, so its scale is at its floor. Use "
                "fewer columns or levels.",
                InferenceWarning,
            )
        return DISTRIBUTIONS[fields["distribution"]].variance(self.scale_)

    def summary(self) -> Summary:
        """Return the coefficients and time ratios, under the variance of each level."""
        check_is_fitted(self)
        facts = {"intercept": self.intercept_, "scale": self.scale_}
        return self._summary(f"MultilevelAFT: {self._fields['distribution']}", facts)

    def _reach(self) -> Reach:
        return replace(super()._reach(), has_early_hazard=True)

    def _first_coef(self) -> int:
        return 1

    def _shrinkage_by_ties(self, followup: Followup) -> float:
        deviation = np.sqrt(DISTRIBUTIONS[self._fields["distribution"]].variance(self.scale_))
        # Adding h / 2 to a time t flattens its logarithm by h / 2t, and so the coefficients by no
        # more. Widely spread times blunt that.
        by_rounding = _relative_rounding(followup) / max(2 * deviation, 1.0)
        return min(max(shrinkage_by_ties(followup), by_rounding), 1.0)

    def _origin(self) -> float:
        return 0.0

    def _errors(
        self, fixed: Floats, scaled: Floats, effect: Floats, times: Floats
    ) -> tuple[Floats, Floats, float]:
        """Return the standardised errors, their derivatives in time, and the scale."""
        fields = self._fields
        scale = fields["unit"] * scale_of(fixed[-1])
        location = fields["location"] + fields["unit"] * (fixed[0] + scaled @ fixed[1:-1] + effect)
        positive = np.where(times > 0, times, 1.0)
        return (np.log(positive) - location[:, None]) / scale, 1 / (scale * positive), scale

    def _given_effect(
        self, fixed: Floats, scaled: Floats, effect: Floats, times: Floats, *, cumulative: bool
    ) -> Floats:
        z, rate, scale = self._errors(fixed, scaled, effect, times)
        with np.errstate(over="ignore", invalid="ignore"):  # only in derivatives that are not used
            value, slope, *_ = DISTRIBUTIONS[self._fields["distribution"]].log_survival(z, scale)
        return np.where(times > 0, -value if cumulative else -slope * rate, 0.0)

    def _steepness(self, fixed: Floats, spread: Floats) -> Floats:
        law, scale = DISTRIBUTIONS[self._fields["distribution"]], scale_of(fixed[-1])
        return spread / scale * law.sharpness(self._fields["unit"] * scale)

    def _mixed(
        self, fixed: Floats, design: Floats, times: Floats, steepness: float, *, cumulative: bool
    ) -> Floats:
        if steepness <= GENTLE:
            return super()._mixed(fixed, design, times, steepness, cumulative=cumulative)
        z, rate, scale = self._errors(fixed, design[:, N_LEADING:], design[:, EFFECT], times)
        spread = design[:, SPREAD, None] / scale_of(fixed[-1])
        law = DISTRIBUTIONS[self._fields["distribution"]]
        found = over_errors(law, scale, z, spread, cumulative=cumulative)
        return np.where(times > 0, found if cumulative else found * rate, 0.0)

    def _risk(self, design: Floats) -> Floats:
        return -self._fields["unit"] * (
            design[:, N_LEADING:] @ self._fixed[1:-1] + design[:, EFFECT]
        )


def _relative_rounding(followup: Followup) -> float:
    """Return half the spacing of tied times as a share of the time, averaged over the events.

    Rounding moves an early time far on the log scale, however few fail in its period.
    """
    times, index, ties = np.unique(
        followup.stop[followup.event], return_inverse=True, return_counts=True
    )
    spacing = np.diff(times, prepend=0.0)
    # A long wait before a tie may only mean that nothing failed. The next recorded time shows the
    # clock to be finer, unless it is a stray among much larger ties.
    recorded, counts = np.unique(followup.stop, return_counts=True)
    after = np.searchsorted(recorded, times + followup.tolerance, side="right")
    is_telling = 4 * np.append(counts, 0)[after] >= ties
    ahead = np.append(recorded, np.inf)[after] - times
    spacing = np.where(is_telling, np.minimum(spacing, ahead), spacing)
    events = np.bincount(index, followup.weight[followup.event])
    return float(np.average(spacing / times / 2 * (ties > 1), weights=events))
