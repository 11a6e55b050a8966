"""Which columns of a wide table get terms of their own, and which stay lines in the pool."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import TrainingData
from dynhaz.gam.lines import FEW_VALUES, Lines
from dynhaz.gam.pool import Pool, learn_pool
from dynhaz.gam.scores import Features, Residuals
from dynhaz.gam.slopes import Slopes, learn_slopes
from dynhaz.support.arrays import Bools, Floats, Ints

MOST_UNSCREENED = 50
"""A table with more covariates is screened."""
# Past that, the share of columns that get all their parts falls with this power of the width.
_FADING = 3
MOST_COLUMNS, _MOST_OF_BOTH, _MOST_CELLS = 100_000, 4000, 2**28
# With no more columns than fit unscreened, only memory limits the rows.
_ANY_LENGTH = 330
# Up to so many columns that are unlike the rest are taken to be clinical ones among the genes.
_MOST_APART, SMALL_GROUP = 20, 10
# The chance at which a column stands out.
_STANDS_OUT = 0.8
# The rate of false finds that the first curve, movement or gap may have, and that later ones may.
_FIRST_RATE, _MOST_RATE = 0.005, 0.2
# A column that matters anyway is one of few, so a lenient test will do.
_LENIENT = 0.1
_MOST_OF_A_KIND, _MOST_LINES, _MOST_TESTED_EXACTLY = 30, 200, 300
# A squared score that others are freed of, by their correlations in so many rows.
_WORTH_ALLOWING_FOR, _SAMPLE = 10.0, 2000
# Pairs are tested among so many columns, with this chance of taking any by chance.
_MOST_PAIRED, _FALSE_PAIR, _MOST_PAIRS = 500, 0.001, 20


class Choice(NamedTuple):
    """What the screen gives the columns that it picks, by their positions in X."""

    picked: set[int]
    """For their lines, their gaps or their pairs."""
    curved: set[int]
    moving: set[int]
    runners_up: set[int]
    """They passed no test, and get all their parts since there is room."""


def check_size(n_rows: int, n_columns: int) -> None:
    """Refuse a table that is both too long and too wide."""
    size = f"X has {n_rows:,} rows of {n_columns:,} columns"
    if n_columns > MOST_COLUMNS:
        raise ValueError(f"{size}, and the limit is {MOST_COLUMNS:,} columns. Use fewer.")
    is_too_large = n_rows * n_columns > _MOST_CELLS or min(n_rows, n_columns) > _MOST_OF_BOTH
    if is_too_large and n_columns > _ANY_LENGTH:
        most_rows = _MOST_CELLS // n_columns
        most_rows = min(most_rows, _MOST_OF_BOTH) if n_columns > _MOST_OF_BOTH else most_rows
        most_columns = _MOST_CELLS // n_rows
        most_columns = min(most_columns, _MOST_OF_BOTH) if n_rows > _MOST_OF_BOTH else most_columns
        raise ValueError(
            f"{size}, or {8 * n_rows * n_columns / 2**30:.3g} GiB, which is both too long and too "
            f"wide. Use at most {most_rows:,} rows, or at most {most_columns:,} columns."
        )


def set_apart(lines: Lines, groups: Ints) -> Bools:
    """Say which columns are too unlike the rest to share their variance."""
    found = np.zeros(len(groups), dtype=bool)
    for are_unlike in (np.bincount(groups)[groups] <= SMALL_GROUP, lines.n_values <= FEW_VALUES):
        are_unlike &= lines.scale > 0
        if are_unlike.sum() <= min(_MOST_APART, len(groups) / 4):
            found |= are_unlike
    return found


def _discoveries(p_values: Floats, matters: Bools) -> Bools:
    """Return the smallest p-values, by a step-down rule that is strictest with the first."""
    order = np.argsort(p_values, kind="stable")[:_MOST_OF_A_KIND]
    ranks = np.arange(1, len(order) + 1)
    rates = np.minimum(_FIRST_RATE * ranks**2, _MOST_RATE)
    n_passed = np.cumprod(p_values[order] < rates * ranks / len(p_values)).sum()
    found = matters & (p_values < _LENIENT)
    found[order[:n_passed]] = True
    found[np.flatnonzero(found)[np.argsort(p_values[found], kind="stable")[_MOST_OF_A_KIND:]]] = 0
    return found


def _one_after_another(z: Floats, features: Floats, weight: Floats) -> Floats:
    """Return the squared scores, less what stronger ones explain. Genes move in crowds."""
    z2, left, weight = z**2, np.ones(len(z)), weight / (weight.sum() or 1.0)
    features = (features - weight @ features) * np.sqrt(weight)[:, None]
    features /= np.linalg.norm(features, axis=0) + 1e-300
    is_open = np.ones(len(z), dtype=bool)
    for _ in range(min(_MOST_OF_A_KIND, len(z))):
        if z2[best := np.argmax(np.where(is_open, z2, -1.0))] < _WORTH_ALLOWING_FOR:
            break
        is_open[best], length = False, left[best] ** 0.5
        shared = features[:, best] @ features / length
        features = features - np.outer(features[:, best] / length, shared)
        z, left = z - shared * z[best] / length, np.maximum(left - shared**2, 0.01)
        z2 = np.where(is_open, np.minimum(z2, z**2 / left), z2)
    return z2


class _Tests:
    """Score tests at the fit with lines alone."""

    def __init__(self, slopes: Slopes) -> None:
        self._slopes, self.steady = slopes, self._residuals(slopes, None)
        self.in_time = [self._residuals(slopes, shape) for shape in slopes.layout.time.T[:2]]

    @staticmethod
    def _residuals(slopes: Slopes, shape: Floats | None) -> Residuals:
        return Residuals(slopes.rows, slopes.layout, slopes.posterior.mean, shape)

    def z2(
        self,
        residuals: Residuals,
        values: Floats,
        feature: Callable[[Floats], Floats],
        matters: Bools,
    ) -> Floats:
        """Test a feature of each column: all roughly, and the likeliest with the fit's errors."""

        def of(columns: Ints) -> Features:
            return lambda rows, block: feature(values[rows, columns[block]])

        exact, z2 = np.arange(n := values.shape[1]), np.zeros(n)
        if n > _MOST_TESTED_EXACTLY:
            rough = residuals.scores(lambda rows, block: feature(values[rows, block]), n, None).z2
            exact = np.argsort(np.where(matters, -np.inf, -rough))[:_MOST_TESTED_EXACTLY]
        found = residuals.scores(of(exact), len(exact), self._slopes.posterior)
        z, sample = np.sign(found.score) * found.z2**0.5, slice(0, None, len(values) // _SAMPLE + 1)
        z2[exact] = _one_after_another(
            z, of(exact)(sample, slice(None)), residuals.expected[sample]
        )
        return z2

    def moves(self, values: Floats, matters: Bools) -> Floats:
        """Return the evidence that each column's effect moves, in each of the first shapes."""
        found = [self.z2(each, values, lambda x: x, matters) for each in self.in_time]
        return np.reshape(found, (len(found), values.shape[1]))

    def paired(self, values: Floats, design_effects: Floats) -> Ints:
        """Return the columns of pairs whose product explains the residuals."""
        residuals, n = self.steady, values.shape[1]
        if n < 2:
            return np.empty(0, np.intp)
        squares = values**2
        score = values.T * residuals.residual @ values
        expected = squares.T * residuals.expected @ squares
        variance = (expected + np.maximum(expected, squares.T * residuals.observed @ squares)) / 2
        variance *= np.minimum.outer(design_effects, design_effects)
        a, b = np.triu_indices(n, 1)
        z2 = (score**2 / (variance + 1e-9))[a, b]
        best = np.argsort(-z2)[:_MOST_PAIRS]
        best = best[chdtrc(1, z2[best]) < _FALSE_PAIR / len(z2)]
        return np.union1d(a[best], b[best])


def _p_values(z2: Any, design_effects: Floats | float) -> Floats:
    """Return that of each column's best test."""
    best = np.max(z2, axis=0, initial=0.0) / design_effects
    return np.minimum(max(len(z2), 1) * chdtrc(1, best), 1.0)


def _bend(x: Floats) -> Floats:
    return np.minimum(np.abs(x), 2.0) - 0.8  # about its mean


def _step(x: Floats) -> Floats:
    return np.clip(x, -0.5, 0.5) - 0.4 * x  # about its line


def _moving_terms(tests: _Tests, slopes: Slopes, known: list[int], share: float) -> set[int]:
    """Return those whose effects move, of the columns that had terms before the screen."""
    layout = slopes.layout
    if layout.n_features == layout.n_constant:
        return set()
    chunks = slopes.rows.chunks(layout)
    places = slopes.rows.places
    scores = np.vstack([layout.features(places[c])[:, layout.n_constant :] for c in chunks])
    z2 = tests.moves(scores, np.zeros(scores.shape[1], dtype=bool))
    of_scores = _p_values(z2, slopes.design_effects.mean())
    of_columns = [of_scores[np.r_[at] - layout.n_constant] for at in layout.scores.values()]
    p_values = np.array([min(len(own) * own.min(), 1.0) if len(own) else 1.0 for own in of_columns])
    are_few = np.full(len(p_values), len(p_values) <= _MOST_APART)
    moves = _discoveries(p_values, are_few) | (p_values <= share)
    return {known[k] for k in np.compress(moves, list(layout.scores))}


def screen_columns(
    data: TrainingData,
    layout: Layout,
    known: list[int],
    lines: Lines,
    raw: Floats,
    groups: Ints,
    *,
    with_pairs: bool,
) -> tuple[Choice, Pool | None]:
    """Pick among some ``lines``, whose values in the rows are ``raw``, and pool the others.

    ``known`` has the positions in X of the columns of the layout, which keep their terms.
    """
    values, groups = lines.standardized(raw), np.unique(groups, return_inverse=True)[1]
    share = min(MOST_UNSCREENED / (len(known) + len(groups)), 1.0) ** _FADING
    if not len(groups):  # all are factors, and a constant changes nothing
        values, groups = np.zeros((len(values), 1)), np.zeros(1, np.intp)
        slopes = learn_slopes(data, layout, values, groups)
        return Choice(
            set(), set(), _moving_terms(_Tests(slopes), slopes, known, share), set()
        ), None
    slopes = learn_slopes(data, layout, values, groups)
    tests, effects = _Tests(slopes), slopes.design_effects
    picked = slopes.chances > _STANDS_OUT
    picked[np.argsort(-slopes.variances * picked, kind="stable")[_MOST_LINES:]] = False
    bends = [tests.z2(tests.steady, values, each, picked) for each in (_bend, _step)]
    curved = _discoveries(np.where(lines.n_values > 2, _p_values(bends, effects), 1.0), picked)
    moving = _discoveries(_p_values(moves := tests.moves(values, picked), effects), picked | curved)
    if len(lacking := np.flatnonzero(lines.has_gaps)):
        gaps = lines.take(lacking).gaps(raw[:, lacking])
        nothing = np.zeros(len(lacking), dtype=bool)
        z2 = tests.z2(tests.steady, gaps, lambda x: 1.0 * x, nothing)
        picked[lacking] |= _discoveries(_p_values([z2], effects[lacking]), nothing)
    if with_pairs and len(groups) <= _MOST_PAIRED:
        picked[tests.paired(values, effects)] = True
    passed = picked | curved | moving
    curved |= passed & (lines.bend != 0)  # its own line is in the column, not in the logarithm
    shapes = np.max(bends, axis=0) * (lines.n_values > 2) + np.max(moves, axis=0, initial=0.0)
    evidence = np.where(passed, np.inf, slopes.z2 + shapes / effects)
    in_full = np.zeros(len(groups), dtype=bool)
    in_full[np.argsort(-evidence, kind="stable")[: int(share * len(groups))]] = True
    masks = picked, curved | in_full, moving | in_full, in_full & ~passed
    choice = Choice(*(set(lines.columns[each].tolist()) for each in masks))
    choice.moving.update(_moving_terms(tests, slopes, known, share))
    picked = passed | in_full
    if picked.all():
        return choice, None
    sd = np.sqrt(slopes.variances * (lines.scale > 0))[~picked]
    values = values[:, ~picked] if picked.any() else values
    values *= sd
    return choice, learn_pool(lines.take(~picked), values, sd, float(effects.mean()))
