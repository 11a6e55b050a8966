"""What a fitted model holds, carried into the coordinates of its next update.

New rows move the columns' centres and scales, and may add levels. All of that is linear.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dynhaz.dynamic.fit.coordinates import Coordinates, with_anchors
from dynhaz.dynamic.fit.problem import Moments, UpdateStatistics
from dynhaz.dynamic.results.paths import Paths
from dynhaz.dynamic.update.surrogate import JoinedRows, SurrogateLikelihood, rare_levels
from dynhaz.followup.risksets import PackedRows
from dynhaz.links import CLogLog, Exponential, Logit
from dynhaz.numerics.linalg import solve_scaled, symmetric
from dynhaz.statespace.evidence import Evidence, value_at
from dynhaz.statespace.smoother import smooth
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.support.arrays import Bools, Floats, Ints

if TYPE_CHECKING:
    from dynhaz.dynamic.estimator import DynamicHazard

# Below this chance of an event in a bin, a discrete link is nearer an exponential than a parabola.
_SMALL_CHANCE = 0.25


@dataclass(frozen=True)
class PreviousFit:
    """A model before an update."""

    paths: Paths
    tally: UpdateStatistics
    names: list[str]
    n_at_risk: Ints
    n_events: Ints
    log_likelihood: float

    @classmethod
    def of(cls, model: "DynamicHazard") -> "PreviousFit":
        paths = model._paths
        tally = (
            _recovered_statistics(model, paths)
            if paths.tally is None
            else UpdateStatistics(**paths.tally)
        )
        counts = model.n_at_risk_, model.n_events_
        return cls(paths, tally, model.term_names_, *counts, model.log_likelihood_)

    def same_terms(self, names: list[str]) -> Floats:
        """Return the matrix that picks the earlier terms from the intercept and these."""
        if names == self.names:
            return np.eye(1 + len(names))
        return 1.0 * (np.array(["", *self.names])[:, None] == np.array(["", *names]))

    def moments(self, names: list[str], exposure_per_row: float) -> Moments:
        """Return those of the earlier rows. A new level is 0 in all of them."""
        tally, spread = self.tally, self.same_terms(names)[1:, 1:]
        exposure = tally.exposure or exposure_per_row * self.n_at_risk.sum()
        return Moments(exposure, tally.mean @ spread, tally.deviation @ spread)


def _recovered_statistics(model: "DynamicHazard", paths: Paths) -> UpdateStatistics:
    """Work out what older formats did not keep. An exposure of 0 stands for an unknown one."""
    coordinates, j = paths.coordinates, paths.coordinates.intercept
    mean, deviation, ridge = np.zeros((3, len(paths.varying)))
    information = paths.static_information
    # A scaled column has a mean square of 1. If it was not centred, the events tell its mean.
    share = (
        information[j] / np.sqrt(information[j, j] * information.diagonal()) * (paths.center == 0)
    )
    mean[paths.terms] = paths.center + paths.scale * share
    deviation[paths.terms] = paths.scale * np.sqrt(np.maximum(1 - share**2, 1e-12))
    if model.Q0 is None and not model.estimate_Q0:
        level = paths.Q0.diagonal()[: len(paths.terms)]
        ridge[paths.terms] = paths.separating * paths.scale**2 / level
    total = float(information[j, j])
    return UpdateStatistics(
        0.0, mean[1:], deviation[1:], total, coordinates.from_user, ~paths.estimated, ridge
    )


@dataclass(frozen=True)
class RebasedFit:
    """A previous fit, seen in new coordinates."""

    previous: PreviousFit
    coordinates: Coordinates
    same_terms: Floats
    shifts: Floats
    """What each earlier bin's intercept gains, as its offset loses it."""

    @cached_property
    def _to_old(self) -> Floats:
        return self.previous.tally.loadings @ self.same_terms @ self.coordinates.to_user

    @cached_property
    def _to_new(self) -> Floats:
        return (
            self.coordinates.from_user @ self.same_terms.T @ self.previous.paths.coordinates.to_user
        )

    @property
    def is_new(self) -> Bools:
        """Which coefficients the previous fit did not estimate."""
        return (self.previous.paths.estimated @ self.same_terms == 0)[self.coordinates.terms]

    @property
    def ridge(self) -> Floats:
        user = self.previous.tally.ridge @ self.same_terms
        return user[self.coordinates.terms] / self.coordinates.scale**2

    def _coefficients(self, coef: Floats, shifts: Any) -> Floats:
        return coef @ self._to_new.T + np.multiply.outer(shifts, self.coordinates.terms == 0)

    def _evidence(self, evidence: Evidence, shifts: Floats) -> Evidence:
        information = symmetric(self._to_old.T @ evidence.information @ self._to_old)
        point = self._coefficients(evidence.point, shifts)
        return Evidence(point, evidence.score @ self._to_old, information)

    def forecast(self, walk: RandomWalk, vague: Floats) -> Parameters:
        """Return the last state and Q that the previous fit forecasts from.

        New coefficients get the ``vague`` variances, in ways that leave earlier rows as they were.
        """
        paths, matrix = self.previous.paths, self._to_new
        if walk.has_anchors:
            varying = self.coordinates.varying[self.coordinates.terms], paths.varying[paths.terms]
            matrix = with_anchors(matrix, *varying)
        shift = walk.at_rest @ (self.shifts[-1] * (self.coordinates.terms == 0))
        free = walk.at_rest @ (np.eye(walk.n_coef) - self._to_new @ self._to_old)[:, self.is_new]
        cov = matrix @ paths.cov[-1] @ matrix.T + free * vague[self.is_new] @ free.T
        moving = self._to_new[: walk.n_varying, : len(paths.Q)]
        Q = symmetric(moving @ paths.future_Q @ moving.T)
        return Parameters(matrix @ paths.mean[-1] + shift, symmetric(cov), Q)

    def rows(self, new: PackedRows, mean: Floats) -> JoinedRows:
        """Return the earlier bins joined to new rows. ``mean`` is that of the earlier columns."""
        previous = self.previous
        paths = previous.paths
        past = self._past(self._evidence(paths.evidence, self.shifts), self._is_exponential)
        # Only the total is known, at the smoothed path, and only the total is used.
        path = paths.mean[1:, : len(paths.terms)]
        total = previous.log_likelihood + value_at(paths.evidence, path).sum()
        total -= smooth(paths.evidence, paths.walk, paths.parameters).log_likelihood
        total -= past.sweep(self._coefficients(path, self.shifts), False)[2].sum()
        return JoinedRows(
            past._replace(value=past.value + total / len(path)),
            self.as_one_bin(self._static),
            self.coordinates.design(mean[None])[0],
            new,
            np.r_[previous.n_at_risk, new.n_at_risk],
            np.r_[previous.n_events, new.n_events],
        )

    def overall(self) -> SurrogateLikelihood | None:
        """Return all earlier bins as one, with the information of the overall effects."""
        paths, j = self.previous.paths, self.previous.paths.coordinates.intercept
        if paths.overall_coef is None or paths.overall_cov is None:
            return None
        is_effect = paths.terms > 0
        to_state = paths.coordinates.from_user[is_effect, 1:]
        sums = paths.static_information[j]
        information, coef = np.outer(sums, sums) / sums[j], paths.static_coef.copy()
        cov = to_state @ paths.overall_cov @ to_state.T
        information[np.ix_(is_effect, is_effect)] += solve_scaled(cov, np.eye(len(cov)))
        coef[is_effect] = to_state @ paths.overall_coef
        coef[j] -= sums @ (coef - paths.static_coef) / sums[j]
        return self.as_one_bin(self._without_prior(coef, information))

    @cached_property
    def _static(self) -> Evidence:
        return self._without_prior(
            self.previous.paths.static_coef, self.previous.paths.static_information
        )

    def _without_prior(self, mode: Floats, information: Floats) -> Evidence:
        """Return one bin's evidence from a maximum under the separating columns' weak prior."""
        paths = self.previous.paths
        ridge = self.previous.tally.ridge[paths.terms] / paths.scale**2
        own = Evidence(mode[None], (ridge * mode)[None], (information - np.diag(ridge))[None])
        return self._evidence(own, np.average(self.shifts, weights=self.previous.n_events)[None])

    @property
    def _is_exponential(self) -> Bools:
        previous, kind = self.previous, type(self.previous.paths.link)
        is_rare = previous.n_events <= _SMALL_CHANCE * previous.n_at_risk
        return is_rare & (kind in (Logit, CLogLog)) | (kind is Exponential)

    def as_one_bin(self, evidence: Evidence) -> SurrogateLikelihood:
        share = np.average(self._is_exponential, weights=self.previous.n_events)
        return self._past(evidence, np.array([share > 0.5]))

    def _past(self, evidence: Evidence, exponential: Bools) -> SurrogateLikelihood:
        return SurrogateLikelihood.of(
            evidence, self._rare_levels, self.coordinates.intercept, exponential
        )

    @cached_property
    def _rare_levels(self) -> Floats:
        coordinates = self.coordinates
        columns = coordinates.from_user[:, coordinates.terms[~self.is_new]]
        return rare_levels(self._static.information[0], columns, coordinates.intercept)
