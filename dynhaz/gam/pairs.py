"""Which interactions the data support, by score tests at the fit without them."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy.special import chdtrc

from dynhaz.followup.rows import Packs, add_dicts
from dynhaz.gam.layout import Layout
from dynhaz.gam.rows import EncodedRows
from dynhaz.support.arrays import Floats

# The chance of taking any pair from a table that has no interaction. A pair that is taken by
# chance is taken for its size, so that shrinkage would not tame it.
_FALSE_ALARM = 0.001
_MAX_PAIRS, _MAX_COEFFICIENTS = 20, 300


def _sum_products(layout: Layout, coef: Floats, rows: EncodedRows) -> dict[str, Any]:
    def of_chunk(part: slice) -> dict[str, Any]:
        chunk = rows.chunk(layout, coef, part)
        scores = chunk.features[:, layout.n_constant :]
        weight, squares = chunk.weight.sum(axis=1), scores**2
        return {
            "score": scores.T * chunk.residual.sum(axis=1) @ scores,
            "variance": squares.T * weight @ squares,
            # In rare cells a score is far from normal, and one early event would seem decisive.
            "observed": squares.T * (rows.spells.event[part] * rows.spells.weight[part]) @ squares,
        }

    return add_dicts(rows.map(of_chunk, rows.chunks(layout)))


def screen_pairs(
    source: Packs, layout: Layout, coef: Floats, design_effects: Floats | None = None
) -> list[tuple[int, int]]:
    """Return the pairs of columns whose product explains the residuals, strongest first.

    ``design_effects`` are those of the columns, in a robust fit.
    """
    index = {j: layout.paired(j) - layout.n_constant for j in range(len(layout.bases))}
    # A constrained number's further scores would only thin the test's power.
    index = {j: own[:1] if len(layout.bases[j].knots) else own for j, own in index.items()}
    candidates = list(combinations([j for j, own in index.items() if len(own)], 2))
    if not candidates:
        return []

    sums = source.total(partial(_sum_products, layout, coef))
    variance = (sums["variance"] + np.maximum(sums["variance"], sums["observed"])) / 2
    scale = np.sqrt(np.diagonal(variance))
    z2 = sums["score"] ** 2 / (variance + 1e-12 * np.outer(scale, scale) + 1e-300)
    owner = np.zeros((len(z2), len(index)))
    for j, own in index.items():
        owner[own, j] = 1
    a, b = np.transpose(candidates)
    statistic, df = (owner.T @ z2 @ owner)[a, b], owner.sum(axis=0)[a] * owner.sum(axis=0)[b]
    if design_effects is not None:  # a product is no steadier in a cluster than either column
        statistic /= np.minimum(design_effects[a], design_effects[b])
    p_value = chdtrc(df, statistic)
    order = np.lexsort((-statistic, p_value))
    order = order[p_value[order] < _FALSE_ALARM / len(candidates)][:_MAX_PAIRS]
    return [candidates[k] for k in order[np.cumsum(df[order]) <= _MAX_COEFFICIENTS]]
