"""How surprising a new period was, under the forecast that came before it."""

from dataclasses import dataclass
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import chdtrc, ndtr, xlog1py

from dynhaz.dynamic.fit.coordinates import Coordinates
from dynhaz.dynamic.results.paths import Paths
from dynhaz.followup.risksets import PackedRows
from dynhaz.links import is_canonical
from dynhaz.numerics.linalg import lower_root
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.shifts import Shift, shift_likelihood
from dynhaz.statespace.walk import Parameters, RandomWalk
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats

# A term is not tested if the others leave it less than this share of its information.
_UNEXPLAINED = 1e-8
# The most that a probe of the likelihood's skew moves a linear predictor.
_PROBE = 0.01
_ALARM = 0.05


@dataclass(frozen=True, repr=False, eq=False)
class Surprise(Summary):
    """A table with a row for each term, and the test of all together."""

    statistic: float = 0.0
    df: int = 0
    p_value: float = 1.0


class ShiftScores(NamedTuple):
    """Scores that are standard normal if the forecast holds."""

    by_term: Floats
    """NaN where there was nothing to test."""
    independent: Floats
    is_new: Bools


def shift_score_test(
    rows: PackedRows,
    evidence: Evidence,
    walk: RandomWalk,
    forecast: Parameters,
    coordinates: Coordinates,
    is_new: Bools,
    limits: Floats,
) -> ShiftScores:
    """Test for a shift in each coefficient. The ``evidence`` is at the mode under the forecast."""
    shift, j = shift_likelihood(evidence, walk, forecast), coordinates.intercept
    information, identity = shift.information, np.eye(walk.n_coef)
    # More events all round are a shift of the baseline alone, wherever the new columns are centred.
    alone = identity - np.outer(
        identity[j], (information[j] / information[j, j]) * (1 - identity[j])
    )
    own = ((information @ alone) * alone).sum(axis=0)
    raw = evidence.information.sum(axis=0)
    varies = (
        raw.diagonal() - (1 - identity[j]) * raw[j] ** 2 / raw[j, j] > _UNEXPLAINED * raw.diagonal()
    )
    tested = np.flatnonzero(varies & ~is_new & (own > 0))
    alone = alone[:, tested] / np.sqrt(own[tested])
    root = lower_root(alone.T @ information @ alone, _UNEXPLAINED)
    kept = root.diagonal() > 0
    apart = solve_triangular(root[np.ix_(kept, kept)], alone[:, kept].T, lower=True).T
    z = _signed_roots(rows, evidence, shift, np.column_stack([alone, apart]), limits)
    by_term = np.full(walk.n_coef, np.nan)
    by_term[tested] = z[: len(tested)]
    return ShiftScores(by_term, z[len(tested) :], is_new)


def _signed_roots(
    rows: PackedRows, evidence: Evidence, shift: Shift, ways: Floats, limits: Floats
) -> Floats:
    """Return the signed root of the likelihood ratio for shifts in ways of unit information.

    With few events a score is skewed, and its tail would raise false alarms. So the likelihood is
    taken to be that of a Poisson count with the same first three derivatives.
    """
    z = shift.score @ ways
    excess = np.maximum(
        z * _skews(rows, evidence, np.moveaxis(shift.response @ ways, 2, 0), limits), -1
    )
    small = np.abs(excess) < 1e-4
    squares = np.where(small, 1.0, excess**2)
    return z * np.sqrt(np.where(small, 1.0, 2 * (xlog1py(1 + excess, excess) - excess) / squares))


def _skews(rows: PackedRows, evidence: Evidence, moves: Floats, limits: Floats) -> Floats:
    """Return minus the log-likelihood's third derivative along each of some moves of the path."""
    sizes = _PROBE / np.maximum((np.abs(moves) @ np.abs(limits).max(axis=0)).max(axis=1), 1e-300)
    steps = sizes[:, None, None] * moves
    if is_canonical(rows.link):  # the information is then the curvature itself
        fall = (evidence.information @ steps[..., None])[..., 0]
        change = 2 * (rows.scores(evidence.point + steps) - evidence.score + fall)
    else:
        up, down = np.split(rows.scores(evidence.point + np.concatenate([steps, -steps])), 2)
        change = up + down - 2 * evidence.score
    return -(change * moves).sum(axis=(1, 2)) / sizes**2


def as_fields(
    shift_scores: ShiftScores, paths: Paths, expected: Floats, rows: PackedRows, n_events: float
) -> dict[str, Any]:
    """Return what a model keeps of its last surprise. ``expected`` is the forecast path."""
    n_new, to_average = len(expected), paths.to_average
    z, is_new = np.full(len(paths.varying), np.nan), np.zeros(len(paths.varying), dtype=bool)
    z[paths.terms], is_new[paths.terms] = shift_scores.by_term, shift_scores.is_new
    facts = {"events": n_events}
    if is_canonical(rows.link):
        facts["expected"] = n_events - rows.sweep(expected, False)[0][:, paths.terms.argmin()].sum()
    return {
        "period": paths.edges[[-n_new - 1, -1]],
        "counts": facts,
        "forecast": to_average @ (expected[-1] + paths.offsets[-1] * (paths.terms == 0)),
        "updated": to_average @ paths.coef[-1],
        "z": z,
        "is_new": is_new,
        "estimated": paths.estimated,
        "statistic": float(shift_scores.independent @ shift_scores.independent),
        "df": len(shift_scores.independent),
    }


def _rounded(count: float) -> str:
    """A row far out can expect any number of events, or overflow."""
    return f"{count:,.1f}" if count < 1e12 else "over 1e12"


def report(fields: dict[str, Any], names: list[str]) -> Surprise:
    """Return the table of a model's last surprise."""
    z, is_new, df = fields["z"], fields["is_new"], fields["df"]
    p_values, p_value = 2 * ndtr(-np.abs(z)), float(chdtrc(df, fields["statistic"])) if df else 1.0
    stands_out = p_values < _ALARM / max(np.isfinite(z).sum(), 1)
    conditions = [~fields["estimated"], is_new, np.isnan(z), stands_out & (z > 0), stands_out]
    remarks = np.select(
        conditions, ["not estimated", "new", "not tested", "rose", "fell"], ""
    ).tolist()
    counts = fields["counts"]
    events = f"{counts['events']:,.6g}"
    if "expected" in counts:
        events += f" ({_rounded(counts['expected'])} at the forecast coefficients)"
    note = (
        "z says how far a term's effect was from its forecast, in errors that allow for drift and "
        "chance. The intercept is that of an average row. 'rose' and 'fell' mark a p_value below "
        f"{_ALARM:g} over the number of terms."
    )
    return Surprise(
        title="Surprise in the period from {:g} to {:g}".format(*fields["period"]),
        index=["intercept", *names],
        columns={
            "forecast": np.where(is_new, np.nan, fields["forecast"]),
            "updated": fields["updated"],
            "z": z,
            "p_value": p_values,
        },
        facts={
            "events": events,
            "all terms": f"chi-square {fields['statistic']:.4g} on {df} df, p = {p_value:.3g}",
        },
        note=fill(note, 96),
        remarks=remarks,
        statistic=fields["statistic"],
        df=df,
        p_value=p_value,
    )
