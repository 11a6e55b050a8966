"""The HazardGAM estimator."""

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from dynhaz import links
from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.progress import Progress
from dynhaz.base.ties import shrinkage_in_bins, warn_of_ties
from dynhaz.exceptions import DynhazWarning
from dynhaz.followup.automatic import usual_count
from dynhaz.followup.bin_totals import BinTotals
from dynhaz.followup.binning import (
    Bins,
    check_bin_count,
    check_bins,
    choose_bins,
    warn_if_subjects_are_unknown,
)
from dynhaz.followup.offsets import closing_spike
from dynhaz.followup.rows import BinnedRows, CheckedRows, LocalSource, Packer, Packs, RowSource
from dynhaz.followup.turnover import MAX_REFITS, may_cut
from dynhaz.followup.weights import further_factor, weight_factor
from dynhaz.gam import fit_warnings, prepare, screening
from dynhaz.gam.bases import Basis
from dynhaz.gam.constraints import given_signs, in_rising_order
from dynhaz.gam.cost import warn_if_slow
from dynhaz.gam.fitting import AdditiveFit, fit_parts
from dynhaz.gam.layout import Layout, sparse_factors
from dynhaz.gam.leaks import find_leaks
from dynhaz.gam.learning import FittedBases, find_nesting, learn_bases
from dynhaz.gam.likelihood import TrainingData
from dynhaz.gam.lines import read_lines
from dynhaz.gam.model import AdditiveModel
from dynhaz.gam.pool import Pool, completed, pooled_importance, read_with_pool
from dynhaz.gam.posterior import AdditivePosterior, Levels
from dynhaz.gam.report import summarize
from dynhaz.gam.screening import SMALL_GROUP, Choice
from dynhaz.gam.spans import learn_spans
from dynhaz.gam.threads import ordered_map
from dynhaz.gam.turnover import finer_bins
from dynhaz.gam.unseen import learn_new_levels, new_levels_of_format_6
from dynhaz.inputs.columns import find_column
from dynhaz.inputs.encoder import LocalTable, TableSource, learn_encoding, plain_encoding
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import as_list, is_ordered, native_column
from dynhaz.inputs.validation import check_header, feature_names
from dynhaz.inputs.weights import KINDS
from dynhaz.kernels.threads import check_threads
from dynhaz.links import Link
from dynhaz.links.base import freeze
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.summary import Summary
from dynhaz.support.arrays import Floats
from dynhaz.support.params import check_choice, check_number
from dynhaz.support.warning import suppress_warnings

MAX_BINS, _MOST_QUANTILES = 500, 30


class HazardGAM(AdditiveModel):
    """An additive model of the hazard that takes a table as it comes, with nothing to tune.

    Each numeric column gets a line and a curve, each factor an effect for every level, and both an
    effect that moves over time. Pairs of columns interact where the data show it. Every part is
    shrunk by a variance that is learned from the data, so a part that is not needed fades.

    Parameters
    ----------
    link : {"exponential", "logit", "cloglog"} or Link, default="exponential"
    bins : "auto", int or array-like, default="auto"
        As in `DynamicHazard`. Past the last bin, the hazard stays as it was in that bin, less any
        brief spike.
    linear : list of str or int, optional
        Numeric columns that get no curve.
    fixed : list of str or int, optional
        Columns whose effect does not change over time.
    categorical : list of str or int, optional
        Numeric columns that hold labels. Text and categories always do.
    interactions : "auto", None or list of pairs, default="auto"
        The pairs of columns that interact. "auto" takes those that pass a score test.
    offset : str or int, optional
        A column that is added to the linear predictor as it is.
    max_iter : int, default=200
    tol : float, default=1e-3
        The squared length of the last step, in standard errors.
    n_threads : int, optional
        The default is all cores. The result does not depend on it.
    verbose : int, default=0
    weights : {"auto", "counts", "sampling"}, default="auto"
        What ``sample_weight`` holds. A count of 2 stands for two identical rows. Sampling weights,
        such as those of a survey, matter only in their ratios. "auto" takes whole numbers as
        counts, and scales others with a warning.
    robust : bool, str or int, default=False
        Allow for rows that depend on each other, in shrinkage, bands and the summary's words.
        Name a column of X that holds their clusters; it is then no covariate. True takes the
        subjects of y, or else the rows.
    groups : list of lists of str or int, optional
        Columns that are of one kind, such as genes. Each list learns by itself how large its
        effects tend to be, so it can fade without shrinking the other columns.
    monotonic_cst : dict or array-like of shape (n_features,), optional
        1 for a column with which the hazard may only rise, -1 if it may only fall, and 0 for no
        constraint, as in ``{"dose": 1, "income": -1}``. It holds at every time, for any values of
        the other columns, and beyond the training range. The column must hold numbers, booleans,
        ordered categories, or a pair such as "no" and "yes". Its missing values are not ordered.
    screen : "auto" or bool, default="auto"
        Start each numeric column as a line in one pool, and give a term of its own, a curve or
        movement only where the data show it. "auto" does so with over 50 covariates, except in
        `fit_dask`. False gives every column all its parts, as release 0.2 did, and takes up to
        about 330 columns.

    Attributes
    ----------
    term_names_ : list of str
        The covariates, pooled or not, then the pairs that interact, as ``"a:b"``.
    term_sd_ : dict
        For each factor, the standard deviation of its levels' effects.
    random_effects_ : list of Bunch
        For each factor, its ``level`` (the column's name), ``labels``, ``estimate`` and ``se``:
        log ratios against the factor's average, which weighs levels by their events if there are
        up to 100. Each is the average over the bins. Gaps are the level "(missing)".
    bin_edges_, bins_
        As in `DynamicHazard`.
    log_likelihood_, times_, follow_up_, n_iter_, converged_
    """

    def __init__(
        self,
        link: str | Link = "exponential",
        bins: str | int | ArrayLike | Bins = "auto",
        linear: Any = None,
        fixed: Any = None,
        categorical: Any = None,
        interactions: Any = "auto",
        offset: str | int | None = None,
        max_iter: int = 200,
        tol: float = 1e-3,
        n_threads: int | None = None,
        verbose: int = 0,
        weights: str = "auto",
        robust: bool | str | int = False,
        groups: Any = None,
        monotonic_cst: Any = None,
        screen: str | bool = "auto",
    ) -> None:
        self.link = link
        self.bins = bins
        self.linear = linear
        self.fixed = fixed
        self.categorical = categorical
        self.interactions = interactions
        self.offset = offset
        self.max_iter = max_iter
        self.tol = tol
        self.n_threads = n_threads
        self.verbose = verbose
        self.weights = weights
        self.robust = robust
        self.groups = groups
        self.monotonic_cst = monotonic_cst
        self.screen = screen

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _check_params(self) -> None:
        check_choice("link", self.link, links.BY_NAME, Link)
        check_bins(self.bins)
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        check_threads(self.n_threads)
        check_choice("weights", self.weights, KINDS)
        check_choice("screen", self.screen, ("auto", True, False))
        check_choice("verbose", self.verbose, (), numbers.Integral)

    def _bins_for(self, rows: CheckedRows) -> Bins:
        self._check_params()
        check_bin_count(self.bins, MAX_BINS, rows.n_rows)
        return choose_bins(
            self.bins,
            rows.span,
            rows.timeline,
            discrete=links.as_link(self.link).discrete,
            n_quantiles=lambda n_events: min(usual_count(n_events), _MOST_QUANTILES),
        )

    def _named(self, argument: str, columns: Any) -> list[int]:
        """Return the positions in X of the covariates that an argument names."""
        if not len(columns := as_list(columns)):
            return []
        names = feature_names(self)
        places = {name: j for j, name in reversed(list(enumerate(names)))}  # a group may be huge
        found = [
            places[c] if isinstance(c, str) and c in places else find_column(c, names, argument)
            for c in columns
        ]
        if self._fields["offset"] in found:
            raise ValueError(f"`{argument}` names the offset, which has no effect to fit.")
        if (clustering := self._clustering) and clustering.column in found:
            raise ValueError(
                f"`{argument}` names {clustering.name!r}, which `robust` takes out of the "
                "covariates. To have both, give the column twice, under two names."
            )
        return found

    def _paired_columns(self) -> list[int]:
        """Return the positions in X of those that ``interactions`` names."""
        if isinstance(self.interactions, str) or not np.iterable(self.interactions):
            return []
        return [j for pair in self.interactions for j in self._named("interactions", pair)]

    def _given_pairs(self, bases: list[Basis]) -> list[tuple[int, int]]:
        if isinstance(self.interactions, str) or not np.iterable(self.interactions):
            check_choice("interactions", self.interactions, ("auto", None))
            return []
        pairs, columns = set(), self._encoder.covariates
        for pair in self.interactions:
            named = sorted(map(columns.index, self._named("interactions", pair)))
            if len(named) != 2 or named[0] == named[1]:
                raise ValueError(f"`interactions` must hold pairs of columns, but holds {pair!r}.")
            if any(bases[j].is_large for j in named):
                raise ValueError(
                    f"`interactions` holds {pair!r}, but a factor with over 12 levels cannot "
                    "interact. Join two factors' labels into a new column instead."
                )
            pairs.add((named[0], named[1]))
        return sorted(pairs)

    def _given_groups(self) -> list[int]:
        """Return for each column of X its number among the ``groups``, from 1, or else 0."""
        found = [0] * self.n_features_in_
        for number, group in enumerate(as_list(self.groups), 1):
            if not np.ndim(group):
                raise ValueError(f"`groups` must hold lists of columns, but holds {group!r}.")
            for j in self._named("groups", group):
                if found[j] not in (0, number):
                    raise ValueError(f"`groups` has {feature_names(self)[j]!r} in two lists.")
                found[j] = number
        return found

    def _given_signs(self) -> dict[int, int]:
        """Return the sign of each constrained column, by its position in X."""
        names, found = feature_names(self), {}
        for column, sign in given_signs(self.monotonic_cst, len(names)).items():
            if (j := find_column(column, names, "monotonic_cst")) in found:
                raise ValueError(f"`monotonic_cst` names {names[j]!r} twice.")
            found[j] = sign
        constrained = self._named("monotonic_cst", [j for j in sorted(found) if found[j]])
        return {j: found[j] for j in constrained}

    def _learn_orders(self, table: TableSource, signs: dict[int, int]) -> None:
        """Note the constraints, and the factors whose levels have an order."""
        encoder, factors = self._encoder, self._encoder.factors
        names, columns = encoder.names, encoder.covariates
        ordered = [j for j in factors if j in signs or is_ordered(native_column(table.header, j))]
        self._fields["ordered"] = [columns.index(j) for j in ordered]
        self._fields["signs"] = {columns.index(j): sign for j, sign in signs.items()}
        if rising := {
            j: in_rising_order(table, names, j, factors[j]) for j in signs if j in factors
        }:
            self._encoding = plain_encoding(names, columns, factors | rising, as_codes=True)

    def _screens(self, table: TableSource, n_covariates: int) -> bool:
        is_local = isinstance(table, LocalTable)
        if self.screen == "auto":
            return is_local and n_covariates > screening.MOST_UNSCREENED
        if self.screen and not is_local:
            raise ValueError("screen=True needs the table in memory. Use fit, or screen='auto'.")
        return bool(self.screen)

    def _keep_terms(self, columns: list[int]) -> None:
        """Leave terms of their own only to some covariates, which include all the factors."""
        encoder, fields = self._encoder, self._fields
        places = {j: k for k, j in enumerate(columns)}
        fields["ordered"] = [places[encoder.covariates[k]] for k in fields["ordered"]]
        fields["signs"] = {places[encoder.covariates[k]]: s for k, s in fields["signs"].items()}
        self._encoding = plain_encoding(encoder.names, columns, encoder.factors, as_codes=True)

    def _learn_columns(self, table: TableSource) -> None:
        check_header(self, table.header, reset=True)
        names = feature_names(self)
        at = None if self.offset is None else find_column(self.offset, names, "offset")
        clustering = self._learn_clustering()
        columns = [j for j in range(len(names)) if j not in (at, clustering and clustering.column)]
        if self._screens(table, len(columns)):
            screening.check_size(table.header.shape[0], len(columns))
        else:
            prepare.check_coefficients(len(columns), "at least ")
        self._fields = {"link": freeze(links.as_link(self.link)), "offset": at, "pool": None}
        self._fields |= _no_constraints()
        named, signs = self._named("categorical", self.categorical), self._given_signs()
        self._encoding = learn_encoding(table, names, columns, as_codes=True, categorical=named)
        self._learn_orders(table, signs)

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        self._check_params()
        self._fit_rows(LocalSource.of(X, y, sample_weight), progress)

    def _fit_rows(self, source: RowSource, progress: Progress) -> None:
        """Fit rows that may lie in partitions."""
        self._learn_columns(source.table)
        encoder, link, offset = self._encoder, self._fields["link"], self._fields["offset"]
        check = partial(prepare.check_rows, encoder, offset)
        rows = source.checked(
            lambda X: X, check, discrete=link.discrete, clustering=self._clustering
        )
        self._count_clusters(rows)
        self.follow_up_, self._counts = rows.span, rows.counts()
        bins, binned = self._in_weighted_bins(rows, discrete=link.discrete)
        rows = rows.scaled(self._weight_factor)
        with ordered_map(self.n_threads) as apply:
            # Partitions run side by side, so each keeps to one thread.
            threads = map if rows.in_memory() is None else apply
            choice = None
            if self._screens(source.table, len(encoder.covariates)):
                choice = self._screen(source.table.header, rows.n_rows, bins, binned, threads)
            read, solve = self._reader(threads), partial(self._solve, choice, progress)
            packs = binned.pack(read, len(encoder.names), keep=False)
            fit, learned = solve(packs, rows.n_rows, bins, binned.totals)
            for _ in range(MAX_REFITS):
                if progress.stopped or not may_cut(self.bins, bins, discrete=link.discrete):
                    break
                if (finer := finer_bins(packs, fit, bins)) is None:
                    break
                del packs
                bins, binned = finer, rows.in_bins(finer, discrete=False)
                packs = binned.pack(read, len(encoder.names), keep=False)
                with suppress_warnings(DynhazWarning):  # the first fit has given them
                    fit, learned = solve(packs, rows.n_rows, bins, binned.totals)
            self._review(fit, learned, packs, rows.n_rows, binned.totals)
            if self._pool is not None:
                self._complete_pool(self._pool, fit, packs, binned.totals)
        warn_unconverged(self, progress)
        if self._robust is None:
            fit_warnings.warn_of_dependence(fit, self._counts["subjects"], rows.n_repeaters())

    def _in_weighted_bins(self, rows: CheckedRows, *, discrete: bool) -> tuple[Bins, BinnedRows]:
        """Scale the weights, and choose the bins."""
        self._weight_factor = applied = weight_factor(rows, self.weights)
        bins = self._bins_for(rows := rows.scaled(applied))
        if discrete:
            warn_if_subjects_are_unknown(rows.has_start, rows.has_subjects)
        binned = rows.in_bins(bins, discrete=discrete)
        binned.totals.check(bins, discrete=discrete)
        if self.weights == "auto":
            factor = further_factor(rows, bins, binned.totals, applied, discrete=discrete)
            if factor != 1:
                self._weight_factor *= factor
                binned = rows.scaled(factor).in_bins(bins, discrete=discrete)
        return bins, binned

    def _reader(self, threads: Callable[..., Any]) -> Packer:
        encoder, fields, pool = self._encoder, self._fields, self._pool
        read = partial(prepare.read_rows, encoder, fields["offset"], fields["link"], threads)
        return read if pool is None else partial(read_with_pool, read, pool, encoder.names)

    def _lay_out(
        self, data: TrainingData, bins: Bins, usage: BinTotals, choice: Choice | None
    ) -> tuple[Layout, FittedBases]:
        """Learn the covariates' bases, with the parts that the arguments and a screen allow."""
        columns, levels, groups = self._encoder.covariates, self._levels, self._given_groups()
        link, signs = self._fields["link"], self._fields["signs"]
        linear, fixed = (set(self._named(n, getattr(self, n))) for n in ("linear", "fixed"))
        crowds = {}
        if choice is not None:
            linear |= set(columns) - choice.curved
            fixed |= set(columns) - choice.moving
            # Those that were picked for their size must not raise the variance of others.
            n_groups = max(groups) + 1
            for j in choice.picked:
                groups[j] += n_groups
            n_pooled = 0 if self._pool is None else len(self._pool.sd)
            for j in choice.runners_up:
                groups[j] += 2 * n_groups
                crowds[groups[j]] = 1 + n_pooled / len(choice.runners_up)
            own = np.array([groups[j] for j in columns], dtype=np.intp)
            is_crowded = np.isin(own, list(crowds)) | (np.bincount(own)[own] > SMALL_GROUP)
            self._fields["crowded"] = np.flatnonzero(is_crowded).tolist()
        n_levels = [len(levels[j]) if j in levels else None for j in columns]
        are_linear, moves = [j in linear for j in columns], [j not in fixed for j in columns]
        learned = learn_bases(data, link, bins, usage, n_levels, are_linear, signs)
        nested, groups = find_nesting(data.source, learned.bases), [groups[j] for j in columns]
        same = len(bins.edges) - 1, nested, groups, signs
        return Layout(learned.bases, moves, [], *same, crowds=crowds), learned

    def _screen(
        self, X: Any, n_rows: int, bins: Bins, binned: BinnedRows, threads: Callable[..., Any]
    ) -> Choice:
        """Pool the numeric columns, but for those that need terms of their own."""
        encoder, usage, groups = self._encoder, binned.totals, np.array(self._given_groups())
        asked = {*self._given_signs(), *self._paired_columns()}
        known = asked.union(encoder.factors)
        spells = binned.pack(lambda X, spells, _: spells, 0, keep=False).gather(lambda s: s)[0]
        numeric = np.array([j for j in encoder.covariates if j not in known], np.intp)
        linear = self._named("linear", self.linear)
        lines, values = read_lines(X, encoder.names, numeric, linear, spells, usage)
        if (apart := screening.set_apart(lines, groups[numeric])).any():
            asked.update(numeric[apart].tolist())
            known |= asked
            lines, values = lines.take(~apart), values[:, ~apart]
        whole = self._encoding, dict(self._fields)
        self._keep_terms(sorted(known))
        packs = binned.pack(self._reader(threads), len(known), keep=False)
        data = TrainingData(packs, n_rows, usage.events.sum(), self._robust is not None)
        layout = self._lay_out(data, bins, usage, Choice(set(), set(), set(), set()))[0]
        prepare.check_width(widest := layout.with_pool(min(values.shape)))
        warn_if_slow(data, widest, self.max_iter)
        with_pairs = isinstance(self.interactions, str)
        found = data, layout, sorted(known), lines, values, groups[lines.columns]
        choice, pool = screening.screen_columns(*found, with_pairs=with_pairs)
        self._encoding, self._fields = whole
        self._keep_terms(sorted(known.union(*choice)))
        if pool is not None:
            self._fields["pool"] = pool.as_fields()
            pooled = np.isin(lines.columns, pool.lines.columns)
            fit_warnings.warn_of_pooled(lines, values, pooled, encoder.names)
        return choice._replace(curved=choice.curved | asked, moving=choice.moving | asked)

    def _complete_pool(self, pool: Pool, fit: AdditiveFit, source: Packs, usage: BinTotals) -> None:
        layout, fields = fit.layout, self._fields
        size = source.gather(partial(pooled_importance, layout, fit.posterior.mean, usage))[0]
        pool, posterior = completed(pool._replace(importance=size), layout, fit.posterior)
        fields |= {"pool": pool.as_fields(), "posterior": posterior.as_fields()}
        if fields["shift"] is not None:
            places = np.full(len(posterior.mean) - layout.size, layout.pooled.stop)
            fields["shift"] = np.insert(fields["shift"], places, 0.0)

    def _solve(
        self,
        choice: Choice | None,
        progress: Progress,
        source: Packs,
        n_rows: int,
        bins: Bins,
        usage: BinTotals,
    ) -> tuple[AdditiveFit, FittedBases]:
        data = TrainingData(source, n_rows, usage.events.sum(), self._robust is not None)
        layout, learned = self._lay_out(data, bins, usage, choice)
        if (pool := self._pool) is not None:
            layout = layout.with_pool(pool.rank, pool.design_effect)
        if pairs := self._given_pairs(learned.bases):
            layout = layout.with_pairs(pairs)
        prepare.check_width(layout)
        fit_warnings.warn_of_columns(learned, self._encoder.encoded_names, layout.signs)
        if choice is None:  # or else the screen has said so
            warn_if_slow(data, layout, self.max_iter)
        fit = fit_parts(
            data,
            layout,
            screen=isinstance(self.interactions, str),
            max_iter=self.max_iter,
            tol=self.tol,
            report=lambda change: progress.step(f"squared step {change:.3g}"),
        )
        self._store(fit, bins, learned.bin_offsets, usage)
        return fit, learned

    def _review(
        self, fit: AdditiveFit, learned: FittedBases, source: Packs, n_rows: int, usage: BinTotals
    ) -> None:
        """Note what predictions and the summary need of the rows, and warn of what misleads."""
        bins, names = self.bins_, self._encoder.encoded_names
        self._fields["spans"] = learn_spans(source, learned.bases, bins.edges)
        self._fields["new_levels"] = learn_new_levels(
            fit.layout, fit.posterior.mean, fit.variances, learned.events
        )
        self._fields["leaks"] = find_leaks(
            source, fit, self._counts, is_robust=self._robust is not None
        )
        named = fit_warnings.warn_of_separation(learned, names, fit.design_effect)
        fit_warnings.warn_of_leaks([names[j] for j in self._fields["leaks"] if j not in named])
        fit_warnings.warn_of_collinear(fit, names, n_rows)
        lines = np.array([p.at.start for p in fit.layout.parts if p.kind == "linear"], np.intp)
        coef, se = fit.posterior.mean[lines], standard_deviations(fit.posterior.covariance(lines))
        warn_of_ties(shrinkage_in_bins(bins, usage.events), coef, se, "Use link='cloglog'.")

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 6 and "nested" not in (fields := state.get("_fields", {"nested": []})):
            mean, root, dense_gain, spread = fields["posterior"]
            n, levels = len(spread), None
            if n:
                levels = Levels(dense_gain, spread, csr_array((n, 0)), eye_array(n, format="csr"))
            state["_fields"] = fields | {
                "nested": sparse_factors([Basis(*each) for each in fields["bases"]])[-1:],
                "posterior": AdditivePosterior(
                    mean, root, levels, np.empty((0, len(mean)))
                ).as_fields(),
            }
        if version < 6 and "_fields" in state:
            state["_fields"] = {"spans": None} | state["_fields"]
        if version < 7:
            state["groups"] = None
        if version < 7 and "_fields" in state:
            _move_levels_to_encoding(state)
            state["_fields"] |= {"new_levels": new_levels_of_format_6(state), "leaks": []}
            state["_fields"] |= {"last_jump": 0.0, "design_effect": 1.0}
        state.setdefault("monotonic_cst", None)
        state.setdefault("screen", "auto")
        if "_fields" in state:
            state["_fields"] = _no_constraints() | {"pool": None} | state["_fields"]

    def _store(self, fit: AdditiveFit, bins: Bins, offsets: Floats, usage: BinTotals) -> None:
        layout = fit.layout
        self._fields |= {
            "bases": [tuple(basis) for basis in layout.bases],
            "moves": layout.moves,
            "pairs": layout.pairs,
            "nested": layout.nested,
            "posterior": fit.posterior.as_fields(),
            "variances": fit.variances,
            "parameters": fit.parameters,
            "bin_offsets": offsets,
            "last_jump": closing_spike(prepare.bin_jumps(self._fields["link"], bins, usage)),
            "bin_rules": (bins.automatic, bins.tie_factors, bins.period),
            "events": usage.events,
            "n_left_out": usage.n_left_out,
            "design_effect": fit.design_effect,
        }
        if fit.projection is not None and fit.projection.shifts:
            self._fields["shift"] = np.sum(list(fit.projection.shifts.values()), axis=0)
            self._fields["conflicts"] = fit.projection.conflicts
        self.bin_edges_, self.times_ = bins.edges.copy(), bins.edges[1:].copy()
        self.log_likelihood_ = fit.sums.value
        self.n_iter_, self.converged_ = fit.n_iter, fit.converged

    def summary(self) -> Summary:
        """Return how much each term matters, and whether it is linear, curved or changing."""
        check_is_fitted(self)
        return summarize(self)


def _no_constraints() -> dict[str, Any]:
    return {"signs": {}, "ordered": [], "shift": None, "conflicts": {}}


def _move_levels_to_encoding(state: dict[str, Any]) -> None:
    """Formats 5 and 6 kept the covariates and their levels among the model's own fields."""
    fields = dict(state["_fields"])
    columns, levels = fields.pop("columns"), fields.pop("levels")
    shares = {j: Basis(*each).shares for j, each in zip(columns, fields["bases"], strict=True)}
    factors = {j: Factor(own, shares[j][: len(own)]) for j, own in levels.items()}
    names = state.get("feature_names_in_", [f"x{j}" for j in range(state["n_features_in_"])])
    state["_fields"] = fields
    state["_encoding"] = plain_encoding(list(map(str, names)), columns, factors, as_codes=True)
