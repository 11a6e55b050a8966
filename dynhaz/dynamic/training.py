"""The rows of a finished fit, packed again from X and y, which must be the same."""

from typing import Any

import numpy as np

from dynhaz.dynamic.paths import Paths
from dynhaz.dynamic.results import FittedPaths
from dynhaz.followup.risksets import RiskSets
from dynhaz.inputs.target import warn_if_misaligned
from dynhaz.inputs.validation import check_followup
from dynhaz.inputs.weights import on_sample_scale
from dynhaz.kernels.threads import Workers
from dynhaz.numerics.linalg import solve_scaled

# Sums agree if they differ by less than this share of themselves, or of a standard error.
_CLOSE = 2e-3
_REMEDY = (
    "Give the X, y and `sample_weight` that the model was fitted to; after partial_fit, all the "
    "follow-up so far."
)


def training_rows(
    model: FittedPaths, X: Any, y: Any, sample_weight: Any, workers: Workers
) -> RiskSets:
    """Return a fit's risk sets. Its follow-up may come in any order, and any split into rows."""
    paths, design = model._paths, model._design(X)
    warn_if_misaligned(X=X, sample_weight=sample_weight)
    followup = on_sample_scale(check_followup(y, sample_weight, len(design), needs_events=False))
    spells = paths.axis.bins.spells(followup, discrete=paths.link.discrete)
    n_at_risk, n_events = spells.counts()
    fitted: Any = model
    _compare_counts(paths, "event(s)", n_events, fitted.n_events_)
    columns = (paths.terms - 1, paths.center, paths.scale)
    rows = RiskSets(design, spells, *columns, paths.link, workers, paths.offsets)
    if not (_gives_static_fit(paths, rows) or _gives_evidence(paths, rows)):
        # Only now do the counts at risk tell: splitting rows changes them, and nothing else.
        _compare_counts(paths, "row(s) at risk", n_at_risk, fitted.n_at_risk_)
        raise ValueError(
            "These are not the training rows: each bin has the fit's numbers at risk and of "
            f"events, but the values of X, the times or the weights differ. {_REMEDY}"
        )
    return rows


def _compare_counts(paths: Paths, what: str, found: Any, fitted: Any) -> None:
    if len(differing := np.flatnonzero(found != fitted)):
        t = differing[0]
        raise ValueError(
            f"These are not the training rows: bin {t + 1} of {len(found)}, ({paths.edges[t]:g}, "
            f"{paths.edges[t + 1]:g}], has {found[t]:,} {what}, and the fit had {fitted[t]:,}. "
            + _REMEDY
        )


def _gives_static_fit(paths: Paths, rows: RiskSets) -> bool:
    """Say if the fit with constant coefficients is that of these rows. No filter changes it."""
    score, information, _ = rows.pooled(paths.static_coef)
    # A prior holds a separating column back, so its score is not zero.
    score, i = score * ~paths.separating, paths.coordinates.intercept
    expected = solve_scaled(paths.static_cov, np.eye(len(score))[i])[i]
    is_same_size = abs(information[i, i] - expected) <= _CLOSE * expected
    return bool(is_same_size and score @ paths.static_cov @ score <= _CLOSE**2)


def _gives_evidence(paths: Paths, rows: RiskSets) -> bool:
    """Say if each bin's evidence is that of these rows. No update changes it."""
    score, information, _ = rows.sweep(paths.point)
    found, kept = (each.diagonal(axis1=1, axis2=2) for each in (information, paths.information))
    return bool(
        (np.abs(found - kept) <= _CLOSE * kept).all()
        and (np.abs(score - paths.score) <= _CLOSE * np.sqrt(kept)).all()
    )
