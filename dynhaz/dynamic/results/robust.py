"""Give a robust fit's paths the errors that their clusters' scores show."""

from dataclasses import replace

import numpy as np

from dynhaz.dynamic.fit.cluster_scores import Meat, ScoreRequest
from dynhaz.dynamic.fit.design_effects import choose_periods
from dynhaz.dynamic.fit.problem import Problem
from dynhaz.dynamic.results.paths import Paths
from dynhaz.statespace.evidence import Evidence
from dynhaz.support.arrays import Floats


def with_sandwich(paths: Paths, problem: Problem, noise: Floats | None, meat: Meat) -> Paths:
    """Return the paths with robust errors, for themselves and for the static fit."""
    by = paths.coordinates
    periods = choose_periods(paths.information, by.intercept)
    static = paths.with_offsets(np.tile(paths.static_coef, (len(periods), 1)))
    static_meat = meat(ScoreRequest(by, static, 0 * periods)) + np.diag(problem.ridge)
    fields = {
        "noise": np.zeros_like(paths.information) if noise is None else noise,
        "periods": periods,
        "meat": meat(ScoreRequest(by, paths.coef, periods)),
        "static_cov": paths.static_cov @ static_meat @ paths.static_cov,
    }
    paths = replace(paths, robust=fields)
    sandwich = paths.sandwich
    assert sandwich is not None
    added = sum(sandwich.added(sandwich.response(each)) for each in paths.posteriors())
    return replace(paths, cov=paths.cov + added / len(paths.plausible_Qs))


def overall_sandwich(
    paths: Paths, ridge: Floats, meat: Meat, evidence: Evidence, path: Floats, cov: Floats
) -> Floats:
    """Return the robust covariance of constant effects under a free baseline, as Cox's is found.

    The baseline takes up each bin's mean of the columns. The intercept's entries come out as 0.
    """
    i = paths.coordinates.intercept
    sums = evidence.information[:, i]
    centers = sums / np.where(sums[:, i] > 0, sums[:, i], np.inf)[:, None]
    periods = np.zeros(len(path), dtype=np.intp)
    request = ScoreRequest(paths.coordinates, paths.with_offsets(path), periods, centers)
    return cov @ (meat(request) + np.diag(ridge)) @ cov
