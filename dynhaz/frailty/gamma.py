"""The likelihood and the posterior of gamma frailties, shared or nested.

A cluster's frailty is its parent's times an independent gamma factor with mean 1. The innermost
factor is integrated exactly, and the others by Gauss-Laguerre rules placed at the joint mode.
A *state* is one node for each of a cluster's levels; arrays have a column for each.
"""

from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import eigh_tridiagonal
from scipy.special import gammaln

from dynhaz.frailty.tree import Level
from dynhaz.support.arrays import Floats

# By the number of levels that need quadrature.
_N_NODES = {1: 13, 2: 7, 3: 5}
_SHAPES = (5e-3, 1e7)
_LEAST_VARIANCE = 1e-9


@cache
def _rules(n_nodes: int) -> Any:
    """Return the rules for gamma laws of mean 1 as a smooth function of the log of the shape."""
    grid, k, rows = np.log(np.geomspace(*_SHAPES, 400)), np.arange(n_nodes), []
    for shape in np.exp(grid):
        shifts, vectors = eigh_tridiagonal(2.0 * k, np.sqrt(k * (k + shape - 1))[1:])
        rows.append([np.sqrt(shape) * np.log1p(shifts / shape), np.log(vectors[0] ** 2)])
    return CubicSpline(grid, rows)


def _log_density(shape: Any, z: Floats) -> Floats:
    """Return the log density of z, the log of a gamma variable with mean 1."""
    small = np.minimum(shape, 100.0)
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape) + 1 / (360 * shape**3)
    constant = np.where(shape < 100, small * np.log(small) - small - gammaln(small), stirling)
    return shape * (z - np.expm1(z)) + constant


def _log_rising(variance: float, n: Floats) -> Floats:
    """Return the sum of log(1 + k variance) over k below n."""
    pairs, shape = n * (n - 1) / 2, 1 / variance
    series = variance * pairs * (1 - variance * ((2 * n - 1) / 6 - variance * pairs / 3))
    closed = gammaln(shape + n) - gammaln(shape) - n * np.log(shape)
    return np.where(variance * np.maximum(n, 1.0) < 1e-3, series, closed)  # which would cancel


def factor_variances(variances: Floats) -> Floats:
    """Return those of the factors, from the variance that each level adds to the frailty's."""
    return variances / (1 + np.cumsum(variances) - variances)


class GammaPosterior:
    """The frailties given each cluster's own ``observed`` events, and those ``expected`` at 1.

    A cluster's sampling weight is in both totals, but tells nothing of its frailty. It is taken
    out of them, and multiplies the cluster's log-likelihood instead.
    """

    def __init__(
        self, levels: list[Level], variances: Floats, expected: Floats, observed: Floats
    ) -> None:
        self._levels, self._is_zero = levels, variances == 0
        self._variances = np.maximum(factor_variances(variances), _LEAST_VARIANCE)
        weights = [
            np.ones(len(each.parent)) if each.weight is None else each.weight for each in levels
        ]
        self._weight = np.concatenate(weights)
        self._expected, self._observed = (
            [values[level.nodes, None] for level in levels]
            for values in (expected / self._weight, observed / self._weight)
        )
        self._n_nodes = _N_NODES.get(len(levels) - 1, 3)
        self._logs, priors = self._place_nodes()
        self._chances: list[Floats] = []
        """Of each level's own node, given the state above it."""
        n, variance, x = self._observed[-1], self._variances[-1], self._logs[-1][levels[-1].parent]
        self._load = variance * self._expected[-1] * np.exp(x)
        value = _log_rising(variance, n) + n * x - (1 / variance + n) * np.log1p(self._load)
        for depth in reversed(range(len(levels) - 1)):
            x = self._logs[depth + 1]
            value = self._to_parents(depth + 1, value) + priors[depth]
            value = self._by_node(
                value + self._observed[depth] * x - self._expected[depth] * np.exp(x)
            )
            top = value.max(axis=2, keepdims=True)
            chances = np.exp(value - top)
            total = chances.sum(axis=2, keepdims=True)
            self._chances.insert(0, chances / total)
            value = (top + np.log(total))[..., 0]
        self.log_likelihood = float((weights[0][:, None] * value).sum())
        """The log of the mean of prod(U ** observed * exp(-U * expected))."""

    def _by_node(self, values: Floats) -> Floats:
        return values.reshape(len(values), -1, self._n_nodes)

    def _to_parents(self, depth: int, values: Floats) -> Floats:
        return self._levels[depth].to_parents @ values

    def _newton_pass(self, factors: list[Floats]) -> tuple[list[Floats], list[Any]]:
        """Return the log frailties, and each factor's step, precision and pull on its parent."""
        logs = [np.zeros((1, 1))]
        for level, z in zip(self._levels, factors, strict=False):
            logs.append(logs[-1][level.parent] + z)
        n, variance = self._observed[-1], self._variances[-1]
        load = variance * self._expected[-1] * np.exp(logs[-1][self._levels[-1].parent])
        fitted = (1 / variance + n) * load / (1 + load)
        slope, curvature = n - fitted, fitted / (1 + load)
        found: list[Any] = []
        for depth in reversed(range(len(factors))):
            own, shape = self._expected[depth] * np.exp(logs[depth + 1]), 1 / self._variances[depth]
            slope = self._to_parents(depth + 1, slope) + self._observed[depth] - own
            curvature = self._to_parents(depth + 1, curvature) + own
            precision = curvature + shape * np.exp(factors[depth])
            step = (slope - shape * np.expm1(factors[depth])) / precision
            found.insert(0, (step, precision, curvature / precision))
            slope, curvature = slope - curvature * step, curvature * (1 - curvature / precision)
        return logs, found

    def _place_nodes(self) -> tuple[list[Floats], list[Floats]]:
        """Return the states' log frailties, from the root down, and their nodes' log weights."""
        factors = [np.zeros((len(level.parent), 1)) for level in self._levels[:-1]]
        for _ in range(100):
            (modes, found), moved, longest = self._newton_pass(factors), np.zeros((1, 1)), 0.0
            for level, z, (step, _, pull) in zip(self._levels, factors, found, strict=False):
                z += (step := np.clip(step - pull * moved[level.parent], -1.0, 1.0))
                moved, longest = moved[level.parent] + step, max(longest, np.abs(step).max())
            if longest < 1e-7:
                break
        logs, weights = [np.zeros((1, 1))], []
        for depth, (z, (_, precision, pull)) in enumerate(zip(factors, found, strict=True)):
            parent = self._levels[depth].parent
            rule = _rules(self._n_nodes)(np.log(np.clip(precision, *_SHAPES)))
            nodes, above = rule[..., 0, :] / np.sqrt(precision)[..., None], logs[-1][parent]
            own = (z - pull * (above - modes[depth][parent]))[..., None] + nodes
            weight = rule[..., 1, :] - np.log(np.exp(rule[..., 1, :]).sum(axis=-1, keepdims=True))
            weight = weight - _log_density(precision[..., None], nodes)
            weights.append(
                (weight + _log_density(1 / self._variances[depth], own)).reshape(len(z), -1)
            )
            logs.append((above[..., None] + own).reshape(len(z), -1))
        return logs, weights

    @cached_property
    def _states(self) -> list[tuple[Floats, Floats]]:
        """Each level's chances of its states, and its mean frailties in them."""
        chance, states = np.ones((1, 1)), []
        for level, own, x in zip(self._levels, self._chances, self._logs[1:], strict=False):
            chance = (chance[level.parent, :, None] * own).reshape(len(own), -1)
            states.append((chance, np.exp(x)))
        parent, gain = self._levels[-1].parent, 1 + self._variances[-1] * self._observed[-1]
        return [*states, (chance[parent], np.exp(self._logs[-1])[parent] * gain / (1 + self._load))]

    @cached_property
    def _innermost_variance(self) -> Floats:
        """What is left of the innermost frailties' variance once their parents are known."""
        chance, mean = self._states[-1]
        shape = 1 / self._variances[-1] + self._observed[-1][:, 0]
        return (chance * mean**2).sum(axis=1) / shape * ~self._is_zero[-1]

    @cached_property
    def frailty(self) -> Floats:
        """The posterior mean of every cluster's frailty."""
        return np.concatenate([(chance * mean).sum(axis=1) for chance, mean in self._states])

    def errors(self) -> list[Floats]:
        """Return the posterior variances of the root, which is 0, and then of each level."""
        errors = [np.zeros(1)]
        for level, (chance, mean) in zip(self._levels, self._states, strict=True):
            errors.append((chance * (mean - self.frailty[level.nodes, None]) ** 2).sum(axis=1))
        errors[-1] += self._innermost_variance
        return errors

    def fall(self, more: Floats) -> Floats:
        """Return how far the frailties fall if ``more`` events are expected: Cov @ more."""
        more = more / self._weight
        # Going up: what each node adds to the expected total of more x frailty.
        total = more[self._levels[-1].nodes, None] * self._states[-1][1]
        surprises: list[Floats] = []
        for depth in reversed(range(len(self._levels) - 1)):
            own = more[self._levels[depth].nodes, None] * self._states[depth][1]
            by_node = self._by_node(self._to_parents(depth + 1, total) + own)
            total = (self._chances[depth] * by_node).sum(axis=2)
            surprises.insert(0, by_node - total[..., None])
        known, out = np.zeros((1, 1)), []
        for depth, (level, (chance, mean)) in enumerate(
            zip(self._levels, self._states, strict=True)
        ):
            known = known[level.parent]
            if depth < len(surprises):
                known = (known[..., None] + surprises[depth]).reshape(len(known), -1)
            out.append(np.einsum("ij,ij,ij->i", chance, mean, known))
        out[-1] += self._innermost_variance * more[self._levels[-1].nodes]
        return np.concatenate(out)
