"""The errors of incidences: by the delta method for Cox models, and by draws for the others.

The causes' likelihoods are separate factors, so their fits are taken as independent.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import ndtri

from dynhaz.base.contract import Curve
from dynhaz.incidence.grids import COARSE, Grid, cox_grids, smooth_grid
from dynhaz.incidence.integration import alive_before, chances_in_steps, in_batches, rises_of
from dynhaz.cox.baseline import HAZARD, MOMENTS, VARIANCE
from dynhaz.cox.model import ERROR, FRAILTY, SPREAD, CoxModel
from dynhaz.exceptions import InferenceWarning
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn

_DRAWN_CELLS = 2**23


class Sensitivity(NamedTuple):
    """How all incidences follow the errors of one cause's Cox model.

    If a row's hazard, at a frailty of 1, rises by one more in step j, then its incidence of cause k
    at a later step g gains ``at_end[:, k, g] - at_step[:, k, j]``. Sums over j are running sums.
    """

    at_end: Floats
    at_step: Floats
    noise: Floats
    """The standard error of each row's rise in each step, at known coefficients."""
    slopes: Floats
    """The derivatives of that rise in the parameters of `parameter_cov`, on a last axis."""


def parameter_cov(model: CoxModel) -> Floats:
    """Return the covariance of the coefficients, and of the frailty's standardised error."""
    return block_diag(model.coef_cov_, 1.0)


def warn_unless_baselines_are_robust(models: list[Any]) -> None:
    if any(m._fields.get("robust") is True and "robust_variance" not in m._fields for m in models):
        warn(
            "This model's robust errors cover its coefficients, but not its baseline. With "
            "clusters or sampling weights, these intervals may be too narrow. If it is a "
            "CoxPoisson that an earlier release saved, fit it again.",
            InferenceWarning,
        )


def cells_for_errors(models: list[CoxModel], grid: Grid) -> int:
    """Return roughly how many numbers `sensitivities` needs for each row."""
    return len(grid.times) * (len(models) + len(models[0].coef_))


def sensitivities(
    models: list[CoxModel], designs: list[Floats], grid: Grid, given: float = -np.inf
) -> Iterator[Sensitivity]:
    """Yield one for each cause, for those who are free of events at ``given``."""
    pairs = list(zip(models, designs, strict=True))
    rises = rises_of([m._cumulative_hazard(design, grid.times[None]) for m, design in pairs])
    rises *= (later := grid.times > given)
    total = rises.sum(axis=1, keepdims=True)
    alive, safe = alive_before(total), np.maximum(total, 1e-300)
    per_rise = -np.expm1(-safe) / safe
    bend = np.where(total < 1e-6, -0.5, (np.exp(-safe) - per_rise) / safe)
    incidence = np.cumsum(alive * per_rise * rises, axis=2)
    # Where an event is already certain, huge rises would only magnify rounding.
    matters = later * ((alive > 1e-14) / np.maximum(total / 1e3, 1.0))[:, 0]
    for c, (model, design) in enumerate(pairs):
        unit, noise, slopes = _rise_errors(model, design, grid.times)
        gain = incidence + alive * bend * rises
        gain[:, c] += (alive * per_rise)[:, 0]
        mean, spread = design[:, FRAILTY, None], design[:, SPREAD, None]
        frailty = (mean / (1 + spread / mean * np.cumsum(unit, axis=1)))[:, None]
        at_step = np.zeros_like(gain)
        np.cumsum(frailty[..., :-1] * -np.diff(gain), axis=2, out=at_step[..., 1:])
        at_end = at_step + frailty * (gain - incidence)
        yield Sensitivity(at_end, at_step, noise * matters, slopes * matters[..., None])


def _rise_errors(model: CoxModel, design: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the rises at a frailty of 1, their noise and their slopes, for one stratum's rows."""
    running, since = model._baseline.running, np.append(-np.inf, times[:-1])[None]
    unit = noise = slopes = np.zeros(1)
    if (variance := model._fields.get("robust_variance")) is None:
        variance = running[:, VARIANCE]
    for values, risk, a, b in model._periods(design, since, times[None]):
        if model._table is None:
            a, b = a[:1], b[:1]
        sums = running[b] - running[a]
        unit = unit + risk * sums[..., HAZARD]
        noise = np.hypot(noise, risk * np.sqrt(np.maximum(variance[b] - variance[a], 0.0)))
        slopes = slopes + risk[..., None] * (sums[..., :1] * values[:, None] - sums[..., MOMENTS])
    return unit, noise, np.dstack([slopes, unit * np.sqrt(design[:, ERROR, None])])


def cox_errors(models: list[CoxModel], designs: list[Floats], wanted: Floats) -> Floats:
    """Return the standard errors of the incidences, shape (n_rows, n_causes, n_times)."""
    variance = np.zeros((len(designs[0]), len(models), len(wanted)))
    covs = [parameter_cov(model) for model in models]
    warn_unless_baselines_are_robust(models)
    for group, grid in cox_grids(models, designs, wanted, COARSE):
        at = grid.steps_at(wanted)
        for rows in in_batches(group, cells_for_errors(models, grid)):
            each = sensitivities(models, [design[rows] for design in designs], grid)
            for cov, (at_end, at_step, noise, slopes) in zip(covs, each, strict=True):
                end = at_end[..., at]
                sums = [np.cumsum(at_step**k * noise[:, None] ** 2, 2)[..., at] for k in range(3)]
                gradient = end[..., None] * np.cumsum(slopes, axis=1)[:, None, at]
                gradient -= np.cumsum(at_step[..., None] * slopes[:, None], axis=2)[:, :, at]
                variance[rows] += end**2 * sums[0] - 2 * end * sums[1] + sums[2]
                variance[rows] += ((gradient @ cov) * gradient).sum(axis=-1)
    return np.sqrt(np.maximum(variance, 0.0, out=variance), out=variance)


def chance_limits(chance: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Return limits found on the log(-log) scale, which keeps them between 0 and 1."""
    chance = np.clip(chance, 0.0, 1.0)
    safe = np.clip(chance, 1e-300, 1 - 1e-16)
    factor = np.exp(np.minimum(ndtri((1 + level) / 2) * se / (safe * -np.log(safe)), 700.0))
    return chance**factor, chance ** (1 / factor)


class Draws(NamedTuple):
    """A model's cumulative hazard under draws of its parameters, and the rows that those take."""

    curves: list[Curve]
    design: Floats


def hazard_draws(
    model: Any, design: Floats, end: float, n_draws: int, rng: np.random.Generator
) -> Draws:
    """Return the draws whose quantiles `_hazard_limits` would take, good up to time ``end``."""
    batches: list[Draws] = []

    def keep(curves: list[Curve], rows: Floats, *_: Any) -> Floats:
        batches.append(Draws(curves, rows))
        return np.zeros((2, len(rows), 1))

    probe = copy.copy(model)
    probe._limits_over = keep
    probe._hazard_limits(design, np.array([[end]]), None, 0.5, n_draws, rng)
    return Draws(batches[0].curves, np.vstack([batch.design for batch in batches]))


def drawn_rises(draws: list[Draws], rows: Ints | slice, grid: Grid) -> Iterator[Floats]:
    """Yield the rises of all causes' hazards, under one joint draw after another."""
    designs, times = [each.design[rows] for each in draws], grid.times[None]
    for curves in zip(*(each.curves for each in draws), strict=True):
        yield rises_of([f(design, times) for f, design in zip(curves, designs, strict=True)])


def drawn_margins(
    models: list[Any],
    designs: list[Floats],
    wanted: Floats,
    edges: Floats | None,
    level: float,
    n_draws: int,
    rng: np.random.Generator,
) -> Floats:
    """Return how far the lower and the upper limits lie above the incidences, stacked."""
    grid, pairs = (
        smooth_grid(models, wanted, edges, COARSE),
        list(zip(models, designs, strict=True)),
    )
    draws = [hazard_draws(model, design, grid.times[-1], n_draws, rng) for model, design in pairs]
    margins, at = np.empty((2, len(designs[0]), len(models), len(wanted))), grid.steps_at(wanted)

    def incidence(rises: Floats) -> Floats:
        return np.cumsum(chances_in_steps(rises, grid), axis=2)[..., at]

    cells = len(models) * n_draws * len(wanted) + models[0]._cells_per_row(grid.times[None])
    for rows in in_batches(np.arange(len(designs[0])), cells, _DRAWN_CELLS):
        drawn = list(map(incidence, drawn_rises(draws, rows, grid)))
        # The estimate on the same grid has the same error of integration.
        fitted = rises_of([m._cumulative_hazard(d[rows], grid.times[None]) for m, d in pairs])
        limits = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        margins[:, rows] = limits - incidence(fitted)
    return margins
