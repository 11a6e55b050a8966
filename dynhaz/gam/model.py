"""What a fitted HazardGAM predicts."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.contract import HazardEstimator
from dynhaz.base.effects import cluster_effects
from dynhaz.base.robust import RobustMixin
from dynhaz.base.views import cached_view
from dynhaz.exceptions import ExtrapolationWarning
from dynhaz.followup.binning import Bins
from dynhaz.followup.curves import accumulate, find_bins, hazard_of_mean_survival, pick
from dynhaz.followup.residuals import totals_in_spells
from dynhaz.gam.bases import Basis
from dynhaz.gam.bounds import MOST_SE, bounded
from dynhaz.gam.capabilities import AdditiveCauses, AdditiveDraws, AdditiveEffects
from dynhaz.gam.constraints import at_known_levels, check_declared
from dynhaz.gam.focus import focused
from dynhaz.gam.layout import Layout
from dynhaz.gam.level_order import natural_orders
from dynhaz.gam.monotone import Projector
from dynhaz.gam.pool import Pool, singled_out
from dynhaz.gam.posterior import AdditivePosterior
from dynhaz.gam.prepare import read_offsets
from dynhaz.gam.terms import (
    Term,
    all_terms,
    level_moments,
    linear_moments,
    median_row,
    term_gradient,
)
from dynhaz.gam.unseen import (
    NewLevel,
    level_variance,
    mean_cumulative_hazard,
    mean_hazard,
    mean_in_order,
    normal_shifts,
    stand_ins,
)
from dynhaz.inputs.encoder import Encoder
from dynhaz.inputs.factors import MISSING, Factor
from dynhaz.inputs.labels import Labels
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.validation import Followup, check_header, feature_names
from dynhaz.interface.capabilities import Causes
from dynhaz.interface.effects import Effects
from dynhaz.interface.hazards import Draws
from dynhaz.links.base import integrated_hazard
from dynhaz.support.arrays import Bools, Floats, Ints
from dynhaz.support.params import check_number
from dynhaz.support.warning import suppress_warnings, warn


@dataclass
class _View:
    layout: Layout
    bounded: AdditivePosterior | None = None
    level_orders: dict[int, Ints] | None = None


class AdditiveModel(RobustMixin, HazardEstimator):
    """A row of the design holds its place in each covariate's basis, and then its offset.

    The columns in a wide table's pool are no covariates of the layout or of the encoder. The
    pool's features come before the offset.
    """

    _fields: dict[str, Any]
    bin_edges_: Floats
    _can_forecast = _scales_weights = True

    @property
    def _view(self) -> _View:
        if not hasattr(self, "times_"):
            check_is_fitted(self)
        return cached_view(self, self._fields["bases"], lambda: _View(self._new_layout()))

    @property
    def _layout(self) -> Layout:
        return self._view.layout

    def _new_layout(self) -> Layout:
        fields = self._fields
        bases = [Basis(*each) for each in fields["bases"]]
        parts = fields["moves"], fields["pairs"], len(self.times_), fields["nested"]
        layout, pool = Layout(bases, *parts, signs=fields["signs"]), self._pool
        if pool is None:
            return layout
        return layout.with_pool(pool.loadings.shape[1], pool.design_effect)

    @property
    def _pool(self) -> Pool | None:
        fields = self._fields["pool"]
        return None if fields is None else Pool.from_fields(*fields)

    def _pooled_lines(self, pool: Pool, X: Any) -> Floats:
        return pool.lines.standardized(pool.lines.read(as_table(X), feature_names(self)))

    @property
    def _posterior(self) -> AdditivePosterior:
        return AdditivePosterior.from_fields(*self._fields["posterior"])

    @property
    def _bounded(self) -> AdditivePosterior:
        """The posterior from which all intervals come."""
        if (view := self._view).bounded is None:
            view.bounded = bounded(view.layout, self._posterior)
        return view.bounded

    @property
    def _unconstrained(self) -> AdditivePosterior:
        """The posterior as it would be without `monotonic_cst`, to one Newton step."""
        posterior, shift = self._posterior, self._fields["shift"]
        return posterior if shift is None else posterior._replace(mean=posterior.mean - shift)

    @property
    def _encoder(self) -> Encoder:
        assert self._encoding is not None
        return Encoder(feature_names(self), self._encoding["used"], self._encoding)

    @property
    def _levels(self) -> dict[int, Labels]:
        """Those of each factor, by its position in X."""
        assert self._encoding is not None
        return {j: Factor(*fields).levels for j, fields in self._encoding["factors"].items()}

    def _levels_of(self, k: int) -> Labels | None:
        """Return the levels of the covariate at a position among the covariates."""
        assert self._encoding is not None
        fields = self._encoding["factors"].get(self._encoding["used"][k])
        return None if fields is None else Factor(*fields).levels

    @property
    def _level_orders(self) -> dict[int, Ints]:
        """The order in which each small factor's levels are compared, by covariate."""
        if (view := self._view).level_orders is None:
            levels, columns = self._levels, self._encoder.covariates
            small = [k for k, basis in enumerate(view.layout.bases) if not basis.is_large]
            factors = {k: levels[columns[k]] for k in small if columns[k] in levels}
            view.level_orders = natural_orders(factors, self._fields["ordered"])
        return view.level_orders

    @property
    def bins_(self) -> Bins:
        check_is_fitted(self)
        return Bins(self.bin_edges_, *self._fields["bin_rules"])

    @property
    def _own_names(self) -> list[str]:
        """Those of the layout's terms."""
        terms, names = all_terms(self._layout), self._encoder.encoded_names
        return [":".join(names[k] for k in term) for term in terms]

    def _term_order(self, pool: Pool) -> Ints:
        """Return the order of ``term_names_``, among the layout's terms and then the pool's."""
        pairs = self.n_features_in_ + np.arange(len(self._layout.pairs))
        return np.argsort(np.r_[self._encoder.covariates, pairs, pool.lines.columns])

    @property
    def term_names_(self) -> list[str]:
        own = self._own_names
        if (pool := self._pool) is None:
            return own
        names = feature_names(self)
        both = own + [names[j] for j in pool.lines.columns.tolist()]
        return [both[k] for k in self._term_order(pool).tolist()]

    @property
    def term_sd_(self) -> dict[str, float]:
        names = self._own_names
        return {names[k]: sd for k, sd in self._factor_sds(self._layout).items()}

    def _factor_sds(self, layout: Layout) -> dict[int, float]:
        """Return the spread of each factor's effects, by its position among the covariates."""
        if not (levels := self._levels):
            return {}
        fields, columns = self._fields, self._encoder.covariates
        found = {columns.index(j): 0.0 for j in levels}
        for part, variance in zip(layout.parts, fields["variances"], strict=True):
            if part.kind in ("factor", "levels"):
                (k,) = part.columns
                found[k] = level_variance(layout.bases[k], variance) ** 0.5
        return found

    @property
    def random_effects_(self) -> list[Bunch]:
        layout, (names, columns, _), found = self._layout, self._encoder, []
        for j, labels in self._levels.items():
            seen = np.flatnonzero(layout.bases[k := columns.index(j)].shares)
            places = np.zeros((len(seen), len(columns)))
            places[:, k] = seen
            estimate, se = self._term_moments(places, [(k,)], None)[:, :, 0]
            shown = np.array([*labels.tolist(), MISSING], dtype=object)[seen]
            found.append(cluster_effects(names[j], [shown], estimate, se, neutral=0.0))
        return found

    def _design(self, X: Any) -> Floats:
        bases, X = self._layout.bases, as_table(X)
        check_header(self, X, reset=False)
        encoder, design = self._encoder, np.empty((X.shape[0], self._layout.n_places + 1))
        for k, (column, basis) in enumerate(zip(encoder.columns(X), bases, strict=True)):
            design[:, k] = basis.places(column)
        for k in self._fields["signs"]:
            if not len(bases[k].knots):
                name = encoder.encoded_names[k]
                check_declared(design[:, k], bases[k], X, encoder.covariates[k], name)
                design[:, k] = at_known_levels(design[:, k], bases[k], name)
        # The place of a missing value, for each covariate that had none in training.
        unknown = np.array([-1 if basis.shares[-2] else len(basis.shares) - 2 for basis in bases])
        counts = np.count_nonzero(design[:, : len(bases)] == unknown, axis=0)
        for k in np.flatnonzero(counts).tolist():
            warn(
                f"{counts[k]:,} row(s) lack {encoder.encoded_names[k]!r}, which no training row "
                "did. They get its average effect.",
                ExtrapolationWarning,
            )
        if (pool := self._pool) is not None:
            values = pool.lines.read(X, encoder.names)
            pool.lines.warn_of_new_gaps(values, encoder.names)
            design[:, len(bases) : -1] = pool.features(values)
        design[:, -1] = read_offsets(X, encoder.names, self._fields["offset"])
        return design

    def _predictors(self, design: Floats, coef: Floats | None = None) -> Floats:
        layout, coef = self._layout, self._posterior.mean if coef is None else coef
        eta = layout.predictors(coef, design, layout.features(design))
        for part in layout.sparse:
            (k,) = part.columns
            eta[self._lacks(design, k)] -= NewLevel(*self._fields["new_levels"][k]).bias
        return eta + self._fields["bin_offsets"] + design[:, -1:]

    @property
    def _hazard_edges(self) -> Floats:
        """The bins' edges, and after a closing spike one more, for the hazard that runs on."""
        edges = self.bin_edges_
        return np.append(edges, 2 * edges[-1] - edges[-2]) if self._fields["last_jump"] else edges

    def _in_bins(self, eta: Floats) -> Floats:
        """Return the hazard per unit of time, between the `_hazard_edges`."""
        widths = np.diff(self._hazard_edges)
        if jump := self._fields["last_jump"]:
            eta = np.c_[eta, eta[:, -1] - jump]
        return integrated_hazard(self._fields["link"], eta, widths) / widths

    def _bin_at(self, time: float | None) -> Ints | None:
        return None if time is None else find_bins(self.bin_edges_, np.array([time], np.float64))

    def _lacks(self, design: Floats, k: int) -> Bools:
        """Say which rows have a level of a factor that the fit has not seen."""
        return self._layout.bases[k].shares[design[:, k].astype(np.intp)] == 0

    def _unseen(self, design: Floats) -> Floats:
        """Return for each factor 1 plus the place of an unseen level, or else 0."""
        columns = self._fields["new_levels"]
        found = [(1 + design[:, k]) * self._lacks(design, k) for k in columns]
        return np.reshape(found, (len(columns), len(design))).T

    def _possible_hazards(
        self, design: Floats, coef: Floats | None, errors: Floats | None
    ) -> Iterator[tuple[float, Floats]]:
        """Yield chances and the hazards in the bins, for rows with the same unseen levels."""
        shift, variance, shares = 0.0, 0.0, {}
        for n, (k, fields) in enumerate(self._fields["new_levels"].items()):
            if self._lacks(design[:1], k)[0]:
                law, basis = NewLevel(*fields), self._layout.bases[k]
                shift += law.centre - (0.0 if basis.is_sparse else law.bias)
                shift += 0.0 if errors is None else errors[n] * law.error
                variance += law.sd**2
                if law.is_one_of_known:
                    factor = self._encoder.factors[self._encoder.covariates[k]]
                    shares[k] = factor.shares, basis.shares
        for known, chance in stand_ins(design, shares):
            eta = self._predictors(known, coef) + shift
            for effect, share in normal_shifts(variance):
                yield chance * share, self._in_bins(eta + effect)

    def _monotone_hazards(
        self, design: Floats, coef: Floats | None, errors: Floats | None
    ) -> Floats:
        """Return the hazards in the bins, averaged over unseen levels as constraints allow."""
        layout, reference = self._layout, design.copy()
        for k in layout.signs:
            if len(layout.bases[k].knots) or not self._lacks(design[:1], k)[0]:
                reference[:, k] = median_row(layout.bases[k])
        each = self._possible_hazards(np.vstack([design, reference]), coef, errors)
        parts = ((p, h[: len(design)], h[len(design) :]) for p, h in each)
        return mean_in_order(parts, np.diff(self._hazard_edges))

    def _curve(
        self,
        design: Floats,
        times: Floats,
        *,
        cumulative: bool,
        unseen: Floats | None = None,
        coef: Floats | None = None,
        errors: Floats | None = None,
    ) -> Floats:
        """Return curves, averaged over the effects of unseen levels.

        A draw has its own ``coef``, and standard normal ``errors`` of the factors' centres.
        """
        edges = self._hazard_edges
        index = find_bins(edges, times)
        hazards = self._in_bins(self._predictors(design, coef))
        out = accumulate(hazards, edges, times) if cumulative else pick(hazards, index)
        unseen = self._unseen(design) if unseen is None else unseen
        waiting = np.flatnonzero(unseen.any(axis=1))
        while len(waiting):
            is_alike = (unseen[waiting] == unseen[waiting[0]]).all(axis=1)
            rows, waiting = waiting[is_alike], waiting[~is_alike]
            own, at = (v if len(v) == 1 else v[rows] for v in (times, index))
            if self._fields["signs"]:
                mean = self._monotone_hazards(design[rows], coef, errors)
                out[rows] = accumulate(mean, edges, own) if cumulative else pick(mean, at)
                continue
            each = self._possible_hazards(design[rows], coef, errors)
            if cumulative:
                out[rows] = mean_cumulative_hazard((p, accumulate(h, edges, own)) for p, h in each)
            else:
                out[rows] = mean_hazard(
                    (p, accumulate(h, edges, own), pick(h, at)) for p, h in each
                )
        return out

    def _focused(self, tables: list[ArrayLike]) -> Self:
        """Return the model by which to compare tables that differ in a treatment."""
        other, pooled_sd = self._unconstrained_for(tables)
        with suppress_warnings(ExtrapolationWarning):  # the curves will give them
            designs = np.array([other._design(X)[:, :-1] for X in tables])
        differ = np.ptp(designs, axis=0) > 0
        # A pipeline may make columns that differ in some rows only.
        places = designs[:, differ.sum(axis=1).argmax()]
        fields, layout = other._fields, other._layout
        parts = fields["variances"], fields["parameters"], fields["events"].sum()
        if (posterior := focused(layout, other._posterior, *parts, places, pooled_sd)) is None:
            return self
        found = (projector := Projector(layout)).project(posterior)
        posterior = projector.widened(posterior._replace(mean=found.mean), found)
        other._fields = fields | {"posterior": posterior.as_fields()}
        return other

    def _unconstrained_for(self, tables: list[ArrayLike]) -> tuple[Self, Floats]:
        """Return a copy without constraints, and the `sd` of pooled columns in which tables differ.

        In the copy, the pool's first coefficients are those columns' alone.
        """
        other, posterior, sd = copy.copy(self), self._unconstrained, np.empty(0)
        other._fields = self._fields | {"shift": None, "bases": list(self._fields["bases"])}
        if (pool := self._pool) is not None:
            first, *others = (self._pooled_lines(pool, X) for X in tables)
            differ = np.any([(each != first).any(axis=0) for each in others], axis=0)
            if len(index := np.flatnonzero(differ)):
                pool, posterior = singled_out(pool, self._layout, posterior, index)
                other._fields["pool"], sd = pool.as_fields(), pool.sd[index]
        other._fields["posterior"] = posterior.as_fields()
        return other, sd

    def _cumulative_hazard(self, design: Floats, times: Floats) -> Floats:
        return self._curve(design, times, cumulative=True)

    def _hazard(self, design: Floats, times: Floats) -> Floats:
        return self._curve(design, times, cumulative=False) * (times >= self.bin_edges_[0])

    def _knots(self, end: float) -> Floats:
        edges = self.bin_edges_
        edges = np.append(edges, end) if end > edges[-1] else edges
        if not self._levels:
            return edges
        # An average over unknown levels bends within a bin.
        return np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)

    def _cells_per_row(self, times: Floats) -> int:
        copies = 8 if self._levels else 1
        return copies * (times.shape[-1] + 2 * len(self.times_)) + self._layout.n_features

    def _draws(self) -> Draws:
        return AdditiveDraws(self)

    def _causes(self) -> Causes:
        return AdditiveCauses(self)

    def _effects(self) -> Effects:
        return AdditiveEffects(self)

    def _risk(self, design: Floats) -> Floats:
        """Return the log hazard of the survival curve's mean over the training events."""
        edges, events = self.bin_edges_, self._fields["events"]
        middles, shares = (edges[1:] + edges[:-1])[events > 0] / 2, events[events > 0, None]
        hazards = self._cumulative_hazard(design, middles[None]).T
        return np.log(np.maximum(hazard_of_mean_survival(hazards, shares / shares.sum()), 1e-300))

    def _risk_changes(self) -> Floats:
        return self.bin_edges_[1:-1]

    def _risks_in(self, design: Floats, periods: slice) -> Floats:
        batches = self._batches(design, self.times_[:1])
        return np.concatenate([self._predictors(design[rows])[:, periods] for rows in batches])

    def _discrete_bin_edges(self) -> Floats | None:
        return self.bin_edges_ if self._fields["link"].discrete else None

    def _observed_and_expected(self, design: Floats, followup: Followup) -> Floats:
        link = self._fields["link"]
        spells = self.bins_.spells(followup, discrete=link.discrete)
        batches = self._batches(design[spells.rows], self.times_[None])
        return totals_in_spells(link, spells, design, self._predictors, batches)[:, followup.rows]

    def _term_moments(self, design: Floats, terms: list[Term], bins: Ints | None) -> Floats:
        """Return terms and their standard errors, shape (2, n_rows, n_terms)."""
        layout, posterior = self._layout, self._bounded
        levels = level_moments(posterior, [p for p in layout.sparse if p.columns in terms])
        out = np.empty((2, len(design), len(terms)))
        for rows in self._batches(design, self.times_[:1]):
            features = layout.features(design[rows])
            for k, term in enumerate(terms):
                if term in levels:
                    out[:, rows, k] = levels[term][:, design[rows, term[0]].astype(np.intp)]
                else:
                    gradient, index = term_gradient(layout, term, features, bins)
                    out[:, rows, k] = linear_moments(posterior, gradient, index)
        return out

    def predict_terms(
        self, X: ArrayLike, time: float | None = None, *, return_se: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Return each term's part of the log hazard, against an average row.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
        time : float, optional
            The default is the average over the bins.
        return_se : bool, default=False
            Also return standard errors.

        Returns
        -------
        ndarray of shape (n_samples, n_terms), or two of them
            The terms are those of ``term_names_``.
        """
        design, layout = self._design(X), self._layout
        if time is not None:
            check_number("time", time, self.bin_edges_[0])
        out = self._term_moments(design, all_terms(layout), self._bin_at(time))
        for k, sd in self._factor_sds(layout).items():
            # The spread of a few levels, of which one is rare, is mostly the prior's.
            out[1, self._lacks(design, k), k] = sd if layout.bases[k].is_large else min(sd, MOST_SE)
        if (pool := self._pool) is not None:
            lines, posterior = self._pooled_lines(pool, X), self._bounded
            errors = pool.errors(posterior.covariance(np.r_[layout.pooled])) if return_se else 0.0
            pooled = lines * pool.slopes(posterior.mean[layout.pooled]), np.abs(lines) * errors
            out = np.concatenate([out, pooled], axis=2)[:, :, self._term_order(pool)]
        return (out[0], out[1]) if return_se else out[0]
