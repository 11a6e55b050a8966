"""Each column's overall effect: the constant one, under a baseline that still moves."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dynhaz.base.inference import ChiSquareTest, quadratic_test
from dynhaz.dynamic.fit.cluster_scores import Meat
from dynhaz.dynamic.fit.problem import Problem
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.results.robust import overall_sandwich
from dynhaz.dynamic.update.previous_fit import RebasedFit
from dynhaz.dynamic.update.skewness import with_skewness
from dynhaz.dynamic.update.surrogate import JoinedRows
from dynhaz.filters import Laplace
from dynhaz.followup.risksets import Rows
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import BinBreakdown, Evidence, in_bins, stacked
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Floats

# The prior variance of the effect of a scaled column.
_VAGUE = 1e4
# The variance of the baseline's step between bins. It keeps a bin with no events finite.
_BASELINE_STEP = 1.0
_STEEP_STEP = 25.0
# In standard errors. A last step of this size is taken without another sweep over the rows.
_LAST_STEP = 0.2
# Each update builds on the last one's effects, so their errors would add up.
_UPDATE_STEP = 0.01
_LONG_TIME = 100.0


class Overall(NamedTuple):
    """Constant effects in the units of X, without the intercept. Both are 0 if not estimated."""

    coef: Floats
    cov: Floats

    def test(self, index: list[int]) -> ChiSquareTest:
        return quadratic_test(self.coef[index], self.cov[np.ix_(index, index)])


def with_overall_effects(paths: Paths, problem: Problem, meat: Meat | None = None) -> Paths:
    """Fit the overall effects to the rows.

    The fit's own evidence was taken along the moving paths. It gives a good start, but misses by
    several standard errors where an effect changes much.
    """
    widths = np.ones(problem.rows.n_bins)
    if paths.automatic and not paths.link.discrete and 0 in paths.terms:
        # Automatic bins hold about equally many events. First ones with few are for a steep start.
        events = paths.information[:, paths.coordinates.intercept, paths.coordinates.intercept]
        is_apart = np.cumsum(events > np.median(events) / 4) == 0
        widths[is_apart | np.append(False, is_apart[:-1])] = _STEEP_STEP
    return _fitted(
        paths, problem.rows, problem.ridge, paths.evidence, widths, _LAST_STEP, meat=meat
    )


def with_updated_effects(
    paths: Paths, ridge: Floats, rows: JoinedRows, rebased: RebasedFit
) -> Paths:
    """Fit the overall effects to the new rows, and to all past bins as one, if that is known."""
    joined, mend, start = None, None, in_bins(paths.evidence, slice(rows.n_past, None))
    if (past := rebased.overall()) is not None:
        joined, start = replace(rows, past=past), stacked(past.evidence, start)
        mend = partial(with_skewness, joined, rebased)
    # That one bin's baseline is an average over a long time, which says little of the next.
    widths = np.r_[1.0, _LONG_TIME, np.ones(rows.new.n_bins - 1)]
    return _fitted(paths, joined, ridge, start, widths, _UPDATE_STEP, mend)


def _fitted(
    paths: Paths,
    rows: Rows | None,
    ridge: Floats,
    start: Evidence,
    widths: Floats,
    tol: float,
    mend: Callable[[Evidence], Evidence] | None = None,
    meat: Meat | None = None,
) -> Paths:
    """Return the paths with the overall effects of any rows, searched from some evidence."""
    if not paths.varying[paths.terms[paths.terms > 0]].any():
        coef, cov = _in_units_of_X(paths, paths.mean[1], paths.cov[1])  # the fit is that model
        return replace(paths, overall_coef=coef, overall_cov=cov)
    if rows is None:
        return paths
    walk, parameters = _only_baseline_moves(paths, ridge, widths)
    try:
        with np.errstate(all="ignore"):
            evidence = Laplace(tol=tol)._run(rows, walk, EMState(parameters, None, start))
            posterior = smooth(evidence if mend is None else mend(evidence), walk, parameters)
    except BinBreakdown:
        return paths  # the paths are sound, and the summary says that its ratios are approximate
    cov = posterior.cov[1]
    if meat is not None:
        cov = overall_sandwich(paths, ridge, meat, evidence, posterior.mean[1:], cov)
    coef, cov = _in_units_of_X(paths, posterior.mean[1], cov)
    return replace(paths, overall_coef=coef, overall_cov=cov)


def overall_effects(paths: Paths) -> Overall:
    """Return the fitted overall effects; for a model without them, what its evidence gives."""
    if paths.overall_coef is not None and paths.overall_cov is not None:
        return Overall(paths.overall_coef, paths.overall_cov)
    ridge = paths.separating / np.maximum(paths.Q0.diagonal()[: paths.walk.n_coef], 1e-12)
    posterior = smooth(
        paths.evidence, *_only_baseline_moves(paths, ridge, np.ones(len(paths.point)))
    )
    return _in_units_of_X(paths, posterior.mean[1], paths.cov_of(posterior)[1])


def _only_baseline_moves(
    paths: Paths, ridge: Floats, widths: Floats
) -> tuple[RandomWalk, Parameters]:
    """Hold the columns' effects still, and leave the baseline nearly free, as Cox does.

    The fit's own baseline will not do: it can be flat because the effects do the moving.
    """
    n_moving, separating = paths.coordinates.intercept + 1, ridge > 0
    walk = RandomWalk(len(ridge), n_moving, 1, widths)
    level = _VAGUE * (1 + paths.static_cov.diagonal())
    level[separating] = 1 / ridge[separating]
    steps = np.where(paths.terms[:n_moving] == 0, _BASELINE_STEP, 0.0)
    start = np.where(separating, 0.0, paths.static_coef)
    return walk, Parameters(start, np.diag(level), np.diag(steps))


def _in_units_of_X(paths: Paths, mean: Floats, cov: Floats) -> Overall:
    to_user, p = paths.coordinates.to_user[1:], paths.walk.n_coef
    return Overall(to_user @ mean[:p], to_user @ cov[:p, :p] @ to_user.T)
