"""Simulate cohorts from the dynamic hazard model."""

from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch

from dynhaz import links
from dynhaz.inputs.target import make_target
from dynhaz.links.base import Link, integrated_hazard, linear_predictor_for
from dynhaz.numerics.linalg import square_root
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Seed, as_covariance, as_generator, check_choice, check_number


def make_dynamic_hazard(
    n_subjects: int = 1000,
    n_features: int = 3,
    n_bins: int = 20,
    *,
    link: str | Link = "exponential",
    order: int = 1,
    a0: ArrayLike | None = None,
    Q: ArrayLike | None = None,
    censoring: float = 0.2,
    n_visits: int = 1,
    random_state: Seed = None,
) -> tuple[Floats, NDArray[np.void], Bunch]:
    """Simulate a cohort whose coefficients follow a random walk over bins of width 1.

    Parameters
    ----------
    n_subjects, n_features, n_bins : int
        Covariates are independent standard normals.
    link : str or dynhaz.links.Link, default="exponential"
        With a discrete link, all times are whole numbers.
    order : {1, 2}, default=1
    a0 : array-like of shape (1 + n_features,), optional
        The coefficients one step before the first bin, intercept first. By default about half
        of the subjects have an event, and effects alternate in sign.
    Q : float or array-like, optional
        The covariance of a step: a scalar, a diagonal or a matrix. By default the columns
        together move the linear predictor by about 1 over follow-up.
    censoring : float, default=0.2
        The share of subjects who would leave early, at a uniform time.
    n_visits : int, default=1
        How often covariates are drawn, at equal intervals. Above 1, y has start-stop rows.
    random_state : int or numpy.random.Generator, optional

    Returns
    -------
    X : ndarray of shape (n_rows, n_features)
    y : structured array of shape (n_rows,)
    truth : Bunch
        ``bin_edges``, ``intercept`` (n_bins,), ``coef`` (n_bins, n_features), ``a0`` and ``Q``.
    """
    counts = {"n_subjects": n_subjects, "n_features": n_features, "n_bins": n_bins}
    for name, count in counts.items():
        check_number(name, count, 1, whole=True)
    check_number("n_visits", n_visits, 1, n_bins, whole=True)
    check_number("censoring", censoring, 0, 1)
    check_choice("link", link, links.BY_NAME, Link)
    check_choice("order", order, (1, 2))
    link, rng = links.as_link(link), as_generator(random_state)

    if a0 is None:
        effects = 0.7 * (-1.0) ** np.arange(n_features) / np.sqrt(n_features)
        a0 = np.r_[linear_predictor_for(link, 0.6 / n_bins), effects]
    a0 = np.array(a0, dtype=np.float64)
    if a0.shape != (1 + n_features,):
        raise ValueError(f"`a0` must hold {1 + n_features} values, but has shape {a0.shape}.")
    if Q is None:
        Q = 1 / (1 + n_features) / (n_bins if order == 1 else n_bins**3 / 3)
    Q = as_covariance(Q, [1 + n_features], "Q", "the intercept and the columns")
    path = rng.standard_normal((n_bins, 1 + n_features)) @ square_root(Q).T
    for _ in range(order):
        path = path.cumsum(axis=0)
    path += a0

    leaves = np.where(rng.random(n_subjects) < censoring, 1 - rng.random(n_subjects), 1.0) * n_bins
    leaves = np.ceil(leaves) if link.discrete else leaves
    visits = np.linspace(0, n_bins, n_visits + 1).round().astype(int)
    subjects, parts = np.arange(n_subjects), []
    for begin, end in pairwise(visits):
        X = rng.standard_normal((len(subjects), n_features))
        failure = begin + _failure_times(X, path[begin:end], link, rng)
        stop = np.minimum(np.minimum(failure, leaves[subjects]), end)
        parts.append((X, stop, failure <= stop, np.full(len(stop), begin), subjects))
        subjects = subjects[(failure > end) & (leaves[subjects] > end)]

    truth = Bunch(
        bin_edges=np.arange(n_bins + 1.0), intercept=path[:, 0], coef=path[:, 1:], a0=a0, Q=Q
    )
    if n_visits == 1:
        return parts[0][0], make_target(*parts[0][1:3]), truth
    columns: list[Any] = [np.concatenate(column) for column in zip(*parts, strict=True)]
    by_subject = np.argsort(columns[-1], kind="stable")
    return columns[0][by_subject], make_target(*(c[by_subject] for c in columns[1:])), truth


def _failure_times(X: Floats, path: Floats, link: Link, rng: np.random.Generator) -> Floats:
    """Return when each row's cumulative hazard uses up an exponential draw, or infinity."""
    left, times = rng.standard_exponential(len(X)), np.full(len(X), np.inf)
    for t, coef in enumerate(path):
        hazard = integrated_hazard(link, coef[0] + X @ coef[1:], np.ones(1))
        fails = (left > 0) & (left <= hazard)
        times[fails] = t + (1.0 if link.discrete else left[fails] / hazard[fails])
        left -= hazard
    return times
