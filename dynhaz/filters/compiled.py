"""The loop over bins in compiled code, for the built-in filters that take one step in each.

In Python a bin costs as much as the sums over 50,000 rows, and only one thread can work on it.
"""

import numpy as np

from dynhaz.followup.risksets import RiskSets
from dynhaz.kernels.passes import N_COUNTERS, filter_pass
from dynhaz.kernels.waiting import yield_address
from dynhaz.statespace.em import EMState
from dynhaz.statespace.evidence import Evidence
from dynhaz.statespace.walk import RandomWalk
from dynhaz.support.arrays import Floats

# Fewer rows do not repay the compile. More states are faster with LAPACK.
_MIN_ROWS, _MAX_STATES = 10_000, 64
# A longer pass, of seconds, has too little Python in it to give up a prompt Ctrl-C for.
_MAX_WORK = 1e11


def compiled_pass(
    rows: RiskSets,
    walk: RandomWalk,
    guess: EMState,
    learning_rate: float,
    settings: Floats,
    *,
    unscented: bool,
) -> Evidence | None:
    """Return every bin's evidence, or None to leave the pass to the loop in Python.

    That loop also takes singular covariances, and puts a breakdown into words.
    """
    n_bins, p = rows.n_bins, walk.n_coef
    size = 2 * p if unscented else p
    too_long = rows.n_at_risk.sum() * (size**2 + 100.0) > _MAX_WORK
    if rows.n_at_risk.max() < _MIN_ROWS or walk.n_states > _MAX_STATES or too_long:
        return None
    n_chunks, n_threads = np.transpose([rows._plan(n, (1, size + 2, size)) for n in rows.n_at_risk])
    mean, cov = guess.initial_state or (guess.parameters.a0, guess.parameters.Q0)
    n_moves = n_bins * walk.has_anchors
    transitions = np.array([walk.transition(t) for t in range(n_moves)]).reshape(-1, *cov.shape)
    bins = (rows._edges, rows._shifts, n_chunks * (rows.n_at_risk > 0))
    noise = np.ascontiguousarray(walk.steps[:n_bins, None, None] * guess.parameters.Q)
    model = (
        np.ascontiguousarray(np.column_stack([cov, mean])),
        transitions,
        noise,
        float(learning_rate),
        settings,
    )
    shared = (
        np.zeros((p, p)) if unscented else None,
        np.zeros((n_bins, p)),
        np.zeros((n_chunks.max(), 1, size + 2, size)),
        np.zeros((n_bins, N_COUNTERS, 8), dtype=np.int64),  # a cache line each
    )
    found = np.zeros((n_bins, p, p + 2))
    with rows.compiled_link.calling() as link:
        args = (rows._table, link, *bins, *model, *shared, yield_address())
        rows.workers.run(filter_pass, args, found, n_threads.max())
    if not np.isfinite(found).all():
        return None
    return Evidence(found[..., p + 1].copy(), found[..., p].copy(), found[..., :p].copy())
