"""Covariates that multiply a function of time: log time, or every term of the baseline."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb

from dynhaz.base.effects import LinearEffects
from dynhaz.followup.curves import find_bins
from dynhaz.interface.effects import ConstantEffects, Terms
from dynhaz.interface.models import Model
from dynhaz.support.arrays import Floats, Ints


class Interaction(NamedTuple):
    """Each of some covariates times each of some curves. Coefficients go covariate by covariate."""

    label: str
    columns: Ints
    curves: Floats
    """Shape (n_bins, n_curves), in working units."""
    to_plain: Floats
    """Each of those as a sum of a constant and of the curves that ``names`` describe."""
    names: list[str]
    when: str = "at time 1"
    """When all those curves are 0, so that a covariate's own coefficient is its whole effect."""

    @property
    def size(self) -> int:
        return len(self.columns) * len(self.names)

    def plain_curves(self) -> Floats:
        return (self.curves - self.to_plain[0]) @ np.linalg.inv(self.to_plain[1:])


def interactions_of(fields: dict[str, Any], edges: Floats) -> list[Interaction]:
    """Return those that a model has, in the order of their coefficients."""
    found, basis = [], fields["basis"]
    if len(fields["timed"]):
        found.append(_powers("log(t)", fields["timed"], 1, fields))
    if len(crossed := fields["crossed"]) and fields["baseline"] != "step":
        found.append(_powers("baseline", crossed, basis.shape[1] - 1, fields))
    elif len(crossed):
        # The first step is the reference, and a step can span several bins.
        begins, n = edges[np.append(basis.argmax(axis=0)[1:], -1)], basis.shape[1] - 1
        digits = next(k for k in range(4, 18) if len({f"{t:.{k}g}" for t in begins}) > n)
        digits = max(digits, len(f"{np.abs(begins).max():.0f}"))
        names = [f"({begins[k]:.{digits}g}, {begins[k + 1]:.{digits}g}]" for k in range(n)]
        first, to_plain = (
            f"in ({edges[0]:.{digits}g}, {begins[0]:.{digits}g}]",
            np.eye(n + 1, n, -1),
        )
        found.append(Interaction("baseline", crossed, basis[:, 1:], to_plain, names, first))
    return found


def _powers(label: str, columns: Ints, degree: int, fields: dict[str, Any]) -> Interaction:
    middle, spread = fields["log_time_moments"]
    plain, working = np.ogrid[: degree + 1, 1 : degree + 1]
    to_plain = comb(working, plain) * (-middle) ** np.maximum(working - plain, 0) / spread**working
    names = ["log(t)", *(f"log(t)^{k}" for k in range(2, degree + 1))]
    return Interaction(label, columns, fields["log_time"][:, None] ** working, to_plain, names)


def to_coefficients(interactions: list[Interaction], scale: Floats) -> Floats:
    """Return the matrix from working coefficients to those in the units of X and of time."""
    done = len(scale)
    matrix = np.diag(np.append(1 / scale, np.zeros(sum(each.size for each in interactions))))
    for each in interactions:
        for j in each.columns:
            own = slice(done, done := done + len(each.names))
            matrix[j, own], matrix[own, own] = (
                each.to_plain[0] / scale[j],
                each.to_plain[1:] / scale[j],
            )
    return matrix


def by_interaction(coef: Floats, products: list[tuple[Floats, Floats]]) -> list[Floats]:
    """Part coefficients into a matrix of covariates by curves, for each pair of those."""
    parts, done = [], 0
    for values, curves in products:
        shape = values.shape[1], curves.shape[1]
        parts.append(coef[done : (done := done + shape[0] * shape[1])].reshape(shape))
    return parts


class EffectsWithTime(LinearEffects):
    """Constant coefficients, some of which are for products with functions of time."""

    def __init__(
        self, model: Model, ratio_name: str, interactions: list[Interaction], edges: Floats
    ) -> None:
        super().__init__(model, ratio_name)
        self._interactions, self._edges = interactions, edges

    def constant(self, terms: Terms) -> ConstantEffects:
        when = {
            name: each.when for each in self._interactions for name in (each.label, *each.names)
        }
        return super().constant(terms)._replace(times_of_zero=when)

    def _with_time(self, change: Floats, time: float | None) -> Floats:
        parts = [change]
        for each in self._interactions:
            own, curves = change[:, each.columns, None], np.zeros(len(each.names))
            if own.any() and each.label == "log(t)":
                if time is None or time <= 0:
                    raise ValueError(
                        "This column is among the `time_interactions`. Give a positive `time`."
                    )
                curves = np.log([time])
            elif own.any():
                if time is None:
                    raise ValueError(
                        "This column is among the `baseline_interactions`. Give `time`."
                    )
                curves = each.plain_curves()[find_bins(self._edges, np.array([time]))[0]]
            parts.append((own * curves).reshape(len(change), -1))
        return np.hstack(parts)
