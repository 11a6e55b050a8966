"""The lines of a wide table's many columns, as one part of the model.

The rows tell of the slopes only within their own span. So the part's features are principal
components, of which there are no more than rows, and each slope is a sum of their coefficients.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.rows import Packer
from dynhaz.followup.spells import Spells
from dynhaz.gam.layout import Layout
from dynhaz.gam.lines import Lines
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.prepare import row_weights
from dynhaz.gam.rows import EncodedRows
from dynhaz.support.arrays import Floats, Ints

# A row adds nothing to the span if this share of the longest one's square is left of it.
_NOTHING_NEW = 1e-9
# So many random directions stand for all outside the span. A row's error is then right to 6%.
_N_OUTSIDE = 128
_CELLS_AT_ONCE = 2**20


class Pool(NamedTuple):
    """The fields are part of the saved format."""

    lines: Lines
    sd: Floats
    """Of each slope, before the data."""
    loadings: Floats
    """Shape (n_columns, n_features). A slope is its `sd` times these times the coefficients."""
    rank: int
    """How many features the rows tell of. Their loadings are orthonormal, and come first."""
    design_effect: float = 1.0
    importance: float = 0.0
    """The standard deviation of all the lines together."""

    def as_fields(self) -> tuple[Any, ...]:
        return tuple(self.lines), *self[1:]

    @classmethod
    def from_fields(cls, lines: tuple[Any, ...], *others: Any) -> "Pool":
        return cls(Lines(*lines), *others)

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield some columns, and the gradients of their slopes."""
        size = max(1, _CELLS_AT_ONCE // self.loadings.shape[1])
        for at in range(0, len(self.sd), size):
            block = slice(at, at + size)
            yield block, self.gradients(block)

    def gradients(self, index: Any) -> Floats:
        return self.loadings[index] * self.sd[index, None]

    def features(self, values: Floats) -> Floats:
        """Return those of rows with some values in the pooled columns."""
        out = np.zeros((len(values), self.loadings.shape[1]))
        for block, gradients in self._blocks():
            lines, size = self.lines.take(block), max(256, _CELLS_AT_ONCE // len(gradients))
            for at in range(0, len(values), size):
                rows = slice(at, at + size)
                out[rows] += lines.standardized(values[rows, block]) @ gradients
        return out

    def slopes(self, coef: Floats) -> Floats:
        """Return each column's effect for a standard deviation, from the part's coefficients."""
        return np.concatenate([gradients @ coef for _, gradients in self._blocks()])

    def errors(self, cov: Floats) -> Floats:
        """Return the standard errors of the slopes."""
        variances = [(each @ cov * each).sum(axis=1) for _, each in self._blocks()]
        return np.sqrt(np.maximum(np.concatenate(variances), 0.0))


def _span(values: Floats) -> tuple[Floats, Floats, Ints]:
    """Return the principal components, the largest first, and how some rows make their axes."""
    gram = values @ values.T
    factor, order, rank, _ = lapack.dpstrf(
        gram.T, tol=_NOTHING_NEW * gram.diagonal().max(), lower=True, overwrite_a=True
    )
    factor, order = np.tril(factor[:, :rank]), order - 1
    # Without this turn the first axis would be a training row, which a model must not keep.
    turn = np.linalg.eigh(factor.T @ factor)[1][:, ::-1]
    # Older SciPy refuses the empty system that constant columns give.
    recipe = solve_triangular(factor[:rank], turn, lower=True, trans="T") if rank else turn
    return (factor @ turn)[np.argsort(order)], recipe, order[:rank]


def components(values: Floats, most: int) -> Floats:
    """Return at most so many features, with about the same products between rows."""
    if values.shape[1] <= min(len(values), most):
        return values
    if values.shape[1] > len(values):
        return _span(values)[0][:, :most]
    return values @ np.linalg.eigh(values.T @ values)[1][:, -most:]


def learn_pool(lines: Lines, scaled: Floats, sd: Floats, design_effect: float) -> Pool:
    """Find the axes of the training rows. ``scaled`` has them standardised, times ``sd``."""
    if scaled.shape[1] <= len(scaled):
        loadings = np.eye(len(sd), dtype=np.float32)
    elif not scaled.any():
        loadings = np.eye(len(sd), 1, dtype=np.float32)
    else:
        _, recipe, rows = _span(scaled)
        of_all = np.zeros((len(scaled), len(rows)))
        of_all[rows] = recipe
        loadings = (scaled.T @ of_all).astype(np.float32)
    return Pool(lines, sd, loadings, loadings.shape[1], design_effect)


def _with_more(posterior: AdditivePosterior, at: int, n: int, sd: float) -> AdditivePosterior:
    """Insert coefficients of which the data say nothing."""
    places, new = np.full(n, at), np.arange(at, at + n)
    root = np.insert(np.insert(posterior.root, places, 0.0, axis=0), places, 0.0, axis=1)
    root[new, new] = sd
    if (levels := posterior.levels) is not None:
        levels = levels._replace(dense_gain=np.insert(levels.dense_gain, places, 0.0, axis=1))
    correction = np.insert(posterior.variance_correction, places, 0.0, axis=1)
    return AdditivePosterior(np.insert(posterior.mean, places, 0.0), root, levels, correction)


def completed(
    pool: Pool, layout: Layout, posterior: AdditivePosterior
) -> tuple[Pool, AdditivePosterior]:
    """Add features for what new rows have outside the span, so that intervals allow for it."""
    axes, n_outside = pool.loadings, len(pool.sd) - pool.rank
    if not n_outside:
        return pool, posterior
    shape = len(axes), min(n_outside, _N_OUTSIDE)
    outside = np.random.default_rng(0).standard_normal(shape, np.float32)
    outside -= axes @ (axes.T @ outside)
    if n_outside <= _N_OUTSIDE:
        outside = np.linalg.qr(outside)[0]
    else:  # each slope by itself gets its exact error
        left = np.maximum(1 - np.einsum("ij,ij->i", axes, axes), 0.0)
        squares = np.maximum(np.einsum("ij,ij->i", outside, outside), 1e-30)
        outside *= np.sqrt(left / squares)[:, None]
    posterior = _with_more(posterior, layout.pooled.stop, shape[1], pool.design_effect**0.5)
    return pool._replace(loadings=np.hstack([axes, outside])), posterior


def singled_out(
    pool: Pool, layout: Layout, posterior: AdditivePosterior, index: Ints
) -> tuple[Pool, AdditivePosterior]:
    """Return the same fit, in which the first coefficients of the pool are some columns' alone.

    All its coefficients have the same prior, so any turn of them leaves the model as it is.
    """
    axes, outside = (v.astype(np.float64) for v in np.split(pool.loadings, [pool.rank], axis=1))
    units = np.zeros((len(axes), len(index)))
    units[index, np.arange(len(index))] = 1.0
    new, lengths, _ = np.linalg.svd(units - axes @ axes[index].T, full_matrices=False)
    new = new[:, lengths > 1e-3]
    first, sd = layout.pooled.start, pool.design_effect**0.5
    posterior = _with_more(posterior, first + pool.rank, new.shape[1], sd)
    axes, outside = np.hstack([axes, new]), outside - new @ (new.T @ outside)
    turn, at = np.linalg.qr(axes[index].T, mode="complete")[0], slice(first, first + axes.shape[1])

    def turned(values: Floats) -> Floats:
        values[..., at] = values[..., at] @ turn
        return values

    if (levels := posterior.levels) is not None:
        levels = levels._replace(dense_gain=turned(levels.dense_gain))
    mean, root, _, correction = posterior
    posterior = AdditivePosterior(turned(mean), turned(root), levels, turned(correction))
    return pool._replace(loadings=np.hstack([axes @ turn, outside]), rank=len(turn)), posterior


def read_with_pool(
    read: Packer, pool: Pool, names: list[str], X: Any, spells: Spells, first_row: int
) -> EncodedRows:
    """Return the rows that ``read`` does, with the pool's features after their own columns."""
    rows = read(X, spells, first_row)
    features = pool.features(pool.lines.read(X, names))[rows.spells.rows - first_row]
    return replace(rows, places=np.hstack([rows.places, features]))


def pooled_importance(layout: Layout, coef: Floats, usage: BinTotals, rows: EncodedRows) -> float:
    """Return the standard deviation of the pool's part of the log hazard."""
    effects = rows.places[:, len(layout.bases) :] @ coef[layout.pooled]
    weight = row_weights(rows.spells, usage)
    return float(np.sqrt(np.cov(effects, aweights=weight, ddof=0)))
