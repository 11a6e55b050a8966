"""From checked data to what EM needs: packed rows, coordinates and the static fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynhaz.base.separation import maximize_finite
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.followup.binning import crude_rate
from dynhaz.followup.risksets import Rows
from dynhaz.followup.spells import Spells, rescaled
from dynhaz.followup.usage import Usage
from dynhaz.inputs.columns import column_moments, find_collinear, warn_constant
from dynhaz.links.base import Link, linear_predictor_for
from dynhaz.numerics.linalg import solve_scaled
from dynhaz.support.arrays import Bools, Floats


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
    total_events: float
    average: Floats
    """The scaled columns of an average row."""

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
    usage: Usage,
    pack: Callable[[Coordinates], Rows],
    names: list[str],
    varying: Bools,
    link: Link,
    *,
    standardize: bool,
    separating: Bools,
) -> Problem:
    """Scale and pack the rows, set aside what cannot be estimated, and fit a static model."""
    total_events, (_, mean, deviation) = float(usage.events.sum()), moments
    rate = crude_rate(total_events, usage.exposure.sum(), discrete=link.discrete)
    warn_constant([name for name, spread in zip(names, deviation, strict=True) if not spread])
    labels, usable = np.array(["intercept", *names]), np.r_[True, deviation > 0]

    while True:
        coordinates = Coordinates.choose(mean, deviation, varying, usable, standardize=standardize)
        terms = coordinates.terms
        rows = pack(coordinates)
        crude = np.where(terms == 0, linear_predictor_for(link, rate), 0.0)
        at_crude = rows.pooled(crude)
        order = np.argsort(terms != 0, kind="stable")  # the intercept is never the one to go
        redundant = find_collinear(at_crude[1][np.ix_(order, order)], labels[terms[order]].tolist())
        if not redundant.any():
            break
        usable[terms[order][redundant]] = False
        del rows

    static, ridge = maximize_finite(
        rows.pooled,
        crude,
        at_crude,
        labels[terms].tolist(),
        lambda: np.ptp(rows.limits(), axis=0),
        terms != 0,
        known=np.append(False, separating)[terms],
        tol=1e-10 * min(total_events, 1.0),
    )
    average = coordinates.design(mean[None])[0]
    return Problem(
        rows,
        coordinates,
        static.coef,
        static.information,
        static.value,
        ridge,
        total_events,
        average,
    )
