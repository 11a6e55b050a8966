"""The errors of incidences over step baselines, by the delta method.

The causes' likelihoods are separate factors, so their fits are taken as independent, unless they
are robust and share a `StepBaseline.joint_cov`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from dynhaz.exceptions import InferenceWarning
from dynhaz.incidence.grids import COARSE, Grid, step_grids
from dynhaz.incidence.integration import (
    alive_before,
    fitted_increments,
    in_batches,
)
from dynhaz.incidence.windows import Window, windows
from dynhaz.interface.hazards import Hazard, StepBaseline, step_baselines
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.warning import warn


class Sensitivity(NamedTuple):
    """How all incidences follow the errors of one cause's Cox model.

    If a row's hazard, at a frailty of 1, rises by one more in step j, then its incidence of cause k
    at a later step g gains ``at_end[:, k, g] - at_step[:, k, j]``. Sums over j are running sums.
    """

    at_end: Floats
    at_step: Floats
    noise: Floats
    """The standard error of each row's increment in each step, at known coefficients."""
    slopes: Floats
    """On a last axis, its derivatives in the parameters of the `StepBaseline`."""


def warn_unless_baselines_are_robust(baselines: list[StepBaseline]) -> None:
    if any(steps.lacks_robust_baseline for steps in baselines):
        warn(
            "This model's robust errors cover its coefficients, but not its baseline. With "
            "clusters or sampling weights, these intervals may be too narrow. If it is a "
            "CoxPoisson that an earlier release saved, fit it again.",
            InferenceWarning,
        )
    elif any(steps.lacks_joint_errors for steps in baselines):
        warn(
            "This model's robust errors take the causes as independent within a cluster, so these "
            "intervals may be too narrow. If an earlier release saved it, fit it again. If its "
            "clusters span hundreds of strata, merge strata, or use "
            "dynhaz.model_selection.bootstrap.",
            InferenceWarning,
        )


def joint_positions(baselines: list[StepBaseline], designs: list[Floats], row: int) -> Ints:
    """Return where the parameters of all causes lie in their joint covariance, for one row."""
    pairs = zip(baselines, designs, strict=True)
    return np.concatenate([each.positions(int(each.strata(own[[row]])[0])) for each, own in pairs])


def cells_for_errors(baselines: list[StepBaseline], grid: Grid) -> int:
    """Return roughly how many numbers `sensitivities` needs for each row."""
    return len(grid.times) * (len(baselines) + baselines[0].n_parameters - 1)


def sensitivities(
    hazards: list[Hazard], designs: list[Floats], grid: Grid, given: Floats | float = -np.inf
) -> Iterator[Sensitivity]:
    """Yield one for each cause, for those who are free of events at ``given``, or a column."""
    increments = fitted_increments(hazards, designs, grid)
    later = grid.times[None] > given
    increments *= later[:, None]
    total = increments.sum(axis=1, keepdims=True)
    alive, safe = alive_before(total), np.maximum(total, 1e-300)
    per_increment = -np.expm1(-safe) / safe
    bend = np.where(total < 1e-6, -0.5, (np.exp(-safe) - per_increment) / safe)
    incidence = np.cumsum(alive * per_increment * increments, axis=2)
    # Where an event is already certain, huge increments would only magnify rounding.
    matters = later * ((alive > 1e-14) / np.maximum(total / 1e3, 1.0))[:, 0]
    for c, (steps, design) in enumerate(zip(step_baselines(hazards), designs, strict=True)):
        unit, noise, slopes = steps.increment_errors(design, grid.times)
        gain = incidence + alive * bend * increments
        gain[:, c] += (alive * per_increment)[:, 0]
        mean, spread = steps.frailties(design)
        frailty = (mean / (1 + spread / mean * np.cumsum(unit, axis=1)))[:, None]
        at_step = np.zeros_like(gain)
        np.cumsum(frailty[..., :-1] * -np.diff(gain), axis=2, out=at_step[..., 1:])
        at_end = at_step + frailty * (gain - incidence)
        yield Sensitivity(at_end, at_step, noise * matters, slopes * matters[..., None])


def incidence_errors(
    hazards: list[Hazard], designs: list[Floats], wanted: Floats, since: Floats | None = None
) -> Floats:
    """Return the standard errors of the `incidences`, shape (n_rows, n_causes, n_times)."""
    variance = np.zeros((len(designs[0]), len(hazards), wanted.shape[-1]))
    baselines = step_baselines(hazards)
    joint = baselines[0].joint_cov
    warn_unless_baselines_are_robust(baselines)
    for window in windows(hazards, len(variance), wanted, since):
        own = [design[window.rows] for design in designs]
        for group, grid in step_grids(hazards, own, window.times, COARSE, window.first):
            if joint is None:
                covs = [steps.parameter_cov for steps in baselines]
            else:
                positions = joint_positions(baselines, own, group[0])
                covs = [joint[positions][:, positions].toarray()]
            for part in map(window.take, in_batches(group, cells_for_errors(baselines, grid))):
                rows = [design[part.rows] for design in designs]
                each = sensitivities(hazards, rows, grid, part.since)
                variance[part.rows] = _variance(each, part, grid, covs)
    return np.sqrt(np.maximum(variance, 0.0, out=variance), out=variance)


def _variance(each: Iterator[Sensitivity], rows: Window, grid: Grid, covs: list[Floats]) -> Floats:
    """Add up what all causes bring. ``covs`` has a matrix for each, or one for all together."""
    variance, gradients = np.zeros(1), []

    def summed(values: Floats) -> Floats:
        return rows.read(np.cumsum(values, axis=2), grid)

    for at_end, at_step, noise, slopes in each:
        end = rows.read(at_end, grid)
        sums = [summed(at_step**k * noise[:, None] ** 2) for k in range(3)]
        variance = variance + (end**2 * sums[0] - 2 * end * sums[1] + sums[2])
        gradient = end[..., None] * summed(slopes[:, None])
        gradients.append(gradient - summed(at_step[..., None] * slopes[:, None]))
    if len(covs) < len(gradients):
        gradients = [np.concatenate(gradients, axis=-1)]
    for cov, gradient in zip(covs, gradients, strict=True):
        variance += ((gradient @ cov) * gradient).sum(axis=-1)
    return variance


def chance_limits(chance: Floats, se: Floats, level: float) -> tuple[Floats, Floats]:
    """Return limits found on the log(-log) scale, which keeps them between 0 and 1."""
    chance = np.clip(chance, 0.0, 1.0)
    safe = np.clip(chance, 1e-300, 1 - 1e-16)
    factor = np.exp(np.minimum(ndtri((1 + level) / 2) * se / (safe * -np.log(safe)), 700.0))
    return chance**factor, chance ** (1 / factor)
