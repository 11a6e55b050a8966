"""The most probable coefficients that keep the monotone constraints, and their errors.

They are the projection of a normal posterior's mean, in the metric of its covariance. A column's
*pull* is the sum of the gradients of its flat steps, times their Lagrange multipliers. The
projection adds the covariance times the pulls.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from dynhaz.gam.layout import Layout
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.steps import ColumnSteps, find_steps, nonnegative_weights, unit_rows
from dynhaz.support.arrays import Floats, Ints

# A step may fall by so many of its standard errors. `ColumnSteps.mended` then makes up for that.
_SLACK, _MOST_ROUNDS, _MOST_SWEEPS = 1e-9, 200, 200
# Columns whose effects are more correlated would trade off slowly, so they are projected together.
_ENTANGLED = 0.6
# The most that a constraint's shift adds to the errors, in standard errors.
_MOST_WIDENING = 2.0


class Projection(NamedTuple):
    mean: Floats
    shifts: dict[int, Floats]
    """How far each column's pull has moved all the coefficients."""
    conflicts: dict[int, float]
    """The squared length of each shift, in standard errors."""


def _factor(posterior: AdditivePosterior, at: Ints) -> Floats:
    """Return the triangle R for which R.T @ R is the covariance of some dense coefficients."""
    errors = np.vstack([posterior.root[:, at], posterior.variance_correction[:, at]])
    return np.asarray(np.linalg.qr(errors, mode="r"))


def _times_covariance(posterior: AdditivePosterior, rows: Floats) -> Floats:
    correction = posterior.variance_correction
    return posterior.times(rows) + rows @ correction.T @ correction


class ColumnGroup:
    """Columns that are projected together, while the pulls of all others stay as they are."""

    def __init__(self, posterior: AdditivePosterior, steps: dict[int, ColumnSteps]) -> None:
        self.at = np.unique(np.concatenate([each.at for each in steps.values()]))
        self.steps = {j: s._replace(at=np.searchsorted(self.at, s.at)) for j, s in steps.items()}
        self.factor = _factor(posterior, self.at)
        self.roots = {j: self.factor[:, each.at].T for j, each in self.steps.items()}

    def _failing(self, j: int, coef: Floats) -> Floats:
        own = coef[self.steps[j].at]
        worst = self.steps[j].worst(own)
        rows = worst[worst @ own < 0]
        return rows[rows @ own < -_SLACK * np.linalg.norm(rows @ self.roots[j], axis=1)]

    def pulls(self, start: Floats, flat: dict[int, Floats]) -> dict[int, Floats]:
        """Return those that project the coefficients `at`, by nonnegative least squares.

        ``flat`` has the gradients of the steps that were last held flat, and is kept up to date.
        """
        whitened, coef = solve_triangular(self.factor, start, trans="T"), start
        pulls = {j: np.zeros(len(each.at)) for j, each in self.steps.items()}
        tried, least = {j: flat[j] for j in self.steps}, np.inf
        for _ in range(_MOST_ROUNDS):
            if any(counts := [len(rows) for rows in tried.values()]):
                units, lengths = unit_rows(np.vstack([tried[j] @ self.roots[j] for j in tried]))
                weights = nonnegative_weights(units.T, -whitened)
                found = whitened + weights @ units
                if found @ found >= least:  # what still fails is rounding
                    break
                coef, least = found @ self.factor, found @ found
                multipliers = np.split(weights / lengths, np.cumsum(counts[:-1]))
                for j, own in zip(tried, multipliers, strict=True):
                    pulls[j], flat[j] = own @ tried[j], tried[j][own > 0]
            tried = {j: np.vstack([flat[j], self._failing(j, coef)]) for j in tried}
            if all(len(tried[j]) == len(flat[j]) for j in tried):
                break
        return pulls


class Projector:
    """Remembers the pulls and the flat steps, since the next projection has much the same."""

    def __init__(self, layout: Layout) -> None:
        self.steps = find_steps(layout)
        self._flat = {j: np.empty((0, len(each.at))) for j, each in self.steps.items()}
        self._pulls = {j: np.zeros(len(each.at)) for j, each in self.steps.items()}

    def _in_full(self, own: dict[int, Floats], size: int) -> Floats:
        """Return a row over all coefficients for each column, from one over its own."""
        rows = np.zeros((len(self.steps), size))
        for row, (j, each) in zip(rows, self.steps.items(), strict=True):
            row[each.at] = own[j]
        return rows

    def _groups(self, posterior: AdditivePosterior) -> list[ColumnGroup]:
        slopes = {j: each.uphill for j, each in self.steps.items()}
        rows = self._in_full(slopes, len(posterior.mean))
        cov = _times_covariance(posterior, rows) @ rows.T
        are_entangled = cov**2 > _ENTANGLED**2 * np.outer(cov.diagonal(), cov.diagonal())
        n_groups, labels = connected_components(are_entangled)
        members = (np.compress(labels == k, list(self.steps)).tolist() for k in range(n_groups))
        return [ColumnGroup(posterior, {j: self.steps[j] for j in own}) for own in members]

    def _sweep(self, posterior: AdditivePosterior, tol: float) -> None:
        """Find the pulls of one group after another, which is coordinate ascent in the dual."""
        groups, size = self._groups(posterior), len(posterior.mean)
        at = np.unique(np.concatenate([group.at for group in groups]))
        cov, total = posterior.covariance(at), self._in_full(self._pulls, size).sum(axis=0)[at]
        coef = posterior.mean[at] + cov @ total

        def pull_of(group: ColumnGroup) -> Floats:
            pull = np.zeros(len(group.at))
            for j, each in group.steps.items():
                pull[each.at] += self._pulls[j]
            return pull

        for _ in range(_MOST_SWEEPS if len(groups) > 1 else 1):
            moved = 0.0
            for group in groups:
                own, before = np.searchsorted(at, group.at), pull_of(group)
                start = coef[own] - group.factor.T @ (group.factor @ before)
                self._pulls |= group.pulls(start, self._flat)
                change = pull_of(group) - before
                coef += change @ cov[own]
                moved += float(np.sum((group.factor @ change) ** 2))
            if moved <= tol:
                break

    def project(self, posterior: AdditivePosterior, tol: float = 1e-9) -> Projection:
        """``tol`` is the squared move, in standard errors, at which sweeps over columns stop."""
        if not self.steps:
            return Projection(posterior.mean, {}, {})
        self._sweep(posterior, tol)
        pulls = self._in_full(self._pulls, len(posterior.mean))
        shifts = _times_covariance(posterior, pulls)
        mean = posterior.mean + shifts.sum(axis=0)
        for each in self.steps.values():
            mean[each.at] = each.mended(mean[each.at])
        conflicts = np.maximum((pulls * shifts).sum(axis=1), 0.0).tolist()
        return Projection(
            mean, *(dict(zip(self.steps, v, strict=True)) for v in (shifts, conflicts))
        )

    def widened(self, posterior: AdditivePosterior, found: Projection) -> AdditivePosterior:
        """Return a posterior with the shifts of a projection among its errors.

        A constraint turns the noise of a column with no effect into a small effect of one sign,
        which the usual errors would often show as clear. A column that is held flat has no such
        effect, so a shift counts for no more than the size of what is left.
        """
        rows = [posterior.variance_correction]
        for j, shift in found.shifts.items():
            at = self.steps[j].at
            both = np.column_stack([shift[at], found.mean[at]])
            whitened = solve_triangular(_factor(posterior, at), both, trans="T")
            moved, left = np.linalg.norm(whitened, axis=0)
            if moved:
                rows.append(shift * min(moved, left, _MOST_WIDENING) / moved)
        return posterior._replace(variance_correction=np.vstack(rows))
