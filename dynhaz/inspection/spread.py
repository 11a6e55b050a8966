"""A weighted mean and its sampling variance, from rows that come in batches."""

from typing import Any

import numpy as np

from dynhaz.support.arrays import Floats, Ints


class Spread:
    """Running sums about the first batch's mean, so that the variance keeps its digits."""

    def __init__(self) -> None:
        self._center: Any = None
        self._total: Any = 0.0
        self._weight = 0.0
        self._squares: list[Any] = [0.0, 0.0, 0.0]
        """Over the units: their sums squared, those times their weights, and weights squared."""
        self._open: tuple[int, Floats, float] | None = None
        """The last unit, which the next batch may go on with: its number, sum and weight."""

    def add(self, values: Floats, weight: Floats, units: Ints | None) -> None:
        """Take rows along the first axis.

        ``units`` must never fall, and makes the weights sampling weights. Without it they count
        independent rows.
        """
        if self._center is None:
            self._center = np.tensordot(weight / weight.sum(), values, 1)
        gaps = (values - self._center).reshape(len(values), -1)
        self._total, self._weight = self._total + weight @ gaps, self._weight + weight.sum()
        if units is None:
            self._close(np.sqrt(weight)[:, None] * gaps, np.sqrt(weight))
            return
        begins = np.flatnonzero(np.diff(units, prepend=-1))
        sums, sizes = (np.add.reduceat(each, begins) for each in (weight[:, None] * gaps, weight))
        if self._open is not None and self._open[0] == units[0]:
            sums[0] += self._open[1]
            sizes[0] += self._open[2]
        else:
            self._close_last()
        self._close(sums[:-1], sizes[:-1])
        self._open = units[-1], sums[-1], sizes[-1]

    def _close(self, sums: Floats, sizes: Floats) -> None:
        more = np.einsum("ij,ij->j", sums, sums), sizes @ sums, sizes @ sizes
        self._squares = [a + b for a, b in zip(self._squares, more, strict=True)]

    def _close_last(self) -> None:
        if self._open is not None:
            self._close(self._open[1][None], np.array([self._open[2]]))
        self._open = None

    def mean_with_variance(self) -> tuple[Floats, Floats]:
        self._close_last()
        shift, (squares, products, sizes) = self._total / self._weight, self._squares
        variance = np.maximum(squares - shift * (2 * products - shift * sizes), 0.0)
        shape = self._center.shape
        return self._center + shift.reshape(shape), variance.reshape(shape) / self._weight**2
