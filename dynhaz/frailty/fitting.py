"""Alternate between the coefficients and the dispersions, and speed that up."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from dynhaz.frailty.dispersion import LEAST_STRENGTH, MAX_VARIANCE
from dynhaz.frailty.equations import Equations, FrailtyProblem
from dynhaz.frailty.tree import Level
from dynhaz.numerics.newton import shrinking_steps
from dynhaz.support.arrays import Bools, Floats

Solver = Callable[[list[Level], Floats, Bools, Floats, Floats], Floats]
_MAX_NEWTON_STEPS = 50


def solve_coefficients(here: Equations, tol: float) -> tuple[Equations, bool]:
    """Take Newton steps until one is shorter than ``tol`` standard errors."""
    for _ in range(_MAX_NEWTON_STEPS):
        step, solver = here.newton_step(), here.poisson_solver()
        size_now = here.score @ solver(here.score)
        if max(abs(step @ here.score), size_now) <= tol**2:
            return here, True
        longest = np.abs(step[: here.n_slots]).max()
        for size in islice(shrinking_steps(1 / max(1.0, longest / 2)), 8):
            trial = Equations(here.problem, here.unknowns + size * step, here.dispersions)
            if trial.score @ solver(trial.score) < size_now:
                break
        else:
            return here, False
        here = trial
    return here, False


def iterate(
    problem: FrailtyProblem,
    unknowns: Floats,
    dispersions: Floats,
    free: Bools,
    solve: Solver,
    tol: float,
) -> Iterator[tuple[Equations, float, bool]]:
    """Yield the fit at each new value of the dispersions, their change, and whether that is all.

    Anderson's method extrapolates the dispersions, on a scale that is logarithmic above what the
    data can resolve.
    """
    levels = problem.levels
    highest = np.array(
        [(MAX_VARIANCE, level.shape.highest if level.shape else 0.0) for level in levels]
    )
    lowest = np.minimum(highest, [0.0, LEAST_STRENGTH])
    resolution = np.array(
        [(np.sqrt(len(level.parent)) / problem.observed.sum(), 1.0) for level in levels]
    )
    history: list[tuple[Floats, Floats]] = []
    change = 1.0 if free.any() else 0.0
    while True:
        accuracy = max(tol, 0.01 * min(change, 1.0))
        here, solved = solve_coefficients(Equations(problem, unknowns, dispersions), accuracy)
        proposed = solve(levels, dispersions, free, here.expected, problem.observed)
        now, wanted = (np.log1p(values / resolution)[free] for values in (dispersions, proposed))
        last_change, change = change, float(np.abs(wanted - now).max(initial=0))
        same_zeros = np.array_equal(proposed == 0, dispersions == 0)
        yield here, change, solved and change <= tol and accuracy == tol and same_zeros

        if change > 2 * last_change or not same_zeros:
            history.clear()
        history = [*history[-len(now) :], (wanted, wanted - now)]
        unknowns, dispersions = here.unknowns, proposed.copy()
        if len(history) > 1 and change < 1:
            targets, gaps = (np.diff(part, axis=0).T for part in zip(*history, strict=True))
            leap = -targets @ np.linalg.lstsq(gaps, wanted - now, rcond=1e-6)[0]
            # A dispersion that its equation put on a limit stays there.
            leap *= ((lowest < proposed) & (proposed < highest))[free] / max(
                1.0, np.abs(leap).max()
            )
            dispersions[free] = np.clip(
                np.expm1(wanted + leap) * resolution[free], lowest[free], highest[free]
            )
