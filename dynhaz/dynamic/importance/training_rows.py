"""The rows of a finished fit, packed again from X and y, which must be the same."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz.dynamic.fit.problem import measure_columns
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.risksets import RiskSets
from dynhaz.inputs.target import warn_if_misaligned
from dynhaz.kernels.threads import Workers
from dynhaz.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard

# How far sums over the rows may be from the fit's: in standard errors, and as a log ratio.
_AFTER_FIT = 1e-3, 1e-3
# An update only approximates the earlier rows' sums. Unrelated rows are off by 1.4 or more.
_AFTER_UPDATE = 0.5, 0.2
_HARMLESS = 0.1
_REMEDY = (
    "Give the X, y and `sample_weight` that the model was fitted to; after partial_fit, all the "
    "follow-up so far."
)


def fitted_paths(model: "DynamicHazard") -> Paths:
    """Return the Gaussian approximation that is to be checked."""
    if model._paths.robust is not None:
        raise ValueError(
            "check_approximation weights paths by the likelihood of independent rows, which a fit "
            "with `robust` does not assume. Check the fit with robust=False and without its column "
            "of clusters, or compare the bands with model_selection.bootstrap."
        )
    return model._paths


def training_rows(
    model: "DynamicHazard", X: Any, y: Any, sample_weight: Any, workers: Workers
) -> RiskSets:
    """Return a fit's risk sets. Its follow-up may come in any order, and any split into rows."""
    paths, design, bins = model._paths, model._design(X), model.bins_
    warn_if_misaligned(X=X, sample_weight=sample_weight)
    followup = model._weighted_followup(y, sample_weight, len(design))
    spells = bins.spells(followup, discrete=paths.link.discrete)
    n_at_risk, n_events = spells.counts()
    _compare_counts(paths, "event(s)", n_events, model.n_events_)
    columns = (paths.terms - 1, paths.center, paths.scale)
    rows = RiskSets(design, spells, *columns, paths.link, workers, paths.offsets)

    distance, size = _off_static_fit(paths, rows)
    farthest, largest = _AFTER_UPDATE if bins.n_added else _AFTER_FIT
    is_whole = True
    if bins.n_added and paths.tally is not None:
        by_bin, in_level = _off_evidence(paths, rows)
        exposure = measure_columns(design, spells, model.term_names_, by_bin=bins.automatic)[0]
        # If an older format began the tally it is rough, and the expected events must tell.
        is_whole = bool(np.isclose(exposure, paths.tally["exposure"], rtol=1e-9, atol=0))
        distance, is_whole = min(distance, by_bin), is_whole or in_level <= _HARMLESS
    is_near = distance <= farthest and size <= largest
    if not (is_near and is_whole):
        # Only now do the counts at risk tell: splitting rows changes them, and nothing else.
        _compare_counts(paths, "row(s) at risk", n_at_risk, model.n_at_risk_)
    if not is_near:
        raise ValueError(
            "These are not the training rows: each bin has the fit's numbers at risk and of "
            f"events, but the values of X, the times or the weights differ. {_REMEDY}"
        )
    return rows


def _compare_counts(paths: Paths, what: str, found: Ints, fitted: Ints) -> None:
    if len(differing := np.flatnonzero(found != fitted)):
        t = differing[0]
        raise ValueError(
            f"These are not the training rows: bin {t + 1} of {len(found)}, ({paths.edges[t]:g}, "
            f"{paths.edges[t + 1]:g}], has {found[t]:,} {what}, and the fit had {fitted[t]:,}. "
            + _REMEDY
        )


def _off_static_fit(paths: Paths, rows: RiskSets) -> tuple[float, float]:
    """Compare the rows with the fit of constant coefficients, which no filter changes.

    Return how far they would move it, and the log ratio of the intercept's information.
    """
    score, information, _ = rows.pooled(paths.static_coef)
    # A prior holds a separating column back, so its score is not zero.
    score, i = score * ~paths.separating, paths.coordinates.intercept
    kept = paths.static_information[i, i]
    with np.errstate(all="ignore"):  # other rows may overflow
        distance = np.sqrt(abs(score @ paths.static_cov @ score) / len(score))
        return float(distance), float(abs(np.log(information[i, i] / kept)))


def _off_evidence(paths: Paths, rows: RiskSets) -> tuple[float, float]:
    """Return how far the bins' scores are from those kept, and the intercept's total."""
    score, information, _ = rows.sweep(paths.point)
    gap, i = score - paths.score, paths.coordinates.intercept
    with np.errstate(all="ignore"):
        variance: Floats = (information + paths.information).diagonal(axis1=1, axis2=2) / 2
        by_bin = np.sqrt((gap[variance > 0] ** 2 / variance[variance > 0]).mean())
        return float(by_bin), float(abs(gap[:, i].sum()) / np.sqrt(variance[:, i].sum()))
