"""The covariates' bases and how factors nest, learned from sums that add over partitions."""

from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import Packs
from dynhaz.gam.bases import (
    Basis,
    ColumnSketch,
    Knots,
    choose_knots,
    factor_basis,
    numeric_basis,
    positions,
    second_moments,
)
from dynhaz.gam.fitting import fit_parts
from dynhaz.gam.layout import Layout, sparse_factors
from dynhaz.gam.likelihood import TrainingData
from dynhaz.gam.prepare import bin_offsets, check_width, row_weights
from dynhaz.gam.rows import EncodedRows
from dynhaz.gam.terms import importance
from dynhaz.gam.wild import without_wild
from dynhaz.links import Link
from dynhaz.support.arrays import Floats

_ROWS_FOR_KNOTS = 100_000
# An effect's variance times the events is about its squared size in standard errors.
_FIRST_STEPS, _MORE_THAN_NOISE = 20, 10.0
_GOLDEN = (np.sqrt(5) - 1) / 2


class FittedBases(NamedTuple):
    bases: list[Basis]
    events: list[Floats]
    """For each covariate, those at each row of its tables."""
    bin_offsets: Floats
    wild: list[Floats]
    """For each covariate, its wild values."""


def _sketch(
    usage: BinTotals, numeric: list[int], share: float, rows: EncodedRows
) -> tuple[Any, ...]:
    weight = row_weights(rows.spells, usage)
    # A row's number decides if it is sampled, whichever partition it is in, and with no period.
    sampled = np.flatnonzero(rows.spells.rows * _GOLDEN % 1 < share)
    sketches = rows.map(lambda k: ColumnSketch.of(rows.places[:, k], weight, sampled), numeric)
    return weight.sum(), logsumexp(rows.offset, b=weight), *sketches


def _place(knots: list[Knots], offsets: Floats, rows: EncodedRows) -> EncodedRows:
    places = np.empty(rows.places.T.shape)

    def of_column(k: int) -> Floats:
        return positions(without_wild(rows.places[:, k], knots[k].limits), knots[k].values)

    for k, own in enumerate(rows.map(of_column, range(len(knots)))):
        places[k] = own
    places[len(knots) :] = rows.places.T[len(knots) :]  # a pool's features
    return replace(rows, places=places.T, bin_offsets=offsets)


def _sums_by_position(
    usage: BinTotals, sizes: list[int], numeric: list[int], rows: EncodedRows
) -> dict[Any, Any]:
    spells, weight = rows.spells, row_weights(rows.spells, usage)
    failed = np.flatnonzero(spells.event)

    def of_column(k: int) -> dict[Any, Any]:
        places, size = rows.places[:, k], sizes[k]
        events = np.bincount(places[failed].astype(np.intp), spells.weight[failed], size)
        if k in numeric:
            return {(k, "events"): events, k: second_moments(places, weight, size)}
        return {(k, "events"): events, k: np.bincount(places.astype(np.intp), weight, size)}

    return {key: v for each in rows.map(of_column, range(len(sizes))) for key, v in each.items()}


def _first_shapes(
    data: TrainingData, bases: list[Basis], n_bins: int, signs: dict[int, int]
) -> dict[int, Floats]:
    """Return constrained curves at their knots, from a rough fit in which no effect moves.

    A step that fades can stay monotone only if what is taken from it has the same shape.
    """
    if not (curved := [k for k in signs if "curve" in bases[k].parts]):
        return {}
    nested = find_nesting(data.source, bases)
    check_width(layout := Layout(bases, [False] * len(bases), [], n_bins, nested, signs=signs))
    options = {"screen": False, "max_iter": _FIRST_STEPS, "tol": 1.0, "report": lambda _: False}
    coef, shapes = fit_parts(data, layout, **options).posterior.mean, {}
    for k in curved:
        parts = [part for part in layout.parts if part.columns == (k,)]
        effect = np.sum([bases[k].parts[kind][:-2] @ coef[at] for kind, _, at in parts], axis=0)
        if importance(layout, coef, (k,)) ** 2 * data.n_events > _MORE_THAN_NOISE:
            shapes[k] = effect
    return shapes


def learn_bases(
    data: TrainingData,
    link: Link,
    bins: Bins,
    usage: BinTotals,
    n_levels: list[int | None],
    linear: list[bool],
    signs: dict[int, int] | None = None,
) -> FittedBases:
    """Learn each covariate's basis, and turn the rows' values into places in it."""
    numeric, monotone = [k for k, n in enumerate(n_levels) if n is None], signs or {}
    found = data.source.gather(partial(_sketch, usage, numeric, _ROWS_FOR_KNOTS / data.n_rows))
    weights, levels, *sketches = zip(*found, strict=True)
    offsets = bin_offsets(link, bins, usage) - logsumexp(levels) + np.log(sum(weights))
    knots = [Knots(np.empty(0))] * len(n_levels)
    for k, own in zip(numeric, sketches, strict=True):
        knots[k] = choose_knots(own).keeping_wild() if k in monotone else choose_knots(own)
    data.source.update(partial(_place, knots, offsets))
    sizes = [(n or len(own.values)) + 2 for n, own in zip(n_levels, knots, strict=True)]
    sums = data.source.total(partial(_sums_by_position, usage, sizes, numeric))

    def basis_of(k: int, own: Knots, shape: Floats | None = None) -> Basis:
        if not len(own.values):
            return factor_basis(sums[k])
        line = own.values if own.line is None else own.line
        basis = numeric_basis(line, sums[k], linear=linear[k], monotone=k in monotone, shape=shape)
        return basis._replace(knots=own.values, limits=own.limits)

    bases = [basis_of(k, own) for k, own in enumerate(knots)]
    for k, shape in _first_shapes(data, bases, len(bins.edges) - 1, monotone).items():
        bases[k] = basis_of(k, knots[k], shape)
    events = [sums[k, "events"] for k in range(len(bases))]
    return FittedBases(bases, events, offsets, [own.wild for own in knots])


def _cross_tabulate(sizes: dict[int, int], rows: EncodedRows) -> dict[Any, Any]:
    codes, ones = {j: rows.places[:, j].astype(np.intp) for j in sizes}, np.ones(len(rows.places))
    return {
        (a, b): csr_array((ones, (codes[b], codes[a])), shape=(sizes[b], sizes[a]))
        for a, b in combinations(sizes, 2)
    }


def find_nesting(source: Packs, bases: list[Basis]) -> list[int]:
    """Return the largest factor and those around it, each within the one before."""
    if len(factors := sparse_factors(bases)) < 2:
        return factors
    meetings = source.total(partial(_cross_tabulate, {j: len(bases[j].shares) for j in factors}))
    nested = [factors.pop()]
    for outer in reversed(factors):
        if np.diff(meetings[outer, nested[0]].indptr).max() == 1:
            nested.insert(0, outer)
    return nested
