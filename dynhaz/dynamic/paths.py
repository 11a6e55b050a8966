"""The fitted coefficient paths, in the state's coordinates, and what they predict."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.dynamic.problem import Problem
from dynhaz.followup.binning import MAX_BINS
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.links.base import Link, integrated_hazard
from dynhaz.statespace.draws import draw_paths
from dynhaz.statespace.em import Iteration
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.smoother import Posterior
from dynhaz.statespace.uncertainty import cov_about, posteriors_under
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Paths:
    """All that a fitted model keeps. Its fields are the saved format, so they stay plain."""

    link: Link
    order: int
    edges: Floats
    # The coordinates
    terms: Ints
    center: Floats
    scale: Floats
    varying: Bools
    # The states' means and covariances, and the parameters and evidence that they came from
    mean: Floats
    cov: Floats
    plausible_Qs: Floats
    a0: Floats
    Q0: Floats
    Q: Floats
    point: Floats
    score: Floats
    information: Floats
    # The fit with constant coefficients
    static_coef: Floats
    static_cov: Floats

    @classmethod
    def of(
        cls,
        problem: Problem,
        edges: Floats,
        walk: RandomWalk,
        last: Iteration,
        plausible_Qs: Floats | None,
    ) -> "Paths":
        """Gather the end of a fit. Without ``plausible_Qs``, the bands take Q as known."""
        posterior, coordinates = last.posterior, problem.coordinates
        if plausible_Qs is None:
            plausible_Qs, cov = posterior.parameters.Q[None], posterior.cov.copy()
        else:
            others = posteriors_under(plausible_Qs, last.evidence, walk, posterior.parameters)
            cov = cov_about(posterior.mean, others)
        return cls(
            problem.rows.link,
            walk.order,
            edges,
            coordinates.terms,
            coordinates.center,
            coordinates.scale,
            coordinates.varying,
            posterior.mean,
            cov,
            plausible_Qs,
            *posterior.parameters,
            *last.evidence,
            problem.static_coef,
            problem.static_cov,
        )

    def as_fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def posteriors(self) -> list[Posterior]:
        """Return the equally likely posteriors that the bands average over."""
        return list(posteriors_under(self.plausible_Qs, self.evidence, self.walk, self.parameters))

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.terms, self.center, self.scale, self.varying)

    @cached_property
    def walk(self) -> RandomWalk:
        return RandomWalk(len(self.terms), len(self.Q), self.order, np.diff(self.edges))

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.a0, self.Q0, self.Q)

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.point, self.score, self.information)

    @property
    def coef(self) -> Floats:
        """The smoothed coefficients, shape (n_bins, n_coef)."""
        return self.mean[1:, : len(self.terms)]

    def draw(self, n_future: int, n_draws: int, rng: np.random.Generator) -> Floats:
        """Return draws of the coefficients, shape (n_draws, n_bins + n_future, n_coef)."""
        size = 8 * n_draws * (len(self.coef) + n_future) * len(self.terms)
        if size > 2**32:
            raise ValueError(
                f"{n_draws:,} draws of {len(self.coef) + n_future:,} bins would need "
                f"{size / 2**30:.3g} GiB, and the limit is 4. Lower `n_draws`, or the last time."
            )
        return draw_paths(self.mean, self.posteriors(), self.walk, n_future, n_draws, rng)

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """Return each time's bin, and how many bins past the last one it lies.

        Bins go on at the last one's width. Times before the first count as in it.
        """
        nudged = times - RELATIVE_TOLERANCE * np.abs(self.edges).max()
        index = np.searchsorted(self.edges[1:-1], nudged)
        return index, np.maximum(np.ceil((nudged - self.edges[-1]) / self.walk.widths[-1]), 0.0)

    def moments_at(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients' means and covariances, forecast where past the last bin."""
        walk, (index, steps) = self.walk, self.locate(times)
        p, m = walk.n_coef, walk.n_varying
        ahead = (
            np.eye(p, walk.n_states) + steps[:, None, None] * (walk.F - np.eye(walk.n_states))[:p]
        )
        mean = (ahead @ self.mean[index + 1, :, None])[..., 0]
        cov = ahead @ self.cov[index + 1] @ ahead.swapaxes(1, 2)
        n_shocks = steps if self.order == 1 else steps * (steps + 1) * (2 * steps + 1) / 6
        cov[:, :m, :m] += (n_shocks * walk.widths[-1])[:, None, None] * self.plausible_Qs.mean(
            axis=0
        )
        return mean, cov

    def n_future_bins(self, times: Floats) -> int:
        """Return how many bins past the last are needed to reach these times."""
        n_future = int(self.locate(times.max(initial=self.edges[-1], keepdims=True))[1].item())
        if n_future > 10 * MAX_BINS:
            raise ValueError(
                f"The time {times.max():g} is {n_future:,} bins past the last edge, "
                f"{self.edges[-1]:g}. Check its unit: forecasts reach {10 * MAX_BINS:,} bins."
            )
        return n_future

    def extended_edges(self, n_future: int) -> Floats:
        return np.r_[self.edges, self.edges[-1] + self.walk.widths[-1] * np.arange(1, n_future + 1)]

    def reaching(self, times: Floats) -> tuple[Floats, Floats]:
        """Return edges and expected coefficients, with as many future bins as ``times`` need."""
        # A first-order forecast is flat, so the last bin's hazard can simply run on.
        n_future = 0 if self.order == 1 else self.n_future_bins(times)
        future = self.walk.drift(self.mean[-1], np.arange(1.0, n_future + 1))
        return self.extended_edges(n_future), np.r_[self.coef, future]

    def hazards(self, X: Floats, edges: Floats, coef: Floats) -> Floats:
        """Return the hazard per unit of time, shape (n_rows, n_bins)."""
        widths = np.diff(edges)
        return integrated_hazard(self.link, self.coordinates.design(X) @ coef.T, widths) / widths
