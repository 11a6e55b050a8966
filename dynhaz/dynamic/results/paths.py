"""The fitted coefficient paths, in the state's coordinates, and what they predict."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from dynhaz.dynamic.fit.axis import Axis
from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.fit.problem import Problem
from dynhaz.followup.binning import MAX_BINS
from dynhaz.followup.curves import accumulate
from dynhaz.followup.offsets import allows_for_width, closing_spike, width_offsets
from dynhaz.inputs.target import RELATIVE_TOLERANCE
from dynhaz.links.base import Link, integrated_hazard
from dynhaz.numerics.linalg import solve_scaled, standard_deviations
from dynhaz.statespace.draws import draw_paths
from dynhaz.statespace.em import Iteration
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.sandwich import Sandwich
from dynhaz.statespace.smoother import Posterior
from dynhaz.statespace.uncertainty import cov_about, mixture_quantile, posteriors_under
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
    # The rest of the axis
    automatic: bool
    tie_factors: Floats | None
    offsets: Floats
    future_width: float
    n_left_out: int | None
    period: float | None
    # The scaled columns of an average row
    average: Floats
    # The coefficients that only a weak prior keeps finite
    separating: Bools
    # The constant effects under a moving baseline, in the units of X. Older formats lack them.
    overall_coef: Floats | None = None
    overall_cov: Floats | None = None
    half_life: float = np.inf
    n_added: int = 0
    # The fields of a `Tally`, for updates. Older formats lack it.
    tally: dict[str, Any] | None = None
    # The share of the intercept's variance in Q that holds for future bins.
    drift_share: float = 1.0
    # Of a robust fit: the "noise", "periods" and "meat" of its `Sandwich`, and its "static_cov".
    robust: dict[str, Any] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        axis: Axis,
        walk: RandomWalk,
        last: Iteration,
        plausible_Qs: Floats | None,
        n_threads: int = 1,
    ) -> "Paths":
        """Gather the end of a fit. Without ``plausible_Qs``, the bands take Q as known."""
        posterior, coordinates = last.posterior, problem.coordinates
        if plausible_Qs is None:
            plausible_Qs, cov = posterior.parameters.Q[None], posterior.cov.copy()
        else:
            model = (last.evidence, walk, posterior.parameters)
            cov = cov_about(posterior.mean, plausible_Qs, *model, n_threads)
        return cls(
            problem.rows.link,
            walk.order,
            axis.edges,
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
            axis.automatic,
            axis.tie_factors,
            axis.offsets,
            axis.future_width,
            axis.n_left_out,
            axis.period,
            problem.average,
            problem.ridge > 0,
            half_life=walk.half_life,
            n_added=axis.n_added,
            tally=problem.tally._asdict(),
        )

    def as_fields(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def posteriors(self) -> Iterator[Posterior]:
        """Yield the equally likely posteriors that the bands average over."""
        return posteriors_under(self.plausible_Qs, self.evidence, self.walk, self.parameters)

    @cached_property
    def sandwich(self) -> Sandwich | None:
        if (own := self.robust) is None:
            return None
        return Sandwich(self.information, own["noise"], own["periods"], own["meat"])

    def cov_of(self, posterior: Posterior) -> Floats:
        """Return the covariance of each state's error under one posterior."""
        return posterior.cov if self.sandwich is None else self.sandwich.cov(posterior)

    @cached_property
    def coordinates(self) -> Coordinates:
        return Coordinates(self.terms, self.center, self.scale, self.varying)

    @cached_property
    def walk(self) -> RandomWalk:
        return self.axis.walk(self.coordinates, self.order, self.half_life)

    @cached_property
    def axis(self) -> Axis:
        return Axis(*(getattr(self, name) for name in Axis._fields))

    @property
    def parameters(self) -> Parameters:
        return Parameters(self.a0, self.Q0, self.Q)

    @property
    def future_Q(self) -> Floats:
        """The mean variance of the steps past the last bin."""
        Q = self.plausible_Qs.mean(axis=0)
        scale = np.where(self.terms[: len(Q)] == 0, np.sqrt(self.drift_share), 1.0)
        return Q * np.outer(scale, scale)

    @property
    def evidence(self) -> Evidence:
        return Evidence(self.point, self.score, self.information)

    @property
    def coef(self) -> Floats:
        """The smoothed coefficients, shape (n_bins, n_coef)."""
        return self.with_offsets(self.mean[1:, : len(self.terms)])

    @property
    def jumps(self) -> Floats:
        """The spikes and lulls that the walk is spared: the offsets that are not for width."""
        return self.offsets - width_offsets(self.link, self.axis.bins, rigid=False)

    @cached_property
    def _last_jump(self) -> float:
        """The spike at the end of follow-up, which forecasts leave behind."""
        return closing_spike(self.jumps) if self.automatic and not self.n_added else 0.0

    @cached_property
    def static_information(self) -> Floats:
        return solve_scaled(self.static_cov, np.eye(len(self.terms)))

    def with_offsets(self, coef: Floats, index: Ints | None = None) -> Floats:
        """Add the offsets of some bins, or the first, to the intercept.

        Future bins have the last one's width.
        """
        index = np.arange(len(coef)) if index is None else index
        offsets = np.append(self.offsets, self.offsets[-1] - self._last_jump)
        return coef + np.outer(offsets.take(index, mode="clip"), self.terms == 0)

    @property
    def to_average(self) -> Floats:
        """Like the coordinates' ``to_user``, but with the intercept of an average row."""
        return np.vstack([self.average, self.coordinates.to_user[1:]])

    @property
    def estimated(self) -> Bools:
        """Which of the user's terms the fit holds; the rest are constant or collinear columns."""
        return np.isin(np.arange(len(self.varying)), self.terms)

    def quantiles(self, chances: list[float], to_user: Floats) -> Floats:
        """Return the user's terms at these posterior quantiles: (len(chances), n_bins, n_terms)."""
        p = len(self.terms)
        means, deviations = [], []
        for each in self.posteriors():
            means.append(self.with_offsets(each.mean[1:, :p]) @ to_user.T)
            cov = self.cov_of(each)[1:, :p, :p]
            deviations.append(standard_deviations(to_user @ cov @ to_user.T))
        return np.array(
            [mixture_quantile(np.array(means), np.array(deviations), c) for c in chances]
        )

    def draw(self, n_future: int, n_draws: int, rng: np.random.Generator) -> Floats:
        """Return draws of the coefficients, shape (n_draws, n_bins + n_future, n_coef)."""
        size = 8 * n_draws * (len(self.coef) + n_future) * len(self.terms)
        if size > 2**32:
            raise ValueError(
                f"{n_draws:,} draws of {len(self.coef) + n_future:,} bins would need "
                f"{size / 2**30:.3g} GiB, and the limit is 4. Lower `n_draws`, or the last time."
            )
        walk = self.walk.extended(n_future, self.axis.future_clock)
        draws = draw_paths(
            self.posteriors(), len(self.plausible_Qs), walk, n_draws, rng, self.sandwich
        )
        if self.drift_share < 1:
            baseline = draws[:, len(self.offsets) - 1 :, self.coordinates.intercept]
            baseline -= (1 - np.sqrt(self.drift_share)) * (baseline - baseline[:, :1])
        draws += self.with_offsets(np.zeros(draws.shape[1:]))
        return draws

    def locate(self, times: Floats) -> tuple[Ints, Floats]:
        """Return each time's bin, and how many bins past the last one it lies.

        Times before the first count as in it.
        """
        nudged = times - RELATIVE_TOLERANCE * np.abs(self.edges).max()
        index = np.searchsorted(self.edges[1:-1], nudged)
        return index, np.maximum(np.ceil((nudged - self.edges[-1]) / self.future_width), 0.0)

    def moments_at(self, times: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients' means and covariances, forecast where past the last bin."""
        (index, counts), m = self.locate(times), self.walk.n_varying
        ahead, added = self.walk.ahead(counts, self.axis.future_clock)
        mean = (ahead @ self.mean[index + 1, :, None])[..., 0]
        cov = ahead @ self.cov[index + 1] @ ahead.swapaxes(1, 2)
        cov[:, :m, :m] += added[:, None, None] * self.future_Q
        return self.with_offsets(mean, index + (counts > 0)), cov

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
        return np.r_[self.edges, self.edges[-1] + self.future_width * np.arange(1, n_future + 1)]

    @property
    def _counts_periods(self) -> bool:
        """Whether a future bin is one more period, though of another width than the last."""
        is_other = not np.isclose(self.future_width, self.edges[-1] - self.edges[-2], atol=0)
        return is_other and self.link.discrete and not allows_for_width(self.link, self.axis.bins)

    def extend_to(self, times: Floats) -> tuple[Floats, Floats]:
        """Return edges and expected coefficients, with as many future bins as ``times`` need."""
        # If the forecast is flat, the hazard of one bin can simply run on.
        is_other = self._counts_periods or self._last_jump > 0
        n_future = self.n_future_bins(times) if self.walk.has_anchors else int(is_other)
        if not n_future:
            return self.edges, self.coef
        future = self.walk.forecast(self.mean[-1], n_future, self.axis.future_clock)
        future = self.with_offsets(future, np.full(n_future, len(self.offsets)))
        return self.extended_edges(n_future), np.r_[self.coef, future]

    def hazards(self, X: Floats, edges: Floats, coef: Floats) -> Floats:
        """Return the hazard per unit of time, shape (n_rows, n_bins)."""
        # A chance that allows for its bin's width goes on referring to the last one's.
        widths = np.diff(self.edges).take(np.arange(len(edges) - 1), mode="clip")
        widths = np.diff(edges) if self._counts_periods else widths
        return integrated_hazard(self.link, self.coordinates.design(X) @ coef.T, widths) / widths

    def cumulative_hazard(self, edges: Floats, coef: Floats, X: Floats, times: Floats) -> Floats:
        return accumulate(self.hazards(X, edges, coef), edges, times)
