"""The sums over one risk set that the Woodbury form of the unscented filter needs."""

from dynhaz.kernels.blocks import N_EXTRA, aligned_zeros, open_block, silence
from dynhaz.kernels.compiler import helper, kernel
from dynhaz.kernels.elementary import clip
from dynhaz.kernels.gram import PANEL, add_gram, drain_gram
from dynhaz.kernels.intrinsics import call_link, take_ticket
from dynhaz.kernels.tiles import BLOCK, LANES, combine
from dynhaz.support.arrays import Bools, Floats, Ints


@helper
def _add_point(
    mean: Floats,
    variance: Floats,
    limits: Floats,
    mean_weight: float,
    cov_weight: float,
    expected: Floats,
    noise: Floats,
) -> None:
    # Limiting the moments is the same as clipping eta, whatever the link.
    lowest, highest, floor = limits[0], limits[1], limits[2]
    for r in range(BLOCK):
        mean[r] = clip(mean[r], lowest, highest)
        expected[r] += mean_weight * mean[r]
        noise[r] += cov_weight * (floor if variance[r] < floor else variance[r])


@kernel
def unscented_sums(
    blocks: Floats,
    active: Ints,
    covers: Bools,
    discrete: bool,
    low: float,
    high: float,
    link: tuple[int, Floats],
    center: Floats,
    offsets: Floats,
    mean_weights: Floats,
    cov_weights: Floats,
    ridge: float,
    limits: Floats,
    tickets: Ints,
    out: Floats,
) -> None:
    """Sum over the ``active`` blocks, in ``len(out)`` chunks that threads claim in turn.

    The sigma points are ``center``, then ``center`` plus each row of the upper triangular
    ``offsets``, then minus each. With dY the centred means at the points, ``out[chunk]``
    gets dY' inv(H) dY, then dY' inv(H) (y - mean), then a count of rows whose H is not
    positive. ``limits`` holds the lowest mean, the highest mean and the lowest variance.
    """
    size = blocks.shape[1] - N_EXTRA
    n_points = 2 * size + 1
    scratch = aligned_zeros((10 + PANEL) * BLOCK)
    weight, outcome = scratch[:BLOCK], scratch[BLOCK : 2 * BLOCK]
    exposure, eta = scratch[2 * BLOCK : 3 * BLOCK], scratch[3 * BLOCK : 4 * BLOCK]
    middle, shift = scratch[4 * BLOCK : 5 * BLOCK], scratch[5 * BLOCK : 6 * BLOCK]
    slope, variance = scratch[6 * BLOCK : 7 * BLOCK], scratch[7 * BLOCK : 8 * BLOCK]
    expected, noise = scratch[8 * BLOCK : 9 * BLOCK], scratch[9 * BLOCK : 10 * BLOCK]
    panel = scratch[10 * BLOCK :]
    means = aligned_zeros(n_points * BLOCK)
    sums = aligned_zeros((n_points + 1) * n_points * LANES).reshape(n_points + 1, n_points, LANES)
    n_active, n_chunks = len(active), len(out)

    chunk = take_ticket(tickets)
    while chunk < n_chunks:
        n_negative = 0
        for k in range(chunk * n_active // n_chunks, (chunk + 1) * n_active // n_chunks):
            block, whole = blocks[active[k]], covers[active[k]]
            open_block(block, whole, discrete, low, high, weight, outcome, exposure)
            combine(block, center, 0, size, middle)
            for r in range(BLOCK):
                expected[r] = 0.0
                noise[r] = ridge
                shift[r] = 0.0
            for step in range(n_points):
                # The two points of a pair come in turn, so that they share one shift.
                column, sign = (step - 1) // 2, 1.0 if step % 2 else -1.0
                point = 0 if step == 0 else 1 + column + (size if sign < 0 else 0)
                if sign > 0:
                    combine(block, offsets[column], column, size, shift)
                for r in range(BLOCK):
                    eta[r] = middle[r] + sign * shift[r]
                if not whole:
                    silence(eta, weight)
                mean = means[point * BLOCK : (point + 1) * BLOCK]
                call_link(link, eta, exposure, mean, slope, variance)
                _add_point(
                    mean, variance, limits, mean_weights[point], cov_weights[point], expected, noise
                )
            for point in range(n_points):
                mean = means[point * BLOCK : (point + 1) * BLOCK]
                for r in range(BLOCK):
                    mean[r] -= expected[r]
            for r in range(BLOCK):
                n_negative += (noise[r] <= 0.0) & (weight[r] > 0.0)
                weight[r] /= noise[r] if noise[r] > 0.0 else 1.0
                outcome[r] = weight[r] * (outcome[r] - expected[r])
            ahead = blocks[active[min(k + 1, n_active - 1)]].ctypes.data
            add_gram(means, weight, outcome, panel, sums, ahead, size + 1)
        drain_gram(sums, out[chunk])
        out[chunk, n_points + 1, 0] = n_negative
        chunk = take_ticket(tickets)
