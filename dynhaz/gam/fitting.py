"""Newton steps for the coefficients, between which the variances are updated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynhaz.exceptions import BreakdownError
from dynhaz.followup.stand_ins import is_misled
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import Sums, TrainingData, evaluate_sums
from dynhaz.gam.monotone import Projection, Projector
from dynhaz.gam.pairs import screen_pairs
from dynhaz.gam.posterior import AdditivePosterior, solve
from dynhaz.gam.sandwich import AdditiveSandwich, find_sandwich, with_sandwich
from dynhaz.gam.variances import LOOSE, Damping, Pooling
from dynhaz.support.arrays import Floats

# Updates of the variances need no pass over the rows.
_UPDATES_PER_PASS, _MAX_HALVINGS = 3, 40
# Of many rows, one in this many gives the information while steps are long, and rough anyway.
_SAMPLE = 8
# Over a short step, their information is kept. Both are squared lengths in standard errors.
_LONG_STEP, _SHORT_STEP = 5000.0, 30.0
# Pairs are screened as soon as a step is this short, since the fit goes on anyway.
_ROUGHLY = 1.0
# A projection onto constraints is found to this share of the last step's squared length.
_FINER = 1e-6
# Design effects are found anew while they move by this share, over steps no longer than that.
_UNSETTLED, _NEAR_ENOUGH, _MOST_SANDWICHES = 0.1, 300.0, 8


class AdditiveFit(NamedTuple):
    layout: Layout
    posterior: AdditivePosterior
    variances: Floats
    parameters: Floats
    """The effective number in each part."""
    sums: Sums
    n_iter: int
    converged: bool
    design_effect: float = 1.0
    """How many times over a robust fit's likelihood counts the evidence, over all parts."""
    projection: Projection | None = None
    """What monotone constraints have done to the last step's aim."""


def _carried_over(old: Layout, new: Layout, coef: Floats, variances: Floats) -> tuple[Floats, ...]:
    """Return coefficients and variances for a layout with more parts."""
    more, others = np.zeros(new.size), Pooling(new).start()
    places = {part[:2]: k for k, part in enumerate(new.parts)}
    for part, variance in zip(old.parts, variances, strict=True):
        k = places[part[:2]]
        # A part that has grown has its new coefficients last.
        more[new.parts[k].at][: len(coef[part.at])], others[k] = coef[part.at], variance
    return more, others


def advance(
    data: TrainingData,
    layout: Layout,
    coef: Floats,
    sums: Sums,
    step: Floats,
    prior: Floats,
    **how: Any,
) -> tuple[Floats, Sums]:
    """Take as much of a step as raises the log posterior."""
    before = sums.value - coef**2 @ (0.5 / prior)
    for _ in range(_MAX_HALVINGS):
        new = evaluate_sums(data, layout, coef + step, **how)
        if new.value - (coef + step) ** 2 @ (0.5 / prior) >= before - 1e-11 * abs(before):
            return coef + step, new
        step, how = step / 2, {}
    return coef, sums


def _stands_in_for_time(
    pooling: Pooling, sums: Sums, target: Floats, variances: Floats, fitted: AdditivePosterior
) -> bool:
    """Say if some column takes up the trend that shrinkage takes from the baseline."""
    if (n_bins := pooling.n_bins) == 1 or variances[1] >= LOOSE:
        return False
    loose = solve(
        sums.information, target, pooling.prior(np.r_[variances[0], LOOSE, variances[2:]])
    )
    own = slice(n_bins, None)
    return is_misled(*((each.mean[own], each.variances()[own]) for each in (fitted, loose)))


def fit_parts(data: TrainingData, layout: Layout, **options: Any) -> AdditiveFit:
    """Fit as `_newton` does, and again in double precision if single was not enough."""
    try:
        return _newton(data, layout, **options)
    except BreakdownError:
        return _newton(data._replace(needs_double=True), layout, **options)


def _newton(
    data: TrainingData,
    layout: Layout,
    *,
    screen: bool,
    max_iter: int,
    tol: float,
    report: Callable[[float], bool],
) -> AdditiveFit:
    """Stop when a step's squared length, in standard errors, is below ``tol``.

    Each step aims at the best point that keeps the monotone constraints, so any part of it keeps
    them too. The variances are those that the data ask for, constraints apart.
    """
    pooling, coef, keep = Pooling(layout), np.zeros(layout.size), False
    is_sample, is_loose = data.are_many and not layout.sparse, None
    variances, change, damping = pooling.start(), np.inf, Damping()
    sandwich, n_left = None, _MOST_SANDWICHES * data.is_robust
    projector = Projector(layout)

    def sandwich_at(posterior: AdditivePosterior) -> AdditiveSandwich:
        here = coef, sums.information, posterior, pooling.prior(variances)
        return find_sandwich(data.source, layout, *here)

    sums = evaluate_sums(data, layout, coef, every=_SAMPLE if is_sample else 1)
    for n_iter in range(1, max_iter + 1):
        target = sums.score + sums.information.times(coef)
        posterior = solve(sums.information, target, pooling.prior(variances))
        if n_left and change < _NEAR_ENOUGH * pooling.design_effects.mean():
            sandwich = sandwich_at(posterior)
            counted = pooling.counting(sandwich.design_effects)
            moved = np.abs(np.log(counted.design_effects / pooling.design_effects))
            weights = pooling.parameters(posterior, variances) + 1e-9
            n_left = (n_left - 1) * bool(np.average(moved, weights=weights) > _UNSETTLED)
            pooling = counted
            posterior = solve(sums.information, target, pooling.prior(variances))
        earlier = variances
        for _ in range(_UPDATES_PER_PASS):
            variances = pooling.update(posterior, variances)
            posterior = solve(sums.information, target, pooling.prior(variances))
        if (share := damping.share(np.log(variances / earlier))) < 1:
            variances = earlier * (variances / earlier) ** share
            posterior = solve(sums.information, target, pooling.prior(variances))
        aim = projector.project(posterior, _FINER * max(tol, min(change, 1.0)))
        step, prior = aim.mean - coef, pooling.prior(variances)
        change = sums.information.quadratic(step) + float(step**2 @ (1 / prior))
        # A robust fit's standard errors are wider than those in which the step is measured.
        change /= sandwich.overall if sandwich else 1.0
        is_near = change < max(tol, _ROUGHLY) and not n_left
        if is_loose is None and is_near:
            is_loose = _stands_in_for_time(pooling, sums, target, variances, posterior)
            if is_loose and n_iter < max_iter:
                pooling = Pooling(layout, loose_baseline=True).counting(pooling.design_effects)
                variances = np.maximum(variances, pooling.least)
                continue
        is_last, pairs = report(change) or n_iter == max_iter, []
        if screen and is_near and not is_last:
            of_columns = sandwich.of_columns if sandwich else None
            screen, pairs = False, screen_pairs(data.source, layout, aim.mean, of_columns)
        converged = change < tol and not (pairs or screen or is_sample or n_left)
        if converged or is_last:
            break
        if pairs:
            old, layout = layout, layout.with_pairs(pairs)
            coef, variances = _carried_over(old, layout, aim.mean, variances)
            projector = Projector(layout)
            pooling = Pooling(layout, loose_baseline=bool(is_loose))
            sums = evaluate_sums(data, layout, coef)
            keep = is_sample = False
            n_left, change = _MOST_SANDWICHES * data.is_robust, 0.0
        else:
            keep = data.is_costly(layout) and change < _SHORT_STEP and not (keep or is_sample)
            is_sample = is_sample and change > _LONG_STEP
            known, every = sums.information if keep else None, _SAMPLE if is_sample else 1
            coef, sums = advance(data, layout, coef, sums, step, prior, known=known, every=every)
    parameters = pooling.parameters(posterior, variances)
    # A long step has not been checked, and may overshoot.
    posterior = posterior._replace(mean=coef if change >= max(tol, 1.0) else aim.mean)
    posterior = posterior._replace(
        variance_correction=pooling.variance_correction(posterior, variances, parameters)
    )
    design_effect = 1.0
    if data.is_robust:
        sandwich = sandwich_at(posterior)
        posterior = with_sandwich(posterior, sandwich, pooling, variances)
        design_effect = sandwich.overall
    posterior = projector.widened(posterior, aim)
    return AdditiveFit(
        layout, posterior, variances, parameters, sums, n_iter, converged, design_effect, aim
    )
