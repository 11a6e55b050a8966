"""Whether a dynamic model's Gaussian approximation holds, and what the exact likelihood says."""

import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.wrappers import capabilities, unwrap
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.dynamic.importance.reweighting import FEWEST_EFFECTIVE, Quality, reweight
from dynhaz.dynamic.importance.training_rows import fitted_paths, training_rows
from dynhaz.dynamic.results.bands import credible_band
from dynhaz.exceptions import BreakdownError, InferenceWarning
from dynhaz.followup.offsets import width_offsets
from dynhaz.inputs.target import first_few
from dynhaz.interface.models import Model
from dynhaz.kernels.threads import Workers
from dynhaz.numerics.blas import serial_algebra
from dynhaz.numerics.importance import highest_shape
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.plotting.approximation import ApproximationDisplay
from dynhaz.statespace.evidence import BinBreakdown
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_generator, check_number
from dynhaz.support.warning import warn

# In standard errors. An estimate that is off by the first leaves a 95% band 94% right.
_SMALL_SHIFT, _SMALL_BAND_SHIFT = 0.25, 0.5


@dataclass(frozen=True, repr=False, eq=False)
class ApproximationCheck:
    """The result of `check_approximation`. Printed, it gives a table and a verdict in words.

    Attributes
    ----------
    verdict : {"holds", "corrected", "unknown"}
        "holds" if no estimate moves by 0.25 standard errors, nor any limit of a band by 0.5.
        "corrected" if some do. "unknown" if the weights cannot be trusted.
    trusted : bool
        Whether ``pareto_k`` is at most 0.7, or less for few draws, and the effective sample size
        at least 200.
    term_names : list of str
    bin_edges : ndarray of shape (n_bins + 1,)
    intercept, intercept_se : ndarray of shape (n_bins,)
    coef, coef_se : ndarray of shape (n_bins, n_features)
        The exact posterior means and their errors, in place of the model's ``coef_`` and so on.
    lower, upper : ndarray of shape (n_bins, 1 + n_features)
        The exact bands, intercept first, in place of the model's ``bands(level)``.
    level : float
    shift : ndarray of shape (n_bins, 1 + n_features)
        The corrected estimate less the fitted one, in the fit's standard errors. The first column
        is for the baseline: the intercept of an average row.
    log_likelihood, log_likelihood_se : float
        The exact marginal log-likelihood, in place of ``log_likelihood_``, and its Monte Carlo
        error.
    n_draws : int
    effective_sample_size : float
        The estimate and the bands have draws of their own. These two are for the set whose
        weights are worth fewer equal ones.
    pareto_k : float
        How heavy the tail of the weights is, in the set where it is heavier.
    """

    verdict: str
    trusted: bool
    term_names: list[str]
    bin_edges: Floats
    intercept: Floats
    intercept_se: Floats
    coef: Floats
    coef_se: Floats
    lower: Floats
    upper: Floats
    level: float
    shift: Floats
    log_likelihood: float
    log_likelihood_se: float
    n_draws: int
    effective_sample_size: float
    pareto_k: float
    _summary: Summary
    _drawn: tuple[Floats, Floats]

    def summary(self) -> Summary:
        """Return the largest corrections of each term, and the verdict."""
        return self._summary

    def __repr__(self) -> str:
        return repr(self._summary)

    def _repr_html_(self) -> str:
        return self._summary._repr_html_()

    def plot(self, ax: Any = None, **options: Any) -> ApproximationDisplay:
        """Draw the corrected paths and bands over the fitted ones, in a panel for each term.

        Parameters
        ----------
        ax : Axes or array of Axes, optional
            One for each panel, or one whose place is divided among them.
        terms : list of str, optional
            Names in ``term_names``, and "baseline". The default is all that were estimated.
        n_cols : int, default=3
        xlabel : str, default="Time"

        Returns
        -------
        display
            With ``figure_`` and ``axes_``.
        """
        names = list(self._summary.index)
        display = ApproximationDisplay(
            self.bin_edges, names, *self._drawn, self.level, self.trusted
        )
        return display.plot(ax, **options)


def check_approximation(
    model: Model,
    X: ArrayLike,
    y: ArrayLike,
    sample_weight: ArrayLike | None = None,
    *,
    level: float = 0.95,
    n_draws: int | None = None,
    random_state: Seed = 0,
) -> ApproximationCheck:
    """Check a `DynamicHazard` against its exact likelihood, and correct its paths and bands.

    The fit takes each bin's likelihood for a Gaussian, which can be wrong when events are few.
    This draws paths near the fit and weights them by the exact likelihood. It takes the walk's
    variances as the fit found them, and leaves the model as it is.

    Parameters
    ----------
    model : fitted DynamicHazard, or a pipeline or search that ends in one
    X : array-like of shape (n_rows, n_features)
    y : structured array of shape (n_rows,)
    sample_weight : array-like of shape (n_rows,), optional
        The training data; after ``partial_fit``, all the follow-up so far. Rows may be in any
        order, and split at any times.
    level : float, default=0.95
        Of the bands.
    n_draws : int, optional
        Draws for the estimate; the bands take as many again. Each costs a pass over the rows. By
        default they double from 512, up to 16,384, until the noise of the estimate is about
        0.005 standard errors, or 0.008 for a large table.
    random_state : int, Generator or None, default=0

    Returns
    -------
    ApproximationCheck

    Warns
    -----
    InferenceWarning
        If the weights cannot be trusted.

    Examples
    --------
    >>> from dynhaz import DynamicHazard
    >>> from dynhaz.datasets import load_veteran
    >>> from dynhaz.inspection import check_approximation
    >>> X, y = load_veteran(return_X_y=True)
    >>> check = check_approximation(DynamicHazard().fit(X, y), X, y)
    >>> check.trusted, check.coef.shape
    (True, (17, 4))
    """
    check_number("level", level, 0, 1, strict=True)
    if n_draws is not None:
        check_number("n_draws", n_draws, 100, whole=True)
    final = _dynamic_model(model)
    paths, names = fitted_paths(final), ["baseline", *capabilities(model).effects.names()]
    # The user's intercept, then the terms that are compared: the baseline and the columns.
    compared = paths.to_average
    to_user = np.vstack([paths.coordinates.to_user[0], compared])
    with Workers(final.n_threads) as workers, serial_algebra():
        rows = training_rows(final, unwrap(model, X)[1], y, sample_weight, workers)
        try:
            exact = reweight(paths, rows, to_user, level, n_draws, as_generator(random_state))
        except BinBreakdown:
            raise BreakdownError(
                "The posterior is so wide that its hazards overflow, so the approximation does "
                "not hold and cannot be corrected. If the weights are far below 1, divide them by "
                "their mean and fit again. Otherwise hold terms constant with `fixed`, or lower Q."
            ) from None

    p, blank = paths.walk.n_coef, np.where(paths.estimated, 0.0, np.nan)
    se = standard_deviations(compared @ paths.cov[1:, :p, :p] @ compared.T)
    fitted = np.array([paths.coef @ compared.T, *credible_band(paths, compared, level, False)])
    corrected = np.array([exact.estimate, exact.lower, exact.upper])[..., 1:]
    # A coefficient that the prior pins down has no error, and nothing to correct.
    is_free = se > 0
    shifts = np.divide(corrected - fitted, se, out=np.zeros_like(fitted), where=is_free)
    ratios = np.divide(exact.se[:, 1:], se, out=np.ones_like(se), where=is_free)
    columns = {
        "shift": _farthest(shifts[0]) + blank,
        "lower_shift": _farthest(shifts[1]) + blank,
        "upper_shift": _farthest(shifts[2]) + blank,
        "se_ratio": 1 + _farthest(ratios - 1) + blank,
    }
    moves = ([_SMALL_SHIFT, *[_SMALL_BAND_SHIFT] * 2] <= np.abs(shifts).max(axis=1).T).any(axis=1)

    least = min(exact.qualities, key=lambda each: each.effective_size)
    pareto_k = max(each.pareto_k for each in exact.qualities)
    doubtful = [each for each in exact.qualities if not each.is_trusted]
    if doubtful:
        separating = [names[j] for j in paths.terms[paths.separating]]
        verdict, words = "unknown", _why_untrusted(doubtful, separating)
        warn(words, InferenceWarning)
    else:
        verdict = "corrected" if moves.any() else "holds"
        words = _findings([name for name, moved in zip(names, moves, strict=True) if moved])
    summary = Summary(
        "The fit against its exact likelihood",
        names,
        {name: _rounded(values) for name, values in columns.items()},
        {
            "verdict": verdict,
            "effective draws": f"{least.effective_size:,.0f} of {least.n_draws:,}",
            "Pareto k": f"{pareto_k:.2f}",
            "log-likelihood": f"{exact.log_likelihood:.2f}, with a Monte Carlo error of "
            f"{exact.log_likelihood_se:.2g}; the fit has {final.log_likelihood_:.2f}",
        },
        "Each figure is from the bin where it is largest. Shifts are the corrected estimate and\n"
        f"{100 * level:g}% limits less the fitted ones, in standard errors.\n\n"
        + textwrap.fill(words, 96),
        remarks=[
            "not estimated" if not is_estimated else "moves" * bool(moved and not doubtful)
            for is_estimated, moved in zip(paths.estimated, moves, strict=True)
        ],
    )
    # As in other plots, a discrete link's baseline does not follow the widths of the bins.
    to_drawn = np.tile(blank, (len(se), 1))
    to_drawn[:, 0] = -width_offsets(paths.link, paths.axis.bins, rigid=False)
    return ApproximationCheck(
        verdict=verdict,
        trusted=not doubtful,
        term_names=names[1:],
        bin_edges=paths.edges.copy(),
        intercept=exact.estimate[:, 0],
        intercept_se=exact.se[:, 0],
        coef=exact.estimate[:, 2:],
        coef_se=exact.se[:, 2:],
        lower=np.delete(exact.lower, 1, axis=1),
        upper=np.delete(exact.upper, 1, axis=1),
        level=level,
        shift=shifts[0],
        log_likelihood=exact.log_likelihood,
        log_likelihood_se=exact.log_likelihood_se,
        n_draws=least.n_draws,
        effective_sample_size=least.effective_size,
        pareto_k=pareto_k,
        _summary=summary,
        _drawn=(fitted + to_drawn, corrected + to_drawn),
    )


def _dynamic_model(model: Model) -> DynamicHazard:
    final = unwrap(model)[0]
    if not isinstance(final, DynamicHazard):
        name = capabilities(model, may_be_unfitted=True).name
        raise ValueError(
            "check_approximation checks the filter of a DynamicHazard, or of a pipeline or search "
            f"that ends in one, but `model` ends in {name}."
        )
    check_is_fitted(final)
    return final


def _farthest(values: Floats) -> Floats:
    """Return each column's value that is farthest from 0."""
    return values[np.abs(values).argmax(axis=0), np.arange(values.shape[1])]


def _rounded(values: Floats) -> Floats:
    """Leave out digits that are only noise, and the sign of a zero."""
    return values.round(2) + 0.0


def _findings(moved: list[str]) -> str:
    if not moved:
        return (
            f"The approximation holds: no estimate moves by {_SMALL_SHIFT} standard errors, and "
            f"no limit by {_SMALL_BAND_SHIFT}. Use the fit as it is."
        )
    rest = " The columns' effects hold as fitted." * (moved == ["baseline"])
    return (
        f"The approximation is off for {first_few(moved)}, and the correction can be trusted. "
        f"Report this result's paths and bands in place of the fit's.{rest}"
    )


def _why_untrusted(doubtful: list[Quality], separating: list[str]) -> str:
    heavy = [each for each in doubtful if not each.has_light_tail]
    least = min(doubtful, key=lambda each: each.effective_size)
    if heavy:
        worst = max(heavy, key=lambda each: each.pareto_k)
        reason = (
            f"a few draws carry them (Pareto k is {worst.pareto_k:.2f}, above "
            f"{highest_shape(worst.n_draws):.2f})"
        )
    else:
        reason = f"they are worth {least.effective_size:.0f} draws, fewer than {FEWEST_EFFECTIVE}"
    simpler = "Hold terms constant with `fixed`, or drop or merge columns that few events have."
    if least.n_draws < 2000:
        remedy = "Raise `n_draws` to 16000."
    elif separating:
        remedy = (
            f"Drop or merge {first_few(separating)}: a column that separates the events from the "
            "rest has nothing like a Gaussian posterior."
        )
    elif heavy:
        remedy = f"The posterior is far from Gaussian, so doubt the fit's bands too. {simpler}"
    else:
        enough = 4 * least.n_draws * FEWEST_EFFECTIVE / least.effective_size
        remedy = f"Raise `n_draws` to {round(enough, -3):.0f}, or simplify the model. {simpler}"
    return f"The weights cannot be trusted, nor can the corrections: {reason}. {remedy}"
