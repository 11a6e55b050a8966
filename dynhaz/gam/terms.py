"""Each term's part of the linear predictor, with its standard error."""

from typing import NamedTuple

import numpy as np

from dynhaz.gam.bases import Basis
from dynhaz.gam.layout import Layout, Part
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.inputs.factors import MISSING
from dynhaz.inputs.labels import Labels, label_text
from dynhaz.support.arrays import Floats, Ints

Term = tuple[int, ...]
"""One column, or a pair."""
# A number with no more values than this is a grade or a score, whose quartiles say little.
_FEW_VALUES = 10


def all_terms(layout: Layout) -> list[Term]:
    return [*((j,) for j in range(len(layout.bases))), *layout.pairs]


def parts_of(layout: Layout, term: Term) -> list[Part]:
    return [part for part in layout.parts if part.columns == term]


def ordered_rows(basis: Basis) -> Ints:
    """Return the rows of a column's tables that have an order: its knots, or its levels in use."""
    return np.arange(len(basis.knots)) if len(basis.knots) else np.flatnonzero(basis.shares[:-2])


def _gradient(layout: Layout, part: Part, features: Floats, time: Floats) -> Floats:
    if not part.moves:
        return features[:, part.at.start - layout.n_bins : part.at.stop - layout.n_bins]
    scores = features[:, layout.moved(part)]
    return (scores[:, :, None] * time[:, None]).reshape(len(features), part.at.stop - part.at.start)


def term_gradient(
    layout: Layout, term: Term, features: Floats, bins: Ints | None
) -> tuple[Floats, Ints]:
    """Return what multiplies a dense term's coefficients, and their positions.

    Without ``bins``, one for all rows or for each, that is the average over the bins.
    """
    parts = [part for part in parts_of(layout, term) if part.kind != "levels"]
    time = np.zeros((1, layout.time.shape[1])) if bins is None else layout.time[bins]
    columns = [_gradient(layout, part, features, time) for part in parts]
    index = np.array([k for part in parts for k in range(part.at.start, part.at.stop)], np.intp)
    return np.hstack([features[:, :0], *columns]), index


def linear_moments(posterior: AdditivePosterior, gradient: Floats, index: Ints) -> Floats:
    """Return the means and standard errors of sums of some dense coefficients."""
    variance = (gradient @ posterior.covariance(index) * gradient).sum(axis=1)
    return np.array([gradient @ posterior.mean[index], np.sqrt(np.maximum(variance, 0.0))])


def level_moments(posterior: AdditivePosterior, parts: list[Part]) -> dict[Term, Floats]:
    """Return the effects of sparse factors' levels and their standard errors; 0 for a new level."""
    both = np.array([posterior.mean, np.sqrt(posterior.variances())]) if parts else np.empty((2, 0))
    return {part.columns: np.c_[both[:, part.at], [0, 0]] for part in parts}


def contrast_moments(
    layout: Layout, posterior: AdditivePosterior, places: Floats, bins: Ints | None
) -> tuple[Floats, Floats]:
    """Return each later row's linear predictor less the first's, and its standard error."""
    features = layout.features(places)
    gradient = np.zeros((len(places), layout.size))
    for term in all_terms(layout):
        own, index = term_gradient(layout, term, features, bins)
        gradient[:, index] = own
    gradient[:, layout.pooled] = places[:, len(layout.bases) : layout.n_places]
    for part in layout.sparse:
        codes = places[:, part.columns[0]].astype(np.intp)
        known = np.flatnonzero(codes < part.at.stop - part.at.start)
        gradient[known, part.at.start + codes[known]] = 1.0
    change = gradient[1:] - gradient[0]
    return change @ posterior.mean, np.sqrt(posterior.variances_of(change))


def allowed_signs(layout: Layout, design: Floats) -> Floats:
    """Return the sign that constraints give each later row against the first, or else 0."""
    changes = np.sign(design[1:] - design[0])
    ways = np.zeros_like(changes)
    for j, sign in layout.signs.items():
        has_order = design[:, j] < len(layout.bases[j].shares) - 2
        ways[:, j] = sign * changes[:, j] * (has_order[1:] & has_order[0])
    total = ways.sum(axis=1)
    return np.sign(total) * (np.abs(total) == np.abs(changes).sum(axis=1))


def importance(layout: Layout, coef: Floats, term: Term) -> float:
    """Return the standard deviation of a term, over rows and bins."""
    steady, moving = 0.0, 0.0
    basis = layout.bases[term[0]]
    for part in parts_of(layout, term):
        kind, _, at = part
        if kind == "pair":  # as if the two columns were independent
            bases = [layout.bases[j] for j in term]
            sizes = [each.shares @ each.scores[:, : each.n_paired] ** 2 for each in bases]
            return float(np.sqrt(np.outer(*sizes).ravel() @ coef[at] ** 2))
        if part.moves:
            scores = basis.scores[:, np.r_[layout.moved(part)] - layout.scores[term[0]].start]
            paths = coef[at].reshape(scores.shape[1], -1) @ layout.time.T
            moving += basis.shares @ ((scores @ paths) ** 2).mean(axis=1)
        else:
            steady += np.r_[coef[at], 0] if kind == "levels" else basis.parts[kind] @ coef[at]
    values = steady + 0 * basis.shares
    return float(np.sqrt(basis.shares @ (values - basis.shares @ values) ** 2 + moving))


def median_row(basis: Basis) -> int:
    """Return the row of a column's tables at which half of its values are passed."""
    ranks = np.cumsum(basis.shares[:-2])
    return int(np.searchsorted(ranks, (0.5 + 1e-9) * ranks[-1])) if len(ranks) else 0


def _quartiles(basis: Basis) -> Ints:
    ranks = np.cumsum(shares := basis.shares[:-2]) / shares.sum()
    low, high = np.searchsorted(ranks, [0.25 + 1e-9, 0.75 + 1e-9])
    # Where most rows share one value, the rest are compared with it.
    if low == high:
        above, below = 1 - ranks[low], ranks[low] - shares[low] / shares.sum()
        middle = 1 - above / 2 if above >= below else below / 2
        low, high = sorted((low, np.searchsorted(ranks, middle - 1e-12)))
    return np.array([low, high])


def _places(layout: Layout, j: int, rows: Ints) -> Floats:
    places = np.zeros((len(rows), len(layout.bases)))
    places[:, j] = rows
    return places


def _extremes(layout: Layout, coef: Floats, j: int, rows: Ints) -> Ints:
    """Return those of some rows of a covariate's tables with the least and the greatest effect."""
    gradient, index = term_gradient(layout, (j,), layout.features(_places(layout, j, rows)), None)
    return rows[np.argsort(gradient @ coef[index], kind="stable")[[0, -1]]]


class ValuePair(NamedTuple):
    """One value of a covariate against another."""

    label: str
    places: Floats
    """Of two rows that differ in nothing else, the reference first."""
    sign: int = 0
    """The only one that a constraint allows the log ratio, if any."""

    def allowed(self, log_ratios: Floats) -> Floats:
        """Cut confidence limits off where a constraint rules out the rest."""
        return np.where(self.sign * log_ratios < 0, 0.0, log_ratios)

    def change(self, layout: Layout) -> Floats:
        """Return the difference of the features, as one row."""
        return np.diff(layout.features(self.places), axis=0)


def as_words(ends: Floats) -> list[str]:
    """Write two numbers with enough digits to tell them apart."""
    digits = 3 + int(np.log10(np.abs(ends).max() / (np.ptp(ends) or 1.0) + 1))
    return [np.format_float_positional(v, digits, fractional=False, trim="-") for v in ends]


def comparisons(
    layout: Layout,
    coef: Floats,
    j: int,
    levels: Labels | None,
    order: Ints | None = None,
    *,
    widest: bool = False,
    among: Ints | None = None,
) -> list[ValuePair]:
    """Compare a factor's levels with the first, or only the ``widest`` pair, or two numbers.

    Those are the quartiles, or among few values the two whose effects differ most. ``among`` may
    leave out some of a factor's levels. The reference is always the lower number, or the earlier
    level in ``order``, so the direction does not depend on the estimates.
    """
    basis = layout.bases[j]
    if basis.is_large or not basis.n_paired:
        return []
    sign, gap = layout.signs.get(j, 0), len(basis.shares) - 2
    if levels is None:
        if len(basis.knots) <= _FEW_VALUES:
            rows = ordered_rows(basis)
            rows = rows[[0, -1]] if sign else np.sort(_extremes(layout, coef, j, rows))
        else:
            rows = _quartiles(basis)
        names = as_words(basis.knots[rows])
    else:
        rows = np.flatnonzero(basis.shares) if among is None else among
        if widest and len(rows) > 2:
            # Rounding must not choose among levels that a constraint holds equal.
            ends = np.union1d(rows[rows < gap][[0, -1]], rows[-1:])
            rows = _extremes(layout, coef, j, ends if sign else rows)
        ranks = np.r_[np.arange(gap) if order is None else np.argsort(order), gap]
        rows = rows[np.argsort(ranks[rows])]
        names = [[*map(label_text, levels.tolist()), MISSING][k] for k in rows]
    return [
        ValuePair(
            f"{names[k]} vs {names[0]}",
            _places(layout, j, rows[[0, k]]),
            sign if rows[k] < gap else 0,
        )
        for k in range(1, len(rows))
    ]
