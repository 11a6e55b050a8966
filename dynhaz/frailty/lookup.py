"""What a fit knows of each cluster's frailty, kept for predictions."""

from typing import Any

import numpy as np

from dynhaz.frailty.blup import Predictor
from dynhaz.frailty.equations import LEAST_FRAILTY, Equations
from dynhaz.frailty.gamma import factor_variances
from dynhaz.frailty.tree import is_undivided
from dynhaz.inputs.labels import Labels, find_labels, lookup_keys
from dynhaz.support.arrays import Floats

_UNSEEN_AT_ONCE = 500


def prediction_tables(fit: Equations, errors: list[Floats], undivided: Any) -> dict[str, Any]:
    """Return plain tables of the known clusters, and of the variance of a new one at each level."""
    tables, linear = [], Predictor(fit.problem.levels, fit.dispersions, fit.expected)
    for level, (variance, strength), error in zip(
        fit.problem.levels, fit.dispersions, errors, strict=True
    ):
        table = {
            "paths": level.paths,
            "frailty": fit.frailty[level.nodes],
            "error": error,
            "variance": variance,
        }
        if level.shape is not None:
            table["variance"] = (
                variance * level.shape.matrix(strength, level.shape.index[:, None]).mean()
            )
        tables.append(table)
    mean_error = max(1 / linear.total_precision - 1 / fit.expected.sum(), 0.0)
    if (weight := fit.problem.levels[0].weight) is not None:  # a weighted mean varies more
        mean_error *= np.mean(weight**2) / np.mean(weight) ** 2
    return {
        "levels": tables,
        "factors": factor_variances(fit.dispersions[:, 0]) if fit.problem.is_gamma else None,
        "undivided": undivided,
        "neighbours": _unseen_neighbours(fit, linear),
        "mean_error": mean_error,
    }


def _unseen_neighbours(fit: Equations, linear: Predictor) -> dict[str, Any] | None:
    """Predict the outermost clusters that have no rows, but a known place among the others."""
    level, factor = fit.problem.levels[0], linear.factors[0]
    if level.shape is None or not hasattr(factor, "passed"):
        return None
    variance, strength = fit.dispersions[0]
    seen = level.shape.index
    unseen = np.setdiff1d(np.arange(len(level.shape.known)), seen)
    score = linear.predict(fit.problem.observed - fit.expected)[1][level.nodes]
    shifts, variances = [], []
    for some in np.array_split(unseen, 1 + len(unseen) // _UNSEEN_AT_ONCE):
        cov = variance * level.shape.matrix(strength, np.append(some, seen)[None])[0, : len(some)]
        cross = cov[:, len(some) :]
        shifts.append(cross @ score)
        variances.append(cov.diagonal() - (cross @ factor.passed[0][0] * cross).sum(axis=1))
    return {
        "labels": level.shape.known[unseen],
        "frailty": np.maximum(1 + np.concatenate(shifts), LEAST_FRAILTY),
        "variance": np.maximum(np.concatenate(variances), 0.0),
    }


def without_clusters(tables: dict[str, Any]) -> dict[str, Any]:
    """Return tables in which every cluster is new."""
    levels = [each | {"paths": [path[:0] for path in each["paths"]]} for each in tables["levels"]]
    return tables | {"levels": levels, "neighbours": None}


def look_up(tables: dict[str, Any], columns: list[Labels]) -> Floats:
    """Return each row's mean frailty, the variance left to average over, and its log's error."""
    n_rows = len(columns[0])
    mean, spread, error = np.ones(n_rows), np.zeros(n_rows), np.full(n_rows, tables["mean_error"])
    goes_on = np.ones(n_rows, dtype=bool)
    for depth, table in enumerate(tables["levels"]):
        if depth:
            goes_on &= ~is_undivided(columns[depth], tables["undivided"])
        found = lookup_keys(table["paths"], columns[: depth + 1], n_rows)
        known = found >= 0
        mean[known] = table["frailty"][found[known]]
        error[known] = table["error"][found[known]] / mean[known] ** 2
        if (factors := tables["factors"]) is None:
            spread += (goes_on & ~known) * table["variance"] * mean
        else:
            spread += (goes_on & ~known) * factors[depth] * (mean**2 + spread)
        if not depth and (neighbours := tables["neighbours"]) is not None:
            found = find_labels(neighbours["labels"], columns[0])
            mean[found >= 0], spread[found >= 0] = (
                neighbours[k][found[found >= 0]] for k in ("frailty", "variance")
            )
    return np.column_stack([mean, spread, error])
