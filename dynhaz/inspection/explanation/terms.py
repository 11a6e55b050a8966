"""The columns' shares of a linear predictor, with each interaction parted by Shapley's rule."""

from itertools import combinations, count

import numpy as np

from dynhaz.inspection.explanation.rows import MixedRows
from dynhaz.inspection.explanation.shapley import shapley_weight
from dynhaz.interface.effects import AdditiveTerms
from dynhaz.support.arrays import Bools, Floats, Ints

# A term of more columns than this is left to the Shapley values of predictions.
_WIDEST = 5


class TermShares:
    """One cause's terms, by the user's columns."""

    def __init__(self, predictor: AdditiveTerms, mixed: MixedRows) -> None:
        self.predictor, self._mixed = predictor, mixed
        self._terms: dict[tuple[int, ...], list[int]] = {}
        for columns, features in predictor.terms:
            if owners := tuple(mixed.owners_of(columns)):
                self._terms.setdefault(owners, []).extend(features)
        self.typical = predictor.features(mixed.typical)

    def outside(self) -> Bools:
        """Say which columns act beside the predictor, or interact with one that does."""
        found = np.zeros(self._mixed.n_columns, dtype=bool)
        found[self._mixed.owners_of(self.predictor.outside)] = True
        beside = found.copy()
        for columns, features in self._terms.items():
            if len(columns) > _WIDEST or not features or beside[list(columns)].any():
                found[list(columns)] = True
        return found

    def _colours(self) -> Ints:
        """Colour the columns so that those of a term differ. One table then serves many terms."""
        colours = np.full(self._mixed.n_columns, -1)
        products = [columns for columns in self._terms if 1 < len(columns) <= _WIDEST]
        for j in sorted({j for columns in products for j in columns}):
            taken = {colours[k] for columns in products if j in columns for k in columns}
            colours[j] = next(colour for colour in count() if colour not in taken)
        return colours

    def shares(self, rows: Ints, moving: Bools, changes: Floats, weights: Floats) -> Floats:
        """Return shares of the weighted ``changes`` in the features, which ``moving`` made."""
        shares, weighted = np.zeros(moving.shape), changes * weights
        colours = self._colours()
        # For each set of colours, the terms that need it and the columns of theirs that it holds.
        needed: dict[tuple[int, ...], list[tuple[tuple[int, ...], tuple[int, ...]]]] = {}
        for columns, features in self._terms.items():
            if len(columns) > _WIDEST:
                continue
            shares[:, columns] += weighted[:, features].sum(axis=1, keepdims=True) / len(columns)
            for size in range(1, len(columns)):
                for some in combinations(columns, size):
                    key = tuple(sorted(colours[list(some)]))
                    needed.setdefault(key, []).append((columns, some))
        for key, uses in needed.items():
            table = self._mixed.table(rows, moving & np.isin(colours, key))
            partial = self.predictor.features(table) - self.typical
            for columns, some in uses:
                features, n = self._terms[columns], len(columns)
                value = (partial[:, features] * weights[:, features]).sum(axis=1)
                for j in columns:
                    if j in some:
                        shares[:, j] += shapley_weight(n, len(some) - 1) * value
                    else:
                        shares[:, j] -= shapley_weight(n, len(some)) * value
        return np.where(moving, shares, 0.0)
