"""Coefficients under which the hazard never falls, or never rises, with some columns.

Between knots the linear predictor is linear, and beyond them it is flat. So it is monotone if every
step from one knot or level to the next has the right sign, in every bin and at every value of the
columns that interact. Those conditions are linear in the coefficients, and too many to list. But
the worst bin and the worst value of each partner can be found one by one, so only the conditions
that fail are ever written down.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dynhaz.gam.layout import Layout
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.terms import Term, ordered_rows, term_gradient
from dynhaz.support.arrays import Floats, Ints

# A step may fall by so many of its standard errors. `Steps.mended` then makes up for that.
_TOLERANCE, _DRAW_TOLERANCE, _MOST_ROUNDS = 1e-9, 1e-3, 200
# The most that a constraint's shift adds to the errors, in standard errors.
_MOST_WIDENING = 2.0


class Steps(NamedTuple):
    """The gradients of a column's steps, signed so that none may be negative."""

    at: Ints
    """The coefficients that enter."""
    choices: list[Floats]
    """Each has shape (n_options, n_steps, len(at)), and a step adds one option of each. The first
    has the bins, and the others have the values of a column that interacts."""
    uphill: Floats
    """Coefficients that raise every step, whatever the options."""

    def worst(self, own: Floats) -> Floats:
        """Return the gradient of each step where it is least, given the coefficients `at`."""
        steps = np.arange(self.choices[0].shape[1])
        return np.sum([each[(each @ own).argmin(axis=0), steps] for each in self.choices], axis=0)

    def mended(self, own: Floats) -> Floats:
        """Close what a solver has left open, so that the guarantee does not rest on it."""
        worst = self.worst(own)
        rises = worst @ self.uphill
        shortfall = np.divide(-worst @ own, rises, out=np.zeros(len(rises)), where=rises > 0)
        return own + max(shortfall.max(), 0.0) * self.uphill


def _weights(columns: Floats, target: Floats) -> Floats:
    return nnls(columns, target, maxiter=100 * columns.shape[1])[0]


def _unit_rows(rows: Floats) -> tuple[Floats, Floats]:
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    return rows / lengths[:, None], lengths


def _uphill(steps: Floats) -> Floats:
    """Return the direction that is furthest from letting any of some steps fall."""
    steps = _unit_rows(steps[steps.any(axis=1)])[0]
    last = np.r_[np.zeros(steps.shape[1]), 1.0]
    return _weights(np.vstack([steps.T, np.ones(len(steps))]), last) @ steps


def _extreme_rows(layout: Layout, j: int) -> Ints:
    """Return the rows of a column's tables between which all its ways to interact lie."""
    basis = layout.bases[j]
    if not len(basis.knots):
        return np.flatnonzero(basis.shares)
    if basis.n_paired > 1:
        return ordered_rows(basis)
    return np.array([basis.scores[:, 0].argmin(), basis.scores[:, 0].argmax()])


def _steps_of(layout: Layout, j: int, sign: int) -> Steps:
    rows = ordered_rows(layout.bases[j])
    places = np.zeros((len(rows), len(layout.bases)))
    places[:, j] = rows

    def gradient(term: Term, changes: Floats, bins: Ints | None = None) -> Floats:
        own, index = term_gradient(layout, term, changes, bins)
        out = np.zeros((len(own), len(at)))
        out[:, np.searchsorted(at, index)] = sign * own
        return out

    def changes_at(k: int, row: int) -> Floats:
        both = places.copy()
        both[:, k] = row
        return np.diff(layout.features(both), axis=0)

    at = np.concatenate([np.r_[part.at] for part in layout.parts if j in part.columns])
    changes = np.diff(layout.features(places), axis=0)
    bins = np.arange(layout.n_bins if layout.moves[j] else 1)
    choices = [np.array([gradient((j,), changes, each) for each in bins[:, None]])]
    for pair in (pair for pair in layout.pairs if j in pair):
        k = sum(pair) - j
        choices.append(
            np.array([gradient(pair, changes_at(k, r)) for r in _extreme_rows(layout, k)])
        )
    return Steps(at, choices, _uphill(gradient((j,), changes)))


def find_steps(layout: Layout) -> dict[int, Steps]:
    """Return those of each constrained column that has two values to compare."""
    return {
        j: _steps_of(layout, j, sign)
        for j, sign in layout.signs.items()
        if len(ordered_rows(layout.bases[j])) > 1
    }


def _factor(posterior: AdditivePosterior, at: Ints) -> Floats:
    """Return the triangle R for which R.T @ R is the covariance of some dense coefficients."""
    errors = np.vstack([posterior.root[:, at], posterior.variance_correction[:, at]])
    return np.linalg.qr(errors, mode="r")


def _times_covariance(posterior: AdditivePosterior, rows: Floats) -> Floats:
    correction = posterior.variance_correction
    return posterior.times(rows) + rows @ correction.T @ correction


def _nearest(
    start: Floats, factor: Floats, steps: list[Steps], binding: list[Floats], tolerance: float
) -> tuple[Floats, list[Floats], list[Floats]]:
    """Project coefficients onto the constraints, in the metric of their covariance.

    ``binding`` has for each column some gradients of steps to begin with. The result has the
    coefficients, the gradients that bind there, and each column's sum of those times their Lagrange
    multipliers. The dual problem is one of nonnegative least squares.
    """
    whitened, found = solve_triangular(factor, start, trans="T", check_finite=False), start
    roots = [factor[:, each.at].T for each in steps]
    multipliers = [np.zeros(len(rows)) for rows in binding]
    for _ in range(_MOST_ROUNDS):
        if any(len(rows) for rows in binding):
            units, lengths = _unit_rows(np.vstack(list(map(np.matmul, binding, roots))))
            weights = _weights(units.T, -whitened)
            found = (whitened + weights @ units) @ factor
            multipliers = np.split(weights / lengths, np.cumsum([len(r) for r in binding[:-1]]))
        failing = []
        for each, root in zip(steps, roots, strict=True):
            worst = each.worst(own := found[each.at])
            rows = worst[worst @ own < 0]
            failing.append(rows[rows @ own < -tolerance * np.linalg.norm(rows @ root, axis=1)])
        pulls = list(map(np.matmul, multipliers, binding))
        binding = [rows[own > 0] for rows, own in zip(binding, multipliers, strict=True)]
        if not any(len(rows) for rows in failing):
            break
        binding = [np.vstack(both) for both in zip(binding, failing, strict=True)]
    return found, binding, pulls


class Held(NamedTuple):
    """What the constraints did to a fit. The fields are part of the saved format."""

    shift: Floats
    """The coefficients, less what they would be without constraints."""
    pulls: dict[int, Floats]
    """As in `Projection`, but for robust errors if the fit has those."""


class Projection(NamedTuple):
    """The most probable coefficients that keep the constraints."""

    mean: Floats
    pulls: dict[int, Floats]
    """For each column, the force of its constraint on the coefficients of its `Steps`."""
    shifts: Floats
    """How far each of those forces moves all the coefficients."""

    def held(self, design_effect: float) -> Held | None:
        pulls = {j: pull / design_effect for j, pull in self.pulls.items()}
        return Held(self.shifts.sum(axis=0), pulls) if pulls else None


class Projector:
    """Remembers which steps were held flat, since the next projection holds much the same."""

    def __init__(self, layout: Layout) -> None:
        self.steps = find_steps(layout)
        self._at = np.unique([k for each in self.steps.values() for k in each.at]).astype(np.intp)
        self._among = [s._replace(at=np.searchsorted(self._at, s.at)) for s in self.steps.values()]
        self._binding = [np.empty((0, len(each.at))) for each in self._among]

    def project(self, posterior: AdditivePosterior) -> Projection:
        forces = np.zeros((len(self.steps), len(posterior.mean)))
        if not self.steps:
            return Projection(posterior.mean, {}, forces)
        start, factor = posterior.mean[self._at], _factor(posterior, self._at)
        found, self._binding, pulls = _nearest(
            start, factor, self._among, self._binding, _TOLERANCE
        )
        for force, each, pull in zip(forces, self.steps.values(), pulls, strict=True):
            force[each.at] = pull
        shifts = _times_covariance(posterior, forces)
        mean = posterior.mean + shifts.sum(axis=0)
        mean[self._at] = found
        return Projection(self._mended(mean), dict(zip(self.steps, pulls, strict=True)), shifts)

    def _mended(self, coef: Floats) -> Floats:
        for each in self.steps.values():
            coef[each.at] = each.mended(coef[each.at])
        return coef

    def conflicts(self, posterior: AdditivePosterior, held: Held) -> dict[int, float]:
        """Return how far each column's constraint has moved it, in squared standard errors."""
        return {
            j: float(held.pulls[j] @ posterior.covariance(each.at) @ held.pulls[j])
            for j, each in self.steps.items()
        }

    def widened(self, posterior: AdditivePosterior, found: Projection) -> AdditivePosterior:
        """Return a posterior with the shifts of a projection among its errors.

        A constraint turns the noise of a column with no effect into a small effect of one sign,
        which the usual errors would often show as clear. A column that is held flat has no such
        effect, so a shift counts for no more than the size of what is left.
        """
        if not self.steps:
            return posterior
        rows = [posterior.variance_correction]
        for each, shift in zip(self.steps.values(), found.shifts, strict=True):
            both = np.column_stack([shift[each.at], found.mean[each.at]])
            whitened = solve_triangular(_factor(posterior, each.at), both, trans="T")
            moved, left = np.linalg.norm(whitened, axis=0)
            if moved:
                rows.append(shift * min(moved, left, _MOST_WIDENING) / moved)
        return posterior._replace(variance_correction=np.vstack(rows))

    def project_draws(
        self, posterior: AdditivePosterior, pulls: dict[int, Floats], draws: Floats
    ) -> Floats:
        """Return what the fit would make of each draw of the errors, so that all are monotone.

        For speed, each column is projected by itself, from where it would be without its own
        constraint. The coefficients that are free then follow by regression.
        """
        found = draws.copy()
        for j, each in self.steps.items():
            factor, alone = _factor(posterior, each.at), [each._replace(at=np.arange(len(each.at)))]
            shift, none = factor.T @ (factor @ pulls[j]), [np.empty((0, len(each.at)))]
            for coef in found:
                start = coef[each.at] - shift
                coef[each.at] = _nearest(start, factor, alone, none, _DRAW_TOLERANCE)[0]
        factor, forces = _factor(posterior, self._at), np.zeros_like(draws)
        moves = solve_triangular(factor, (found - draws)[:, self._at].T, trans="T")
        forces[:, self._at] = solve_triangular(factor, moves).T
        moved = draws + _times_covariance(posterior, forces)
        moved[:, self._at] = found[:, self._at]
        return np.array([self._mended(coef) for coef in moved])
