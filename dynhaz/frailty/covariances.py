"""How frailties covary, as users describe it."""

from collections.abc import Mapping
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import csr_array, diags_array, issparse
from sklearn.base import clone

from dynhaz.frailty.shapes import Averaging, CovarianceShape, CutDecay, EndlessDecay
from dynhaz.inputs.labels import Labels, find_labels, tidy_labels
from dynhaz.inputs.target import as_labels, as_numbers, first_few
from dynhaz.support.arrays import Ints
from dynhaz.support.params import Configurable, as_finite, check_choice, check_number

_COLUMN_TYPES: Any = (str, int, np.integer)
# Each decay's shape, and the power in it.
_DECAYS: dict[str, Any] = {
    "exponential": (EndlessDecay, 1),
    "gaussian": (EndlessDecay, 2),
    "linear": (CutDecay, 1),
    "quadratic": (CutDecay, 2),
}


class Covariance(Configurable):
    """One level of clusters. Its covariance is ``variance`` times a shape set by ``rho``."""

    column: str | int
    variance: float | None
    rho: float | None = None
    # Pickles from before these two were arguments find them here.
    decay: str = "exponential"
    cutoff: float | None = None

    def _check_params(self) -> None:
        if self.variance is not None:
            check_number("variance", self.variance, 0)

    def _shape(self, labels: Labels) -> CovarianceShape | None:
        """Return the shape over these clusters, or None if they are independent."""
        return None

    def __repr__(self) -> str:
        values = {name: getattr(self, name) for name in ("variance", "rho", "decay", "cutoff")}
        fixed = [f", {k}={v!r}" for k, v in values.items() if v not in (None, Covariance.decay)]
        return f"{type(self).__name__}({self.column!r}{''.join(fixed)})"


class Shared(Covariance):
    """Independent frailties, one for each cluster.

    Parameters
    ----------
    column : str or int
        The column of X that labels the clusters.
    variance : float, optional
        The default is to estimate it.
    """

    def __init__(self, column: str | int, variance: float | None = None) -> None:
        self.column, self.variance = column, variance


class DistanceDecay(Covariance):
    """Frailties whose covariance is ``variance * weight_r * weight_s * correlation(distance)``.

    Parameters
    ----------
    column : str or int
    distances : square DataFrame, array or sparse matrix
        Infinity, or an absent entry, means unrelated. A DataFrame's column names label the
        clusters; so may ``labels``. Otherwise they are numbered from 0, or taken in sorted order.
    weights : dict, Series or array-like, optional
        By label, or in the order of ``distances``.
    variance, rho : float, optional
        The default is to estimate them. ``rho`` is the correlation at a distance of 1.
    labels : array-like, optional
    decay : {"exponential", "gaussian", "quadratic", "linear"}, default="exponential"
        The correlation at a distance d: ``rho ** d``, ``rho ** (d ** 2)``,
        ``(1 - d / cutoff) ** 2`` or ``1 - d / cutoff``. The last two are 0 beyond the cut-off.
        "linear" is sure to give a covariance only for places along a line.
    cutoff : float, optional
        It takes the place of ``rho`` for "quadratic" and "linear". The default is to estimate it.
    """

    def __init__(
        self,
        column: str | int,
        distances: Any,
        weights: Any = None,
        variance: float | None = None,
        rho: float | None = None,
        labels: Any = None,
        decay: str = "exponential",
        cutoff: float | None = None,
    ) -> None:
        self.column, self.distances, self.weights = column, distances, weights
        self.variance, self.rho, self.labels = variance, rho, labels
        self.decay, self.cutoff = decay, cutoff

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("decay", self.decay, _DECAYS)
        own = _DECAYS[self.decay][0].parameter
        if getattr(self, other := "cutoff" if own == "rho" else "rho") is not None:
            others = [repr(name) for name, (kind, _) in _DECAYS.items() if kind.parameter == other]
            raise ValueError(
                f"decay={self.decay!r} takes `{own}`, not `{other}`. For `{other}`, set `decay` to "
                f"{' or '.join(others)}."
            )
        if self.rho is not None:
            check_number("rho", self.rho, 0, 1)
        if self.cutoff is not None:
            check_number("cutoff", self.cutoff, 0, strict=True)

    def _shape(self, labels: Labels) -> CovarianceShape:
        distances, known, index = _read_square(self.distances, self.labels, labels, "distances")
        is_negative = (_entries(distances) < 0).any()
        if is_negative or distances.diagonal().any() or not _is_symmetric(distances):
            raise ValueError(
                "`distances` must be symmetric and not negative, with zeros on the diagonal."
            )
        weights = self.weights
        if hasattr(weights, "items"):
            by_label = dict(weights.items())
            found = _positions(as_labels(list(by_label), "weights"), known, "weights")
            weights = as_numbers(list(by_label.values()), "weights")[found]
        weights = np.ones(len(known)) if weights is None else as_finite(weights, "weights")
        if weights.shape != known.shape or (weights <= 0).any():
            raise ValueError(
                f"`weights` must hold {len(known)} positive numbers, one for each cluster."
            )
        kind, power = _DECAYS[self.decay]
        return kind(known, index, distances, weights, power)


class MovingAverage(Covariance):
    """Frailties that mix an independent effect with the mean of the neighbours' effects.

    Parameters
    ----------
    column : str or int
    neighbours : dict, or square DataFrame, array or sparse matrix
        Each label's list of neighbours; or their weights, with 0 or infinity for strangers.
        Matrices are labelled as in `DistanceDecay`.
    variance, rho : float, optional
        The variance of the independent effects, and the neighbours' share, from 0 to 0.5.
        The default is to estimate them.
    labels : array-like, optional
    """

    def __init__(
        self,
        column: str | int,
        neighbours: Any,
        variance: float | None = None,
        rho: float | None = None,
        labels: Any = None,
    ) -> None:
        self.column, self.neighbours = column, neighbours
        self.variance, self.rho, self.labels = variance, rho, labels

    def _shape(self, labels: Labels) -> CovarianceShape:
        if self.rho is not None:
            check_number("rho", self.rho, 0, 0.5)
        matrix, names = self.neighbours, self.labels
        if isinstance(matrix, Mapping):
            names, lists = as_labels(list(matrix), "neighbours"), list(map(list, matrix.values()))
            others = as_labels([label for each in lists for label in each], "neighbours")
            rows = np.repeat(np.arange(len(names)), list(map(len, lists)))
            pairs = rows, _positions(names, others, "neighbours")
            matrix = csr_array((np.ones(len(rows)), pairs), shape=(len(names),) * 2) > 0
        matrix, known, index = _read_square(matrix, names, labels, "neighbours")
        matrix = csr_array(matrix).tocoo(copy=True)
        matrix.data[np.isinf(matrix.data) | (matrix.row == matrix.col)] = 0.0
        if (matrix.data < 0).any():
            raise ValueError("`neighbours` must not be negative.")
        matrix = matrix + diags_array(1.0 * (matrix.sum(axis=1) == 0))  # an island is its own
        averages = csr_array(diags_array(1 / matrix.sum(axis=1)) @ matrix)
        is_dense = len(known) ** 2 < max(2**22, 20 * averages.nnz)
        return Averaging(known, index, averages.toarray() if is_dense else averages)


class Nested(Configurable):
    """Clusters within clusters, to any depth. A frailty varies about its parent's.

    Parameters
    ----------
    *levels : str, int, Shared, DistanceDecay or MovingAverage
        Outermost first; a column stands for `Shared`. Inner frailties are correlated only within
        their parent, and the same inner label under two parents is two clusters.
    undivided : label, optional
        An inner label which says that the row's cluster is not divided further.
    """

    def __init__(self, *levels: str | int | Covariance, undivided: Any = None) -> None:
        self.levels, self.undivided = levels, undivided

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {"levels": (), "undivided": None}

    def __sklearn_clone__(self) -> Self:
        return type(self)(*clone(tuple(self.levels), safe=False), undivided=self.undivided)

    def __repr__(self) -> str:
        last = "" if self.undivided is None else f", undivided={self.undivided!r}"
        return f"Nested({', '.join(map(repr, self.levels))}{last})"


def levels_of(frailty: Any) -> list[Covariance]:
    """Return the checked levels of a ``frailty`` argument, outermost first."""
    given: Any = frailty.levels if isinstance(frailty, Nested) else [frailty]
    levels: list[Any] = [
        Shared(level) if isinstance(level, _COLUMN_TYPES) else level for level in given
    ]
    if not levels or not all(isinstance(level, Covariance) for level in levels):
        raise ValueError(
            f"`frailty` must be a column of X or a model from dynhaz.frailty, but is {frailty!r}."
        )
    if len({level.column for level in levels}) < len(levels):
        raise ValueError("Each level of `frailty` needs a column of its own.")
    for level in levels:
        level._check_params()
    return levels


def _entries(matrix: Any) -> Any:
    return matrix.data if issparse(matrix) else matrix


def _is_symmetric(matrix: Any) -> bool:
    if not issparse(matrix):
        return np.allclose(matrix, matrix.T)
    one, other = matrix.sorted_indices(), matrix.T.tocsr().sorted_indices()
    return (
        np.array_equal(one.indptr, other.indptr)
        and np.array_equal(one.indices, other.indices)
        and np.allclose(one.data, other.data)
    )


def _read_square(table: Any, names: Any, labels: Labels, argument: str) -> tuple[Any, Labels, Ints]:
    """Return a square matrix, its labels, and the position in it of each of ``labels``."""
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if names is None and isinstance(frame, nw.DataFrame):
        names = list(frame.columns)
    matrix = (csr_array if issparse(table) else np.asarray)(table, dtype=np.float64)
    if matrix.ndim != 2 or len(set(matrix.shape)) > 1 or np.isnan(_entries(matrix)).any():
        raise ValueError(
            f"`{argument}` must be a square matrix without NaN, but has shape {matrix.shape}."
        )
    size = matrix.shape[0]
    if names is None:
        distinct = np.unique(labels)
        names = distinct if len(distinct) == size else np.arange(size)
    known = tidy_labels(as_labels(names, "labels"))
    if len(np.unique(known)) != size or len(known) != size:
        raise ValueError(f"`{argument}` needs {size} distinct labels.")
    return matrix, known, _positions(known, labels, argument)


def _positions(known: Labels, labels: Labels, argument: str) -> Ints:
    found = find_labels(known, labels)
    if (found < 0).any():
        raise ValueError(
            f"`{argument}` has no cluster {first_few(labels[found < 0])}; it has "
            f"{first_few(known)}. "
            "Name its clusters with a DataFrame's columns, or with `labels`."
        )
    return found
