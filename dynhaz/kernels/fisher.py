"""The score, information and log-likelihood of risk sets."""

from typing import Any, NamedTuple

from dynhaz.kernels.blocks import TINY, Block, BlockTable
from dynhaz.kernels.compiler import vector_kernel
from dynhaz.kernels.gram import take_total, write_drain, write_gram
from dynhaz.kernels.linking import EXPONENTIAL_LIMITS, LOGIT_LIMITS, LinkLines, call_link
from dynhaz.kernels.polynomials import exp, log
from dynhaz.kernels.processor import LANES, PANEL, STRIP
from dynhaz.kernels.tiles import BLOCK, residual_tile
from dynhaz.kernels.vectors import (
    Code,
    Pointer,
    Value,
    Variable,
    at_least,
    at_most,
    where,
)

# So many blocks stay in the processor's cache while every interval visits them.
_GROUP = 16
_N_LINES = 2 + PANEL + len(LinkLines._fields)


class _Terms(NamedTuple):
    """Where the rows' shares of the three sums go."""

    score: Pointer
    information: Pointer
    log_likelihood: Variable
    with_likelihood: Value
    ridge: Value


def _canonical_terms(code: Code, block: Block, coef: Pointer, terms: _Terms) -> None:
    for discrete in code.either(block.discrete):
        lowest, highest = LOGIT_LIMITS if discrete else EXPONENTIAL_LIMITS
        for r in code.range(0, BLOCK, STRIP):
            eta = block.predictor(code, coef, r)
            eta = at_most(at_least(eta, lowest), highest)
            odds = exp(eta)
            weight, outcome, exposure = block.rows(code, r, STRIP)
            if discrete:
                survival = 1.0 / (1.0 + odds)
                mean = odds * survival
                variance = mean * survival
            else:
                mean = variance = odds * exposure
            ratio = Variable(weight)
            with code.when(terms.ridge > 0.0):
                ratio.value *= variance / (variance + terms.ridge)
            terms.score[r] = ratio.value * (outcome - mean)
            terms.information[r] = ratio.value * variance
            with code.when(terms.with_likelihood):
                each = outcome * eta + log(survival) if discrete else outcome * eta - mean
                terms.log_likelihood.value += (weight * each).folded(LANES)


def _terms_of_any_link(
    code: Code, block: Block, coef: Pointer, link: Any, lines: LinkLines, terms: _Terms
) -> None:
    for r in code.range(0, BLOCK, STRIP):
        eta = block.predictor(code, coef, r)
        weight, outcome, lines.exposure[r] = block.rows(code, r, STRIP)
        # A link must not overflow on rows that are not at risk.
        lines.eta[r] = where(weight > 0.0, eta, 0.0)
        terms.information[r], terms.score[r] = weight, outcome
    call_link(code, link, lines, code.constant(BLOCK))
    for r in code.range(0, BLOCK, LANES):
        weight, outcome = terms.information.load(r, LANES), terms.score.load(r, LANES)
        _, exposure, mean, slope, variance = (line.load(r, LANES) for line in lines)
        ratio = weight * slope / (variance + terms.ridge + TINY)
        terms.score[r], terms.information[r] = ratio * (outcome - mean), ratio * slope
        with code.when(terms.with_likelihood):
            for discrete in code.either(block.discrete):
                if discrete:
                    # Near a mean of 1, only the variance still knows 1 - mean.
                    survival = where(mean < 0.5, 1.0 - mean, variance / mean + TINY)
                    terms.log_likelihood.value += weight * (1.0 - outcome) * log(survival)
                else:
                    terms.log_likelihood.value -= weight * mean
            with code.when(~block.covers):
                events, rate = weight * outcome, mean / exposure + TINY
                log_rate = where(rate > 0.0, log(rate), float("nan"))
                terms.log_likelihood.value += where(events > 0.0, events * log_rate, 0.0)


def _sum_chunks(
    code: Code,
    table: BlockTable,
    canonical: Value,
    link: Any,
    edges: Pointer,
    path: Pointer,
    ridge: Value,
    with_likelihood: Value,
    tickets: Pointer,
    out: Pointer,
    room: Pointer,
) -> None:
    n_ones = table.n_ones
    n_chunks, n_intervals, n_rows, size = out.shape
    score, information, panel = room, room + BLOCK, room + 2 * BLOCK
    lines, n_others = LinkLines.within(panel + PANEL * BLOCK), size - n_ones
    # The sums of the ones: with the weights, with the residuals, and with the other columns.
    of_ones = room + _N_LINES * BLOCK
    with_ones, sums = of_ones + 2 * LANES, of_ones + (2 + size) * LANES
    with_information = n_rows > 2

    def add_block(block: Block, coef: Pointer, log_likelihood: Variable) -> None:
        terms = _Terms(score, information, log_likelihood, with_likelihood, ridge)
        for inline in code.either(canonical):
            if inline:
                _canonical_terms(code, block, coef, terms)
            else:
                _terms_of_any_link(code, block, coef, link, lines, terms)
        for k, line in enumerate((information, score)):
            of_ones[k * LANES] = of_ones.load(k * LANES, LANES) + line.load(0, BLOCK).folded(LANES)
        others = (block.columns + n_ones * BLOCK, n_others)
        for full in code.either(with_information):
            if full:
                weighted = (information, score, panel, sums)
                write_gram(code, *others, *weighted, block.ahead, n_others + 1, with_ones)
            else:
                residual_tile(code, *others, score, sums, block.ahead)

    def drain(totals: Pointer, log_likelihood: Value) -> None:
        scores = totals + (n_rows - 2) * size
        for full in code.either(with_information):
            if full:
                write_drain(code, sums, n_others, totals + n_ones * (size + 1), size, add=True)
            else:
                for j in code.range(0, n_others):
                    scores[n_ones + j] += take_total(code, sums + j * LANES)
        with code.when(n_ones > 0):
            scores[0] += take_total(code, of_ones + LANES)
            with code.when(with_information):
                totals[0] += take_total(code, of_ones)
                for j in code.range(1, size):
                    totals[j] += take_total(code, with_ones + (j - 1) * LANES)
                    totals[j * size] = totals[j]
        scores[size] += log_likelihood.folded()

    for chunk, begin, end in table.chunks(code, tickets, n_chunks):
        step = where(n_intervals.equals(1), end - begin, _GROUP)
        for group in code.range(begin, end, step):
            for t in code.range(0, n_intervals):
                log_likelihood = Variable(code.constant(0.0, LANES))
                n_added = Variable(code.constant(0))
                for k in code.range(group, at_most(group + step, end)):
                    block = table.block(code, k, edges[t], edges[t + 1])
                    with code.when(block.overlaps):
                        add_block(block, path + t * size, log_likelihood)
                        n_added.value += 1
                with code.when(n_added.value > 0):
                    drain(out + (chunk * n_intervals + t) * n_rows * size, log_likelihood.value)


@vector_kernel
def fisher_sums(
    code: Code,
    blocks: Pointer,
    bounds: Pointer,
    n_ones: Value,
    discrete: Value,
    canonical: Value,
    link: Any,
    active: Pointer,
    edges: Pointer,
    path: Pointer,
    ridge: Value,
    with_likelihood: Value,
    tickets: Pointer,
    out: Pointer,
) -> None:
    """Sum over the ``active`` blocks, in ``len(out)`` chunks that threads claim in turn.

    Interval t lies between ``edges[t]`` and the next, and has the coefficients ``path[t]``.
    ``out[chunk, t]`` gains the information, unless it has only two rows; then the score; then
    the log-likelihood.
    """
    table = BlockTable(blocks, bounds, n_ones, discrete, active)
    with code.zeros(_N_LINES * BLOCK + (2 + out.shape[2] * out.shape[3]) * LANES) as room:
        _sum_chunks(
            code, table, canonical, link, edges, path, ridge, with_likelihood, tickets, out, room
        )
