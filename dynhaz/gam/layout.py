"""Where each part of the model lies among the features and the coefficients.

The coefficients are the baseline's, the constant ones, the moving ones, and then those of the
factors with many levels. Last come the largest and those that it is nested in, outermost first.
The features are the constant ones and then the scores. Those of a pool are the last constant ones,
and a row's places end with them.
"""

from typing import NamedTuple

import numpy as np

from dynhaz.gam.bases import Basis, time_basis, walk_basis, with_bends
from dynhaz.gam.kernels import look_up
from dynhaz.support.arrays import Floats, Ints


class Part(NamedTuple):
    """Coefficients that share a variance."""

    kind: str
    columns: tuple[int, ...]
    at: slice

    @property
    def moves(self) -> bool:
        return self.kind in ("time", "missing in time")


def sparse_factors(bases: list[Basis]) -> list[int]:
    """Return the factors with many levels, the largest last."""
    return sorted(
        (j for j, b in enumerate(bases) if b.is_sparse), key=lambda j: len(bases[j].shares)
    )


class Layout:
    """Built anew from the bases, which are what a fitted model keeps."""

    def __init__(
        self,
        bases: list[Basis],
        moves: list[bool],
        pairs: list[tuple[int, int]],
        n_bins: int,
        nested: list[int],
        groups: list[int] | None = None,
        signs: dict[int, int] | None = None,
        n_pooled: int = 0,
        pool_variance: float = 1.0,
        crowds: dict[int, float] | None = None,
    ) -> None:
        self.bases, self.moves, self.pairs, self.n_bins = bases, moves, pairs, n_bins
        self.nested = nested
        self.groups = groups or [0] * len(bases)
        """For each covariate, the number of those with which a fit pools its variances."""
        self.signs = signs or {}
        """For each constrained covariate, 1 if the hazard may only rise with it, and else -1."""
        self.n_pooled, self.n_places = n_pooled, len(bases) + n_pooled
        self.pool_variance = pool_variance
        """That of the pool's coefficients, which a fit holds. It is their design effect too."""
        self.crowds = crowds or {}
        """For groups that are the best of more columns, of how many times as many."""
        self.baseline = np.column_stack([np.ones(n_bins), walk_basis(n_bins)])
        self.time = time_basis(n_bins)
        self.parts: list[Part] = []
        self.size = 0
        widths = [basis.scores.shape[1] for basis in bases]
        self._add("intercept", (), 1)
        self._add("baseline", (), n_bins - 1)
        for j, basis in enumerate(bases):
            for kind, features in basis.parts.items():
                self._add(kind, (j,), features.shape[1])
        for a, b in pairs:
            self._add("pair", (a, b), bases[a].n_paired * bases[b].n_paired)
        self._add("pool", (), n_pooled)
        self.pooled = slice(self.size - n_pooled, self.size)
        self.constant = slice(n_bins, self.size)
        self.n_constant = at = self.size - n_bins
        self.scores: dict[int, slice] = {}
        for j in sorted(range(len(bases)), key=lambda j: not moves[j]):
            self.scores[j], at = slice(at, at + widths[j]), at + widths[j]
            size, n_last = moves[j] * self.time.shape[1], bases[j].n_for_missing
            self._add("time", (j,), size * (widths[j] - n_last))
            self._add("missing in time", (j,), size * n_last)
        self.n_features, self.n_moving = at, int(np.dot(widths, moves))
        self.moving = slice(self.constant.stop, self.size)
        for j in [*(j for j in sparse_factors(bases) if j not in nested), *nested]:
            self._add("levels", (j,), len(bases[j].shares) - 1)
        self.sparse = [part for part in self.parts if part.kind == "levels"]
        self.tiers = [len(bases[j].shares) - 1 for j in nested]
        self.n_dense = self.size - sum(self.tiers)
        """The coefficients before those of the nested factors."""
        self._lookup: tuple[Floats, Ints, Ints] | None = None

    def with_pairs(self, pairs: list[tuple[int, int]]) -> "Layout":
        """Add interactions to a layout that has none."""
        partners = {b for pair in pairs for a, b in (pair, pair[::-1]) if a in self.signs}
        bases = [
            with_bends(basis) if j in partners else basis for j, basis in enumerate(self.bases)
        ]
        same = self.n_bins, self.nested, self.groups, self.signs, self.n_pooled, self.pool_variance
        return Layout(bases, self.moves, pairs, *same, self.crowds)

    def with_pool(self, n_features: int, variance: float = 1.0) -> "Layout":
        same = self.bases, self.moves, self.pairs, self.n_bins, self.nested, self.groups, self.signs
        return Layout(*same, n_features, variance, self.crowds)

    def paired(self, j: int) -> Ints:
        """Return the features by which a covariate interacts."""
        return self.scores[j].start + np.arange(self.bases[j].n_paired)

    def moved(self, part: Part) -> slice:
        """Return the features that a moving part multiplies."""
        shift = self.n_constant * self.time.shape[1] - self.moving.start
        return slice(*((at + shift) // self.time.shape[1] for at in (part.at.start, part.at.stop)))

    def _add(self, kind: str, columns: tuple[int, ...], size: int) -> None:
        if size:
            self.parts.append(Part(kind, columns, slice(self.size, self.size + size)))
            self.size += size

    def _tables(self) -> tuple[Floats, Ints, Ints]:
        tables = [(j, self.scores[j].start, basis.scores) for j, basis in enumerate(self.bases)]
        products = []
        for kind, columns, at in self.parts:
            if kind == "pair":
                left, right = (self.paired(j) for j in columns)
                factors = [(a, b) for a in left for b in right]
                products += [(f, *ab) for f, ab in enumerate(factors, at.start - self.n_bins)]
            elif columns and kind in self.bases[columns[0]].parts:
                features = self.bases[columns[0]].parts[kind]
                tables.append((columns[0], at.start - self.n_bins, features))
        tables = [each for each in tables if each[2].size]
        table = np.zeros((max((len(t) for *_, t in tables), default=0) + 1, self.n_features))
        for _, first, features in tables:
            table[: len(features), first : first + features.shape[1]] = features
        segments = [(j, first, first + features.shape[1]) for j, first, features in tables]
        ranges, pairs = (np.array(v, dtype=np.intp).reshape(-1, 3) for v in (segments, products))
        return table, ranges, pairs

    def features(self, places: Floats) -> Floats:
        self._lookup = self._lookup or self._tables()
        out = np.empty((len(places), self.n_features))
        look_up(np.require(places, np.float64, ["C", "W"]), *self._lookup, out)
        if n := self.n_pooled:  # places without them stand for a row with the pool at its mean
            pooled = places[:, len(self.bases) : self.n_places]
            out[:, self.n_constant - n : self.n_constant] = pooled if pooled.shape[1] else 0.0
        return out

    def moving_features(self, features: Floats) -> Floats:
        return features[:, self.n_constant : self.n_constant + self.n_moving]

    def paths(self, coef: Floats) -> Floats:
        """Return the moving coefficients, shape (n_moving, n_bins)."""
        return coef[self.moving].reshape(self.n_moving, self.time.shape[1]) @ self.time.T

    def level_effects(self, coef: Floats, places: Floats, part: Part) -> Floats:
        return np.append(coef[part.at], 0.0)[places[:, part.columns[0]].astype(np.intp)]

    def steady(self, coef: Floats, places: Floats, features: Floats) -> Floats:
        """Return the part of each row's linear predictor that is the same in all bins."""
        steady = features[:, : self.n_constant] @ coef[self.constant]
        for part in self.sparse:
            steady += self.level_effects(coef, places, part)
        return steady

    def predictors(
        self, coef: Floats, places: Floats, features: Floats, bins: slice = slice(None)
    ) -> Floats:
        """Return the linear predictors without offsets, shape (n_rows, n_bins)."""
        eta = self.moving_features(features) @ self.paths(coef)[:, bins]
        eta += self.baseline[bins] @ coef[: self.n_bins]
        eta += self.steady(coef, places, features)[:, None]
        return eta
