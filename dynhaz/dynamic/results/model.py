"""What a fitted DynamicHazard can tell: predictions, bands, tests and diagnostics."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.inference import ChiSquareTest
from dynhaz.base.robust import RobustMixin
from dynhaz.base.views import cached_view
from dynhaz.dynamic.fit.axis import Axis
from dynhaz.dynamic.results.bands import credible_band
from dynhaz.dynamic.results.capabilities import PathDraws, PathEffects
from dynhaz.dynamic.results.coefficients import Coefficients
from dynhaz.dynamic.results.constant_effects import overall_effects
from dynhaz.dynamic.results.diagnostics import (
    BinResiduals,
    residuals_in_bins,
    standardized_steps,
    sum_by_row,
)
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.results.report import constancy_table, summarize
from dynhaz.dynamic.update.surprise import Surprise, report
from dynhaz.followup.binning import Bins
from dynhaz.followup.curves import (
    log_hazard_of_mean_survival,
    log_mean_cumulative_hazard,
    pick,
)
from dynhaz.followup.rows import LocalRows
from dynhaz.followup.weights import weight_factor
from dynhaz.inputs.terms import find_coefficients
from dynhaz.inputs.validation import Followup, check_followup, check_times
from dynhaz.inputs.weights import scaled
from dynhaz.interface.effects import Effects
from dynhaz.interface.hazards import Draws
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Seed, as_generator, check_number


class DynamicModel(RobustMixin, HazardEstimator):
    """The methods of DynamicHazard that read a finished fit."""

    _fields: dict[str, Any]
    _subjects_at_risk: Ints | None
    """In each bin, if y named the subjects."""
    _surprise: dict[str, Any] | None
    _can_forecast = _scales_weights = True

    @property
    def _paths(self) -> Paths:
        if not hasattr(self, "_fields"):
            check_is_fitted(self)
        return cached_view(self, self._fields, lambda: Paths(**self._fields))

    @property
    def bins_(self) -> Bins:
        return self._paths.axis.bins

    @property
    def future_width_(self) -> float:
        return self._paths.future_width

    @property
    def half_life_(self) -> float:
        return self._paths.half_life

    @property
    def surprise_(self) -> Surprise:
        if (fields := getattr(self, "_surprise", None)) is None:
            raise AttributeError("`surprise_` is set when partial_fit updates a fitted model.")
        return report(fields, self.term_names_)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 4:
            state["Q_prior"] = "flat"
        if version < 4 and "_fields" in state:
            widths = np.diff(state["bin_edges_"])
            axis = Axis(state["bin_edges_"], False, None, 0 * widths, float(widths[-1]), None, None)
            state["_fields"] = axis._asdict() | state["_fields"]
        if version < 5 and "_fields" in state:
            state["_fields"] = _new_in_format_5(state["_fields"]) | state["_fields"]
            state["_subjects_at_risk"] = None
        if version < 6:
            state["half_life"] = None
        if version < 6 and "_fields" in state:
            state.update(_surprise=None, _weight_factor=1.0)

    def summary(self) -> Summary:
        """Return each term's overall ratio, whether it changes, and its ratio early and late.

        The overall ratio is that of a model whose effects are all constant while its baseline
        moves, as in a Cox model. It is an odds ratio for the logit link. ``to_pandas()`` also has
        the coefficients in the first and the last bin.
        """
        return summarize(self, self._paths)

    def wald_test(self, terms: Any = None) -> ChiSquareTest:
        """Test that some of the overall effects in `summary`, by default all, are zero.

        An effect that changes its sign can be zero overall; see `test_constant_effects`.

        Parameters
        ----------
        terms : list of str or int, optional
            Terms, such as a factor's column; or names or positions in ``term_names_``.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
        """
        overall, names = overall_effects(self._paths), self.term_names_
        index = range(len(names)) if terms is None else find_coefficients(self, names, terms)
        return overall.test(list(index))

    def coefficients_at(self, times: ArrayLike) -> Coefficients:
        """Return the coefficients at any times; past the last bin, they are forecasts.

        A forecast is flat for order 1 and a straight line for order 2; with a ``half_life`` it
        levels off. Its standard errors grow with each further bin, of width ``future_width_``.

        Returns
        -------
        named tuple
            ``intercept`` and ``intercept_se`` of shape (n_times,), and ``coef`` and
            ``coef_se`` of shape (n_times, n_features).
        """
        paths = self._paths
        return Coefficients.of(paths, *paths.moments_at(check_times(times)))

    def static_coefficients(self) -> Coefficients:
        """Return the fit of the same data and link in which no term, intercept included, moves.

        A frozen baseline can distort the effects. For those under a moving one, see `summary`.
        """
        paths = self._paths
        cov = paths.static_cov if paths.robust is None else paths.robust["static_cov"]
        return Coefficients.of(paths, paths.static_coef, cov)

    def sample_paths(
        self, n_draws: int = 1000, random_state: Seed = None, *, n_future: int = 0
    ) -> Floats:
        """Draw whole paths from the posterior, running on for ``n_future`` bins past the last.

        Those have the width ``future_width_``.

        Returns
        -------
        ndarray of shape (n_draws, n_bins + n_future, 1 + n_features)
            The intercept comes first.
        """
        check_number("n_draws", n_draws, 1, whole=True)
        check_number("n_future", n_future, 0, whole=True)
        paths = self._paths
        return (
            paths.draw(n_future, n_draws, as_generator(random_state)) @ paths.coordinates.to_user.T
        )

    def bands(
        self,
        level: float = 0.95,
        *,
        simultaneous: bool = False,
        n_draws: int = 4000,
        random_state: Seed = 0,
    ) -> tuple[Floats, Floats]:
        """Return lower and upper limits of shape (n_bins, 1 + n_features), intercept first.

        They are quantiles of the posterior, averaged over Q, and so need not be symmetric about
        the estimate. A simultaneous band holds a term's whole path with probability ``level``;
        its width is found from ``n_draws`` paths.
        """
        paths = self._paths
        to_user = paths.coordinates.to_user
        return credible_band(paths, to_user, level, simultaneous, n_draws, random_state)

    def test_constant_effects(self) -> Summary:
        """Test, for each varying term, that its coefficient is the same in all bins.

        Returns
        -------
        Summary
            With columns ``statistic`` and ``p_value``.
        """
        return constancy_table(self, self._paths)

    def _weighted_followup(self, y: Any, sample_weight: Any, n_rows: int) -> Followup:
        """Check y, and scale its weights as the fit did."""
        followup = check_followup(y, sample_weight, n_rows, needs_events=False)
        factor = self._weight_factor
        if factor == 1 and not self.bins_.n_added and self.weights == "auto":
            # Formats 4 and 5 scaled survey weights, but did not keep the factor.
            factor = weight_factor(LocalRows(None, followup), "auto")
        return scaled(followup, factor)

    def residuals_by_bin(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> BinResiduals:
        """Return a long table with an entry for each row in each bin where it is at risk.

        Returns
        -------
        named tuple of vectors
            ``row``, ``bin``, ``observed``, ``expected``, ``variance``, ``pearson`` and ``hat``,
            in order of bin and row.
        """
        design = self._design(X)
        followup = self._weighted_followup(y, sample_weight, len(design))
        parts = zip(*residuals_in_bins(self._paths, design, followup), strict=True)
        return BinResiduals(*map(np.concatenate, parts))

    def hat_values(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Floats:
        """Return each training row's leverage. They sum to the effective number of parameters."""
        design = self._design(X)
        followup = self._weighted_followup(y, sample_weight, len(design))
        return sum_by_row(self._paths, design, followup, ["hat"])[0]

    def state_residuals(self) -> Floats:
        """Return the standardised steps of the walk, shape (n_bins, 1 + n_features).

        Under the model each is standard normal, so a large one marks a jump into that bin. The
        intercept, which comes first, is that of an average row. Fixed terms have zeros.
        """
        return standardized_steps(self._paths)

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        totals = sum_by_row(self._paths, design, followup, ["observed", "expected", "variance"])
        return totals[:, followup.rows]

    def _cells_per_row(self, times: Floats) -> int:
        return times.shape[-1] + len(self._paths.extend_to(times)[0])

    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats:
        paths = self._paths
        return paths.cumulative_hazard(*paths.extend_to(times), design, times)

    def _hazard(self, design: Floats, times: Floats) -> Floats:
        paths = self._paths
        edges, coef = paths.extend_to(times)
        index, steps = paths.locate(times)
        index = np.minimum(index + steps, len(coef) - 1).astype(np.intp)
        return pick(paths.hazards(design, edges, coef), index) * (times >= edges[0])

    def _discrete_bin_edges(self) -> Floats | None:
        return self._paths.edges if self._paths.link.discrete else None

    def _knots(self, end: float) -> Floats:
        return self._paths.extend_to(np.array([end]))[0]

    def _draws(self) -> Draws:
        return PathDraws(self._paths, has_clusters=self._resampling_column() is not None)

    def _effects(self) -> Effects:
        return PathEffects(self, self._paths, self.n_at_risk_, self._subjects_at_risk)

    def _risk(self, design: Floats) -> Floats:
        paths, curve = self._paths, partial(self._cumulative_hazard, design)
        if not paths.automatic:
            return log_mean_cumulative_hazard(curve, paths.edges)
        return log_hazard_of_mean_survival(curve, paths.edges)

    def _risk_changes(self) -> Floats:
        return self._paths.edges[1:-1]

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        paths = self._paths
        return (paths.coef[periods] @ paths.coordinates.design(design).T).T


def _new_in_format_5(fields: dict[str, Any]) -> dict[str, Any]:
    """Recover what older formats did not keep."""
    terms = fields["terms"]
    sums = fields["information"].sum(axis=0)[terms.argmin()]
    return {
        # For a column that was not centred, the mean among the expected events stands in.
        "average": np.where(fields["center"] == 0, sums / sums[terms.argmin()], 0.0),
        # Only a separating column's prior stays centred on exactly 0.
        "separating": (terms > 0) & (fields["a0"][: len(terms)] == 0),
    }
