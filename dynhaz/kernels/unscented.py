"""The sums over one risk set that the Woodbury form of the unscented filter needs."""

import math
from typing import Any, NamedTuple

from dynhaz.kernels.blocks import Block, BlockTable, aligned_zeros
from dynhaz.kernels.compiler import kernel
from dynhaz.kernels.gram import write_drain, write_gram
from dynhaz.kernels.linking import LinkLines, call_link
from dynhaz.kernels.polynomials import exp, twice_cosh_and_sinh
from dynhaz.kernels.processor import LANES, PANEL, STRIP
from dynhaz.kernels.tiles import BLOCK, combine
from dynhaz.kernels.vectors import (
    Code,
    Pointer,
    Value,
    Variable,
    at_least,
    at_most,
    callable_from_kernels,
    where,
)
from dynhaz.support.arrays import Floats, Ints

# Within these, no canonical link clips the linear predictor of a sigma point.
_MAX_CENTER, _MAX_SHIFT = 120.0, 25.0
# A shift changes a canonical link's variance by no more than its exponential.
_MAX_FALL = math.exp(_MAX_SHIFT)
_Moments = tuple[Value, Value]


class _Lines(NamedTuple):
    """What is kept for each row of a block."""

    weight: Pointer
    outcome: Pointer
    middle: Pointer
    """The linear predictor at the centre."""
    mean: Pointer
    variance: Pointer
    """These two are at the centre."""
    bends: Pointer
    variances: Pointer
    """These two are totals over the pairs."""


_N_LINES = len(_Lines._fields) + 2 * len(LinkLines._fields) + PANEL


class _Points(NamedTuple):
    """The sigma points, and where their moments go."""

    offsets: Pointer
    size: Value
    limits: tuple[Value, Value, Value]
    lines: _Lines
    contrasts: Pointer

    def shift(self, code: Code, block: Block, j: Value, r: Value) -> Value:
        rows, coef = block.columns + r, self.offsets + j * self.size
        last = self.size - 1
        return combine(code, rows, coef, j, last, coef[last] * rows.load(last * BLOCK, STRIP))

    def _limited(self, moments: _Moments) -> _Moments:
        # Limiting the moments is the same as clipping eta, whatever the link.
        (mean, variance), (lowest, highest, floor) = moments, self.limits
        return at_most(at_least(mean, lowest), highest), at_least(variance, floor)

    def set_center(self, code: Code, r: Value, moments: _Moments) -> None:
        self.lines.mean[r], self.lines.variance[r] = self._limited(moments)
        self.lines.bends[r] = self.lines.variances[r] = code.constant(0.0, moments[0].width)

    def add_pair(self, j: Value, r: Value, plus: _Moments, minus: _Moments) -> None:
        (up, up_variance), (down, down_variance) = self._limited(plus), self._limited(minus)
        lines, width = self.lines, up.width
        bend = (up + down) - 2.0 * lines.mean.load(r, width)
        self.contrasts[j * BLOCK + r] = up - down
        self.contrasts[(self.size + j) * BLOCK + r] = bend
        lines.bends[r] = lines.bends.load(r, width) + bend
        lines.variances[r] = lines.variances.load(r, width) + (up_variance + down_variance)


def _canonical_points(code: Code, block: Block, exposure: Pointer, points: _Points) -> Value:
    """Write each pair's contrasts in closed form. Say if no limit binds, which that assumes.

    With c and s twice the cosh and sinh of the shift, and a twice the cosh of the centre, the
    logit link has the difference s / (a + c), the bend (1 - 2 mean) (c - 2) / (a + c), and the
    variances (a c + 4) / (a + c)**2.
    """
    lines, n_beyond = points.lines, Variable(code.constant(0.0, LANES))
    for discrete in code.either(block.discrete):
        for r in code.range(0, BLOCK, STRIP):
            middle = lines.middle.load(r, STRIP)
            odds = exp(middle)
            if discrete:
                survival = 1.0 / (1.0 + odds)
                mean, a = odds * survival, odds + 1.0 / odds
                variance, skew = mean * survival, survival - mean
            else:
                mean = variance = odds * exposure.load(r, STRIP)
            lines.mean[r], lines.variance[r] = mean, variance
            safe = (middle * middle < _MAX_CENTER**2) & (variance > points.limits[2] * _MAX_FALL)
            n_beyond.value += where(safe, code.constant(0.0), 1.0).folded(LANES)
            squares, bends, variances = (Variable(code.constant(0.0, STRIP)) for _ in range(3))
            for j in code.range(0, block.size):
                shift = points.shift(code, block, j, r)
                squares.value += shift * shift
                c, s = twice_cosh_and_sinh(shift)
                if discrete:
                    share = 1.0 / (a + c)
                    difference, bend = s * share, (c - 2.0) * skew * share
                    variances.value += (a * c + 4.0) * share * share
                else:
                    difference, bend = s * mean, (c - 2.0) * mean
                    variances.value += c * mean
                points.contrasts[j * BLOCK + r] = difference
                points.contrasts[(block.size + j) * BLOCK + r] = bend
                bends.value = bends.value.plus_unfused(bend)
            lines.bends[r], lines.variances[r] = bends.value, variances.value
            safe = squares.value < _MAX_SHIFT**2
            n_beyond.value += where(safe, code.constant(0.0), 1.0).folded(LANES)
    within: Value = n_beyond.value.folded().equals(0.0)
    return within


def _points_of_any_link(
    code: Code, block: Block, link: Any, plus: LinkLines, minus: LinkLines, points: _Points
) -> None:
    def set_eta(side: LinkLines, r: Value, eta: Value) -> None:
        # A link must not overflow on rows that are not at risk.
        side.eta[r] = where(points.lines.weight.load(r, eta.width) > 0.0, eta, 0.0)

    def moments(side: LinkLines, r: Value) -> _Moments:
        return side.mean.load(r, LANES), side.variance.load(r, LANES)

    for r in code.range(0, BLOCK, LANES):
        set_eta(plus, r, points.lines.middle.load(r, LANES))
    call_link(code, link, plus, code.constant(BLOCK))
    for r in code.range(0, BLOCK, LANES):
        points.set_center(code, r, moments(plus, r))
    for j in code.range(0, block.size):
        for r in code.range(0, BLOCK, STRIP):
            shift, middle = points.shift(code, block, j, r), points.lines.middle.load(r, STRIP)
            set_eta(plus, r, middle + shift)
            set_eta(minus, r, middle - shift)
        for side in (plus, minus):
            call_link(code, link, side, code.constant(BLOCK))
        for r in code.range(0, BLOCK, LANES):
            points.add_pair(j, r, moments(plus, r), moments(minus, r))


@callable_from_kernels
def _sum_chunks(
    code: Code,
    blocks: Pointer,
    bounds: Pointer,
    n_ones: Value,
    discrete: Value,
    canonical: Value,
    link: Any,
    active: Pointer,
    edges: Pointer,
    center: Pointer,
    offsets: Pointer,
    settings: Pointer,
    tickets: Pointer,
    out: Pointer,
    room: Pointer,
) -> None:
    table, n_contrasts = BlockTable(blocks, bounds, n_ones, discrete, active), out.shape[3]
    center_weight, side_weight, ridge, lowest, highest, floor = (settings[k] for k in range(6))
    places = (room + k * BLOCK for k in range(_N_LINES))
    lines = _Lines(*(next(places) for _ in _Lines._fields))
    plus, minus = (LinkLines(*(next(places) for _ in LinkLines._fields)) for _ in range(2))
    minus, panel = minus._replace(exposure=plus.exposure), next(places)
    contrasts = room + _N_LINES * BLOCK
    sums = contrasts + n_contrasts * BLOCK
    points = _Points(offsets, table.size, (lowest, highest, floor), lines, contrasts)

    for chunk, begin, end in table.chunks(code, tickets, out.shape[0]):
        n_negative = Variable(code.constant(0.0, LANES))
        for k in code.range(begin, end):
            block = table.block(code, k, edges[0], edges[1])
            for r in code.range(0, BLOCK, STRIP):
                lines.middle[r] = block.predictor(code, center, r)
                lines.weight[r], lines.outcome[r], plus.exposure[r] = block.rows(code, r, STRIP)
            done = Variable(canonical & (floor < 1 / _MAX_FALL))
            with code.when(done.value):
                done.value = _canonical_points(code, block, plus.exposure, points)
            with code.when(~done.value):
                _points_of_any_link(code, block, link, plus, minus, points)
            for r in code.range(0, BLOCK, LANES):
                weight, outcome, _, mean, variance, bends, variances = (
                    line.load(r, LANES) for line in lines
                )
                noise = ridge + center_weight * variance + side_weight * variances
                n_negative.value += where((noise <= 0.0) & (weight > 0.0), code.constant(1.0), 0.0)
                lines.weight[r] = weight = weight / where(noise > 0.0, noise, 1.0)
                lines.outcome[r] = weight * (outcome - (mean + side_weight * bends))
            weighted = (lines.weight, lines.outcome, panel, sums)
            write_gram(
                code, contrasts, n_contrasts, *weighted, block.ahead, block.size + 1 - n_ones
            )
        totals = out + chunk * (n_contrasts + 2) * n_contrasts
        write_drain(code, sums, n_contrasts, totals, n_contrasts, add=False)
        totals[(n_contrasts + 1) * n_contrasts] = n_negative.value.folded()


@kernel
def unscented_sums(
    blocks: Floats,
    bounds: Floats,
    n_ones: int,
    discrete: bool,
    canonical: bool,
    link: tuple[int, Floats],
    active: Ints,
    edges: Floats,
    center: Floats,
    offsets: Floats,
    settings: Floats,
    tickets: Ints,
    out: Floats,
) -> None:
    """Sum over the ``active`` blocks, in ``len(out)`` chunks that threads claim in turn.

    The sigma points are ``center``, and ``center`` plus and minus each row of the upper triangular
    ``offsets``. A row's contrasts C are the difference of the means in each pair, and then each
    pair's bend: its sum less twice the centre's mean. ``out[chunk, 0]`` gets C' inv(H) C, then
    C' inv(H) (y - mean), then a count of rows whose H is not positive.

    ``settings`` holds the centre's weight in H, any other point's weight, the ridge, the lowest
    mean, the highest mean and the lowest variance.
    """
    size = out.shape[3]
    room = aligned_zeros((_N_LINES + size) * BLOCK + (size + 1) * size * LANES)
    _sum_chunks(
        blocks,
        bounds,
        n_ones,
        discrete,
        canonical,
        link,
        active,
        edges,
        center,
        offsets,
        settings,
        tickets,
        out,
        room,
    )
