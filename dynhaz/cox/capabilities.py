"""What Cox models offer to workflows: their step baselines, and how their rows were sampled."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import block_diag

from dynhaz.base.estimator import Estimator, OwnTraining
from dynhaz.cox.baseline import HAZARD, MOMENTS, VARIANCE
from dynhaz.cox.inputs import ERROR, FRAILTY, SPREAD, STRATUM
from dynhaz.inputs.labels import factorize_keys
from dynhaz.interface.hazards import StepBaseline
from dynhaz.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from dynhaz.cox.model import CoxModel


class CoxSteps(StepBaseline):
    """Breslow's or Efron's baselines, one for each stratum."""

    def __init__(self, model: "CoxModel") -> None:
        self._model, self._baseline, fields = model, model._baseline, model._fields
        self._robust_variance = fields.get("robust_variance")
        self.tolerance = self._baseline.tolerance
        self.covariate_changes = None if model._table is None else np.unique(model._table.start)
        self.lacks_robust_baseline = fields.get("robust") is True and self._robust_variance is None

    def strata(self, design: Floats) -> Floats:
        return design[:, STRATUM]

    def jumps(self, stratum: int, end: float) -> tuple[Floats, Floats]:
        baseline = self._baseline
        size = len(baseline.event_times) + 1
        slots = slice(*np.searchsorted(baseline.codes, [stratum * size, (stratum + 1) * size]))
        times = baseline.event_times[baseline.codes[slots] % size - 1]
        return times[times <= end], baseline.hazard[slots][times <= end]

    def frailties(self, design: Floats) -> tuple[Floats, Floats]:
        return design[:, FRAILTY, None], design[:, SPREAD, None]

    @cached_property
    def parameter_cov(self) -> Floats:
        return block_diag(self._model.coef_cov_, 1.0)

    def increment_errors(self, design: Floats, times: Floats) -> tuple[Floats, Floats, Floats]:
        running, since = self._baseline.running, np.append(-np.inf, times[:-1])[None]
        unit = noise = slopes = np.zeros(1)
        variance = running[:, VARIANCE] if self._robust_variance is None else self._robust_variance
        for values, risk, a, b in self._model._periods(design, since, times[None]):
            if self.covariate_changes is None:
                a, b = a[:1], b[:1]
            sums = running[b] - running[a]
            unit = unit + risk * sums[..., HAZARD]
            noise = np.hypot(noise, risk * np.sqrt(np.maximum(variance[b] - variance[a], 0.0)))
            moments = sums[..., :1] * values[:, None] - sums[..., MOMENTS]
            slopes = slopes + risk[..., None] * moments
        return unit, noise, np.dstack([slopes, unit * np.sqrt(design[:, ERROR, None])])


class CoxTraining(OwnTraining):
    """That of an estimator which is a Cox model, or holds one."""

    def __init__(self, model: Estimator, counts: dict[str, int], cox: "CoxModel") -> None:
        super().__init__(model, counts)
        self._cox, self.is_robust = cox, bool(cox._fields.get("n_clusters"))

    def robust_units(self, X: ArrayLike) -> Ints:
        columns = self._cox._columns(X, reset=False)
        clusters, n_rows = columns.labels.get("robust"), len(columns.values)
        return factorize_keys(clusters, n_rows)[0] if clusters else np.arange(n_rows)

    def n_matched_sets(self) -> int:
        return len(self._cox.strata_) if self._cox._baseline.opens_stratum.all() else 0
