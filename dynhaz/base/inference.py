"""Tests and tables for models whose coefficients are constant."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri
from sklearn.utils.validation import check_is_fitted

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list
from dynhaz.inputs.terms import find_terms
from dynhaz.support.arrays import Floats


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


def describe_counts(estimator: Any) -> str:
    """Say how many rows, subjects and events a fit used, without their weights."""
    counts = [
        f"{n:,} {name.removesuffix('s') if n == 1 else name}"
        for name, n in estimator._counts.items()
    ]
    return ", ".join(counts) or "not recorded by the release that saved this model"


class WaldMixin:
    """Joint tests of a fitted model's coefficients."""

    coef_: Floats
    coef_cov_: Floats
    coef_names_: list[str]

    def wald_test(self, terms: Any = None) -> ChiSquareTest:
        """Test that some coefficients, by default all, are zero.

        Parameters
        ----------
        terms : list of str or int, optional
            Terms, such as a factor's column; or names or positions in ``term_names_``.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
        """
        check_is_fitted(self)
        names, index = self.coef_names_, []
        for term in as_list(range(len(names)) if terms is None else terms):
            is_name = isinstance(term, str)
            index += (
                find_terms(self, names, [term], "terms")
                if is_name
                else [find_column(term, names, "terms")]
            )
        return quadratic_test(self.coef_[index], self.coef_cov_[np.ix_(index, index)])
