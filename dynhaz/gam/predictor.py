"""A HazardGAM's linear predictor as features times coefficients, term by term."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from dynhaz.interface.effects import AdditiveTerms
from dynhaz.support.arrays import Bools, Floats

if TYPE_CHECKING:
    from dynhaz.gam.model import AdditiveModel


def additive_terms(model: "AdditiveModel") -> AdditiveTerms:
    """After the layout's features come the effects of large factors, the offset, and a pool."""
    layout, mean, columns = model._layout, model._posterior.mean, model._encoder.covariates
    n_bins, n_used = layout.n_bins, layout.n_constant + layout.n_moving
    coef = np.ones((n_used + len(layout.sparse) + 1, n_bins))
    coef[: layout.n_constant] = mean[layout.constant, None]
    coef[layout.n_constant : n_used] = layout.paths(mean)

    terms = [
        ([columns[k] for k in own], list(range(at.start - n_bins, at.stop - n_bins)))
        for _, own, at in layout.parts
        if layout.constant.start <= at.start < layout.pooled.start
    ]
    terms += [
        ([columns[k]], list(range(at.start, at.stop)))
        for k, at in layout.scores.items()
        if layout.moves[k]
    ]
    terms += [([columns[part.columns[0]]], [f]) for f, part in enumerate(layout.sparse, n_used)]
    if (offset := model._fields["offset"]) is not None:
        terms.append(([offset], [len(coef) - 1]))

    if (pool := model._pool) is not None:  # its columns take the place of its features
        coef[layout.n_constant - layout.n_pooled : layout.n_constant] = 0.0
        terms += [([j], [f]) for f, j in enumerate(pool.lines.columns.tolist(), len(coef))]
        coef = np.vstack([coef, np.outer(pool.slopes(mean[layout.pooled]), np.ones(n_bins))])

    def features(X: ArrayLike) -> Floats:
        design = model._design(X)
        levels = [layout.level_effects(mean, design, part) for part in layout.sparse]
        lines = [] if pool is None else [model._pooled_lines(pool, X)]
        own = layout.features(design)[:, :n_used]
        return np.column_stack([own, *levels, design[:, -1], *lines])

    def unseen(X: ArrayLike) -> Bools:
        design = model._design(X)
        found = np.zeros((len(design), model.n_features_in_), dtype=bool)
        found[:, [columns[k] for k in model._fields["new_levels"]]] = model._unseen(design) > 0
        return found

    has_factors = bool(model._fields["new_levels"])
    return AdditiveTerms(
        features, coef, terms, model.bin_edges_, (), unseen if has_factors else None
    )
