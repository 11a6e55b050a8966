"""How frailties covary, as users describe it."""

from collections.abc import Mapping
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from scipy.sparse import issparse
from sklearn.base import clone

from dynhaz.frailty.shapes import Averaging, Decay, Shape
from dynhaz.inputs.labels import Labels, find_labels, tidy_labels
from dynhaz.inputs.target import as_labels, as_numbers, first_few
from dynhaz.support.arrays import Floats, Ints
from dynhaz.support.params import Configurable, as_finite, check_number

_COLUMN_TYPES: Any = (str, int, np.integer)


class Covariance(Configurable):
    """One level of clusters. Its covariance is ``variance`` times a shape set by ``rho``."""

    column: str | int
    variance: float | None
    rho: float | None = None

    def _check_params(self) -> None:
        if self.variance is not None:
            check_number("variance", self.variance, 0)

    def _shape(self, labels: Labels) -> Shape | None:
        """Return the shape over these clusters, or None if they are independent."""
        return None

    def __repr__(self) -> str:
        fixed = [f", {k}={v!r}" for k in ("variance", "rho") if (v := getattr(self, k)) is not None]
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
    """Frailties whose covariance is ``variance * weight_r * weight_s * rho ** distance``.

    Parameters
    ----------
    column : str or int
    distances : square DataFrame or array
        Infinity means unrelated. A DataFrame's column names label the clusters; so may
        ``labels``. Otherwise clusters are numbered from 0, or taken in sorted order.
    weights : dict, Series or array-like, optional
        By label, or in the order of ``distances``.
    variance, rho : float, optional
        The default is to estimate them. ``rho`` is the correlation at a distance of 1.
    labels : array-like, optional
    """

    def __init__(
        self,
        column: str | int,
        distances: Any,
        weights: Any = None,
        variance: float | None = None,
        rho: float | None = None,
        labels: Any = None,
    ) -> None:
        self.column, self.distances, self.weights = column, distances, weights
        self.variance, self.rho, self.labels = variance, rho, labels

    def _shape(self, labels: Labels) -> Shape:
        if self.rho is not None:
            check_number("rho", self.rho, 0, 1)
        distances, known, index = _read_square(self.distances, self.labels, labels, "distances")
        if (
            (distances < 0).any()
            or distances.diagonal().any()
            or not np.allclose(distances, distances.T)
        ):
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
        return Decay(known, index, distances, weights)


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

    def _shape(self, labels: Labels) -> Shape:
        if self.rho is not None:
            check_number("rho", self.rho, 0, 0.5)
        matrix, names = self.neighbours, self.labels
        if isinstance(matrix, Mapping):
            names, matrix = as_labels(list(matrix), "neighbours"), np.zeros((len(matrix),) * 2)
            for row, others in zip(matrix, self.neighbours.values(), strict=True):
                row[_positions(names, as_labels(list(others), "neighbours"), "neighbours")] = 1.0
        matrix, known, index = _read_square(matrix, names, labels, "neighbours")
        matrix = np.where(np.isinf(matrix) | np.eye(len(matrix), dtype=bool), 0.0, matrix)
        if (matrix < 0).any():
            raise ValueError("`neighbours` must not be negative.")
        matrix += np.diag(~matrix.any(axis=1))  # an island is its own neighbour
        return Averaging(known, index, matrix / matrix.sum(axis=1, keepdims=True))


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


def _read_square(
    table: Any, names: Any, labels: Labels, argument: str
) -> tuple[Floats, Labels, Ints]:
    """Return a square matrix, its labels, and the position in it of each of ``labels``."""
    frame = nw.from_native(table, eager_only=True, pass_through=True)
    if names is None and isinstance(frame, nw.DataFrame):
        names = list(frame.columns)
    matrix = np.asarray(table.toarray() if issparse(table) else table, dtype=np.float64)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or np.isnan(matrix).any():
        raise ValueError(
            f"`{argument}` must be a square matrix without NaN, but has shape {matrix.shape}."
        )
    if names is None:
        distinct = np.unique(labels)
        names = distinct if len(distinct) == len(matrix) else np.arange(len(matrix))
    known = tidy_labels(as_labels(names, "labels"))
    if len(np.unique(known)) != len(matrix) or len(known) != len(matrix):
        raise ValueError(f"`{argument}` needs {len(matrix)} distinct labels.")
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
