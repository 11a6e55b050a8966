"""The interface of a link, and what follows from its one function."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq

from dynhaz.kernels.linking import apply_link
from dynhaz.links.compiled import compile_link, frozen_constants
from dynhaz.support.arrays import Floats
from dynhaz.support.params import Configurable


class Link(Configurable, ABC):
    """Base class of links. A subclass writes `moments`, and dynhaz compiles it with numba.

    Store the constructor's arguments unchanged under their own names, and they can be searched
    as ``link__name``.

    Attributes
    ----------
    discrete : bool
        If true, a subject has a yes or no outcome in each bin, with a Bernoulli likelihood.
        If false, a row has an exposure in each bin, with a Poisson likelihood.
    """

    discrete: bool = True
    _constants: dict[str, Any]

    @staticmethod
    @abstractmethod
    def moments(
        eta: Floats, exposure: Floats, mean: Floats, slope: Floats, variance: Floats
    ) -> None:
        """Fill in the outcome's mean, the mean's derivative in ``eta``, and the variance.

        All five arguments are float64 vectors of one length. The mean must increase with
        ``eta``. ``exposure`` is the time at risk, or 1 for a discrete link. Further arguments
        are parameters: each gets the link's attribute of that name, as a float.
        """

    def __getstate__(self) -> dict[str, Any]:
        # Another process may hold other values under the same names.
        constants = frozen_constants(self)
        return vars(self) | ({"_constants": constants} if constants else {})

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # A copy in this process need not freeze anything, as a pickle does.
        other = type(self).__new__(type(self))
        vars(other).update(copy.deepcopy(vars(self), memo))
        return other

    def __sklearn_clone__(self) -> Self:
        arguments = copy.deepcopy(self.get_params())
        other = type(self)(**arguments)
        for name, value in arguments.items():
            if getattr(other, name) is not value:
                raise RuntimeError(
                    f"Cannot clone {self!r}: its constructor must store `{name}` unchanged."
                )
        # What was set on the link from outside goes along; what a constructor derives is new.
        derived = vars(other) if arguments else {}
        vars(other).update({k: v for k, v in vars(self).items() if k not in derived})
        return other


def freeze(link: Link) -> Link:
    """Return a copy for a fit to keep, which no later change to the link or a global reaches."""
    other = link.__sklearn_clone__()
    if constants := frozen_constants(other):
        vars(other)["_constants"] = constants
    return other


def evaluate(link: Link, eta: Floats, exposure: Floats | float = 1.0) -> Floats:
    """Return the mean, slope and variance, stacked on a new first axis."""
    flat = np.array(eta, dtype=np.float64, order="C").ravel()
    exposures = np.full(np.shape(eta), exposure, dtype=np.float64).ravel()
    out = np.empty((3, flat.size))
    with compile_link(link).calling() as compiled:
        apply_link(compiled, flat, exposures, *out)
    return out.reshape(3, *np.shape(eta))


def integrated_hazard(link: Link, eta: Floats, widths: Floats) -> Floats:
    """Return the cumulative hazard gained over whole bins of the given widths."""
    if not link.discrete:
        return evaluate(link, eta, widths)[0]
    mean, _, variance = evaluate(link, eta)
    likely = mean > 0.5
    hazard = -np.log1p(-np.where(likely, 0.0, mean))
    # Near a mean of 1, only the variance still knows 1 - mean.
    hazard[likely] = -np.log(np.maximum(variance[likely] / mean[likely], 1e-300))
    return hazard


def linear_predictor_for(link: Link, rate: float) -> float:
    """Return the eta whose mean, at unit exposure, is ``rate``."""

    def gap(eta: float) -> float:
        return float(evaluate(link, np.array([eta]))[0, 0]) - rate

    for reach in 2.0 ** np.arange(10):
        if gap(-reach) <= 0 <= gap(reach):
            return float(brentq(gap, -reach, reach, xtol=1e-14))
    raise ValueError(
        f"The mean of the link {link!r} never reaches the observed event rate of {rate:.3g}. "
        "Check that its `moments` gives a finite mean that increases with eta."
    )
