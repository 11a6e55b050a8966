"""One sandwich for the robust Cox fits of all causes, since a cluster's events of two are related.

Each baseline is cut into a few pieces. The sandwich covers the coefficients and the pieces' sums,
of all causes and strata together. Given those sums, the steps are taken as independent.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from dynhaz.base.contract import HazardEstimator
from dynhaz.cox.capabilities import CoxSteps
from dynhaz.cox.estimator import CoxPoisson
from dynhaz.cox.influence import independent_units, influence
from dynhaz.cox.inputs import STRATUM, CoxData
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.interface.hazards import StepBaseline
from dynhaz.support.arrays import Floats, Ints

# Where clusters link many strata, pieces are made fewer, to store about so many covariances.
_CELLS, _CELLS_FOR_STEP = 2**18, 16
_FEWEST_PIECES, _MOST_PIECES, _MOST_EXCESS = 2, 32, 16
_CELLS_AT_ONCE = 2**20


class JointErrors(NamedTuple):
    """Its fields are the saved format, so they stay plain."""

    values: Floats
    columns: Ints
    begins: Ints
    """The compressed rows of `StepBaseline.joint_cov`."""
    running: list[Floats]
    in_pieces: list[Floats]
    """For each cause, as in `Influence`."""


def robust_cox_fits(models: list[HazardEstimator]) -> list[CoxPoisson]:
    """Return the fits if all are robust Cox fits, or else nothing."""
    robust = [each for each in models if isinstance(each, CoxPoisson) and each._fields["robust"]]
    return robust if len(robust) == len(models) else []


def joint_errors(models: list[CoxPoisson], read: Callable[[int], CoxData]) -> JointErrors | None:
    """Return them, unless they are too many to store. ``read`` gives a cause's training data."""
    data = read(0)
    units = independent_units(data)
    budget = max(_CELLS, _CELLS_FOR_STEP * sum(len(model._baseline.hazard) for model in models))
    blocks = _linked_strata(units, data.cohort.row_strata) * len(models) ** 2
    if blocks * _FEWEST_PIECES**2 > _MOST_EXCESS * budget:
        return None
    n_pieces = int(np.clip(np.sqrt(budget / blocks), _FEWEST_PIECES, _MOST_PIECES))
    parts, counted = [], []
    for k, model in enumerate(models):
        data = read(k) if k else data
        fit = PartialLikelihood(data.cohort, model.coef_, model._fields["ties"])
        parts.append(influence(data, fit, model._fields["model_cov"], units, n_pieces))
        counted += [0 * model.coef_, parts[-1].in_pieces.ravel()]
    cov = _cross_products([part.by_unit for part in parts])
    # The independent steps already give each piece this much variance.
    cov = sparse.csr_array(cov - sparse.diags(np.concatenate(counted)))
    running, in_pieces = [part.running for part in parts], [part.in_pieces for part in parts]
    return JointErrors(cov.data, cov.indices, cov.indptr, running, in_pieces)


def _linked_strata(units: Ints, stratum: Ints) -> int:
    """Return at most how many ordered pairs of strata share a unit."""
    n_strata = int(stratum.max()) + 1
    if n_strata == 1:
        return 1
    spanned = np.bincount(np.unique(units * n_strata + stratum) // n_strata)
    return min(n_strata**2, n_strata + int(spanned @ (spanned - 1)))


def _cross_products(parts: list[Any]) -> Any:
    """Return A'A for the sparse A that has these parts side by side."""
    n_units, width = parts[0].shape[0], sum(part.shape[1] for part in parts)
    if 10 * sum(part.nnz for part in parts) < n_units * width:
        whole = sparse.hstack(parts, format="csr")
        return whole.T @ whole
    out, size = np.zeros((width, width)), 1 + _CELLS_AT_ONCE // width
    for at in range(0, n_units, size):
        dense = np.hstack([part[at : at + size].toarray() for part in parts])
        out += dense.T @ dense
    return sparse.csr_array(out)


def joint_baselines(models: list[CoxPoisson], fields: dict[str, Any] | None) -> list[StepBaseline]:
    """Return the baselines of robust fits, from the fields of their `JointErrors` if any."""
    if fields is None:
        separate: list[StepBaseline] = [model._steps() for model in models]
        for steps, model in zip(separate, models, strict=True):
            steps.lacks_joint_errors = (
                len(models) > 1 and model._cluster_columns()["robust"] is not None
            )
        return separate
    errors = JointErrors(**fields)
    size = len(errors.begins) - 1
    cov = sparse.csr_array((errors.values, errors.columns, errors.begins), shape=(size, size))
    out: list[StepBaseline] = []
    first = 0
    for model, running, in_pieces in zip(models, errors.running, errors.in_pieces, strict=True):
        out.append(_JointSteps(model, cov, first, running, in_pieces))
        first += len(model.coef_) + in_pieces.size
    return out


class _JointSteps(CoxSteps):
    """One cause's baselines. The parameters are the coefficients, and one stratum's pieces."""

    def __init__(
        self, model: CoxPoisson, cov: Any, first: int, running: Floats, in_pieces: Floats
    ) -> None:
        super().__init__(model)
        self.joint_cov, self._first, self._in_pieces = cov, first, in_pieces
        self._robust_variance = self._running = running

    @property
    def n_parameters(self) -> int:
        return len(self._model.coef_) + self._in_pieces.shape[1]

    def positions(self, stratum: int) -> Ints:
        positions = self._first + np.arange(self.n_parameters)
        positions[len(self._model.coef_) :] += stratum * self._in_pieces.shape[1]
        return positions

    def increment_errors(self, design: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        unit, noise, slopes = super().increment_errors(design, times)
        sizes = self._in_pieces[int(design[0, STRATUM])]
        before, since = np.cumsum(sizes) - sizes, np.append(-np.inf, times[:-1])[None]

        def passed(slots: Ints) -> Floats:
            # A piece's error is shared among its steps in proportion to their variances.
            so_far = np.clip(self._running[slots][..., None] - before, 0.0, sizes)
            return so_far / np.maximum(sizes, 1e-300)

        in_pieces = np.zeros(1)
        for _, risk, a, b in self._model._periods(design, since, times[None]):
            if self.covariate_changes is None:
                a, b = a[:1], b[:1]
            in_pieces = in_pieces + risk[..., None] * (passed(b) - passed(a))
        return unit, noise, np.dstack([slopes[..., : len(self._model.coef_)], in_pieces])
