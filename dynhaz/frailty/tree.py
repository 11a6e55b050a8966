"""The tree of clusters, and which cluster each row belongs to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dynhaz.frailty.covariances import Covariance, Shared
from dynhaz.frailty.shapes import CovarianceShape
from dynhaz.inputs.labels import Labels, factorize_keys, find_labels
from dynhaz.inputs.target import as_labels
from dynhaz.support.arrays import Floats, Ints

MAX_CORRELATED = 4000
_BYTES_A_PAIR, _MAX_BYTES = 100, 8 * 2**30


@dataclass(frozen=True)
class Level:
    """The clusters at one depth. Siblings are adjacent."""

    paths: list[Labels]
    """Each cluster's labels, from the outermost level to its own."""
    nodes: slice
    """Where the clusters stand among those of all levels."""
    parent: Ints
    n_parents: int
    shape: CovarianceShape | None
    blocks: list[Ints]
    """For a correlated level, the families of each size as an array (n_families, size)."""
    weight: Floats | None = None
    """The sampling weight of each cluster's outermost ancestor, if those were sampled whole."""

    @cached_property
    def to_parents(self) -> Any:
        """The sparse matrix that adds up each family."""
        size = len(self.parent)
        return csr_array((np.ones(size), (self.parent, np.arange(size))), (self.n_parents, size))

    def at(self, block: Ints) -> Ints:
        assert self.shape is not None
        return self.shape.index[block]


def with_cluster_weights(levels: list[Level], node: Ints, weight: Floats) -> list[Level]:
    """Return levels that know their weights, from those of rows in the clusters ``node``."""
    tops = [np.arange(len(levels[0].parent))]
    for level in levels[1:]:
        tops.append(tops[-1][level.parent])
    top = np.concatenate(tops)[node]
    of_top = np.bincount(top, weight) / np.bincount(top)
    return [replace(level, weight=of_top[own]) for level, own in zip(levels, tops, strict=True)]


def is_undivided(labels: Labels, marker: Any) -> Any:
    """Return which labels say that a cluster is not divided further."""
    if marker is None:
        return np.zeros(len(labels), dtype=bool)
    return find_labels(as_labels([marker], "undivided"), labels) == 0


def _check_size(column: Any, sizes: Ints) -> None:
    """Refuse families of correlated clusters whose dense matrices would not fit."""
    needed = _BYTES_A_PAIR * int(sizes @ sizes)
    if sizes.max() > MAX_CORRELATED or needed > _MAX_BYTES:
        raise ValueError(
            f"{sizes.sum():,} correlated clusters of {column!r}, up to {sizes.max():,} together, "
            f"would need {needed / 2**30:,.1f} GiB. The limits are {MAX_CORRELATED:,} together and "
            f"{_MAX_BYTES // 2**30} GiB. Nest them in regions of fewer clusters, or pool them."
        )


def grow_tree(
    models: list[Covariance], columns: list[Labels], undivided: Any
) -> tuple[list[Level], Ints]:
    """Return the levels, and each row's innermost cluster among those of all levels."""
    rows = np.arange(len(columns[0]))
    node, code = np.zeros(len(rows), dtype=np.intp), np.zeros(len(rows), dtype=np.intp)
    levels: list[Level] = []
    n_nodes, n_parents = 0, 1
    for depth, model in enumerate(models):
        if depth:
            divided = ~is_undivided(columns[depth][rows], undivided)
            rows, code = rows[divided], code[divided]
            if not len(rows):
                raise ValueError(
                    f"No cluster is divided by {model.column!r}. Leave that level out."
                )
        code, (parent, own) = factorize_keys([code, columns[depth][rows]], len(rows))
        paths = [path[parent] for path in levels[-1].paths] if depth else []
        node[rows] = n_nodes + code
        sizes = np.bincount(parent, minlength=n_parents)
        if not isinstance(model, Shared):
            _check_size(model.column, sizes)
        blocks, shape = [], model._shape(own)
        if shape is not None:
            begins = np.cumsum(sizes) - sizes
            blocks = [
                begins[sizes == size, None] + np.arange(size)
                for size in np.unique(sizes[sizes > 0])
            ]
            shape.prepare([shape.index[block] for block in blocks])
        levels.append(
            Level(
                [*paths, own], slice(n_nodes, n_nodes + len(own)), parent, n_parents, shape, blocks
            )
        )
        n_nodes, n_parents = n_nodes + len(own), len(own)
    return levels, node
