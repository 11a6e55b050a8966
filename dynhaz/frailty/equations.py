"""The estimating equations of the baseline and the coefficients, with frailties predicted.

The unknowns are the log of the baseline's step in every slot, then the coefficients. Their
Jacobian is the Poisson information less a term through the frailties. It is far too large to
store, so it is only ever applied to vectors, at the cost of one pass over the rows.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg, gmres

from dynhaz.cox.cohort import Cohort, RangeSums, RiskSetSums
from dynhaz.cox.kernels.products import weighted_products
from dynhaz.cox.kernels.ranges import add_rows
from dynhaz.cox.likelihood import log_risk
from dynhaz.frailty.blup import Predictor
from dynhaz.frailty.gamma import GammaPosterior
from dynhaz.frailty.tree import Level
from dynhaz.numerics.linalg import solve_scaled, symmetric
from dynhaz.numerics.quasinewton import made_positive
from dynhaz.support.arrays import Bools, Floats, Ints

# Correlated predictions can turn negative, which no hazard can.
LEAST_FRAILTY = 1e-3


class FrailtyProblem(NamedTuple):
    """What stays the same during a fit."""

    cohort: Cohort
    levels: list[Level]
    usable: Bools
    ridge: Floats
    # For every row of every batch
    node: Ints
    first: Ints
    last: Ints
    observed: Floats
    """The events of each cluster's own rows."""
    is_gamma: bool = False
    """Whether frailties are their posterior means under gamma laws, or else linear predictions."""

    @classmethod
    def of(
        cls,
        cohort: Cohort,
        levels: list[Level],
        node_of_row: Ints,
        usable: Bools,
        ridge: Floats,
        *,
        is_gamma: bool,
    ) -> "FrailtyProblem":
        parts = [
            (node_of_row[b.rows], b.first, b.last, b.weight * b.event) for b in cohort.batches()
        ]
        node, first, last, events = map(np.concatenate, zip(*parts, strict=True))
        observed = np.bincount(node, events, levels[-1].nodes.stop)
        return cls(cohort, levels, usable, ridge, node, first, last, observed, is_gamma)


class PoissonInformation(NamedTuple):
    """The Poisson information at known frailties."""

    slots: Floats
    cross: Floats
    coef: Floats
    by_cluster: Floats
    """The derivative of each cluster's expected events in the coefficients."""
    coef_score: Floats


class Equations:
    """The equations at one value of the unknowns and the dispersions."""

    def __init__(self, problem: FrailtyProblem, unknowns: Floats, dispersions: Floats) -> None:
        self.problem, self.unknowns, self.dispersions = problem, unknowns, dispersions
        cohort = problem.cohort
        self.n_slots = len(cohort.times)
        self.hazard, self.coef = np.exp(unknowns[: self.n_slots]), np.zeros(len(problem.usable))
        self.coef[problem.usable] = unknowns[self.n_slots :]
        self._risk = np.concatenate(
            [b.weight * np.exp(log_risk(b, self.coef)) for b in cohort.batches()]
        )
        self.expected = self._to_clusters(np.ones(self.n_slots))
        self.predictor: Predictor | GammaPosterior
        if problem.is_gamma:
            self.predictor = GammaPosterior(
                problem.levels, dispersions[:, 0], self.expected, problem.observed
            )
            self.unguarded = self.predictor.frailty
        else:
            self.predictor = Predictor(problem.levels, dispersions, self.expected)
            self.unguarded = 1 + self.predictor.predict(problem.observed - self.expected)[0]
        is_correlated = any(level.shape for level in problem.levels)
        self.frailty = np.maximum(self.unguarded, LEAST_FRAILTY if is_correlated else 1e-300)
        self.at_fit = self.information()
        self.score = np.append(cohort.event_weight - self.at_fit.slots, self.at_fit.coef_score)

    def _to_clusters(self, by_slot: Floats) -> Floats:
        """Return each cluster's expected events, with the slots weighted."""
        problem = self.problem
        exposure = RangeSums(problem.cohort, self.hazard * by_slot).over(
            problem.first, problem.last
        )
        return np.bincount(problem.node, self._risk * exposure, len(problem.observed))

    def _to_slots(self, by_cluster: Floats) -> Floats:
        """Return each slot's expected events, with the clusters weighted."""
        problem, sums = self.problem, RiskSetSums(self.problem.cohort, 0)
        sums.add(problem.first, problem.last, self._risk * by_cluster[problem.node])
        return self.hazard * sums.totals()[:, 0]

    def information(self, by_slot: Floats | None = None) -> PoissonInformation:
        """Return the sums, with the slots weighted. Only those of the fit itself hold the prior."""
        problem, p, frailty = self.problem, len(self.coef), self.frailty
        hazard = self.hazard if by_slot is None else self.hazard * by_slot
        exposure, at_risk = RangeSums(problem.cohort, hazard), RiskSetSums(problem.cohort, p)
        ridge = problem.ridge * (by_slot is None)
        gram, score, by_cluster = (
            np.diag(ridge),
            -ridge * self.coef,
            np.zeros((len(frailty), 1 + p)),
        )
        done = 0
        for batch in problem.cohort.batches():
            part = slice(done, done := done + len(batch.rows))
            risk, node = self._risk[part], problem.node[part]
            expected = risk * exposure.over(batch.first, batch.last)
            add_rows(
                np.full(len(node), -1), node, expected, batch.values, by_cluster, np.empty((0, 0))
            )
            at_risk.add(batch.first, batch.last, risk * frailty[node], batch.values)
            expected *= frailty[node]
            observed = (
                batch.weight * batch.event * (1.0 if by_slot is None else by_slot[batch.last])
            )
            more = weighted_products(batch.values, expected, observed - expected)
            score, gram = score + more[0], gram + more[1]
        sums, usable = hazard[:, None] * at_risk.totals(), problem.usable
        return PoissonInformation(
            sums[:, 0],
            sums[:, 1:][:, usable],
            gram[np.ix_(usable, usable)],
            by_cluster[:, 1:][:, usable],
            score[usable],
        )

    def _fall(self, more: Floats) -> Floats:
        """Return how far the frailties fall if each cluster expects some more events."""
        if isinstance(self.predictor, GammaPosterior):
            return self.predictor.fall(more)
        return (self.unguarded == self.frailty) * self.predictor.predict(self.frailty * more)[0]

    def _jacobian(self, information: PoissonInformation) -> Callable[[Floats], Floats]:
        """Return minus the Jacobian as a function."""

        def apply(vector: Floats) -> Floats:
            slots, coef = vector[: self.n_slots], vector[self.n_slots :]
            more = self._to_clusters(slots) + information.by_cluster @ coef
            fall = self._fall(more)
            return np.append(
                information.slots * slots + information.cross @ coef - self._to_slots(fall),
                slots @ information.cross + information.coef @ coef - fall @ information.by_cluster,
            )

        return apply

    def poisson_solver(self) -> Callable[[Floats], Floats]:
        """Return the inverse of the information at known frailties, as a function."""
        information = self.at_fit
        means = information.cross / information.slots[:, None]
        inverse = np.eye(len(information.coef))
        if len(inverse):
            inverse = solve_scaled(information.coef - information.cross.T @ means, inverse)

        def apply(vector: Floats) -> Floats:
            slots = vector[: self.n_slots]
            coef = inverse @ (vector[self.n_slots :] - slots @ means)
            return np.append(slots / information.slots - means @ coef, coef)

        return apply

    def newton_step(self) -> Floats:
        """Return the step that solves the linearised equations."""
        jacobian, precondition = self._jacobian(self.at_fit), self.poisson_solver()
        # In units of standard errors, so that the columns' units do not decide when to stop.
        unit = np.sqrt(np.append(self.at_fit.slots, self.at_fit.coef.diagonal()))
        system = _operator(lambda v: jacobian(precondition(v * unit)) / unit, len(unit))
        solution = gmres(system, self.score / unit, rtol=1e-4, restart=40, maxiter=5)[0]
        return precondition(solution * unit)

    def profile_information(self, information: PoissonInformation) -> tuple[Floats, bool]:
        """Return the coefficients' exact Schur complement, and whether its solves converged."""
        jacobian, n_slots, p = self._jacobian(information), self.n_slots, len(information.coef)
        unit = np.sqrt(information.slots)
        among_slots = _operator(
            lambda v: jacobian(np.append(v / unit, np.zeros(p)))[:n_slots] / unit, n_slots
        )
        # Linear predictions of several levels, or of correlated ones, are not symmetric.
        is_symmetric = self.problem.is_gamma
        solve = cg if is_symmetric else partial(gmres, restart=60)
        schur, converged = np.empty((p, p)), True
        for j, coef in enumerate(np.eye(p)):
            column = jacobian(np.append(np.zeros(n_slots), coef))[:n_slots]
            slots, failed = solve(among_slots, column / unit, rtol=1e-9, maxiter=2000)
            schur[:, j] = jacobian(np.append(-slots / unit, coef))[n_slots:]
            converged &= not failed
        return symmetric(schur), converged

    def coef_cov(self) -> tuple[Floats, bool]:
        """Return the coefficients' covariance at known dispersions, and whether it was solved."""
        schur, converged = self.profile_information(self.at_fit)
        cov, usable = np.zeros((len(self.coef),) * 2), self.problem.usable
        if len(schur):
            cov[np.ix_(usable, usable)] = solve_scaled(made_positive(schur), np.eye(len(schur)))
        return cov, converged


def _operator(function: Callable[[Floats], Floats], size: int) -> LinearOperator:
    return LinearOperator((size, size), function, dtype=np.float64)
