"""The score, information and log-likelihood of one risk set."""

import math

from dynhaz.kernels.blocks import N_EXTRA, TINY, aligned_zeros, open_block, silence
from dynhaz.kernels.compiler import helper, kernel, summing_helper
from dynhaz.kernels.elementary import log
from dynhaz.kernels.gram import PANEL, add_gram, drain_gram
from dynhaz.kernels.intrinsics import call_link, take_ticket
from dynhaz.kernels.tiles import BLOCK, LANES, combine
from dynhaz.support.arrays import Bools, Floats, Ints


@summing_helper
def _survivors_term(
    discrete: bool, weight: Floats, outcome: Floats, mean: Floats, variance: Floats
) -> float:
    total = 0.0
    if discrete:
        for r in range(BLOCK):
            # Near a mean of 1, only the variance still knows 1 - mean.
            from_variance = variance[r] / mean[r] + TINY
            survival = 1.0 - mean[r] if mean[r] < 0.5 else from_variance
            total += weight[r] * (1.0 - outcome[r]) * log(survival)
    else:
        for r in range(BLOCK):
            total -= weight[r] * mean[r]
    return total


@helper
def _events_term(weight: Floats, outcome: Floats, mean: Floats, exposure: Floats) -> float:
    total = 0.0
    for r in range(BLOCK):
        if weight[r] * outcome[r] > 0.0:
            total += weight[r] * outcome[r] * math.log(mean[r] / exposure[r] + TINY)
    return total


@summing_helper
def _add_score(block: Floats, residual: Floats, sums: Floats) -> None:
    for j in range(len(sums)):
        total = 0.0
        for r in range(BLOCK):
            total += block[j, r] * residual[r]
        sums[j, 0] += total


@kernel
def fisher_sums(
    blocks: Floats,
    active: Ints,
    covers: Bools,
    discrete: bool,
    low: float,
    high: float,
    link: tuple[int, Floats],
    coef: Floats,
    ridge: float,
    with_likelihood: bool,
    with_information: bool,
    tickets: Ints,
    out: Floats,
) -> None:
    """Sum over the ``active`` blocks, in ``len(out)`` chunks that threads claim in turn.

    ``out[chunk]`` gets the information, then the score, then the log-likelihood.
    """
    size = blocks.shape[1] - N_EXTRA
    scratch = aligned_zeros((9 + PANEL) * BLOCK)
    weight, outcome = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK]
    exposure, eta = scratch[2 * BLOCK : 3 * BLOCK], scratch[3 * BLOCK : 4 * BLOCK]
    mean, slope = scratch[4 * BLOCK : 5 * BLOCK], scratch[5 * BLOCK : 6 * BLOCK]
    variance, score = scratch[6 * BLOCK : 7 * BLOCK], scratch[7 * BLOCK : 8 * BLOCK]
    information, panel = scratch[8 * BLOCK : 9 * BLOCK], scratch[9 * BLOCK :]
    sums = aligned_zeros((size + 1) * size * LANES).reshape(size + 1, size, LANES)
    n_active, n_chunks = len(active), len(out)

    chunk = take_ticket(tickets)
    while chunk < n_chunks:
        log_likelihood = 0.0
        for k in range(chunk * n_active // n_chunks, (chunk + 1) * n_active // n_chunks):
            block, whole = blocks[active[k]], covers[active[k]]
            open_block(block, whole, discrete, low, high, weight, outcome, exposure)
            combine(block, coef, 0, size, eta)
            if not whole:
                silence(eta, weight)
            call_link(link, eta, exposure, mean, slope, variance)
            for r in range(BLOCK):
                ratio = weight[r] * slope[r] / (variance[r] + ridge + TINY)
                score[r] = ratio * (outcome[r] - mean[r])
                information[r] = ratio * slope[r]
            if with_likelihood:
                log_likelihood += _survivors_term(discrete, weight, outcome, mean, variance)
                if not whole:
                    log_likelihood += _events_term(weight, outcome, mean, exposure)
            if not with_information:
                _add_score(block, score, sums[size])
                continue
            ahead = blocks[active[min(k + 1, n_active - 1)]].ctypes.data
            add_gram(block, information, score, panel, sums, ahead, size + 1)
        drain_gram(sums, out[chunk])
        out[chunk, size + 1, 0] = log_likelihood
        chunk = take_ticket(tickets)


@kernel
def apply_link(
    link: tuple[int, Floats],
    eta: Floats,
    exposure: Floats,
    mean: Floats,
    slope: Floats,
    variance: Floats,
) -> None:
    """Evaluate a link outside the sums."""
    call_link(link, eta, exposure, mean, slope, variance)
