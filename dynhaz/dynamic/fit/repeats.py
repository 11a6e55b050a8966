"""How many times a robust fit's rows repeat each event, which its weights are divided by.

Automatic bins, and what counts as a spike, go by the number of events before anything is fitted.
A cluster's events at one time may be one event seen many times. They may also be ties by chance,
so a rough fit checks that they do act as one.
"""

from typing import Any

import numpy as np

from dynhaz.dynamic.fit.binned import bin_rows
from dynhaz.dynamic.fit.cluster_scores import ScoreRequest
from dynhaz.dynamic.fit.design_effects import design_effects
from dynhaz.dynamic.fit.priors import starting_point
from dynhaz.dynamic.fit.problem import prepare
from dynhaz.exceptions import DynhazWarning
from dynhaz.filters import Laplace
from dynhaz.followup.automatic import quantile_edges
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import CheckedRows
from dynhaz.followup.spells import Spells
from dynhaz.followup.weights import effective_factor
from dynhaz.inputs.labels import factorize_keys
from dynhaz.kernels.threads import Workers
from dynhaz.links import Exponential
from dynhaz.statespace.evidence import BinBreakdown
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.warning import suppress_warnings

# Fewer repeats than this change nothing that matters.
_FEW = 1.25
_ROUGH_BINS = 4


def robust_weight_factor(
    rows: CheckedRows, names: list[str], separating: Bools, workers: Workers
) -> float:
    """Return what multiplies the weights. As in any sandwich, only their ratios matter."""
    events, factor = rows.weight_sums()[1], effective_factor(rows)
    if rows.span[0] == rows.span[1] or rows.n_clusters == rows.n_rows:
        return factor
    whole = rows.in_bins(Bins(np.array(rows.span)), discrete=False)
    squares = whole.pack(_squares_at_one_time, 0, keep=False).total(dict)["squares"]
    if (most := float(factor * squares / events.total)) < _FEW:
        return factor
    effects = _rough_design_effects(rows.scaled(factor / most), names, separating, workers)
    # What all terms share is the least of these, but that of a rare level can be small by chance.
    shared = float(np.quantile(effects, 0.25, method="lower"))
    return factor / (most if shared > 0.5 else max(most * shared, 1.0))


def _squares_at_one_time(X: Any, spells: Spells, first_row: int) -> dict[str, float]:
    assert spells.cluster is not None
    keys = [spells.cluster[spells.event], spells.stop[spells.event]]
    if not (n_events := len(keys[0])):
        return {"squares": 0.0}
    totals = np.bincount(factorize_keys(keys, n_events)[0], spells.weight[spells.event])
    return {"squares": float(totals @ totals)}


def _rough_design_effects(
    rows: CheckedRows, names: list[str], separating: Bools, workers: Workers
) -> Floats:
    """Let every term move in a few bins, lest a true change pass for dependence."""
    bins, link = Bins(quantile_edges(rows.timeline(), rows.span, _ROUGH_BINS)), Exponential()
    n_bins, varying = len(bins.edges) - 1, np.ones(len(names) + 1, dtype=bool)
    with suppress_warnings(DynhazWarning), np.errstate(all="ignore"):  # the fit gives its own
        binned = bin_rows(rows, names, link, workers, bins)
        options: dict[str, Any] = {"standardize": True, "separating": separating}
        problem = prepare(
            binned.moments,
            binned.usage,
            lambda by: binned.pack(by, np.zeros(n_bins)),
            names,
            varying,
            link,
            **options,
        )
        by, p = problem.coordinates, len(problem.static_coef)
        options = {"Q_structure": "fixed", "estimate_Q0": False, "unscented": False}
        walk = RandomWalk(p, p, 1, np.ones(n_bins))
        _, guess, unknowns = starting_point(problem, walk, None, None, None, **options)
        loose = guess.parameters._replace(Q=np.diag(unknowns.Q_typical * unknowns.noisy))
        try:
            evidence = Laplace(tol=0.01)._run(problem.rows, walk, guess._replace(parameters=loose))
        except BinBreakdown:
            return np.zeros(1)
        periods = np.arange(n_bins)
        meat = binned.meat(ScoreRequest(by, evidence.point, periods))
    return design_effects(evidence.information, periods, meat, by.intercept)
