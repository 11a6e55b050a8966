"""Columns that repeat each other, wholly or in some levels, and so share an effect."""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from dynhaz.gam.layout import Layout, Part
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.numerics.linalg import lower_root
from dynhaz.support.arrays import Floats, Ints

# The information may have been summed in single precision.
_UNEXPLAINED = 1e-5
# Lengths below this, among those of about 1, are rounding.
_SMALL = 0.02
# Levels with less of the follow-up may coincide by chance.
_LEAST_SHARE = 0.02
# Others leave less than this share of a column unexplained if it nearly repeats them.
_NEARLY = 0.03


class SharedEffect(NamedTuple):
    """How one column is tied to others."""

    others: list[int]
    classes: Ints
    """For each row of its tables. Only within a class does a ratio belong to the column alone."""
    is_redundant: bool
    """Whether it repeats earlier columns, other than by its gaps or by being nested."""


class SteadyInformation(NamedTuple):
    """The correlations of the lines, gaps and few levels, as the likelihood weighs them."""

    parts: list[Part]
    owner: Ints
    """The column of each feature."""
    scale: Floats
    correlation: Floats


def steady_parts(layout: Layout, n_rows: int) -> list[Part]:
    """Return the parts to compare. In a very wide table, some repeat others by chance."""
    for kinds in (("linear", "missing", "factor"), ("linear",)):
        parts = [
            p for p in layout.parts if p.kind in kinds and not layout.bases[p.columns[0]].is_large
        ]
        if 2 * sum(p.at.stop - p.at.start for p in parts) <= n_rows:
            return parts
    return []


def _index(parts: list[Part]) -> Ints:
    return np.array([0, *(k for p in parts for k in range(p.at.start, p.at.stop))], np.intp)


def _correlations(parts: list[Part], information: Floats) -> SteadyInformation:
    cov = information[1:, 1:] - np.outer(information[0, 1:], information[0, 1:]) / information[0, 0]
    # A value that is never at any risk has no information, and is tied to nothing.
    scale = np.sqrt(np.maximum(cov.diagonal(), 1e-9 * information[0, 0]))
    correlation = cov / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1.0)
    owner = np.array([p.columns[0] for p in parts for _ in range(p.at.start, p.at.stop)], np.intp)
    return SteadyInformation(parts, owner, scale, correlation)


def from_information(parts: list[Part], information: Floats) -> SteadyInformation | None:
    """Return the correlations, unless it is plain that no feature is determined by others."""
    own = information[np.ix_(index := _index(parts), index)]
    return None if lower_root(own, _UNEXPLAINED).diagonal().all() else _correlations(parts, own)


def from_posterior(
    parts: list[Part], posterior: AdditivePosterior, prior: Floats
) -> SteadyInformation:
    """Return the correlations that a fitted model still holds: its precision, less the prior's."""
    n = (index := _index(parts))[-1] + 1
    factor = lapack.dtrtri(posterior.root[:n, :n], lower=True)[0][index]
    return _correlations(parts, factor @ factor.T - np.diag(1 / prior[index]))


def _span(vectors: Floats) -> Floats:
    """Return an orthonormal basis of some columns."""
    left, lengths, _ = np.linalg.svd(vectors, full_matrices=False)
    return left[:, lengths > _SMALL]


def _beyond(vectors: Floats, span: Floats) -> Floats:
    return _span(vectors - span @ (span.T @ vectors))


def _table(layout: Layout, steady: SteadyInformation, j: int) -> Floats:
    """Return a column's features, scaled as in the correlations, at each row of its tables."""
    own = [layout.bases[j].parts[p.kind] for p in steady.parts if p.columns == (j,)]
    return np.hstack(own) / steady.scale[steady.owner == j]


def _gap(layout: Layout, steady: SteadyInformation, j: int) -> Floats:
    """Return the weights of the features in the indicator of a column's gaps, of length 1."""
    shares, weights = layout.bases[j].shares, np.zeros(len(steady.owner))
    if shares[-2]:
        seen, own = np.flatnonzero(shares), steady.owner == j
        table = np.c_[_table(layout, steady, j)[seen], np.ones(len(seen))]
        weights[own] = np.linalg.lstsq(table, 1.0 * (seen == len(shares) - 2), rcond=None)[0][:-1]
        weights /= np.sqrt(weights @ steady.correlation @ weights)
    return weights


def _redundant(
    layout: Layout, steady: SteadyInformation, root: Floats, group: list[int]
) -> list[int]:
    """Return the columns that repeat earlier ones, apart from gaps and from nested factors."""
    known = _span(root @ np.transpose([_gap(layout, steady, j) for j in group]))
    spans = {j: _beyond(_span(root[:, steady.owner == j]), known) for j in group}
    factors, found = [j for j in group if not len(layout.bases[j].knots)], []
    for j, own in spans.items():
        finer = (spans[k] for k in factors if spans[k].shape[1] > own.shape[1])
        if j in factors and any(not _beyond(own, each).size for each in finer):
            continue
        new = _beyond(own, known)
        found += [j] * (new.shape[1] < own.shape[1])
        known = np.hstack([known, new])
    return found


def _classes(loadings: Floats, shares: Floats) -> Ints:
    """Number the rows of a table by the first one in use that has the same loadings."""
    seen = np.flatnonzero(shares)
    distances = np.linalg.norm(loadings[:, None] - loadings[seen], axis=2)
    return seen[(distances <= _SMALL * distances[seen].max()).argmax(axis=1)]


def shared_effects(layout: Layout, steady: SteadyInformation) -> dict[int, SharedEffect]:
    """Return the columns of which others determine some part, by position among the covariates."""
    values, vectors = np.linalg.eigh(steady.correlation)
    null, found = vectors[:, values < _UNEXPLAINED], {}
    root = (vectors * np.sqrt(np.maximum(values, 0.0))).T
    is_linked = np.abs(null @ null.T) > _SMALL**2
    labels = connected_components(is_linked | (steady.owner == steady.owner[:, None]))[1]
    for label in np.unique(labels[is_linked.diagonal()]):
        if len(group := np.unique(steady.owner[labels == label]).tolist()) < 2:
            continue
        redundant = _redundant(layout, steady, root, group)
        for j in group:
            basis = layout.bases[j]
            classes = _classes(_table(layout, steady, j) @ null[steady.owner == j], basis.shares)
            is_common = np.bincount(classes, basis.shares).max() < 1 - _LEAST_SHARE
            is_redundant = j in redundant and bool(is_common or len(basis.knots))
            found[j] = SharedEffect([k for k in group if k != j], classes, is_redundant)
    return found


def nearly_repeated(steady: SteadyInformation) -> list[int]:
    """Return the columns of which the others all but determine a line, or a contrast of levels."""
    values, vectors = np.linalg.eigh(steady.correlation)
    is_kept = values >= _UNEXPLAINED
    root, found = vectors[:, is_kept] / np.sqrt(values[is_kept]), []
    for j in np.unique(steady.owner).tolist():
        own = steady.owner == j
        inflation = np.linalg.eigvals(root[own] @ root[own].T @ steady.correlation[own][:, own])
        found += [j] * bool(inflation.real.max() > 1 / _NEARLY)
    return found


def same_gaps(layout: Layout, steady: SteadyInformation) -> dict[int, list[int]]:
    """Return, for each column with gaps, those that lack the same rows, itself among them."""
    columns = [j for j in np.unique(steady.owner).tolist() if layout.bases[j].shares[-2]]
    gaps = np.reshape([_gap(layout, steady, j) for j in columns], (len(columns), len(steady.owner)))
    are_same = gaps @ steady.correlation @ gaps.T > 1 - _UNEXPLAINED
    return {j: np.compress(row, columns).tolist() for j, row in zip(columns, are_same, strict=True)}


def large_twins(layout: Layout) -> list[tuple[int, int]]:
    """Return the pairs of factors with many levels that only label the same clusters anew.

    Their levels have the same shares, which are sums over the same rows.
    """
    large = {
        j: np.sort(basis.shares[basis.shares > 0])
        for j, basis in enumerate(layout.bases)
        if basis.is_large
    }
    return [
        (a, b)
        for a, b in combinations(large, 2)
        if len(large[a]) == len(large[b])
        and np.allclose(large[a], large[b], rtol=1e-9, atol=0)
        and np.ptp(large[a]) > 1e-6 * large[a][0]
    ]
