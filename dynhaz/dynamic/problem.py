"""From checked data to what EM needs: packed rows, coordinates and the static fit."""

from dataclasses import dataclass

import numpy as np

from dynhaz.arrays import Bools, Floats
from dynhaz.binning import Spells
from dynhaz.columns import column_moments, find_collinear, warn_constant
from dynhaz.dynamic.coordinates import Coordinates
from dynhaz.kernels.threads import Workers
from dynhaz.linalg import solve_scaled
from dynhaz.links.base import Link, linear_predictor_for
from dynhaz.risksets import RiskSets
from dynhaz.separation import maximize_finite


@dataclass(frozen=True)
class Problem:
    """The data of one fit, and the fit with constant coefficients that it starts from."""

    rows: RiskSets
    coordinates: Coordinates
    static_coef: Floats
    static_information: Floats
    static_log_likelihood: float
    ridge: Floats
    """The prior precision of each separating column's coefficient, and 0 for the others."""
    total_events: float

    @property
    def static_cov(self) -> Floats:
        return solve_scaled(self.static_information, np.eye(len(self.static_coef)))

    @property
    def second_moments(self) -> Floats:
        """The columns' second moments among the rows that carry the information."""
        intercept = self.coordinates.intercept
        return self.static_information / self.static_information[intercept, intercept]


def prepare(
    X: Floats,
    spells: Spells,
    names: list[str],
    varying: Bools,
    link: Link,
    workers: Workers,
    *,
    standardize: bool,
) -> Problem:
    """Scale and pack the rows, set aside what cannot be estimated, and fit a static model."""
    # Weighting by time at risk makes splitting a row change nothing.
    exposure = spells.weight * (spells.stop - spells.start)
    total_events = float(spells.weight[spells.event].sum())
    rate = _check_rate(total_events, float(exposure.sum()), link)
    mean, deviation = column_moments(X, spells.rows, exposure, names)
    del exposure
    warn_constant([name for name, spread in zip(names, deviation, strict=True) if not spread])
    labels, usable = np.array(["intercept", *names]), np.r_[True, deviation > 0]

    while True:
        coordinates = Coordinates.choose(mean, deviation, varying, usable, standardize=standardize)
        terms = coordinates.terms
        rows = RiskSets(X, spells, terms - 1, coordinates.center, coordinates.scale, link, workers)
        crude = np.where(terms == 0, linear_predictor_for(link, rate), 0.0)
        at_crude = rows.pooled(crude)
        order = np.argsort(terms != 0, kind="stable")  # the intercept is never the one to go
        redundant = find_collinear(
            at_crude.information[np.ix_(order, order)], labels[terms[order]].tolist()
        )
        if not redundant.any():
            break
        usable[terms[order][redundant]] = False
        del rows

    static, ridge = maximize_finite(
        rows.pooled,
        crude,
        at_crude,
        labels[terms].tolist(),
        rows.ranges,
        terms != 0,
        tol=1e-10 * min(total_events, 1.0),
    )
    return Problem(
        rows, coordinates, static.coef, static.information, static.value, ridge, total_events
    )


def _check_rate(events: float, exposure: float, link: Link) -> float:
    if not events:
        raise ValueError(
            "No event falls in the bins"
            + " for a subject who was at risk when its bin began" * link.discrete
            + ". Give `bins` that cover the event times, in the unit of y."
        )
    if link.discrete and events >= exposure:
        raise ValueError(
            "Every sample at risk has its event in its first bin, so nobody survives one. "
            "Use narrower bins, or link='exponential'."
        )
    return events / exposure
