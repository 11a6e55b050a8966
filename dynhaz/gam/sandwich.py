"""Shrinkage and errors where the rows of a cluster depend on each other.

Scores are summed within clusters and set against the information. The ratio is a part's design
effect: how many times over its evidence is counted. The fit multiplies the part's penalty by it.
"""

from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from dynhaz.followup.rows import Packs, add_dicts
from dynhaz.gam.kernels import outer_rows
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import Information, indicators
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.rows import Chunk, EncodedRows
from dynhaz.gam.variances import Pooling
from dynhaz.support.arrays import Floats

# A part's design effect leans on that of all parts with the weight of this many clusters.
_LEANING = 10.0


class AdditiveSandwich(NamedTuple):
    """How the dense coefficients would vary between samples, at a fixed penalty."""

    gain: Floats
    """Their derivatives in all the scores."""
    cov: Floats
    design_effects: Floats
    """For each part, and at least 1."""
    overall: float
    of_columns: Floats
    """The design effect of each column's own score, before any other is allowed for."""


def _row_scores(layout: Layout, chunk: Chunk) -> Floats:
    """Return each row's score, but for the factors with many levels."""
    moving = np.ascontiguousarray(layout.moving_features(chunk.features))
    timed = np.empty((len(moving), layout.moving.stop - layout.moving.start))
    outer_rows(moving, chunk.residual @ layout.time[chunk.bins], timed)
    constant = chunk.residual.sum(axis=1)[:, None] * chunk.features[:, : layout.n_constant]
    return np.hstack([chunk.residual @ layout.baseline[chunk.bins], constant, timed])


def _sum_clusters(layout: Layout, coef: Floats, gain: Floats, rows: EncodedRows) -> dict[str, Any]:
    assert rows.spells.cluster is not None
    code = np.unique(rows.spells.cluster, return_inverse=True)[1]
    order, n, size = (
        np.argsort(code, kind="stable"),
        layout.moving.stop,
        rows.chunks(layout)[0].stop,
    )
    # Each batch holds whole clusters, and a large one is read in several chunks.
    cuts = np.append(np.unique(np.searchsorted(code[order], code[order[::size]])), len(order))

    def of_batch(ends: tuple[int, int]) -> dict[str, Any]:
        members = order[slice(*ends)]
        own = code[members] - code[members[0]]
        scores, moves = np.zeros((own[-1] + 1, n)), np.zeros((own[-1] + 1, len(gain)))
        for at in range(0, len(members), 2 * size):
            chunk = rows.chunk(layout, coef, members[at : at + 2 * size])
            which = own[at : at + 2 * size]
            entries = np.ones(len(which)), (which, np.arange(len(which)))
            adding = csr_array(entries, shape=(len(scores), len(which)))
            scores += adding @ _row_scores(layout, chunk)
            if layout.sparse:
                by_row = chunk.residual.sum(axis=1)[:, None]
                moves += adding @ indicators(layout, chunk.places).multiply(by_row) @ gain[:, n:].T
        moves += scores @ gain[:, :n].T
        return {
            "count": len(scores),
            "with events": len(np.unique(own[rows.spells.event[members]])),
            "moves": moves.sum(axis=0),
            "products": moves.T @ moves,
            "squares": (scores**2).sum(axis=0),
        }

    return add_dicts(rows.map(of_batch, list(pairwise(cuts.tolist()))))


def find_sandwich(
    source: Packs,
    layout: Layout,
    coef: Floats,
    information: Information,
    posterior: AdditivePosterior,
    prior: Floats,
) -> AdditiveSandwich:
    """Take the scores at ``coef``. ``posterior`` is that of independent rows, under ``prior``."""
    n, starts = layout.n_dense, [p.at.start for p in layout.parts if p.at.start < layout.n_dense]
    gain = posterior.times(np.eye(n, layout.size))
    sums = source.total(partial(_sum_clusters, layout, coef, gain))
    count, used = sums["count"], 1 - posterior.without_correction().variances() / prior
    cov = sums["products"] - np.outer(sums["moves"], sums["moves"]) / count
    # The fit has drawn the residuals towards 0, as a regression on the clusters with events would.
    cov *= 1 / (1 - np.clip(used.sum() / sums["with events"], 0.0, 0.5))
    independent = np.maximum(gain.diagonal() - gain**2 @ (1 / prior), 0.0)
    robust, usual = (np.add.reduceat(v, starts) for v in (cov.diagonal(), independent))
    is_known = usual > 1e-9 * np.add.reduceat(prior[:n], starts)
    is_known[0] = True  # the intercept, whose prior is flat
    ratios = np.where(is_known, robust / np.where(usual > 0, usual, np.inf), 0.0)
    overall = float(
        np.average(ratios, weights=is_known * (np.add.reduceat(used[:n], starts) + 1e-9))
    )
    trust = is_known * count / (count + _LEANING)
    effects = np.full(len(layout.parts), overall)
    effects[: len(starts)] += trust * (ratios - overall)
    of_columns, own = np.ones(len(layout.bases)), information.dense.diagonal()
    for kind, columns, at in layout.parts:
        if kind in ("linear", "factor") and own[at].any():
            of_columns[columns[0]] = max(sums["squares"][at].sum() / own[at].sum(), 1.0)
    return AdditiveSandwich(gain, cov, np.maximum(effects, 1.0), max(overall, 1.0), of_columns)


def with_sandwich(
    posterior: AdditivePosterior, sandwich: AdditiveSandwich, pooling: Pooling, variances: Floats
) -> AdditivePosterior:
    """Return the posterior whose errors are the sandwich's, and what shrinkage may have cost."""
    pulls = sandwich.gain * np.sqrt(np.repeat(variances, pooling.sizes)) / pooling.prior(variances)
    cov = sandwich.cov + pulls @ pulls.T
    scale = np.sqrt(cov.diagonal())
    root = np.linalg.cholesky(cov / np.outer(scale, scale) + 1e-10 * np.eye(len(cov))).T * scale
    levels = posterior.levels
    if levels is not None:
        levels = levels._replace(spread=levels.spread * pooling.design_effects[-1])
    return posterior._replace(root=root, levels=levels)
