"""From changes in the log hazard of each step of time to the change in risk, in closed form.

Each function gives the slope of a chord between the typical row and another. So the slopes times
the changes add up to the whole gap, however wide it is, and a tangent's error does not arise.
"""

import numpy as np
from scipy.special import exprel, logsumexp

from dynhaz.support.arrays import Floats

# A chord shorter than this, on the log scale, would be lost in rounding.
_SHORTEST = 1e-7
# Separate models can promise more than certainty.
_CERTAIN = 1 - 1e-15


def log_chord(a: Floats, b: Floats) -> Floats:
    """Return the logarithm of (exp(b) - exp(a)) / (b - a), which is a where the two meet."""
    return np.maximum(a, b) + np.log(exprel(-np.abs(b - a)))


def risk_slope(typical: Floats, own: Floats) -> Floats:
    """Return the change in risk for each unit of the log cumulative hazard, between two of it."""
    return np.exp(log_chord(typical, own) + log_chord(-np.exp(typical), -np.exp(own)))


def hazard_weights(typical: Floats, own: Floats) -> Floats:
    """Return how much the log cumulative hazard gains from the log hazard of each step."""
    totals = (logsumexp(each, axis=-1, keepdims=True) for each in (typical, own))
    return np.exp(log_chord(typical, own) - log_chord(*totals))


def incidence_weights(
    typical: Floats, own: Floats, cause: int, portions: Floats | None = None
) -> Floats:
    """Return how much one cause's incidence gains from each cause's log hazard in each step.

    The steps change from typical to own one by one, from the first and from the last, and the two
    orders are averaged. Within a step, Shapley's rule parts the cause from its competitors.

    Under a discrete link it is the causes' chances of a whole bin that add, and not their hazards.
    Then ``portions`` says how much of its bin each step is.
    """
    if portions is None:
        rates, chords = [np.exp(typical), np.exp(own)], np.exp(log_chord(typical, own))
    else:
        in_bins = [each - np.log(portions) for each in (typical, own)]
        rates, chords = [-np.expm1(-np.exp(each)) for each in in_bins], risk_slope(*in_bins)

    def total(a: Floats, b: Floats) -> Floats:
        return a + b if portions is None else -portions * np.log1p(-np.minimum(a + b, _CERTAIN))

    is_cause = np.arange(own.shape[1]) == cause
    a0, a1 = (each[:, cause] for each in rates)
    b0, b1 = (each[:, ~is_cause].sum(axis=1) for each in rates)
    a1, b1 = _apart(a0, a1), _apart(b0, b1)
    # The chances of leaving in each step, and the cause's part of them.
    steps = [(-np.expm1(-total(a, b)), a / (a + b)) for a in (a0, a1) for b in (b0, b1)]
    of_cause, of_others = np.zeros((2, *a1.shape))
    for before, after in ((steps[0], steps[3]), (steps[3], steps[0])):
        alive, later = np.ones(before[0].shape), _later_incidence(*after)
        np.cumprod(1 - before[0][:, :-1], axis=1, out=alive[:, 1:])
        f00, f01, f10, f11 = (leaving * (part - later) for leaving, part in steps)
        of_cause += alive * (f10 - f00 + f11 - f01) / (4 * (a1 - a0))
        of_others += alive * (f01 - f00 + f11 - f10) / (4 * (b1 - b0))
    return chords * np.where(is_cause[:, None], of_cause[:, None], of_others[:, None])


def _apart(typical: Floats, own: Floats) -> Floats:
    return np.where(np.abs(own - typical) < _SHORTEST * typical, typical * (1 + _SHORTEST), own)


def _later_incidence(leaving: Floats, part: Floats) -> Floats:
    """Return the incidence in the later steps, among those who outlast each."""
    later = np.zeros(leaving.shape)
    for k in range(leaving.shape[1] - 1, 0, -1):
        later[:, k - 1] = later[:, k] + leaving[:, k] * (part[:, k] - later[:, k])
    return later
