"""The influence of each cluster on a robust fit's coefficients and on pieces of its baselines."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dynhaz.base.baseline_sandwich import pieces_of
from dynhaz.cox.baseline import Baseline
from dynhaz.cox.inputs import CoxData
from dynhaz.cox.kernels.ranges import add_at
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.cox.robust import dfbeta, hazard_influence
from dynhaz.support.arrays import Floats, Ints


class Influence(NamedTuple):
    """Of one fit. Its parameters are the coefficients, and then each stratum's pieces."""

    by_unit: Any
    """A sparse array of shape (n_units, n_parameters). The pieces' is at known coefficients."""
    running: Floats
    """The variances of single steps, summed as in `Baseline.running`."""
    in_pieces: Floats
    """Their sums over each piece, shape (n_strata, n_pieces)."""


def independent_units(data: CoxData) -> Ints:
    """Number the clusters, or else the subjects or the rows, for each row of the follow-up."""
    followup, clusters = data.followup, data.columns.labels["robust"]
    groups = clusters[0][followup.rows] if clusters else followup.subject
    if groups is None:
        return np.arange(len(followup.rows))
    return np.unique(groups, return_inverse=True)[1]


def influence(
    data: CoxData, fit: PartialLikelihood, cov: Floats, units: Ints, n_pieces: int
) -> Influence:
    """Return it for a fit whose coefficients have the model-based covariance ``cov``."""
    cohort, followup = data.cohort, data.followup
    n_units, n_strata = units.max() + 1, cohort.row_strata.max() + 1
    on_coef = np.zeros((n_units, len(cov)))
    scores = fit.row_residuals(len(data.columns.values))[1]
    add_at(on_coef, units, dfbeta(scores, followup, cov)[followup.rows])

    piece = pieces_of(cohort.stratum, n_pieces)
    cells, cell = np.unique(units * n_strata + cohort.row_strata, return_inverse=True)
    on_pieces = np.zeros((len(cells), n_pieces))
    chosen = 1.0 * (piece[:, None] == np.arange(n_pieces))
    add_at(on_pieces, cell, hazard_influence(fit, followup, chosen))
    columns = (cells % n_strata * n_pieces)[:, None] + np.arange(n_pieces)
    begins = n_pieces * np.searchsorted(cells // n_strata, np.arange(n_units + 1))
    by_stratum = sparse.csr_array(
        (on_pieces.ravel(), columns.ravel(), begins), shape=(n_units, n_strata * n_pieces)
    )

    steps = _step_variances(data, fit, units)
    in_pieces = np.bincount(cohort.stratum * n_pieces + piece, steps, n_strata * n_pieces)
    return Influence(
        sparse.hstack([sparse.csr_array(on_coef), by_stratum], format="csr"),
        Baseline.of(cohort, steps[:, None], fit.efron_correction, 0.0).running[:, 0],
        in_pieces.reshape(n_strata, n_pieces),
    )


def _step_variances(data: CoxData, fit: PartialLikelihood, units: Ints) -> Floats:
    """Return the variance of each step of the baseline, from the weight of each unit's events."""
    cohort, n_slots = data.cohort, len(fit.hazard)
    events = [(b.rows[b.event], b.last[b.event], b.weight[b.event]) for b in cohort.batches()]
    rows, slot, weight = map(np.concatenate, zip(*events, strict=True))
    unit = units[np.searchsorted(data.followup.rows, rows)]
    cells, cell = np.unique(unit * n_slots + slot, return_inverse=True)
    squares = np.bincount(cells % n_slots, np.bincount(cell, weight) ** 2)
    return squares * (fit.hazard / cohort.event_weight) ** 2
