"""Cross-validation by subject, and forward in time."""

import numbers
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.model_selection import BaseCrossValidator
from sklearn.utils import indexable

from dynhaz.inputs.labels import read_labels
from dynhaz.inputs.tables import select_rows
from dynhaz.inputs.target import as_labels, rows_where, target_of_pieces, time_tolerance
from dynhaz.inputs.validation import check_times, split_target
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Seed, as_generator, check_number


def unit_codes(y: Any, groups: Any = None) -> Ints:
    """Number the groups if given, or else the subjects, or else the rows, from 0."""
    _, stop, _, subject = split_target(y)
    subjects = (
        np.arange(len(stop)) if subject is None else np.unique(subject, return_inverse=True)[1]
    )
    if groups is None:
        return subjects
    codes = np.unique(as_labels(groups, "groups"), return_inverse=True)[1]
    if len(codes) != len(stop):
        raise ValueError(f"`groups` has {len(codes)} values, but y has {len(stop)} rows.")
    group_of = np.empty(len(stop), dtype=np.intp)
    group_of[subjects] = codes
    if (bad := group_of[subjects] != codes).any():
        raise ValueError(f"A subject belongs to more than one of `groups`, in {rows_where(bad)}.")
    return codes


class SubjectKFold(BaseCrossValidator):
    """K folds that never split a subject, with the events spread evenly over them.

    Subjects are read from y; without them, each row is one. If ``groups`` is passed to `split`,
    whole groups of subjects stay together.

    Parameters
    ----------
    n_splits : int, default=5
    shuffle : bool, default=False
        Whether subjects are dealt to the folds at random, or in the order of their labels.
    random_state : int, optional
    cluster : str or int, optional
        A column of X to use as ``groups``.
    """

    __metadata_request__split = {"groups": True}  # noqa: RUF012

    def __init__(
        self,
        n_splits: int = 5,
        *,
        shuffle: bool = False,
        random_state: Seed = None,
        cluster: str | int | None = None,
    ) -> None:
        check_number("n_splits", n_splits, 2, whole=True)
        if random_state is not None and not shuffle:
            raise ValueError("`random_state` has no effect unless shuffle=True.")
        self.n_splits, self.shuffle, self.random_state = n_splits, shuffle, random_state
        self.cluster = cluster

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of folds."""
        return self.n_splits

    def _iter_test_masks(self, X: Any = None, y: Any = None, groups: Any = None) -> Iterator[Any]:
        codes = unit_codes(
            y, groups if self.cluster is None else read_labels(X, self.cluster, "cluster")
        )
        events = np.bincount(codes, split_target(y)[2])
        if len(events) < self.n_splits:
            raise ValueError(
                f"Cannot make {self.n_splits} folds from {len(events)} subjects or groups."
            )
        order = np.arange(len(events))
        if self.shuffle:
            as_generator(self.random_state).shuffle(order)
        fold = np.empty(len(events), dtype=np.intp)
        fold[order[np.argsort(-events[order], kind="stable")]] = (
            np.arange(len(events)) % self.n_splits
        )
        return (fold[codes] == k for k in range(self.n_splits))


def split_rows(X: Any, y: ArrayLike, times: ArrayLike) -> tuple[Any, NDArray[np.void], Ints]:
    """Cut rows in two wherever they span one of ``times``. No fit changes by it.

    Returns
    -------
    X, y
        With more rows. y has starts and subjects; without subjects, each old row is one.
    origin : ndarray
        The old row of each new row, for repeating weights and groups.
    """
    X, y = indexable(X, y)
    start, stop, _, _ = split_target(y)
    cuts, tolerance = np.unique(check_times(times)), time_tolerance(start, stop)
    if start is None:
        # A time of 0 needs a length once there are starts.
        start, stop = np.zeros(len(stop)), np.maximum(stop, 4 * tolerance)
    first = np.searchsorted(cuts, start + tolerance, side="right")
    n_cuts = np.maximum(np.searchsorted(cuts, stop - tolerance) - first, 0)
    origin = np.repeat(np.arange(len(stop)), n_cuts + 1)
    piece = np.arange(len(origin)) - (np.cumsum(n_cuts + 1) - n_cuts - 1)[origin]
    is_last, cut_at = piece == n_cuts[origin], np.append(cuts, np.nan)
    start = np.where(piece == 0, start[origin], cut_at[first[origin] + piece - 1])
    y = target_of_pieces(
        y, origin, start, np.where(is_last, stop[origin], cut_at[first[origin] + piece]), is_last
    )
    return select_rows(X, origin), y, origin


class ForwardSplit(BaseCrossValidator):
    """Train on follow-up until a cut, and test on the period after it: a test of forecasts.

    A splitter can only pick rows, so rows that span a cut must first be divided there, which
    censors the training data. `prepare` does that, and `compare` calls it by itself.

    Parameters
    ----------
    cuts : int or array-like, default=3
        The times at which training ends; each test period runs to the next cut, and the last to
        the end. A count places them so that the periods hold equal numbers of events.
    """

    def __init__(self, cuts: int | ArrayLike = 3) -> None:
        if isinstance(cuts, numbers.Integral):
            check_number("cuts", cuts, 1, whole=True)
        elif not len(times := check_times(cuts, "cuts")) or (np.diff(times) <= 0).any():
            raise ValueError("`cuts` must be a count, or increasing times.")
        self.cuts = cuts

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return the number of cuts."""
        return int(self.cuts) if isinstance(self.cuts, numbers.Integral) else np.size(self.cuts)

    def _times(self, y: Any) -> Floats:
        if not isinstance(self.cuts, numbers.Integral):
            return check_times(self.cuts, "cuts")
        _, stop, event, _ = split_target(y)
        if not event.any():
            raise ValueError("y has no events by which to place the cuts.")
        shares = np.arange(1, int(self.cuts) + 1) / (int(self.cuts) + 1)
        return np.quantile(stop[event], shares, method="inverted_cdf")

    def prepare(self, X: Any, y: ArrayLike) -> tuple[Any, NDArray[np.void], Ints]:
        """Return the result of `split_rows` at the cuts."""
        return split_rows(X, y, self._times(y))

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[Ints, Ints]]:
        """Yield the rows before each cut, and those of the period after it."""
        start, stop, event, _ = split_target(indexable(X, y)[1])
        cuts, tolerance = self._times(y), time_tolerance(start, stop)
        period = np.searchsorted(cuts, stop - tolerance)
        entered = np.searchsorted(cuts, (0.0 if start is None else start) + tolerance, side="right")
        if (bad := entered < period).any():
            raise ValueError(
                f"Follow-up spans a cut in {rows_where(bad)}, so the training data would see the "
                "future. Censor it there first: X, y, origin = cv.prepare(X, y)."
            )
        for k, cut in enumerate(cuts):
            if not (event[period <= k].any() and (period == k + 1).any()):
                raise ValueError(
                    f"The cut at {cut:g} has no event before it, or no follow-up in the "
                    "period after "
                    "it. Use other cuts, or fewer."
                )
            yield np.flatnonzero(period <= k), np.flatnonzero(period == k + 1)
