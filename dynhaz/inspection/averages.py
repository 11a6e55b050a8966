"""Risks averaged over a cohort, in several scenarios, with their errors.

A scenario is the cohort with one column set to one value. Its *outcomes* have shape
(n_causes, n_times + 1): each cause's risk at each time, and then the time lost to it. A *loading*
is how the outcomes of all scenarios move with some independent errors of variance 1, which lie
along one more axis.
"""

import copy
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynhaz.base.wrappers import unwrap
from dynhaz.competing.cause_specific import CauseSpecific
from dynhaz.competing.clustered import ClusteredCompetingRisks
from dynhaz.incidence.delta_method import (
    cells_for_errors,
    drawn_rises,
    hazard_draws,
    parameter_cov,
    sensitivities,
    warn_unless_baselines_are_robust,
)
from dynhaz.competing.fine_gray import FineGray
from dynhaz.incidence.grids import COARSE, Grid, cox_grids, smooth_grid, thinned
from dynhaz.competing.incidence import population_incidence
from dynhaz.incidence.integration import chances_in_steps, in_batches, rises_by_batch, time_left
from dynhaz.competing.likelihood import IncidenceParameters
from dynhaz.competing.members import warp
from dynhaz.cox.model import CoxModel
from dynhaz.frailty.estimator import FrailtyCox
from dynhaz.inputs.labels import factorize_keys
from dynhaz.inspection.spread import Spread
from dynhaz.multilevel.curves import MixedCurves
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


class Hazards:
    """The outcomes of a hazard model for each cause, with random effects averaged out."""

    def __init__(self, model: Any, tables: list[Any]) -> None:
        self.edges = None
        if isinstance(model, CauseSpecific):
            model = copy.copy(model)
            model.estimators_ = copy.deepcopy(model.estimators_)
            self.models, self.edges = model._models(), model._discrete_bin_edges()
        else:
            self.models = [copy.copy(model._model if isinstance(model, FineGray) else model)]
        for each in self.models:
            _forget_clusters(each)
        read = model._designs if isinstance(model, CauseSpecific) else self._one_design
        inner = model.estimators_[0] if isinstance(model, CauseSpecific) else model
        self.designs = [np.stack(own) for own in zip(*map(read, tables), strict=True)]
        """For each cause, shape (n_scenarios, n_rows, width)."""
        self.units = self._units(inner, tables[0])

    def _units(self, fitted: Any, X: Any) -> Ints | None:
        """Return the independent unit of each row, if the model's errors are robust."""
        model, n_rows = self.models[0], self.designs[0].shape[1]
        if not (isinstance(model, CoxModel) and model._fields.get("n_clusters")):
            return None
        clusters = model._columns(unwrap(fitted, X)[1], reset=False).labels.get("robust")
        return factorize_keys(clusters, n_rows)[0] if clusters else np.arange(n_rows)

    def _one_design(self, X: Any) -> list[Floats]:
        return [self.models[0]._design(X)]

    def _stacked(self, rows: Ints | slice) -> list[Floats]:
        return [design[:, rows].reshape(-1, design.shape[2]) for design in self.designs]

    def beyond_reach(self, latest: float) -> str | None:
        return self.models[0]._beyond_reach(self._stacked(slice(None))[0], latest)

    def outcomes(self, rows: Ints, spec: AverageSpec) -> Floats:
        """Return shape (n_scenarios, n_rows, n_causes, n_times + 1)."""
        designs = self._stacked(rows)
        out = np.empty((len(designs[0]), len(designs), len(spec.times) + 1))
        for part, grid, rises in rises_by_batch(
            self.models, designs, spec.wanted, self.edges, _KNOTS_FOR_ESTIMATES
        ):
            out[part] = _outcomes(rises, grid, spec.times, spec)
        return out.reshape(-1, len(rows), *out.shape[1:])

    def loadings(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        if isinstance(self.models[0], CoxModel):
            warn_unless_baselines_are_robust(self.models)
            return self._by_delta_method(spec)
        return self._by_draws(spec, risk, n_draws, rng)

    def _by_delta_method(self, spec: AverageSpec) -> Iterator[Floats]:
        """Yield the loadings on each stratum's baselines, and then on the coefficients."""
        models, designs, shares = self.models, self._stacked(slice(None)), spec.weight
        n_scenarios, n_rows = self.designs[0].shape[:2]
        shares, gradients = shares / shares.sum(), [np.zeros(1)] * len(models)
        for group, grid in cox_grids(models, designs, spec.wanted, COARSE):
            shape = (n_scenarios, len(models), len(grid.times))
            on_steps = np.zeros((len(models), *shape, len(grid.times)))
            on_coef = [np.zeros((*shape, len(model.coef_) + 1)) for model in models]
            for v in np.unique(group // n_rows):
                for rows in in_batches(group[group // n_rows == v], cells_for_errors(models, grid)):
                    own = [design[rows] for design in designs]
                    each = sensitivities(models, own, grid, spec.given)
                    share = shares[rows % n_rows, None, None]
                    for c, (at_end, at_step, noise, slopes) in enumerate(each):
                        at_end, at_step = share * at_end, share * at_step
                        on_steps[c, v] += at_end.transpose(1, 2, 0) @ noise
                        on_steps[c, v] -= np.einsum("nkg,ng->kg", at_step, noise)[:, None]
                        on_coef[c][v] += _over_rows(at_end, np.cumsum(slopes, axis=1))
                        on_coef[c][v] -= np.cumsum(_over_rows(at_step, slopes), axis=1)
            for c in range(len(models)):
                yield _at_outcomes(np.tril(on_steps[c]), grid, spec)
                gradients[c] = gradients[c] + _at_outcomes(on_coef[c], grid, spec)
        for model, gradient in zip(models, gradients, strict=True):
            yield gradient @ square_root(parameter_cov(model))

    def _by_draws(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        most = _ROWS_WITH_EFFECTS if isinstance(self.models[0], MixedCurves) else _ROWS_FOR_ERRORS
        (rows, shares), times = _sample(risk, spec.weight, most), spec.sampled_times()
        wanted = np.append(times, spec.span)
        grid = smooth_grid(self.models, wanted, self.edges, _TIMES_FOR_ERRORS)
        draws = [
            hazard_draws(model, design, grid.times[-1], n_draws, rng)
            for model, design in zip(self.models, self._stacked(rows), strict=True)
        ]
        means = np.empty((len(self.designs[0]), len(draws), len(times) + 1, n_draws))
        for v in range(len(means)):
            own = slice(v * len(rows), (v + 1) * len(rows))
            for d, rises in enumerate(drawn_rises(draws, own, grid)):
                outcomes = _outcomes(rises, grid, times, spec)
                means[v, ..., d] = np.tensordot(shares, outcomes, 1)
        means -= means.mean(axis=-1, keepdims=True)
        yield _interpolated(means / np.sqrt(n_draws - 1), times, spec.times)


class Clustered:
    """The outcomes of `ClusteredCompetingRisks`, in the population."""

    units = None

    def __init__(self, model: ClusteredCompetingRisks, tables: list[Any]) -> None:
        if model._fields["cov"] is None:
            raise ValueError("This model was saved without its covariance. Fit it again.")
        scaled = np.stack([model._scaled(model._columns(X, reset=False)) for X in tables])
        self.model, self.design = model, np.insert(scaled, 0, 1.0, axis=2)

    def beyond_reach(self, latest: float) -> str | None:
        if latest <= self.model.horizon_:
            return None
        return (
            f"Time {latest:g} is past the model's horizon of {self.model.horizon_:g}. Its curves "
            "are flat from there, as if no event could happen. Use earlier times."
        )

    def _under(self, x: Floats, rows: Ints, times: Floats, spec: AverageSpec) -> Floats:
        span = spec.span
        model, (nodes, weights) = self.model, np.polynomial.legendre.leggauss(_NODES_FOR_AREA)
        begin, end = np.minimum(span, model.horizon_)
        half = (end - begin) / 2
        grid = warp(np.r_[times, span[1], begin + half * (nodes + 1), span[0]], model.horizon_)
        design = self.design[:, rows].reshape(-1, self.design.shape[2])
        risks = population_incidence(
            IncidenceParameters.unpack(x, model._fields["mask"]), design, grid
        )
        before, risks = risks[..., -1:] * (spec.given > -np.inf), risks[..., :-1]
        risks = np.maximum(risks - before, 0.0) / (1 - before.sum(axis=1, keepdims=True))
        out = risks[..., : len(times) + 1]
        out[..., -1] *= span[1] - span[0] - 2 * half
        out[..., -1] += risks[..., len(times) + 1 :] @ (half * weights)
        return out.reshape(-1, len(rows), *out.shape[1:])

    def outcomes(self, rows: Ints, spec: AverageSpec) -> Floats:
        return self._under(self.model._fields["x"], rows, spec.times, spec)

    def loadings(
        self, spec: AverageSpec, risk: Floats, n_draws: int, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Use the delta method, with derivatives by differences."""
        x, step, times = self.model._fields["x"], 1e-5, spec.sampled_times()
        rows, shares = _sample(risk, spec.weight, _ROWS_WITH_EFFECTS)
        means = [
            np.tensordot(self._under(x + move, rows, times, spec), shares, (1, 0))
            for move in np.vstack([0 * x, step * np.eye(len(x))])
        ]
        gradient = np.stack([(mean - means[0]) / step for mean in means[1:]], axis=-1)
        yield _interpolated(gradient @ square_root(self.model._fields["cov"]), times, spec.times)


def average(
    source: Hazards | Clustered,
    spec: AverageSpec,
    shape: tuple[int, int],
    n_draws: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Return the mean outcomes, their variances, and those of the changes from the first scenario.

    ``shape`` counts the scenarios and the causes.
    """
    weight, rows = spec.weight, np.flatnonzero(spec.weight)
    if source.units is not None:
        rows = rows[np.argsort(source.units[rows], kind="stable")]
    risk, spread = np.zeros(len(weight)), Spread()
    cells = 2 * shape[0] * shape[1] * (len(spec.times) + 1)
    for part in in_batches(rows, cells, _CELLS_AT_ONCE):
        outcomes = np.moveaxis(source.outcomes(part, spec), 1, 0)
        risk[part] = outcomes[..., -1].sum(axis=(1, 2))
        both = np.stack([outcomes, outcomes - outcomes[:, :1]], axis=1)
        spread.add(both, weight[part], None if source.units is None else source.units[part])
    # The cohort is itself a sample. Under the model, the fit's errors do not depend on which.
    mean, variance = spread.mean_with_variance()
    for loading in source.loadings(spec, risk, n_draws, rng):
        variance += np.square([loading, loading - loading[0]]).sum(axis=-1)
    return mean[0], variance[0], variance[1]


def _forget_clusters(model: Any) -> None:
    """Make a copy of a model treat every cluster as new."""
    if isinstance(model, MixedCurves):
        model._fields = model.population()._fields
    elif isinstance(model, FrailtyCox):
        tables = model._fields["frailties"]
        levels = [each | {"paths": [p[:0] for p in each["paths"]]} for each in tables["levels"]]
        unknown = tables | {"levels": levels, "neighbours": None}
        model._fields = model._fields | {"frailties": unknown}


def _outcomes(rises: Floats, grid: Grid, times: Floats, spec: AverageSpec) -> Floats:
    rises = rises * (grid.times > spec.given)
    chances = chances_in_steps(rises, grid)
    lost = (chances * time_left(rises, grid, spec.span)).sum(axis=2)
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
