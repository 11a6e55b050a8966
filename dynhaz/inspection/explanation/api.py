"""The function that explains rows."""

from collections.abc import Sized
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.base.wrappers import capabilities, own_columns
from dynhaz.exceptions import DynhazWarning, PastFollowUpWarning, PerformanceWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.tables import as_table, column_names, select_rows
from dynhaz.inspection.explanation.additive import additive_shares
from dynhaz.inspection.explanation.result import Explanation
from dynhaz.inspection.explanation.risk import TINY, RiskBy, find_cause
from dynhaz.inspection.explanation.rows import NO_COLUMN, MixedRows, row_values, with_row
from dynhaz.inspection.explanation.shapley import n_predictions, shapley_values
from dynhaz.inspection.explanation.typical import choose_typical
from dynhaz.inspection.explanation.weights import risk_slope
from dynhaz.interface.capabilities import Capabilities
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_number
from dynhaz.support.warning import suppress_warnings, warn

_MANY_PREDICTIONS = 5_000_000


def explain(
    model: Model,
    X: ArrayLike,
    time: float,
    *,
    cause: Any = None,
    given: float | None = None,
    reference: ArrayLike | None = None,
) -> Explanation:
    """Give each column its share of the gap between a row's risk and that of a typical row.

    A row's shares add up to its gap. For an additive model they follow in closed form from its
    terms. For any other they are Shapley values of its predictions, which are sampled if the row
    differs from the typical one in over 10 columns. They explain the model, and are not causes.

    Parameters
    ----------
    model : fitted estimator, pipeline or search
        Of dynhaz, lifelines or scikit-survival.
    X : array-like of shape (n_rows, n_features)
        The rows to explain. For a `Landmark`, include each subject's earlier visits.
    time : float
        The risk is the chance of an event by this time.
    cause : label, optional
        With competing risks, the cause whose incidence is the risk.
    given : float, optional
        A time already survived, by every row and by the typical one, such as an age.
    reference : array-like of shape (n_reference, n_features), optional
        A table whose medians and commonest labels are the typical row; or that row itself. The
        default is the training table, whose typical values the estimators of dynhaz keep. For a
        model that lacks them it is X, which must then have at least 20 rows.

    Returns
    -------
    Explanation

    Examples
    --------
    >>> from dynhaz import CoxPoisson
    >>> from dynhaz.datasets import load_veteran
    >>> from dynhaz.inspection import explain
    >>> X, y = load_veteran(return_X_y=True, as_frame=True)
    >>> why = explain(CoxPoisson().fit(X, y), X.iloc[[0]], time=90)
    >>> round(float(why.typical_risk + why.shares[0].sum() - why.risk[0]), 12) == 0
    True
    """
    if len(getattr(X, "shape", ())) == 1:
        raise ValueError("X must be a table, even for one row: X.iloc[[0]] or X[:1].")
    offered = capabilities(model)
    if not offered.first_fit().transformers:  # a pipeline chooses for itself
        X = own_columns(model, X)
        if hasattr(reference, "columns") and len(cast(Sized, reference)):
            reference = own_columns(model, reference)
    X = as_table(X)
    k = find_cause(offered, cause)
    _check_times(offered, time, given)
    time, given = float(time), None if given is None else float(given)
    with suppress_warnings(PastFollowUpWarning):  # said below, in the outermost model's words
        inner, features = offered.on_features(X)
        risks = RiskBy(inner, time, given, k).predict(features)
    del features
    values, source = choose_typical(offered, X, reference)
    owners = np.array([j if j in values else NO_COLUMN for j in range(X.shape[1])], dtype=np.intp)
    rows = MixedRows(with_row(X, values), owners, X.shape[1])
    with suppress_warnings(DynhazWarning):  # X has given them, and mixed rows would again
        inner, mixed = _innermost(offered, rows)
        risk = RiskBy(inner, time, given, k)
        typical_risk = _typical_risk(risk, mixed, source)
        reason = offered.reach.beyond(offered.rows(rows.pool), time)
    if reason:
        warn(reason, PastFollowUpWarning)
    if not np.isfinite(np.append(risks, typical_risk)).all():
        raise ValueError(f"{offered.name} predicts NaN for some rows of X, or for the typical row.")
    arrays = _shares(risk, mixed, risks - typical_risk)
    return Explanation(
        columns=column_names(X),
        time=time,
        given=given,
        cause=None if k is None else np.asarray(offered.causes.labels).tolist()[k],
        risk=risks,
        typical_risk=typical_risk,
        typical_row=rows.typical,
        **arrays,
        _rows=rows,
        _source=source,
        _with_history=_with_history(offered, rows),
        _subject=_idle_labels(offered, X, arrays["shares"]),
    )


def _check_times(model: Capabilities, time: Any, given: Any) -> None:
    check_number("time", time)
    if given is not None:
        check_number("given", given)
        if not model.predictions.takes_given:
            raise ValueError(
                f"{model.name} takes no `given`: it cannot tell who is free of all causes then. "
                "Leave it out, or use CauseSpecific."
            )
        if time <= given:
            raise ValueError(
                f"`time` is {time:g}, which is not after `given`. Both are on the model's clock, "
                f"so for the risk within {time:g}, pass time={given + time:g}."
            )
    hazards = model.causes.hazards()
    origin = hazards[0].origin if hazards and not model.reach.has_early_hazard else 0.0
    if time < origin:
        raise ValueError(
            f"`time` is {time:g}, but follow-up starts at {origin:g}. It must be on the scale of "
            "y, such as age."
        )


def _innermost(model: Capabilities, mixed: MixedRows) -> tuple[Capabilities, MixedRows]:
    """Go through pipelines and histories, as far as each column can be traced to the user's."""
    if model.transformers and (after := mixed.through(model)) is not None:
        model, mixed = replace(model, transformers=()), after
    if (inside := model.visit_fit) is None:
        return model, mixed
    if model.transformers:
        raise ValueError(
            "This pipeline mixes columns before its Landmark, so a history belongs to no one "
            "column of X. Explain its last step: explain(model[-1], model[:-1].transform(X), time)."
        )
    # The typical row is a first visit, which must not join the history of a subject of X.
    typical = row_values(inside.features(mixed.typical), 0)
    features = inside.features(select_rows(mixed.pool, slice(0, mixed.n_rows)))
    pool = with_row(features, dict(enumerate(typical)))
    return _innermost(inside.model, replace(mixed, pool=pool, owners=mixed.owners[inside.sources]))


def _with_history(model: Capabilities, rows: MixedRows) -> list[int] | None:
    """Return the user's columns whose earlier readings count too, if rows are visits."""
    if model.visit_fit is None:
        return None
    with suppress_warnings(DynhazWarning):
        after = rows.through(model) if model.transformers else rows
    return (after or rows).owners_of(np.flatnonzero(np.bincount(model.visit_fit.sources) > 1))


def _idle_labels(model: Capabilities, X: Any, shares: Floats) -> int | None:
    """Return the column of subjects or clusters, if it is only there for the standard errors."""
    first, names = model.first_fit(), column_names(X)
    with suppress_warnings(DynhazWarning):  # they are about the bootstrap
        column = first.training.cluster_column()
    if column is None or first.transformers or (isinstance(column, str) and column not in names):
        return None
    j = find_column(column, names, "cluster")
    return None if shares[:, j].any() else j


def _typical_risk(risk: RiskBy, mixed: MixedRows, source: str) -> float:
    try:
        return float(risk.predict(mixed.typical)[0])
    except ValueError as error:
        raise ValueError(
            f"The model cannot predict for the typical row, which is from {source}. Pass a row "
            f"that it can predict for, as `reference`. {error}"
        ) from error


def _shares(risk: RiskBy, mixed: MixedRows, gaps: Floats) -> dict[str, Any]:
    """Return the arrays of an `Explanation`."""
    first, differs = risk.model.first_fit(), mixed.differs
    joint = [] if first.transformers else map(mixed.owners_of, first.effects.joint_columns())
    groups = [group for group in joint if len(group) > 1]
    mixed = mixed.joined(groups) if groups else mixed
    with suppress_warnings(DynhazWarning):
        (shares, se, is_sampled), is_additive = additive_shares(risk, mixed)
        log_ratios = np.full(shares.shape, np.nan)
        if is_additive.any() and not risk.is_competing:
            typical = risk.on_scale(mixed.typical)
            own = typical + shares.sum(axis=1)
            has_ratio = is_additive & (np.minimum(typical, own) > np.log(TINY) / 2)
            log_ratios[has_ratio] = shares[has_ratio]
            slopes = risk_slope(typical, np.minimum(own, 700.0))[:, None]
            shares *= slopes
            se *= slopes
    rest = np.flatnonzero(~is_additive)
    if (count := n_predictions(mixed.differs[rest])) > _MANY_PREDICTIONS:
        warn(
            f"This model is not additive, so the Shapley values of {len(rest):,} rows take "
            f"{count:,} predictions. Explain fewer rows.",
            PerformanceWarning,
        )
    with suppress_warnings(DynhazWarning):
        found = shapley_values(risk.predict, mixed, rest, mixed.differs[rest])
    shares[rest], se[rest], is_sampled[rest] = found
    for group in groups:
        parts = differs[:, group] / np.maximum(differs[:, group].sum(axis=1, keepdims=True), 1)
        for each in (shares, se, log_ratios):
            each[:, group] = each[:, group[:1]] * parts
    _close_gaps(shares, gaps)
    return {
        "shares": shares + 0.0,  # with no negative zeros
        "log_ratios": log_ratios + 0.0,
        "se": se,
        "is_additive": is_additive,
        "is_sampled": is_sampled,
    }


def _close_gaps(shares: Floats, gaps: Floats) -> None:
    """Spread what is left over by the shares' sizes, so that a share of 0 stays 0.

    That is rounding; and under competing risks, the little by which a model's own steps of time
    differ from those used here.
    """
    sizes = np.abs(shares)
    sizes /= np.maximum(sizes.sum(axis=1, keepdims=True), TINY)
    shares += sizes * (gaps - shares.sum(axis=1))[:, None]
