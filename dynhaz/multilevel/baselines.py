"""The bins of a multilevel hazard model, and its baseline as a basis over them."""

import numpy as np

from dynhaz.followup.binning import Spells, event_times, make_edges
from dynhaz.inputs.validation import Followup
from dynhaz.support.arrays import Floats

BASELINES = ("step", "polynomial", "weibull", "constant")


def automatic_edges(followup: Followup, *, discrete: bool, smooth: bool) -> Floats:
    """Return equal bins for a discrete link, or else quantiles of the events over all follow-up."""
    equal, (origin, end) = make_edges("auto", followup), followup.span()
    if discrete:
        return equal
    events = event_times(followup)
    n_bins = 40 if smooth else int(np.clip(events.total ** (1 / 3) + 1e-9, 1, 20))
    inner = events.reaching((np.arange(1, n_bins) / n_bins - 1e-9) * events.total)
    edges = np.sort(np.append(inner, np.linspace(origin, end, 11 if smooth else 2)))
    edges = edges[np.append(True, np.diff(edges) > 1e3 * followup.tolerance)]
    return np.append(edges[:-1], end)


def log_times(edges: Floats) -> Floats:
    """Return the log of each bin's middle."""
    if edges[0] < 0:
        raise ValueError(
            "Log time needs bins after 0, but the first starts at a negative time. Shift all times "
            "to a true origin, or use baseline='step' without `time_interactions`."
        )
    return np.log((edges[:-1] + edges[1:]) / 2)


def step_basis(spells: Spells, *, discrete: bool) -> Floats:
    """Return one column for each bin. One that has no finite rate shares the last one's."""
    at_risk, events = spells.counts()
    is_own = (events > 0) & ((events < at_risk) | (not discrete))
    step = np.maximum(np.cumsum(is_own) - 1, 0)
    return np.eye(step.max() + 1)[step]
