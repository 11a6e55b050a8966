"""A bound on the errors of effects about which the data say next to nothing.

A part's variance is what it adds over all rows. For a value that one row in a thousand has, that
allows a ratio of many powers of ten, which no one believes.
"""

from itertools import product

import numpy as np

from dynhaz.gam.bases import Basis
from dynhaz.gam.layout import Layout
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.terms import Term, all_terms, term_gradient
from dynhaz.support.arrays import Floats, Ints

MOST_SE = 2.5
"""Of a term's average over the bins: 95% of such ratios lie within a factor of about 130."""
_MOST_SE_OF_CHANGE = 1.0
_TAIL, _FEW = 0.02, 12
_SLACK, _MOST_STEPS, _N_TIMES = 1.02, 2000, 12


def _usual_rows(basis: Basis) -> Ints:
    """Return the rows of a column's tables that are in use, but for a number's far tails.

    To bound a line out there would narrow it where the data speak.
    """
    is_kept, n = basis.shares > 0, len(basis.knots)
    if n > 2:
        rest = basis.shares[:n].copy()
        rest[commonest := rest.argmax()] = 0.0
        upto = np.cumsum(rest)
        is_kept[:n] &= (upto > _TAIL * upto[-1]) & (upto - rest < (1 - _TAIL) * upto[-1])
        is_kept[commonest] = True
    return np.flatnonzero(is_kept)


def _gradients(layout: Layout, term: Term) -> tuple[Floats, Floats, Ints]:
    """Return the gradients at its usual values of a term's average, and of changes from that."""
    seen = [_usual_rows(layout.bases[j]) for j in term]
    if len(term) > 1:  # a product of numbers is greatest at their ends, or in their gaps
        seen = [own if len(own) <= _FEW else own[[0, -2, -1]] for own in seen]
    values = np.array(list(product(*seen)))
    places = np.zeros((len(values), len(layout.bases)))
    places[:, term] = values
    features = layout.features(places)
    steady, index = term_gradient(layout, term, features, None)
    bins = np.unique(np.linspace(0, layout.n_bins - 1, _N_TIMES).astype(np.intp))
    changes = [term_gradient(layout, term, features, at)[0] - steady for at in bins[:, None]]
    return steady, np.vstack(changes), index


def _narrowing(loadings: Floats) -> Floats:
    """Return a map of independent errors, under which no row of loadings is longer than 1."""
    narrowing = np.eye(loadings.shape[1])
    for _ in range(_MOST_STEPS):
        excess = np.einsum("ij,ij->i", loadings, loadings)
        if excess[worst := excess.argmax()] <= _SLACK:
            break
        # Correlated values narrow too, so short steps keep any from ending far below the bound.
        along = loadings[worst] / np.sqrt(excess[worst])
        cut = (1 - min(excess[worst], 2.0) ** -0.5) * along
        loadings = loadings - np.outer(loadings @ along, cut)
        narrowing -= np.outer(narrowing @ along, cut)
    return narrowing


def bounded(layout: Layout, posterior: AdditivePosterior) -> AdditivePosterior:
    """Narrow each term's error to `MOST_SE`, or to the term's size if that is more.

    So the bound never makes an effect seem clear. The estimates stay as they are.
    """
    n, root, correction = len(posterior.root), posterior.root, posterior.variance_correction
    for term in all_terms(layout):
        if layout.bases[term[0]].is_sparse:
            continue
        steady, changes, index = _gradients(layout, term)
        gradient = np.vstack([steady, changes])
        limits = np.repeat([MOST_SE, _MOST_SE_OF_CHANGE], [len(steady), len(changes)])
        gradient /= np.maximum(limits, np.abs(gradient @ posterior.mean[index]))[:, None]
        own = np.vstack([root[:, index], correction[:, index]])
        if (gradient @ (own.T @ own) * gradient).sum(axis=1).max() <= _SLACK:
            continue
        axes, lengths = np.linalg.qr(own)
        change = _narrowing(gradient @ lengths.T).T - np.eye(len(index))
        shared = change @ (axes[:n].T @ root + axes[n:].T @ correction[:, :n])
        root, correction = root + axes[:n] @ shared, correction.copy()
        correction[:, :n] += axes[n:] @ shared
    return posterior._replace(root=root, variance_correction=correction)
