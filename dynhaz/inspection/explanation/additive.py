"""Exact shares for a model whose log hazard, or other linear predictor, is a sum of terms."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from dynhaz.followup.curves import find_bins
from dynhaz.inspection.explanation.risk import RiskBy
from dynhaz.inspection.explanation.rows import MixedRows
from dynhaz.inspection.explanation.shapley import ShapleyValues, shapley_values
from dynhaz.inspection.explanation.terms import TermShares
from dynhaz.inspection.explanation.weights import hazard_weights, incidence_weights
from dynhaz.support.arrays import Bools, Floats, Ints

# Log hazards that are nearer than this differ only by rounding.
_ROUNDING = 1e-9


class AdditiveShares(NamedTuple):
    """Shares on the scale of `RiskBy.on_scale`, for those rows in which the model is additive."""

    values: ShapleyValues
    is_additive: Bools


def additive_shares(risk: RiskBy, mixed: MixedRows) -> AdditiveShares:
    """Use the model's own terms if it states them, or else look for them in its predictions."""
    shares, se = np.zeros((2, mixed.n_rows, mixed.n_columns))
    is_sampled, is_additive = np.zeros((2, mixed.n_rows), dtype=bool)
    everyone = np.arange(mixed.n_rows)
    if terms := _stated_terms(risk, mixed):
        edges = [each.predictor.bin_edges for each in terms]
        ends = risk.steps([each for each in edges if each is not None])
        width = sum(4 * each.typical.size + 12 * len(ends) for each in terms)
        for rows in mixed.batches(everyone, width // 2):
            shares[rows], se[rows], is_sampled[rows] = _from_terms(risk, mixed, rows, terms, ends)
        is_additive[:] = True
    elif risk.hazards or risk.cause is None:
        ends = risk.steps(risk.likely_edges())
        width = (mixed.n_columns + 12) * max(len(risk.hazards), 1) * len(ends)
        for rows in mixed.batches(everyone, width):
            shares[rows], is_additive[rows] = _from_predictions(risk, mixed, rows, ends)
    return AdditiveShares(ShapleyValues(shares, se, is_sampled), is_additive)


def _stated_terms(risk: RiskBy, mixed: MixedRows) -> list[TermShares]:
    """Return each cause's, or none."""
    found = []
    for fit in list(risk.model.by_cause().values()) or [risk.model]:
        if fit.transformers or not risk.hazards:
            return []
        predictor = fit.effects.additive_terms(risk.time)
        if predictor is None or (predictor.unseen and predictor.unseen(mixed.typical).any()):
            return []
        found.append(TermShares(predictor, mixed))
    return found


def _weights(risk: RiskBy, ends: Floats, typical: Floats, own: Floats) -> Floats:
    if risk.is_competing and risk.cause is not None:
        return incidence_weights(typical, own, risk.cause, risk.portions_of_bins(ends))
    return hazard_weights(typical, own)


def _from_terms(
    risk: RiskBy, mixed: MixedRows, rows: Ints, terms: list[TermShares], ends: Floats
) -> ShapleyValues:
    """Move the predictor's columns first, and then strata, clusters and unseen levels."""
    differs, later = mixed.differs[rows], np.zeros((len(rows), mixed.n_columns), dtype=bool)
    table = mixed.table(rows, differs)
    for each in terms:
        later |= each.outside()
        if each.predictor.unseen:
            later |= mixed.by_owner(each.predictor.unseen(table))
    first, later = differs & ~later, differs & later
    if later.any():
        table = mixed.table(rows, first)
    typical, own = risk.log_hazards(mixed.typical, ends), risk.log_hazards(table, ends)
    weights = _weights(risk, ends, typical, own)
    found = shapley_values(risk.on_scale, mixed, rows, later)
    # A higher predictor of an accelerated failure time model is a lower hazard.
    sign = -1.0 if risk.model.first_fit().effects.ratio_name == "time_ratio" else 1.0
    for k, each in enumerate(terms):
        edges, coef = each.predictor.bin_edges, each.predictor.coef
        coef = coef[:, np.zeros(len(ends), np.intp) if edges is None else find_bins(edges, ends)]
        changes = each.predictor.features(table) - each.typical
        slopes = _link_slopes(changes @ coef, own[:, k] - typical[:, k], sign)
        found.shares[:] += each.shares(rows, first, changes, (weights[:, k] * slopes) @ coef.T)
    return found


def _link_slopes(predictor: Floats, log_hazard: Floats, sign: float) -> Floats:
    """Return the change in the log hazard for each unit of that in the predictor."""
    # Under proportional hazards it is 1, which a division would blur where the terms cancel.
    is_plain = (np.abs(predictor) < _ROUNDING) | (np.abs(log_hazard - sign * predictor) < _ROUNDING)
    return np.divide(log_hazard, predictor, out=np.full(predictor.shape, sign), where=~is_plain)


def _from_predictions(
    risk: RiskBy, mixed: MixedRows, rows: Ints, ends: Floats
) -> tuple[Floats, Bools]:
    """Change one column at a time. It must do the same to the typical row as to the row itself."""
    differs, columns = mixed.differs[rows], np.arange(mixed.n_columns)
    typical = risk.log_hazards(mixed.typical, ends)
    own = risk.log_hazards(mixed.table(rows, differs), ends)
    effects = np.zeros((mixed.n_columns, *own.shape))
    for j in np.flatnonzero(differs.any(axis=0)):
        at = differs[:, j]
        effects[j, at] = risk.log_hazards(mixed.table(rows[at], columns == j), ends) - typical
    effects[np.abs(effects) < 1e-13] = 0.0
    # A step with little of the hazard is known to fewer digits.
    larger = np.maximum(typical, own)
    importance = np.exp(larger - logsumexp(larger, axis=(1, 2), keepdims=True))

    def is_nothing(gap: Floats, at: Bools | slice) -> Bools:
        return np.asarray((np.abs(gap) * importance[at]).sum(axis=(1, 2)) < 10 * _ROUNDING)

    is_additive = is_nothing(own - typical - effects.sum(axis=0), slice(None))
    for j in columns:
        if (at := is_additive & differs[:, j]).any():
            without = risk.log_hazards(mixed.table(rows[at], columns != j), ends)
            is_additive[at] = is_nothing(own[at] - without - effects[j, at], at)
    return np.einsum("jnkg,nkg->nj", effects, _weights(risk, ends, typical, own)), is_additive
