"""The conditions under which the hazard never falls, or never rises, with a column.

Between knots the linear predictor is linear, and beyond them it is flat. So it is monotone if every
step from one knot or level to the next has the right sign, in every bin and at every value of the
columns that interact. Those conditions are linear in the coefficients, and too many to list. But
the worst bin and the worst value of each partner can be found one by one, so only the conditions
that fail are ever written down.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.optimize import lsq_linear, nnls

from dynhaz.gam.layout import Layout
from dynhaz.gam.terms import Term, ordered_rows, term_gradient
from dynhaz.support.arrays import Floats, Ints

# Earlier releases of nnls may cycle on steps that nearly repeat each other, as these do.
_HAS_SOUND_NNLS = np.lib.NumpyVersion(scipy.__version__) >= "1.16.0"


class ColumnSteps(NamedTuple):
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


def nonnegative_weights(columns: Floats, target: Floats) -> Floats:
    """Return those whose sum of the columns comes nearest to a target."""
    most = 100 * columns.shape[1]
    if _HAS_SOUND_NNLS:
        return nnls(columns, target, maxiter=most)[0]
    found = lsq_linear(columns, target, (0, np.inf), method="bvls", tol=1e-14, max_iter=most)
    return np.maximum(found.x, 0.0)


def unit_rows(rows: Floats) -> tuple[Floats, Floats]:
    """Return rows of length 1, and the lengths that they had."""
    lengths = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    return rows / lengths[:, None], lengths


def _uphill(steps: Floats) -> Floats:
    """Return the direction that is furthest from letting any of some steps fall."""
    steps = unit_rows(steps[steps.any(axis=1)])[0]
    last = np.r_[np.zeros(steps.shape[1]), 1.0]
    return nonnegative_weights(np.vstack([steps.T, np.ones(len(steps))]), last) @ steps


def _extreme_rows(layout: Layout, j: int) -> Ints:
    """Return the rows of a column's tables between which all its ways to interact lie."""
    basis = layout.bases[j]
    if not len(basis.knots):
        return np.flatnonzero(basis.shares)
    if basis.n_paired > 1:
        return ordered_rows(basis)
    return np.array([basis.scores[:, 0].argmin(), basis.scores[:, 0].argmax()])


def _steps_of(layout: Layout, j: int, sign: int) -> ColumnSteps:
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
    return ColumnSteps(at, choices, _uphill(gradient((j,), changes)))


def find_steps(layout: Layout) -> dict[int, ColumnSteps]:
    """Return those of each constrained column that has two values to compare."""
    return {
        j: _steps_of(layout, j, sign)
        for j, sign in layout.signs.items()
        if len(ordered_rows(layout.bases[j])) > 1
    }
