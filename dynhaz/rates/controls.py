"""Nested case-control samples: each case, with controls drawn from its risk set."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynhaz.exceptions import DataWarning
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import as_list, factorize_keys, read_labels
from dynhaz.inputs.tables import as_table, take_columns
from dynhaz.inputs.target import first_few, make_target
from dynhaz.inputs.validation import Followup, check_followup, merge_ties
from dynhaz.rates.kernels import draw_from_sets
from dynhaz.support.arrays import Bools, Ints
from dynhaz.support.params import Seed, as_generator, check_choice, check_number
from dynhaz.support.warning import warn

SET = "set"
_MAX_BYTES = 8 * 2**30


def sample_controls(
    X: Any,
    y: ArrayLike,
    n_controls: int = 1,
    *,
    match: Any = None,
    ties: str = "separate",
    random_state: Seed = None,
) -> tuple[Any, NDArray[np.void], Ints]:
    """Draw a nested case-control sample: each case, and some of those at risk at its time.

    ``CoxPoisson(strata="set")`` on the result estimates the cohort's hazard ratios. A row is at
    risk in (start, stop]. It can serve in several sets, and can be a control before it is a case.

    Parameters
    ----------
    X : DataFrame or array-like of shape (n_rows, n_features)
        Only the columns of ``match`` are read, so the others may have gaps still to be filled in.
    y : structured array of shape (n_rows,)
    n_controls : int, default=1
        For each case, drawn without replacement. A smaller risk set is taken whole.
    match : str, int or list, optional
        Columns of X in which controls must equal their case.
    ties : {"separate", "pooled"}, default="separate"
        With "separate", each case has its own set, and other cases at its time may be its controls.
        Whole risk sets then give the cohort's fit with Breslow's ties. With "pooled", the cases at
        one time share a set, whose controls are not cases then; fit it with ``ties="exact"``.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    X : DataFrame or ndarray
        The sampled rows, set by set, with cases first. A last column, ``"set"`` in a DataFrame,
        numbers the sets from 0. It replaces the columns of ``match``, which no set varies in.
    y : structured array
        Each row stops at its set's time, with an event if it is a case there.
    origin : ndarray
        The cohort's row of each sampled row.

    Examples
    --------
    >>> from dynhaz import make_target
    >>> y = make_target([2, 5, 7, 9], [1, 0, 1, 0], start=[0, 0, 3, 6])
    >>> X, y, origin = sample_controls([[0.1], [0.2], [0.3], [0.4]], y)
    >>> origin.tolist(), X[:, -1].tolist(), y["event"].tolist()
    ([0, 1, 2, 3], [0, 0, 1, 1], [True, False, True, False])
    """
    check_number("n_controls", n_controls, 1, whole=True)
    check_choice("ties", ties, ("separate", "pooled"))
    X = as_table(X)
    frame = nw.from_native(X, eager_only=True, pass_through=True)
    is_frame, (n_rows, n_columns) = isinstance(frame, nw.DataFrame), frame.shape
    names = list(map(str, frame.columns)) if is_frame else [f"x{j}" for j in range(n_columns)]
    matched = [find_column(column, names, "match") for column in as_list(match)]
    kept = [j for j in range(n_columns) if j not in matched]
    if SET in names:
        raise ValueError(f"X has a column {SET!r}, which the sets' numbers need. Rename it.")
    data = check_followup(y, None, n_rows)
    labels = [read_labels(X, j, "match")[data.rows] for j in matched]
    rows, sets, is_case = _draw(
        merge_ties(data),
        factorize_keys(labels, len(data.rows))[0],
        min(n_controls, n_rows),
        as_generator(random_state),
        is_pooled=ties == "pooled",
        row_bytes=8 * (n_columns + 12),
    )
    origin, opens = data.rows[rows], np.flatnonzero(np.diff(sets, prepend=-1))
    if (alone := np.bincount(sets, ~is_case)[sets] == 0).any():
        warn(
            f"{alone.sum():,} case(s) have no control at risk, so their sets carry no information: "
            f"row {first_few(origin[alone])}." + " Match on less." * bool(matched),
            DataWarning,
        )
    start = data.start[rows] if data.has_start else None
    target = make_target(data.stop[rows[opens]][sets], is_case, start)
    if is_frame:
        numbers = nw.new_series(SET, sets, backend=frame.implementation)
        sample = nw.maybe_reset_index(frame[origin]).with_columns(numbers).to_native()
    else:
        sample = np.column_stack([X[origin], sets])
    return take_columns(sample, [*kept, n_columns]), target, origin


def _draw(
    data: Followup,
    stratum: Ints,
    n_controls: int,
    rng: np.random.Generator,
    *,
    is_pooled: bool,
    row_bytes: int,
) -> tuple[Ints, Ints, Bools]:
    """Return the sampled rows of ``data``, their sets, and which are cases."""
    times = np.unique(data.stop[data.event])
    # Keys sort by stratum, then by how many event times have passed.
    entry, exit = (
        stratum * (len(times) + 1) + np.searchsorted(times, moments, side="right")
        for moments in (data.start, data.stop)
    )
    cases = np.flatnonzero(data.event)
    cases = cases[np.argsort(exit[cases], kind="stable")]
    keys, n_cases, barred = exit[cases], np.ones(len(cases), dtype=np.intp), cases
    if is_pooled:
        keys, n_cases = np.unique(keys, return_counts=True)
        barred, exit = np.full(len(keys), -1), exit - data.event
    entering, leaving = np.argsort(entry, kind="stable"), np.argsort(exit, kind="stable")
    n_entered, n_left = np.searchsorted(entry[entering], keys), np.searchsorted(exit[leaving], keys)
    n_wanted = np.minimum(n_controls * n_cases, n_entered - n_left - (barred >= 0))
    if (size := row_bytes * int(n_drawn := n_wanted.sum())) > _MAX_BYTES:
        raise ValueError(
            f"{n_drawn:,} controls for {len(cases):,} cases would need {size / 2**30:,.0f} GiB, "
            f"and the limit is {_MAX_BYTES // 2**30}. Lower `n_controls`, or fit the whole cohort."
        )
    controls = np.empty(n_drawn, dtype=np.intp)
    uniforms = rng.random(n_drawn)
    draw_from_sets(entering, n_entered, leaving, n_left, barred, n_wanted, uniforms, controls)

    runs = np.column_stack([n_cases, n_wanted]).ravel()
    sets, is_control = np.divmod(np.repeat(np.arange(len(runs)), runs), 2)
    rows, is_case = np.empty(len(sets), dtype=np.intp), is_control == 0
    rows[is_case], rows[~is_case] = cases, controls
    return rows, sets, is_case
