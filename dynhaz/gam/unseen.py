"""The effects that a level may have if the fit has not seen it, and curves averaged over them."""

from collections.abc import Iterable, Iterator
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from dynhaz.gam.bases import Basis
from dynhaz.gam.bounds import MOST_SE
from dynhaz.gam.layout import Layout
from dynhaz.support.arrays import Floats, Ints

# An even grid stays accurate where a large spread makes survival nearly a step in the effect.
_NODES = np.linspace(-4.5, 4.5, 25)
_CHANCES = softmax(-(_NODES**2) / 2)
# A row with several unseen levels gets at most so many combinations of known ones.
_MOST_COMBINATIONS = 60


class NewLevel(NamedTuple):
    """The law of a new level's effect. The fields are part of the saved format."""

    centre: float = 0.0
    """The levels' plain mean, less their mean weighted by events."""
    bias: float = 0.0
    """A level's hazard at its mode is less than on average, and the baseline has made up for that
    by so much. A new level, whose curve is an average already, must not get it twice."""
    sd: float = 0.0
    error: float = 0.0
    """Of the centre, beyond what the coefficients' errors hold."""
    is_one_of_known: bool = False
    """Whether each known level stands in for it in turn, with its movement and interactions."""


def level_variance(basis: Basis, variance: float) -> float:
    """Return the variance of a factor's effects, from that of its coefficients."""
    return float(variance if basis.is_sparse else variance / (1 - basis.shares @ basis.shares))


def learn_new_levels(
    layout: Layout, coef: Floats, variances: Floats, events: list[Floats]
) -> dict[int, tuple[Any, ...]]:
    """Return the fields of a `NewLevel` for each factor, by its position among the covariates."""
    found = {}
    for (kind, columns, at), own in zip(layout.parts, variances.tolist(), strict=True):
        if kind not in ("factor", "levels"):
            continue
        basis = layout.bases[j := columns[0]]
        seen, variance = np.flatnonzero(basis.shares), level_variance(basis, own)
        effects = coef[at][seen] if basis.is_sparse else basis.parts[kind][seen] @ coef[at]
        n = len(effects)
        centre = float(effects.sum()) / n
        effects = effects - centre
        # At the mode, a level's events exceed those expected by its effect over the variance.
        left = 1 / (1 + np.maximum(variance * events[j][seen] - effects, 1e-9))
        squares = float(effects @ effects + np.minimum(variance * left, MOST_SE**2).sum())
        learned = float(n - left.sum())
        bias = min(variance, MOST_SE**2) / 2 * float(left @ (1 - left)) / learned
        if basis.is_sparse:
            law = NewLevel(bias=bias, sd=variance**0.5)
        elif basis.is_large:
            law = NewLevel(centre, bias, (squares / n) ** 0.5, (squares / n / (learned + 1)) ** 0.5)
        else:
            law = NewLevel(error=(squares / n / (n - 1)) ** 0.5, is_one_of_known=True)
        found[j] = tuple(law)
    return found


def new_levels_of_format_6(state: dict[str, Any]) -> dict[int, tuple[Any, ...]]:
    """Return the laws by which a saved model of format 5 or 6 predicted."""
    fields, found = state["_fields"], {}
    bases = [Basis(*each) for each in fields["bases"]]
    layout = Layout(bases, fields["moves"], fields["pairs"], len(state["times_"]), fields["nested"])
    for (kind, columns, at), variance, used in zip(
        layout.parts, fields["variances"], fields["parameters"], strict=True
    ):
        if kind in ("factor", "levels"):
            bias = variance * (1 - used / (at.stop - at.start)) / 2 if kind == "levels" else 0.0
            sd = level_variance(layout.bases[columns[0]], variance) ** 0.5
            found[columns[0]] = tuple(NewLevel(bias=float(bias), sd=sd))
    return found


def _combinations(choices: list[tuple[Ints, Floats]]) -> Iterator[tuple[Any, float]]:
    """Yield a level of each of some factors, and the chance of them together."""
    if prod(len(levels) for levels, _ in choices) <= _MOST_COMBINATIONS:
        for each in product(*(zip(*choice, strict=True) for choice in choices)):
            yield [level for level, _ in each], prod(chance for _, chance in each)
        return
    # A Latin hypercube, which is the same at every call.
    rng, n = np.random.default_rng(0), _MOST_COMBINATIONS
    columns = [
        levels[np.searchsorted(np.cumsum(chances), (rng.permutation(n) + 0.5) / n)]
        for levels, chances in choices
    ]
    yield from ((levels, 1 / n) for levels in np.transpose(columns))


def stand_ins(
    places: Floats, shares: dict[int, tuple[Floats, Floats]]
) -> Iterator[tuple[Floats, float]]:
    """Yield rows with known levels in place of the same unseen ones, and the chance of those.

    ``shares`` has each such factor's, of the training rows and in its basis. A new level is like
    any known one, while a missing value hides the level of a row like any other.
    """
    choices = []
    for j, (of_rows, in_basis) in shares.items():
        seen = np.flatnonzero(in_basis)
        chances = of_rows[seen] if places[0, j] == len(of_rows) else np.ones(len(seen))
        choices.append((seen, chances / chances.sum()))
    for levels, chance in _combinations(choices):
        known = places.copy()
        known[:, list(shares)] = levels
        yield known, chance


def normal_shifts(variance: float) -> Iterable[tuple[float, float]]:
    """Return values of a normal effect about 0, and the chance of each."""
    return zip(_NODES * variance**0.5, _CHANCES, strict=True) if variance else [(0.0, 1.0)]


def mean_cumulative_hazard(parts: Iterable[tuple[float, Floats]]) -> Floats:
    """Return that of the mean survival, from chances and cumulative hazards, at any size."""
    failed: Any = 0.0
    log_alive: Any = -np.inf
    for chance, total in parts:
        failed = failed - chance * np.expm1(-total)
        log_alive = np.logaddexp(log_alive, np.log(chance) - total)
    return np.where(failed < 0.5, -np.log1p(-np.minimum(failed, 0.5)), -log_alive)


def mean_in_order(parts: Iterable[tuple[float, Floats, Floats]], widths: Floats) -> Floats:
    """Return hazards in the bins that are averaged over levels, and still monotone.

    The hazard among survivors need not be: a higher risk leaves fewer of the frail. So survivors
    are those of a reference row, the same for all values of the constrained columns. ``parts`` has
    chances, the hazards of the rows, and those of their references. For these the mean survival
    at the bins' edges is exact.
    """
    totals, log_alive = [], -np.inf
    own: Any = 0.0
    usual: Any = 0.0
    for chance, hazards, reference in parts:
        total = np.cumsum(reference * widths, axis=1)
        totals.append((chance, total))
        at_start = np.log(chance) - np.c_[np.zeros(len(total)), total[:, :-1]]
        share = np.exp(at_start - (log_alive := np.logaddexp(log_alive, at_start)))
        own, usual = own + share * (hazards - own), usual + share * (reference - usual)
    mean = np.diff(mean_cumulative_hazard(totals), axis=1, prepend=0.0) / widths
    return np.maximum(mean, 0.0) * own / np.maximum(usual, 1e-300)


def mean_hazard(parts: Iterable[tuple[float, Floats, Floats]]) -> Floats:
    """Return that among the survivors, from chances, cumulative hazards and hazards."""
    mean: Any = 0.0
    log_alive: Any = -np.inf
    for chance, total, hazard in parts:
        log_alive = np.logaddexp(log_alive, own := np.log(chance) - total)
        mean = mean + np.exp(own - log_alive) * (hazard - mean)
    return mean
