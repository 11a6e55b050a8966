"""How large the slopes of a wide table's columns are, and which of them stand out.

Every slope has a small normal part, whose variance its group shares. A few have a large one too:
a spike and a slab. A column's chance of being among those sets its variance, so one that nearly
stands out counts for a little more than the rest, and one that is picked by luck for little.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from dynhaz.followup.rows import OnePack
from dynhaz.gam.fitting import advance
from dynhaz.gam.layout import Layout
from dynhaz.gam.likelihood import TrainingData, evaluate_sums
from dynhaz.gam.pool import components
from dynhaz.gam.posterior import AdditivePosterior, solve
from dynhaz.gam.rows import EncodedRows
from dynhaz.gam.scores import Residuals
from dynhaz.gam.variances import Pooling
from dynhaz.support.arrays import Floats, Ints

# Guesses of what a group adds to the log hazard's variance, and of what a column that stands out
# does, with their weights in parameters.
_TOTAL, _TRUST_IN_TOTAL = 0.7, 2.0
_SLAB, _TRUST_IN_SLAB = 0.2, 3.0
# With fewer columns the total falls, towards what a table that is not screened expects.
_MANY = 2000
# The number of columns that stand out, before the data. One more does in a table of so many, whose
# columns were more likely chosen with care.
_EXPECTED, _CHOSEN = 0.5, 150
# Columns that hide each other's effects show only together. So each round starts by expecting more.
_HOPE, _HOPEFUL_STEPS = 10.0, 3
# The chance at which a column is fitted by itself, at which that is worth a round, and the least.
_WORTH_FITTING, _WORTH_A_ROUND, _LEAST_CHANCE = 0.003, 0.03, 1e-5
_MOST_NEW, _MOST_ROUNDS, _MOST_STEPS, _UPDATES_PER_PASS = 60, 5, 20, 2
# The squared step, in standard errors, at which a round ends.
_ROUGHLY = 0.05
_FEWEST_COMPONENTS, _MOST_COMPONENTS = 600, 5000


class Slopes(NamedTuple):
    variances: Floats
    """For each column, the one whose penalty the likelihood needs."""
    chances: Floats
    """That it stands out."""
    z2: Floats
    """Its squared score, given the other columns."""
    design_effects: Floats
    rows: EncodedRows
    layout: Layout
    posterior: AdditivePosterior
    """These three are of the last fit, for further tests."""


class Slab:
    """The columns' chances of standing out, and the common law of those that do."""

    def __init__(self, n_columns: int) -> None:
        self.chances, self.squares = np.zeros(n_columns), np.zeros(n_columns)
        self.z2, self.excess = np.zeros(n_columns), np.ones(n_columns)
        """How many times over the likelihood counts each column's evidence."""
        self.learn()

    def learn(self, hope: float = 0.0) -> None:
        # The prior has the weight of as many columns as there are.
        count, n = self.chances.sum(), len(self.chances)
        share = min((count + _EXPECTED + _CHOSEN / n + hope) / (2 * n + 2), 0.5)
        self.log_odds = np.log(share / (1 - share))
        total = self.chances @ self.squares + _TRUST_IN_SLAB * _SLAB
        self.variance = total / (count + _TRUST_IN_SLAB)

    def weigh(self, index: Ints | int, score: Floats, information: Floats) -> Floats:
        """Note the evidence for some columns, and return the precisions of their normal priors.

        Under those, the estimates are the means under the spike and slab.
        """
        excess = self.excess[index]
        precision = information / excess + 1 / self.variance
        mean = score / excess / precision
        log_factor = (mean**2 * precision - np.log(self.variance * precision)) / 2
        self.chances[index] = chance = expit(self.log_odds + log_factor)
        self.z2[index] = score**2 / (excess * information + 1e-12)
        self.squares[index] = mean**2 + 1 / precision
        return excess * precision / np.maximum(chance, _LEAST_CHANCE) - information

    def sweep(self, index: Ints, mean: Floats, cov: Floats, variances: Floats) -> Floats:
        """Return new variances for fitted columns, one by one, lest twins both take an effect."""
        variances = variances.copy()
        for k, j in enumerate(index.tolist()):
            own, before = cov[k].copy(), 1 / variances[k]
            precision = self.weigh(j, mean[k] / own[k], np.maximum(1 / own[k] - before, 0.0))
            gain = own * ((precision - before) / (1 + (precision - before) * own[k]))
            mean, cov = mean - gain * mean[k], cov - gain[:, None] * own
            variances[k] = 1 / precision
        return variances


def _group_components(values: Floats, groups: Ints) -> list[Floats]:
    """Return each group's features. Where groups are many, each keeps only its largest."""
    budget = min(max(2 * min(values.shape), _FEWEST_COMPONENTS), _MOST_COMPONENTS)
    if not groups.any():
        return [components(values, budget)]
    sizes = np.bincount(groups)
    needs = np.minimum(sizes, len(values))
    allowed = np.ceil(needs * min(1.0, budget / needs.sum())).astype(int)
    return [components(values[:, groups == g], most) for g, most in enumerate(allowed)]


class _Search:
    """A fit of the columns that have terms already, the groups' components, and some lines."""

    def __init__(
        self, data: TrainingData, rows: EncodedRows, layout: Layout, values: Floats, groups: Ints
    ) -> None:
        self.data, self.rows, self.layout = data._replace(needs_double=True), rows, layout
        self.values, self.slab = values, Slab(values.shape[1])
        self.coef, self.variances = np.zeros(layout.size), Pooling(layout).start()
        self.owner = np.empty(0, np.intp)
        """The group of each component."""
        self.lines, self.of_lines = np.empty(0, np.intp), np.empty(0)
        sizes = np.bincount(groups)
        total = _TOTAL * min(len(groups) / _MANY, 1.0) ** 0.25
        self.guess, self.of_groups = total / len(sizes) / sizes, np.ones(len(sizes))
        self.design_effects = np.ones(values.shape[1])
        if data.is_robust:
            self.fit()
            own = Residuals(self.rows, layout, self.coef).design_effects(values)
            self.of_groups = np.maximum(np.bincount(groups, own) / sizes, 1.0)
            self.design_effects = np.maximum(own, self.of_groups[groups])
        self.shared = self.guess.copy()
        found = _group_components(values, groups)
        self.owner = np.repeat(np.arange(len(found)), [each.shape[1] for each in found])
        self._add(*found)

    def _add(self, *features: Floats) -> None:
        n_new, old = sum(each.shape[1] for each in features), self.layout
        self.layout = old.with_pool(old.n_pooled + n_new)
        self.rows = replace(self.rows, places=np.hstack([self.rows.places, *features]))
        self.coef = np.insert(self.coef, np.full(n_new, old.pooled.stop), 0.0)
        if not old.n_pooled:
            self.variances = Pooling(self.layout).start()

    def _prior(self, pooling: Pooling) -> Floats:
        prior = pooling.prior(self.variances)
        if self.layout.n_pooled:
            shared = self.shared / self.of_groups
            prior[self.layout.pooled] = np.r_[shared[self.owner], self.of_lines]
        return prior

    def _update_groups(self, posterior: AdditivePosterior, prior: Floats) -> None:
        first = self.layout.pooled.start
        at = slice(first, first + len(self.owner))
        left = np.einsum("ij,ij->j", posterior.root[:, at], posterior.root[:, at]) / prior[at]
        both = posterior.mean[at] ** 2, 1 - left
        squares, used = (np.bincount(self.owner, each, len(self.guess)) for each in both)
        self.shared = (squares + _TRUST_IN_TOTAL * self.guess) / (used + _TRUST_IN_TOTAL)

    def fit(self, n_hopeful: int = 0) -> None:
        """Take Newton steps, between which all the variances are updated."""
        data, layout = self.data._replace(source=OnePack(self.rows)), self.layout
        pooling, sums = Pooling(layout), evaluate_sums(data, layout, self.coef)
        at = np.arange(layout.pooled.stop - len(self.lines), layout.pooled.stop)
        for n_steps in range(_MOST_STEPS):
            target = sums.score + sums.information.times(self.coef)
            posterior = solve(sums.information, target, prior := self._prior(pooling))
            for _ in range(_UPDATES_PER_PASS):
                self.variances = pooling.update(posterior, self.variances)
                if len(self.owner):
                    self._update_groups(posterior, prior)
                self.slab.learn(_HOPE if n_steps < n_hopeful else 0.0)
                moments = posterior.mean[at], posterior.covariance(at)
                self.of_lines = self.slab.sweep(self.lines, *moments, self.of_lines)
                posterior = solve(sums.information, target, prior := self._prior(pooling))
            step, self.posterior = posterior.mean - self.coef, posterior
            change = sums.information.quadratic(step) + float(step**2 @ (1 / prior))
            if change < _ROUGHLY and n_steps >= n_hopeful:
                self.coef = posterior.mean
                return
            self.coef, sums = advance(data, layout, self.coef, sums, step, prior)

    def add_lines(self) -> bool:
        """Test all other columns, and take in the likeliest. Say if any was worth that."""
        residuals, slab = Residuals(self.rows, self.layout, self.coef), self.slab
        n = self.values.shape[1]
        found = residuals.scores(lambda rows, block: self.values[rows, block], n, self.posterior)
        others = np.delete(np.arange(n), self.lines)
        slab.excess[others] = (found.excess * self.design_effects)[others]
        slab.learn()
        slab.weigh(others, found.score[others], found.information[others])
        chances = slab.chances[others]
        if chances.max(initial=0.0) < (_WORTH_A_ROUND if len(self.lines) else _WORTH_FITTING):
            return False
        order = np.argsort(-found.z2[others], kind="stable")[:_MOST_NEW]
        new = others[order[chances[order] >= min(_WORTH_FITTING, chances[order[0]])]]
        self.lines = np.r_[self.lines, new]
        self.of_lines = np.r_[self.of_lines, np.full(len(new), _LEAST_CHANCE * _SLAB)]
        self._add(self.values[:, new])
        return True


def learn_slopes(data: TrainingData, layout: Layout, values: Floats, groups: Ints) -> Slopes:
    """Weigh standardised columns, beside the terms of a layout. ``groups`` count from 0."""
    search = _Search(data, data.source.gather(lambda rows: rows)[0], layout, values, groups)
    search.fit()
    for _ in range(_MOST_ROUNDS):
        if not search.add_lines():
            break
        search.fit(_HOPEFUL_STEPS)
    variances, chances = (search.shared / search.of_groups)[groups], np.zeros(len(groups))
    variances[search.lines] += search.of_lines
    chances[search.lines] = search.slab.chances[search.lines]
    fit = search.rows, search.layout, search.posterior._replace(mean=search.coef)
    return Slopes(variances, chances, search.slab.z2, search.design_effects, *fit)
