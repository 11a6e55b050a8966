"""The observations of a hazard model: rows in bins."""

from collections.abc import Iterator

import numpy as np

from dynhaz.followup.spells import Spells
from dynhaz.links import Exponential, Link, Logit
from dynhaz.links.base import evaluate, linear_predictor_for
from dynhaz.multilevel.interactions import by_interaction
from dynhaz.multilevel.outcomes import Outcomes, Pullback
from dynhaz.numerics.newton import Sums
from dynhaz.support.arrays import Floats, Ints

MAX_CELLS = 10**8
_CELLS_AT_ONCE = 2**14


class RowsInBins(Outcomes):
    """The predictor is ``basis[bin] @ a + scaled[row] @ b``, plus the bin's offset.

    Each pair of ``products`` adds ``values[row] @ c @ curves[bin]``. For the exponential link, a
    random effect multiplies a row's expected events as a whole. So the row is one observation,
    however many bins it spans.
    """

    _event: Floats

    def __init__(
        self,
        scaled: Floats,
        spells: Spells,
        link: Link,
        basis: Floats,
        offsets: Floats,
        products: list[tuple[Floats, Floats]],
    ) -> None:
        counts = (spells.last - spells.first + 1).astype(np.intp)
        if counts.sum() > MAX_CELLS:
            raise ValueError(
                f"{counts.sum():,} rows in bins would need "
                f"{100 * counts.sum() / 2**30:.3g} GiB, and "
                f"the limit is {MAX_CELLS:,}. Use fewer bins."
            )
        self._link, self._basis, self._offsets = link, basis, offsets
        self._values = scaled[spells.rows]
        self._products = [(values[spells.rows], curves) for values, curves in products]
        self._spell = np.repeat(np.arange(len(counts)), counts)
        self._begins = np.cumsum(counts) - counts
        self._bin = np.arange(counts.sum()) + (spells.first - self._begins)[self._spell]
        self._cell_event: Floats = np.zeros(len(self._bin))
        self._cell_event[self._begins + counts - 1] = spells.event
        low, high = spells.edges[self._bin], spells.edges[self._bin + 1]
        self._exposure = np.minimum(spells.stop[self._spell], high) - np.maximum(
            spells.start[self._spell], low
        )
        self._cell_weight = spells.weight[self._spell]
        if link.discrete:  # a share of a bin is that share of a trial
            self._cell_weight = self._cell_weight * self._exposure
            self._exposure = np.ones(len(self._bin))
        rate = self._cell_weight @ self._cell_event / (self._cell_weight @ self._exposure)
        self.crude = linear_predictor_for(link, rate)
        """The predictor at which all coefficients are zero."""
        if link.discrete:
            self.rows, self.weight, self._event = (
                spells.rows[self._spell],
                self._cell_weight,
                self._cell_event,
            )
        else:
            self.rows, self.weight, self._event = spells.rows, spells.weight, 1.0 * spells.event

    def start(self) -> Floats:
        n_products = sum(values.shape[1] * curves.shape[1] for values, curves in self._products)
        return np.zeros(self._basis.shape[1] + self._values.shape[1] + n_products)

    def column_products(self) -> Floats:
        return self.static_sums(self.start())[1]

    def ranges(self) -> Floats:
        spans = [np.ptp(self._basis, axis=0), np.ptp(self._values, axis=0)]
        for values, curves in self._products:
            spans.append(np.outer(np.ptp(values, axis=0), np.ptp(curves, axis=0)).ravel())
        return np.concatenate(spans)

    def _cell_predictors(self, coef: Floats) -> Floats:
        a, b, c = np.split(coef, np.cumsum([self._basis.shape[1], self._values.shape[1]]))
        eta = (self.crude + self._offsets + self._basis @ a)[self._bin] + (self._values @ b)[
            self._spell
        ]
        for (values, curves), own in zip(
            self._products, by_interaction(c, self._products), strict=True
        ):
            for column, curve in zip(values.T, own @ curves.T, strict=True):
                eta += column[self._spell] * curve[self._bin]
        return eta

    def _pull_back(self, by_cell: Floats) -> Floats:
        parts = [
            np.bincount(self._bin, by_cell, len(self._basis)) @ self._basis,
            np.add.reduceat(by_cell, self._begins) @ self._values,
        ]
        for values, curves in self._products:
            parts += [
                np.bincount(self._bin, by_cell * column[self._spell], len(curves)) @ curves
                for column in values.T
            ]
        return np.concatenate(parts)

    def predictors(self, coef: Floats) -> tuple[Floats, float, Pullback]:
        eta = self._cell_predictors(coef)
        if self._link.discrete:
            return eta, 0.0, self._pull_back
        expected = evaluate(self._link, eta, self._exposure)[0]
        total = np.add.reduceat(expected, self._begins)
        events, at_events = self.weight * self._event, self._cell_weight * self._cell_event
        last = np.append(self._begins[1:], len(eta)) - 1
        timing = events @ (np.log(expected[last] / self._exposure[last]) - np.log(total))
        return (
            np.log(total),
            float(timing),
            lambda gradient: self._pull_back(
                at_events + expected * ((gradient - events) / total)[self._spell]
            ),
        )

    def scores(self, coef: Floats, by_eta: Floats, unit: Ints) -> Floats:
        by_cell = by_eta
        if not self._link.discrete:
            expected = evaluate(self._link, self._cell_predictors(coef), self._exposure)[0]
            per_expected = (by_eta - self.weight * self._event) / np.add.reduceat(
                expected, self._begins
            )
            by_cell = self._cell_weight * self._cell_event + expected * per_expected[self._spell]
            unit = unit[self._spell]
        totals = np.zeros((unit.max() + 1, len(coef)))
        for part, design in self._designs():
            np.add.at(totals, unit[part], by_cell[part, None] * design)
        return totals

    def _designs(self) -> Iterator[tuple[slice, Floats]]:
        """Yield the columns behind the coefficients, for some cells at a time."""
        for at in range(0, len(self._bin), _CELLS_AT_ONCE):
            part = slice(at, at + _CELLS_AT_ONCE)
            rows, bins = self._spell[part], self._bin[part]
            products = [
                (values[rows, :, None] * curves[bins, None]).reshape(len(rows), -1)
                for values, curves in self._products
            ]
            yield part, np.column_stack([self._basis[bins], self._values[rows], *products])

    def terms(self, eta: Floats, extra: Floats, part: slice, order: int) -> list[Floats]:
        return _link_terms(self._link, eta, self._event[part, None], 1.0, order)

    def static_sums(self, parameters: Floats) -> Sums:
        eta, information = self._cell_predictors(parameters), np.zeros((len(parameters),) * 2)
        terms = _link_terms(self._link, eta, self._cell_event, self._exposure, 2)
        value, slope, curvature = (self._cell_weight * term for term in terms[:3])
        for part, design in self._designs():
            information -= (design * curvature[part, None]).T @ design
        return self._pull_back(slope), information, float(value.sum())


def _link_terms(
    link: Link, eta: Floats, event: Floats, exposure: Floats | float, order: int
) -> list[Floats]:
    """Return the log-likelihood and its derivatives in eta, the higher ones only if asked for."""
    mean, slope, variance = evaluate(link, eta, exposure)
    if isinstance(link, Exponential):
        return [event * np.clip(eta, -500, 250) - mean, event - mean, *([-mean] * (order - 1))]
    if isinstance(link, Logit):
        higher = [-variance, variance * (2 * mean - 1)] if order > 1 else []
        return [np.log(np.where(event > 0, mean, variance / mean)), event - mean, *higher]
    hazard, first = np.exp(np.minimum(eta, 250)), slope / mean
    failed = [np.log(mean), first]
    if order > 1:
        second = first * (1 - hazard - first)
        failed += [second, second * (1 - hazard - 2 * first) - first * hazard]
    return [np.where(event > 0, term, -hazard) for term in failed]
