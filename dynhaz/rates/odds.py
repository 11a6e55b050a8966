"""The common odds ratio of 2 x 2 tables."""

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.rates.ratios import Ratio, as_counts, conclude, distinct_strata
from dynhaz.rates.strata import Strata, log_choose
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number


def odds_ratio(tables: ArrayLike, method: str = "conditional", *, level: float = 0.95) -> Ratio:
    """Estimate the odds ratio common to all tables, and test that it is 1.

    Parameters
    ----------
    tables : array-like of shape (n_strata, 2, 2) or (2, 2)
        Rows are exposed and unexposed; columns are cases and controls.
    method : {"conditional", "unconditional", "mantel_haenszel"}, default="conditional"
        Conditional maximum likelihood has an exact interval. The unconditional one is biased when
        strata are small. Mantel and Haenszel's has the error of Robins, Breslow and Greenland.
        Homogeneity is tested by Breslow and Day's statistic, with Tarone's correction.
    level : float, default=0.95

    Examples
    --------
    >>> result = odds_ratio([[3, 1], [1, 3]])
    >>> round(result.estimate, 3), round(result.p_value, 3)
    (6.408, 0.486)
    """
    check_choice("method", method, ("conditional", "unconditional", "mantel_haenszel"))
    check_number("level", level, 0, 1, strict=True)
    counts = as_counts(tables, "tables")
    if counts.shape[-2:] != (2, 2) or counts.ndim > 3:
        raise ValueError(f"`tables` must have shape (n_strata, 2, 2), but has {counts.shape}.")
    counts = counts.reshape(-1, 2, 2)
    informative = counts.sum(axis=1).all(axis=1) & counts.sum(axis=2).all(axis=1)
    (a, b, c, d), copies = distinct_strata(counts.reshape(-1, 4), informative)

    def moments(log_ratio: float) -> tuple[Floats, Floats]:
        ratio = np.exp(log_ratio)
        cells = [
            _fitted(a, b, c, d, ratio),
            _fitted(b, a, d, c, 1 / ratio),
            _fitted(c, d, a, b, 1 / ratio),
            _fitted(d, c, b, a, ratio),
        ]
        return cells[0], 1 / np.reciprocal(cells).sum(axis=0)

    total = a + b + c + d
    strata = Strata(
        copies,
        a,
        np.maximum(a - d, 0),
        a + np.minimum(b, c),
        moments,
        lambda j, k: (a[j] + b[j] - k) / (k + 1) * (a[j] + c[j] - k) / (d[j] - a[j] + k + 1),
        lambda j, k: (
            log_choose(a[j] + b[j], k)
            + log_choose(c[j] + d[j], a[j] + c[j] - k)
            - log_choose(total[j], a[j] + c[j])
        ),
        (a + b) * (c + d) * (a + c) * (b + d) / (total**2 * (total - 1)),
    )
    r, s, share = a * d / total, b * c / total, (a + d) / total
    top, bottom, variance = copies @ r, copies @ s, np.inf
    if top and bottom:
        variance = copies @ ((share / top + (1 - share) / bottom) * (r / top + s / bottom)) / 2
    chosen = {"conditional": strata.exact_moments, "unconditional": moments}.get(method)
    return conclude(
        strata, (top, bottom, variance), level, moments=chosen, wants_exact=method == "conditional"
    )


def _fitted(a: Floats, b: Floats, c: Floats, d: Floats, ratio: float) -> Floats:
    """Return the first cell of the table that has these margins and this odds ratio."""
    row, column = a + b, a + c
    linear = d - a + ratio * (row + column)
    # Written as sums of positive terms, since the usual formula cancels.
    root = np.sqrt(
        (d - a) ** 2 + (ratio * (b - c)) ** 2 + 2 * ratio * (row * (c + d) + column * (b + d))
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(
            linear > 0,
            2 * ratio * row * column / (linear + root),
            (root - linear) / (2 * (1 - ratio)),
        )
