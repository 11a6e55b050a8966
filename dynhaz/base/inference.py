"""Tests and tables for models whose coefficients are constant."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.effects import LinearEffects
from dynhaz.base.estimator import Estimator
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.formula.parsing import Formula
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.terms import find_terms, reference_levels, term_groups
from dynhaz.interface.effects import Effects
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats

_MISSING, _SEPARATING = "not estimated", "separates"
_MEANINGS = {
    _MISSING: "the column is constant, or repeats what other terms say. Predictions ignore it.",
    _SEPARATING: "the data put no limit on the coefficient. Read its sign, not its size or tests.",
}


class ChiSquareTest(NamedTuple):
    """A test statistic, its degrees of freedom and its p-value."""

    statistic: float
    df: int
    p_value: float

    @classmethod
    def of(cls, statistic: float, df: int) -> "ChiSquareTest":
        statistic = max(float(statistic), 0.0)
        return cls(statistic, int(df), float(chdtrc(df, statistic)) if df else 1.0)

    def describe(self) -> str:
        return f"{self.statistic:.4g} on {self.df} df, p = {self.p_value:.3g}"


def quadratic_test(vector: Floats, cov: Floats) -> ChiSquareTest:
    """Test that a normal vector has mean zero. Directions with no variance do not count."""
    kept = cov.diagonal() > 0
    if not kept.any():
        return ChiSquareTest.of(0.0, 0)
    scale = np.sqrt(cov.diagonal()[kept])
    values, vectors = np.linalg.eigh(cov[np.ix_(kept, kept)] / np.outer(scale, scale))
    real = values > 1e-11 * values.max()
    return ChiSquareTest.of(
        (((vector[kept] / scale) @ vectors[:, real]) ** 2 / values[real]).sum(), real.sum()
    )


def coefficient_columns(coef: Floats, se: Floats, ratio: str) -> dict[str, Floats]:
    """Return the columns of a summary; ``ratio`` says what the exponential of a coefficient is."""
    z, margin = coef / np.where(se > 0, se, np.inf), ndtri(0.975) * se
    with np.errstate(over="ignore"):
        limits = {
            ratio: np.exp(coef),
            "lower_95": np.exp(coef - margin),
            "upper_95": np.exp(coef + margin),
        }
    return {"coef": coef, "se": se, **limits, "z": z, "p_value": 2 * ndtr(-np.abs(z))}


class WaldMixin:
    """The effects and joint tests of a fitted model whose coefficients are constant."""

    coef_: Floats
    coef_cov_: Floats
    coef_names_: list[str]
    _ratio_name = "hazard_ratio"

    def _effects(self: Any) -> Effects:
        return LinearEffects(self, self._ratio_name)

    def _term_groups(self) -> dict[str, list[int]]:
        """Return each term's positions in ``coef_``."""
        return term_groups(self, self.coef_names_)

    def wald_test(self, terms: Any = None) -> ChiSquareTest:
        """Test that some coefficients, by default all, are zero.

        A fit with robust errors gives a robust test.

        Parameters
        ----------
        terms : list of str or int, optional
            Terms, such as a factor's column; or names or positions in ``term_names_``.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
        """
        check_is_fitted(self)
        names, groups, index = self.coef_names_, self._term_groups(), []
        for term in as_list(range(len(names)) if terms is None else terms):
            if isinstance(term, str):
                index += groups.get(term) or find_terms(self, names, [term], "terms")
            else:
                index.append(find_column(term, names, "terms"))
        return quadratic_test(self.coef_[index], self.coef_cov_[np.ix_(index, index)])


def opening_facts(model: Estimator) -> dict[str, Any]:
    """Return the rows, subjects and events of a fit, and whether it failed to converge."""
    # Models saved before format 5 know their events at most.
    facts = dict(model._counts)
    if hasattr(model, "n_events_"):
        facts["events"] = model.n_events_
    return facts | ({} if model.converged_ else {"converged": "no; do not rely on this fit"})


def reference_facts(model: Estimator) -> dict[str, str]:
    """Return the level that each factor's others are compared with."""
    levels = ", ".join(f"{term} = {level}" for term, level in reference_levels(model).items())
    return {"reference levels": levels} if levels else {}


def joint_tests(
    coef: Floats, cov: Floats, groups: Mapping[str, list[int]], *, robust: bool = False
) -> dict[str, str]:
    """Return a Wald test of each term that has several coefficients."""
    return {
        f"Wald test of {term}": _describe_wald(coef[index], cov[np.ix_(index, index)], robust)
        for term, index in groups.items()
        if len(index) > 1 and cov.diagonal()[index].any()
    }


def _describe_wald(coef: Floats, cov: Floats, robust: bool) -> str:
    test = quadratic_test(coef, cov)
    # A sandwich has less rank than it has clusters, and the test would drop coefficients.
    if robust and test.df < np.count_nonzero(cov.diagonal()):
        return "not available, with so few clusters"
    return test.describe() + " (robust)" * robust


def remarks_on(estimated: Bools, separating: Bools) -> list[str]:
    """Return what to print after each coefficient's row."""
    return np.where(estimated, np.where(separating, _SEPARATING, ""), _MISSING).tolist()


def explain(remarks: list[str]) -> list[str]:
    """Return a line of a note for each kind of remark."""
    return [f"{remark}: {meaning}" for remark, meaning in _MEANINGS.items() if remark in remarks]


def interaction_note(model: Estimator) -> list[str]:
    """Return a line of a note, if a formula's interactions change what its other rows mean."""
    formula = (model._encoding or {}).get("formula")
    if formula is None or not any(":" in term for term in Formula(*formula).terms):
        return []
    return [
        "A column that is also in an interaction has this effect only where its partner is 0, at\n"
        "its reference level, or at the low end of its spline. EffectDisplay takes other values."
    ]


def coefficient_summary(
    model: Estimator,
    title: str,
    facts: Mapping[str, Any],
    *,
    separating: Bools,
    robust: bool = False,
    note: str = "",
) -> Summary:
    """Return the table of a model with `WaldMixin`, under its own facts and the joint tests."""
    estimated = model.coef_se_ > 0
    columns = coefficient_columns(model.coef_, model.coef_se_, model._effects().ratio_name)
    remarks, tests = remarks_on(estimated, separating), {}
    if estimated.any():
        tests["Wald test"] = _describe_wald(model.coef_, model.coef_cov_, robust)
    tests |= joint_tests(model.coef_, model.coef_cov_, model._term_groups(), robust=robust)
    lines = (
        [note, *explain(remarks), *interaction_note(model)]
        if remarks
        else ["The model has no covariates."]
    )
    return Summary(
        title=title + ", robust errors" * robust,
        index=model.coef_names_,
        columns={name: np.where(estimated, values, np.nan) for name, values in columns.items()},
        facts={**opening_facts(model), **facts, **tests, **reference_facts(model)},
        note="\n".join(filter(None, lines)),
        remarks=remarks,
    )


def describe_rule(n_nodes: Any) -> str:
    """Say how random effects were integrated out."""
    if max(n_nodes) == 1:
        return "Laplace"
    return f"quadrature, {' and '.join(map(str, n_nodes))} nodes"
