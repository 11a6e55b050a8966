"""The scores of each cluster in a few periods, and the sum of their products."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.followup.spells import Spells
from dynhaz.inputs.columns import take_rows
from dynhaz.links.base import Link, evaluate
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE, _TINY = 2**19, 1e-300


class ScoreRequest(NamedTuple):
    """Where scores are taken, and how they are summed."""

    coordinates: Coordinates
    path: Floats
    """The coefficients in each bin, with its offset."""
    periods: Ints
    """The period of each bin, in order."""
    centers: Floats | None = None
    """What to take from the columns in each bin, if there is one period."""


Meat = Callable[[ScoreRequest], Floats]
"""Returns the sum over clusters of the outer products of their scores, period by period."""


def cluster_products(
    request: ScoreRequest, link: Link, X: Floats, spells: Spells, first_row: int
) -> dict[str, Floats]:
    """Return the meat of a partition. Only the scores of a few clusters are held at a time."""
    assert spells.cluster is not None
    by, path, periods, centers = request
    order, n_periods = np.argsort(spells.cluster, kind="stable"), periods[-1] + 1
    size = n_periods * path.shape[1]
    meat, last, step = np.zeros((size, size)), np.zeros(size), max(_CELLS_AT_ONCE // size, 256)
    step = min(step, max(_CELLS_AT_ONCE // len(path), 16))
    begins = np.diff(spells.cluster[order], prepend=-1) > 0
    in_period = 1.0 * (periods[:, None] == np.arange(n_periods))
    for at in range(0, len(order), step):
        part = order[at : at + step]
        design = by.design(take_rows(X, spells.rows[part]))
        residuals = _residuals(link, design @ path.T, spells, part)
        scores = ((residuals @ in_period)[:, :, None] * design[:, None]).reshape(len(part), size)
        if centers is not None:
            scores -= residuals @ centers
        # The first sum finishes the cluster that was open, and the last stays open.
        ends = np.r_[0, np.flatnonzero(begins[at : at + step]), len(part)]
        sums = csr_array((np.ones(len(part)), np.arange(len(part)), ends)) @ scores
        sums[0] += last
        meat += sums[:-1].T @ sums[:-1]
        last = sums[-1]
    return {"meat": meat + np.outer(last, last)}


def _residuals(link: Link, eta: Floats, spells: Spells, part: Ints) -> Floats:
    """Return each row's derivative of the log-likelihood in each bin's linear predictor."""
    exposure = np.minimum(spells.stop[part, None], spells.edges[1:])
    exposure -= np.maximum(spells.start[part, None], spells.edges[:-1])
    observed = np.zeros(eta.shape, dtype=bool)
    observed[np.arange(len(part)), spells.last[part]] = spells.event[part]
    at_risk = exposure > 0
    exposure = exposure[at_risk]
    mean, slope, variance = evaluate(link, eta[at_risk], 1.0 if link.discrete else exposure)
    expected = exposure * mean if link.discrete else mean  # a share of a trial
    residuals = np.zeros(eta.shape)
    residuals[at_risk] = (observed[at_risk] - expected) * (slope / np.maximum(variance, _TINY))
    return residuals * spells.weight[part, None]
