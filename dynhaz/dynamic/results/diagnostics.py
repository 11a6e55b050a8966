"""Residuals and leverage of a dynamic model, bin by bin."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynhaz.dynamic.results.paths import Paths
from dynhaz.inputs.validation import Followup
from dynhaz.links.base import evaluate
from dynhaz.statespace.smoother import smooth
from dynhaz.support.arrays import Floats, Ints


class BinResiduals(NamedTuple):
    """One entry for each row in each bin where it is at risk."""

    row: Ints
    bin: Ints
    observed: Floats
    expected: Floats
    variance: Floats
    pearson: Floats
    hat: Floats


def residuals_in_bins(paths: Paths, X: Floats, followup: Followup) -> Iterator[BinResiduals]:
    """Yield the entries of one bin at a time."""
    spells = paths.axis.bins.spells(followup, discrete=paths.link.discrete)
    p = paths.walk.n_coef
    # Leverage is a derivative at the fitted Q, so it takes Q as known.
    cov = smooth(paths.evidence, paths.walk, paths.parameters).cov[1:, :p, :p]
    if paths.sandwich is not None:
        cov = cov @ paths.sandwich.kept
    for t, coef in enumerate(paths.coef):
        inside = np.flatnonzero((spells.first <= t) & (spells.last >= t))
        design = paths.coordinates.design(X[spells.rows[inside]])
        low, high = spells.edges[t : t + 2]
        exposure = np.minimum(spells.stop[inside], high) - np.maximum(spells.start[inside], low)
        if paths.link.discrete:  # a share of a trial
            mean, slope, variance = exposure * evaluate(paths.link, design @ coef)
        else:
            mean, slope, variance = evaluate(paths.link, design @ coef, exposure)
        observed = (spells.event[inside] & (spells.last[inside] == t)).astype(np.float64)
        deviation = np.sqrt(np.maximum(variance, 1e-300))
        hat = (
            spells.weight[inside]
            * (slope / deviation) ** 2
            * ((design @ cov[t]) * design).sum(axis=1)
        )
        yield BinResiduals(
            spells.rows[inside],
            np.full(len(inside), t),
            observed,
            mean,
            variance,
            (observed - mean) / deviation,
            hat,
        )


def sum_by_row(paths: Paths, X: Floats, followup: Followup, names: list[str]) -> Floats:
    """Return the totals of some fields over each row's bins, shape (len(names), len(X))."""
    totals = np.zeros((len(names), len(X)))
    for entries in residuals_in_bins(paths, X, followup):
        totals[:, entries.row] += [getattr(entries, name) for name in names]
    return totals


def standardized_steps(paths: Paths) -> Floats:
    """Return each smoothed step of the walk over its own standard deviation, by user's term.

    This ratio has a limit as the step's variance goes to zero, so constant effects have it too.
    """
    posterior = smooth(paths.evidence, paths.walk, paths.parameters)
    variance = posterior.step_score_variance
    # Under a vague prior, the first step cannot be told from the start.
    known = variance > 1e-4 * variance.max(axis=0, initial=0.0)
    out = np.zeros((len(variance), len(paths.varying)))
    ratio = known * posterior.step_score / np.sqrt(np.where(known, variance, 1.0))
    out[:, paths.terms[: paths.walk.n_varying]] = ratio
    return out
