"""From checked data to what EM needs: packed rows, coordinates and the static fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynhaz.base.separation import maximize_finite
from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import crude_rate
from dynhaz.followup.risksets import Rows
from dynhaz.followup.spells import Spells, rescaled
from dynhaz.inputs.columns import column_moments, find_collinear, warn_constant
from dynhaz.links.base import Link, linear_predictor_for
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Bools, Floats


class UpdateStatistics(NamedTuple):
    """What an update needs of earlier rows, beside their evidence. It is in the saved format."""

    exposure: float
    mean: Floats
    deviation: Floats
    total_events: float
    loadings: Floats
    """Shape (n_coef, n_terms): each of the user's terms as a mix of the scaled columns."""
    unknown: Bools
    """The terms that were not estimated, and whose loadings an older format did not keep."""
    ridge: Floats
    """`Problem.ridge`, for the user's terms and in their units."""


@dataclass(frozen=True)
class Problem:
    """The data of one fit, and the fit with constant coefficients that it starts from."""

    rows: Rows
    coordinates: Coordinates
    static_coef: Floats
    static_information: Floats
    static_log_likelihood: float
    ridge: Floats
    """The prior precision of each separating column's coefficient, and 0 for the others."""
    tally: UpdateStatistics

    @property
    def total_events(self) -> float:
        return self.tally.total_events

    @property
    def average(self) -> Floats:
        """The scaled columns of an average row."""
        return self.coordinates.design(self.tally.mean[None])[0]

    @cached_property
    def static_cov(self) -> Floats:
        return solve_scaled(self.static_information, np.eye(len(self.static_coef)))

    @cached_property
    def static_by_bin(self) -> Floats:
        """Each bin's log-likelihood under constant coefficients."""
        path = np.tile(self.static_coef, (self.rows.n_bins, 1))
        return self.rows.sweep(path, information=False)[2]

    @property
    def second_moments(self) -> Floats:
        """The columns' second moments among the rows that carry the information."""
        intercept = self.coordinates.intercept
        return self.static_information / self.static_information[intercept, intercept]


class Moments(NamedTuple):
    """The time at risk, and the columns' moments weighted by it."""

    exposure: float
    mean: Floats
    deviation: Floats

    @classmethod
    def pool(cls, parts: list["Moments"], n_columns: int) -> "Moments":
        """Return the moments of all parts together."""
        if not parts:
            return cls(0.0, np.zeros(n_columns), np.zeros(n_columns))
        exposures, means, deviations = map(np.array, zip(*parts, strict=True))
        shares = exposures / exposures.sum()
        mean = means[0] + shares @ (means - means[0])
        return cls(
            exposures.sum(),
            mean,
            np.sqrt(shares @ (deviations**2 + (means - mean) ** 2)),
        )


def measure_columns(X: Floats, spells: Spells, names: list[str], *, by_bin: bool) -> Moments:
    """Weight by time at risk, so that splitting a row changes nothing.

    ``by_bin`` counts it in bins, or else the few rows of a long tail would set the centre.
    """
    if not len(spells.rows):
        return Moments.pool([], len(names))
    if by_bin:
        spells = rescaled(spells, np.ones(len(spells.edges) - 1))
    exposure = spells.weight * (spells.stop - spells.start)
    return Moments(float(exposure.sum()), *column_moments(X, spells.rows, exposure, names))


def prepare(
    moments: Moments,
    usage: BinTotals,
    pack: Callable[[Coordinates], Rows],
    names: list[str],
    varying: Bools,
    link: Link,
    *,
    standardize: bool,
    separating: Bools,
) -> Problem:
    """Scale and pack the rows, set aside what cannot be estimated, and fit a static model."""
    total_events = float(usage.events.sum())
    rate = crude_rate(total_events, usage.exposure.sum(), discrete=link.discrete)

    def with_start(by: Coordinates) -> tuple[Rows, Floats]:
        return pack(by), np.where(by.terms == 0, linear_predictor_for(link, rate), 0.0)

    unknown = np.zeros(len(varying), dtype=bool)
    packed = pack_usable(moments, with_start, names, varying, unknown, standardize=standardize)
    return fit_static(
        packed,
        total_events,
        np.append(False, separating)[packed.coordinates.terms],
        lambda: np.ptp(packed.rows.limits(), axis=0),
    )


class Packed(NamedTuple):
    """The rows of the terms that can be estimated, and their sums at a first guess."""

    rows: Rows
    coordinates: Coordinates
    labels: list[str]
    start: Floats
    at_start: Sums
    moments: Moments
    loadings: Floats
    unknown: Bools


def pack_usable(
    moments: Moments,
    pack: Callable[[Coordinates], tuple[Rows, Floats]],
    names: list[str],
    varying: Bools,
    unknown: Bools,
    *,
    standardize: bool,
) -> Packed:
    """Set aside constant, collinear and ``unknown`` columns. ``pack`` gives a first guess too."""
    (_, mean, deviation), labels = moments, np.array(["intercept", *names])
    usable, loadings = np.r_[True, deviation > 0] & ~unknown, None
    warn_constant(labels[~usable & ~unknown].tolist())
    while True:
        coordinates = Coordinates.choose(mean, deviation, varying, usable, standardize=standardize)
        terms = coordinates.terms
        if loadings is None:
            loadings = coordinates.from_user.copy()
            loadings[coordinates.intercept, ~usable] = np.r_[1.0, mean][~usable]
        rows, start = pack(coordinates)
        at_start = rows.pooled(start)
        order = np.argsort(terms != 0, kind="stable")  # the intercept is never the one to go
        information, gone = at_start[1], np.zeros(len(terms), dtype=bool)
        gone[order] = find_collinear(
            information[np.ix_(order, order)], labels[terms[order]].tolist()
        )
        if not gone.any():
            own = labels[terms].tolist()
            return Packed(rows, coordinates, own, start, at_start, moments, loadings, unknown)
        recipe = solve_scaled(information[np.ix_(~gone, ~gone)], information[np.ix_(~gone, gone)])
        loadings = loadings[~gone] + recipe @ loadings[gone]
        usable[terms[gone]] = False
        del rows


def fit_static(
    packed: Packed, total_events: float, separating: Bools, ranges: Callable[[], Floats]
) -> Problem:
    """Fit constant coefficients. Those known to be ``separating`` get a weak prior at once."""
    rows, coordinates = packed.rows, packed.coordinates
    static, ridge = maximize_finite(
        rows.pooled,
        packed.start,
        packed.at_start,
        packed.labels,
        ranges,
        coordinates.terms != 0,
        known=separating,
        tol=1e-10 * min(total_events, 1.0),
    )
    user_ridge = np.zeros(len(coordinates.varying))
    user_ridge[coordinates.terms] = ridge * coordinates.scale**2
    tally = UpdateStatistics(
        *packed.moments, total_events, packed.loadings, packed.unknown, user_ridge
    )
    return Problem(rows, coordinates, static.coef, static.information, static.value, ridge, tally)
