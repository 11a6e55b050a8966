"""Risks averaged over a cohort, in several scenarios, with their errors.

A scenario is the cohort with one column set to one value. Its *outcomes* have shape
(n_causes, n_times + 1): each cause's risk at each time, and then the time lost to it. A *loading*
is how the outcomes of all scenarios move with some independent errors of variance 1, which lie
along one more axis. *Variances* are stacked: those of the outcomes, and those of their changes from
the first scenario.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.incidence.delta_method import (
    cells_for_errors,
    joint_positions,
    sensitivities,
    warn_unless_baselines_are_robust,
)
from dynhaz.incidence.draws import draw_hazards, drawn_increments
from dynhaz.incidence.grids import COARSE, Grid, smooth_grid, step_grids, thinned
from dynhaz.incidence.integration import (
    chances_in_steps,
    in_batches,
    increments_by_batch,
    time_left,
)
from dynhaz.inspection.spread import Spread
from dynhaz.interface.hazards import Hazard, ParametricIncidence, step_baselines
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats, Ints

_CELLS_AT_ONCE = 2**22
_KNOTS_FOR_ESTIMATES = 150
# An average's error changes slowly with time and with the rows, so a sample of both finds it.
# More parameters need more rows; an average over random effects is costly, and has few.
_TIMES_FOR_ERRORS, _ROWS_FOR_ERRORS, _ROWS_WITH_EFFECTS = 16, 1000, 200
_NODES_FOR_AREA = 24


class AverageSpec(NamedTuple):
    """What is to be averaged."""

    times: Floats
    span: tuple[float, float]
    """Over which time is lost."""
    weight: Floats
    """Of the cohort's rows."""
    given: float = -np.inf
    """A time at which all are free of events."""

    @property
    def wanted(self) -> Floats:
        return np.append(self.times, self.span)

    def sampled_times(self) -> Floats:
        return thinned(np.unique(self.times), _TIMES_FOR_ERRORS)


class HazardOutcomes:
    """The outcomes of a hazard for each cause."""

    def __init__(
        self, hazards: list[Hazard], edges: Floats | None, tables: list[ArrayLike]
    ) -> None:
        self.hazards, self.edges, self.baselines = hazards, edges, step_baselines(hazards)
        self.designs = [np.stack([hazard.design(X) for X in tables]) for hazard in hazards]
        """For each cause, shape (n_scenarios, n_rows, width)."""

    def _stacked(self, rows: Ints | slice) -> list[Floats]:
        return [design[:, rows].reshape(-1, design.shape[2]) for design in self.designs]

    def beyond_reach(self, latest: float) -> str | None:
        return self.hazards[0].beyond_reach(self._stacked(slice(None))[0], latest)

    def outcomes(self, rows: Ints, spec: AverageSpec) -> Floats:
        """Return shape (n_scenarios, n_rows, n_causes, n_times + 1)."""
        designs = self._stacked(rows)
        out = np.empty((len(designs[0]), len(designs), len(spec.times) + 1))
        for part, grid, increments in increments_by_batch(
            self.hazards, designs, spec.wanted, self.edges, _KNOTS_FOR_ESTIMATES
        ):
            out[part] = _outcomes(increments, grid, spec.times, spec)
        return out.reshape(-1, len(rows), *out.shape[1:])

    def variances(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        if self.baselines:
            warn_unless_baselines_are_robust(self.baselines)
            return self._by_delta_method(spec)
        return self._by_draws(spec, risk, n_draws, rng)

    def _by_delta_method(self, spec: AverageSpec) -> Iterator[Floats]:
        """Yield the variances from each stratum's steps, and then from the parameters."""
        hazards, designs, shares = self.hazards, self._stacked(slice(None)), spec.weight
        n_scenarios, n_rows = self.designs[0].shape[:2]
        shares, gradients = shares / shares.sum(), [np.zeros(1)] * len(hazards)
        joint = self.baselines[0].joint_cov
        outcomes = n_scenarios, len(hazards), len(spec.times) + 1
        on_joint = np.zeros((*outcomes, 0 if joint is None else joint.shape[0]))
        for group, grid in step_grids(hazards, designs, spec.wanted, COARSE):
            shape = (n_scenarios, len(hazards), len(grid.times))
            on_steps = np.zeros((len(hazards), *shape, len(grid.times)))
            on_coef = [np.zeros((*shape, steps.n_parameters)) for steps in self.baselines]
            cells = cells_for_errors(self.baselines, grid)
            for v in np.unique(group // n_rows):
                for rows in in_batches(group[group // n_rows == v], cells):
                    own = [design[rows] for design in designs]
                    each = sensitivities(hazards, own, grid, spec.given)
                    share = shares[rows % n_rows, None, None]
                    for c, (at_end, at_step, noise, slopes) in enumerate(each):
                        at_end, at_step = share * at_end, share * at_step
                        on_steps[c, v] += at_end.transpose(1, 2, 0) @ noise
                        on_steps[c, v] -= np.einsum("nkg,ng->kg", at_step, noise)[:, None]
                        on_coef[c][v] += _over_rows(at_end, np.cumsum(slopes, axis=1))
                        on_coef[c][v] -= np.cumsum(_over_rows(at_step, slopes), axis=1)
            for c in range(len(hazards)):
                yield _variances(_at_outcomes(np.tril(on_steps[c]), grid, spec))
            added = [_at_outcomes(gradient, grid, spec) for gradient in on_coef]
            if joint is None:
                gradients = [a + b for a, b in zip(gradients, added, strict=True)]
            else:
                positions = joint_positions(self.baselines, designs, group[0])
                on_joint[..., positions] += np.concatenate(added, axis=-1)
        if joint is not None:
            yield _variances_under(joint, on_joint)
            return
        for steps, gradient in zip(self.baselines, gradients, strict=True):
            yield _variances(gradient @ square_root(steps.parameter_cov.copy()))

    def _by_draws(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        is_costly = self.hazards[0].require_draws().is_costly
        most = _ROWS_WITH_EFFECTS if is_costly else _ROWS_FOR_ERRORS
        (rows, shares), times = _sample(risk, spec.weight, most), spec.sampled_times()
        wanted = np.append(times, spec.span)
        grid = smooth_grid(self.hazards, wanted, self.edges, _TIMES_FOR_ERRORS)
        draws = draw_hazards(self.hazards, self._stacked(rows), grid.times[-1], n_draws, rng)
        means = np.empty((len(self.designs[0]), len(draws), len(times) + 1, n_draws))
        for v in range(len(means)):
            own = slice(v * len(rows), (v + 1) * len(rows))
            for d, increments in enumerate(drawn_increments(draws, own, grid)):
                outcomes = _outcomes(increments, grid, times, spec)
                means[v, ..., d] = np.tensordot(shares, outcomes, 1)
        means -= means.mean(axis=-1, keepdims=True)
        yield _variances(_interpolated(means / np.sqrt(n_draws - 1), times, spec.times))


class ParametricOutcomes:
    """The outcomes of incidences that a formula gives."""

    def __init__(self, incidence: ParametricIncidence, tables: list[ArrayLike]) -> None:
        self.incidence, self.design = incidence, np.stack([incidence.design(X) for X in tables])

    def beyond_reach(self, latest: float) -> str | None:
        if latest <= self.incidence.horizon:
            return None
        return (
            f"Time {latest:g} is past the model's horizon of {self.incidence.horizon:g}. Its "
            "curves are flat from there, as if no event could happen. Use earlier times."
        )

    def _under(self, x: Floats, rows: Ints, times: Floats, spec: AverageSpec) -> Floats:
        span = spec.span
        nodes, weights = np.polynomial.legendre.leggauss(_NODES_FOR_AREA)
        begin, end = np.minimum(span, self.incidence.horizon)
        half = (end - begin) / 2
        grid = np.r_[times, span[1], begin + half * (nodes + 1), span[0]]
        design = self.design[:, rows].reshape(-1, self.design.shape[2])
        risks = self.incidence.curves(x, design, grid)
        before, risks = risks[..., -1:] * (spec.given > -np.inf), risks[..., :-1]
        risks = np.maximum(risks - before, 0.0) / (1 - before.sum(axis=1, keepdims=True))
        out = risks[..., : len(times) + 1]
        out[..., -1] *= span[1] - span[0] - 2 * half
        out[..., -1] += risks[..., len(times) + 1 :] @ (half * weights)
        return out.reshape(-1, len(rows), *out.shape[1:])

    def outcomes(self, rows: Ints, spec: AverageSpec) -> Floats:
        return self._under(self.incidence.parameters, rows, spec.times, spec)

    def variances(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Use the delta method, with derivatives by differences."""
        x, step, times = self.incidence.parameters, 1e-5, spec.sampled_times()
        rows, shares = _sample(risk, spec.weight, _ROWS_WITH_EFFECTS)
        means = [
            np.tensordot(self._under(x + move, rows, times, spec), shares, (1, 0))
            for move in np.vstack([0 * x, step * np.eye(len(x))])
        ]
        gradient = np.stack([(mean - means[0]) / step for mean in means[1:]], axis=-1)
        loading = gradient @ square_root(self.incidence.cov)
        yield _variances(_interpolated(loading, times, spec.times))


def average(
    source: HazardOutcomes | ParametricOutcomes,
    spec: AverageSpec,
    units: Ints | None,
    shape: tuple[int, int],
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Return the mean outcomes, their variances, and those of the changes from the first scenario.

    ``units`` numbers the independent units, if the weights are for sampling. ``shape``
    counts the scenarios and the causes.
    """
    weight, rows = spec.weight, np.flatnonzero(spec.weight)
    if units is not None:
        rows = rows[np.argsort(units[rows], kind="stable")]
    risk, spread = np.zeros(len(weight)), Spread()
    cells = 2 * shape[0] * shape[1] * (len(spec.times) + 1)
    for part in in_batches(rows, cells, _CELLS_AT_ONCE):
        outcomes = np.moveaxis(source.outcomes(part, spec), 1, 0)
        risk[part] = outcomes[..., -1].sum(axis=(1, 2))
        both = np.stack([outcomes, outcomes - outcomes[:, :1]], axis=1)
        spread.add(both, weight[part], None if units is None else units[part])
    # The cohort is itself a sample. Under the model, the fit's errors do not depend on which.
    mean, variance = spread.mean_with_variance()
    for part_of_fit in source.variances(spec, risk, n_draws, rng):
        variance += part_of_fit
    variance = np.maximum(variance, 0.0)
    return mean[0], variance[0], variance[1]


def _variances(loading: Floats) -> Floats:
    return np.square([loading, loading - loading[0]]).sum(axis=-1)


def _variances_under(cov: Any, gradient: Floats) -> Floats:
    """Return the variances from a gradient in parameters that have a sparse covariance."""
    out = np.empty((2, *gradient.shape[:-1]))
    for v, c in np.ndindex(gradient.shape[:2]):
        for k, own in enumerate([gradient[v, c], gradient[v, c] - gradient[0, c]]):
            out[k, v, c] = ((own @ cov) * own).sum(axis=-1)
    return out


def _outcomes(increments: Floats, grid: Grid, times: Floats, spec: AverageSpec) -> Floats:
    increments = increments * (grid.times > spec.given)
    chances = chances_in_steps(increments, grid)
    lost = (chances * time_left(increments, grid, spec.span)).sum(axis=2)
    return np.dstack([np.cumsum(chances, axis=2)[..., grid.steps_at(times)], lost])


def _over_rows(weights: Floats, slopes: Floats) -> Floats:
    """Sum (n_rows, n_causes, n_steps) times (n_rows, n_steps, p) over the rows."""
    return (np.ascontiguousarray(weights.T) @ slopes.swapaxes(0, 1)).swapaxes(0, 1)


def _at_outcomes(loading: Floats, grid: Grid, spec: AverageSpec) -> Floats:
    """Turn a loading of the risks at each step of a Cox grid into one of the outcomes."""
    left = time_left(np.empty(0), grid, spec.span)[..., None]
    lost = (np.diff(loading, axis=2, prepend=0.0) * left).sum(axis=2, keepdims=True)
    return np.concatenate([loading[:, :, grid.steps_at(spec.times)], lost], axis=2)


def _sample(risk: Floats, weight: Floats, most: int) -> tuple[Ints, Floats]:
    """Return rows that stand for the cohort, spread evenly over its risks, and their shares."""
    rows = np.flatnonzero(weight)
    if len(rows) <= most:
        return rows, weight[rows] / weight.sum()
    rows = rows[np.argsort(risk[rows], kind="stable")]
    places = np.searchsorted(np.cumsum(weight[rows]) / weight.sum(), (np.arange(most) + 0.5) / most)
    places, counts = np.unique(places, return_counts=True)
    return rows[places], counts / most


def _interpolated(loading: Floats, known: Floats, times: Floats) -> Floats:
    """Return a loading at all times from one at the known ones. The time lost stays last."""
    blend = np.array([np.interp(times, known, each) for each in np.eye(len(known))]).T
    return np.concatenate([blend @ loading[:, :, :-1], loading[:, :, -1:]], axis=2)
