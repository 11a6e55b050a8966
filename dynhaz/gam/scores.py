"""Score tests of features that a fit lacks, many at a time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynhaz.followup.rows import add_dicts
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import indicators
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.rows import EncodedRows
from dynhaz.support.arrays import Floats

_CELLS_AT_ONCE, _FEWEST_COLUMNS = 2**18, 256
Features = Callable[[slice, slice], Floats]
"""Returns some rows of some of the features to test."""


class Scores(NamedTuple):
    score: Floats
    information: Floats
    """What the fitted parts leave of it, which is the score's variance."""
    excess: Floats
    """How many times that variance is to be taken, for clusters and for rare values."""

    @property
    def z2(self) -> Floats:
        return self.score**2 / (self.information * self.excess)


class Residuals:
    """Those of a fit in which no effect moves, each times a ``shape`` over the bins."""

    def __init__(
        self, rows: EncodedRows, layout: Layout, coef: Floats, shape: Floats | None = None
    ) -> None:
        self._rows, self._layout = rows, layout
        shape = np.ones(layout.n_bins) if shape is None else shape

        def of_chunk(part: slice) -> tuple[Floats, ...]:
            chunk = rows.chunk(layout, coef, part)
            own = shape[chunk.bins]
            shaped = chunk.weight * own
            constant = chunk.features[:, : layout.n_constant] * shaped.sum(axis=1)[:, None]
            cross = np.hstack([shaped @ layout.baseline[chunk.bins], constant])
            return chunk.residual @ own, shaped @ own, cross

        found = zip(*rows.map(of_chunk, rows.chunks(layout)), strict=True)
        self.residual, self.expected, self._cross = map(np.concatenate, found)
        self.observed = rows.spells.event * rows.spells.weight * shape[rows.spells.last] ** 2

    def _sums(self, values: Floats, part: slice, *, with_cross: bool) -> dict[str, Any]:
        squares = values**2
        sums = {
            "score": self.residual[part] @ values,
            "expected": self.expected[part] @ squares,
            "observed": self.observed[part] @ squares,
        }
        if with_cross:
            sums["cross"] = values.T @ self._cross[part]
        if with_cross and self._layout.sparse:
            # The baseline's first feature is 1, so the first of the products is the row's weight.
            dummies = indicators(self._layout, self._rows.places[part])
            by_level = dummies.T @ (values * self._cross[part, :1])
            sums["cross"] = np.hstack([sums["cross"], by_level.T])
        return sums

    def scores(self, features: Features, n: int, posterior: AdditivePosterior | None) -> Scores:
        """Test ``n`` features, each alone. Without a posterior, the fit counts as exact."""
        n_rows = len(self.residual)
        width = max(_FEWEST_COLUMNS, _CELLS_AT_ONCE // max(n_rows, self._layout.size))
        height = max(_FEWEST_COLUMNS, _CELLS_AT_ONCE // min(width, max(n, 1)))
        parts = [slice(at, at + height) for at in range(0, n_rows, height)]

        def of_block(first: int) -> Floats:
            block = slice(first, first + width)
            sums = add_dicts(
                self._sums(features(part, block), part, with_cross=posterior is not None)
                for part in parts
            )
            expected = sums["expected"] + 1e-12
            left = expected - (0.0 if posterior is None else posterior.variances_of(sums["cross"]))
            # At rare values a score is far from normal, and one early event would seem decisive.
            excess = (1 + np.maximum(sums["observed"] / expected, 1.0)) / 2
            return np.array([sums["score"], np.maximum(left, 1e-4 * expected), excess])

        found = self._rows.map(of_block, range(0, n, width))
        return Scores(*np.hstack([np.empty((3, 0)), *found]))

    def design_effects(self, values: Floats) -> Floats:
        """Return how many times over the rows of clusters count each column's evidence."""
        if (cluster := self._rows.spells.cluster) is None:
            return np.ones(values.shape[1])
        code = np.unique(cluster, return_inverse=True)[1]
        adding = csr_array((self.residual, (code, np.arange(len(code)))))
        width, found = max(1, _CELLS_AT_ONCE // len(values)), []
        for at in range(0, values.shape[1], width):
            block = values[:, at : at + width]
            squares = ((adding @ block) ** 2).sum(axis=0)
            found.append(squares / (self.expected @ block**2 + 1e-12))
        return np.concatenate(found)
