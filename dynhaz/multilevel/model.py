"""What the multilevel estimators share in fitting and in inference."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.effects import cluster_effects
from dynhaz.base.estimator import warn_unconverged
from dynhaz.base.inference import WaldMixin, coefficient_summary, describe_rule
from dynhaz.base.progress import Progress
from dynhaz.base.separation import separating_columns
from dynhaz.base.ties import warn_of_ties
from dynhaz.exceptions import DynhazWarning
from dynhaz.followup.turnover import MAX_REFITS
from dynhaz.inputs.columns import column_moments, find_column, warn_constant
from dynhaz.inputs.design import Columns
from dynhaz.inputs.labels import as_list, factorize_keys
from dynhaz.inputs.validation import Followup, check_followup, feature_names
from dynhaz.inputs.weights import are_unequal, differ_within, warn_if_weights_differ_within
from dynhaz.multilevel.clusters import (
    build_engine,
    check_levels_differ,
    effect_tables,
    slopes_by_level,
    without_clusters,
)
from dynhaz.multilevel.curves import MixedCurves
from dynhaz.multilevel.engine import Engine
from dynhaz.multilevel.fitting import MultilevelFit, fit_mixed, fit_static, refine
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.multilevel.profiles import profile_variance
from dynhaz.multilevel.report import level_facts
from dynhaz.multilevel.sandwich import static_scores, with_sandwich, without_sandwich
from dynhaz.multilevel.subjects import SUBJECT, with_subject_level
from dynhaz.multilevel.variances import VarianceTest, boundary_test, covariance_errors, to_units
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.params import check_number
from dynhaz.support.warning import suppress_warnings


class Terms(NamedTuple):
    """What a model's fixed parameters are."""

    names: list[str]
    is_column: Bools
    to_coef: Floats
    """The matrix from them to ``coef_``."""


class MultilevelModel(WaldMixin, MixedCurves):
    """A model writes its outcomes, its terms and its curves given the random effects."""

    slopes: Any
    n_nodes: Any
    max_iter: int
    tol: float

    @abstractmethod
    def _set_up(self, columns: Columns, followup: Followup) -> None:
        """Check the model's own arguments, and keep in ``_fields`` what `_outcomes` needs."""

    @abstractmethod
    def _outcomes(self, scaled: Floats, followup: Followup) -> Outcomes: ...

    @abstractmethod
    def _terms(self, outcomes: Any, names: list[str]) -> Terms:
        """Describe the fixed parameters, and set ``coef_names_`` and ``_fields["unit"]``."""

    @abstractmethod
    def _store_own(self, fit: MultilevelFit) -> float:
        """Set the model's own attributes, and return the variance left within clusters."""

    @abstractmethod
    def _first_coef(self) -> int:
        """Return where the coefficients begin among the fixed parameters."""

    @abstractmethod
    def _shrinkage_by_ties(self, followup: Followup) -> float:
        """Return the share by which tied times may pull the coefficients towards 0."""

    def _resampling_column(self) -> Any:
        return next(iter(as_list(self.levels)), None)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 4 and "_fields" in state:
            tables = [table | {"drift": None} for table in state["_fields"]["tables"]]
            state["_fields"] = state["_fields"] | {"tables": tables}
        if version < 6 and "_fields" in state:
            state["_fields"] = {"n_subjects": 0, "static_log_likelihood": None} | state["_fields"]

    def _adds_subjects(self) -> bool:
        """Say if the subjects are a last level."""
        return False

    def _is_sample(self, followup: Followup) -> bool:
        """Say if there are sampling weights that matter. Equal ones are no weights."""
        return self.weights == "sampling" and are_unequal(followup.weight)

    def _by_cluster(
        self, columns: Columns, followup: Followup, *, adds_subjects: bool = False
    ) -> tuple[Columns, Followup]:
        """Return the columns with the labels of every level, and the follow-up in their order."""
        if adds_subjects:
            columns, followup = with_subject_level(
                columns, followup, is_sample=self._is_sample(followup)
            )
        code = factorize_keys(
            [c[followup.rows] for c in columns.labels["levels"]], len(followup.rows)
        )[0]
        return columns, followup.take(np.argsort(code, kind="stable"))

    def _engine(
        self, outcomes: Outcomes, columns: Columns, followup: Followup, n_nodes: Any
    ) -> tuple[Engine, Any]:
        outer, weight = columns.labels["levels"][0][followup.rows], None
        n_events = np.dot(followup.weight, followup.event)
        if self._is_sample(followup) and not differ_within(followup.weight, outer):
            weight = np.bincount(followup.rows, followup.weight)
            n_events = followup.event.sum()
        return build_engine(
            outcomes,
            self._scaled(columns.values),
            columns.labels["levels"],
            self._fields["slopes"],
            n_nodes,
            n_events,
            weight,
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        columns, adds_subjects = self._columns(X, reset=True), self._adds_subjects()
        given = check_followup(y, sample_weight, len(columns.values))
        columns, followup = self._by_cluster(columns, given, adds_subjects=adds_subjects)
        all_names = feature_names(self)
        levels = [
            all_names[find_column(level, all_names, "levels")] for level in as_list(self.levels)
        ]
        if len(set(levels)) < len(levels):
            raise ValueError("`levels` names a column twice.")
        slopes = slopes_by_level(self, levels, columns.names)
        if adds_subjects:
            levels, slopes = [*levels, SUBJECT], [*slopes, np.empty(0, dtype=np.intp)]
        self._fields = {"levels": levels, "tables": [], "names": columns.names, "n_subjects": 0}
        self._set_up(columns, followup)

        exposure = followup.weight * np.maximum(
            followup.stop - followup.start, followup.tolerance or 1.0
        )
        center, spread = column_moments(columns.values, followup.rows, exposure, columns.names)
        warn_constant([name for name, s in zip(columns.names, spread, strict=True) if not s])
        # An infinite scale sets a constant column aside.
        self._fields |= {"center": center, "scale": np.where(spread > 0, spread, np.inf)}
        self._fields["slopes"] = [s[spread[s] > 0] for s in slopes]
        separating = separating_columns(columns.values, followup)
        outcomes = self._outcomes(self._scaled(columns.values), followup)

        if levels:  # before any fitting, so that what is too large is refused at once
            engine, paths = self._engine(outcomes, columns, followup, self.n_nodes)
            check_levels_differ(engine.tree, levels, adds_subjects=adds_subjects)
            if self._is_sample(followup):
                outer = columns.labels["levels"][0][followup.rows]
                warn_if_weights_differ_within(followup.weight, outer, levels[0])

        with np.errstate(all="ignore"):  # trial steps may overflow; they are then refused
            terms, fit = self._fit_static(outcomes, columns.names, separating)
            for _ in range(MAX_REFITS):
                if not self._cut_bins(columns, followup, fit):
                    break
                with suppress_warnings(DynhazWarning):  # the first fit has given them
                    outcomes = self._outcomes(self._scaled(columns.values), followup)
                    terms, fit = self._fit_static(outcomes, columns.names, separating)
                    if levels:
                        engine, paths = self._engine(outcomes, columns, followup, self.n_nodes)
            self.n_nodes_, self._fields["static_log_likelihood"] = [], fit.log_likelihood
            if levels:
                fit = fit_mixed(engine, fit, self.max_iter, self.tol, progress)
                if isinstance(self.n_nodes, str):
                    engine, fit = refine(engine, fit, self.max_iter, self.tol, progress)
                self._fields["tables"] = effect_tables(engine, fit.parameters, paths)
                self.n_nodes_ = engine.n_nodes
                if engine.cluster_weight is not None:
                    fit = with_sandwich(fit, engine.scores(fit.parameters), engine.n_fixed)
            else:
                if self._is_sample(followup):
                    scores = static_scores(outcomes, followup, fit.parameters)
                    fit = with_sandwich(fit, scores, len(terms.names))
                progress.step(f"log-likelihood {fit.log_likelihood:.10g}")
        if adds_subjects:
            tables = self._fields["tables"]
            self._fields["n_subjects"] = len(tables[-1]["mean"])
            tables[-1] = without_clusters(tables[-1])
        self.follow_up_, self.n_events_ = followup.span(), int(given.event.sum())
        self._store(fit, terms)
        remedy = self._remedy_for_ties()
        warn_of_ties(self._shrinkage_by_ties(followup), self.coef_, self.coef_se_, remedy)
        warn_unconverged(self, progress)

    def _fit_static(
        self, outcomes: Outcomes, names: list[str], separating: Bools
    ) -> tuple[Terms, MultilevelFit]:
        terms = self._terms(outcomes, names)
        known = np.zeros(len(terms.names), dtype=bool)
        known[np.flatnonzero(terms.is_column)[: len(names)]] = separating
        fit = fit_static(outcomes, terms.names, terms.is_column, known, self.max_iter, self.tol)
        return terms, fit

    def _cut_bins(self, columns: Columns, followup: Followup, fit: MultilevelFit) -> bool:
        """Set up narrower bins if this fit needs them, and say if it did."""
        return False

    def _remedy_for_ties(self) -> str:
        # Advice that left these out would, if followed, fit another model.
        kept = {"levels": self.levels, "slopes": self.slopes, "link": "cloglog"}
        names = ("time_interactions", "formula", "baseline_interactions")
        kept |= {name: getattr(self, name, None) for name in names}
        kept["extra_poisson"] = self._adds_subjects() or None
        arguments = (f"{name}={value!r}" for name, value in kept.items() if value is not None)
        return f"Use MultilevelHazard({', '.join(arguments)})."

    def _store(self, fit: MultilevelFit, terms: Terms) -> None:
        fields, n_fixed = self._fields, len(terms.names)
        fields |= {"fit": fit._asdict(), "n_fixed": n_fixed}
        self.coef_ = terms.to_coef @ fit.parameters[:n_fixed]
        self.coef_cov_ = terms.to_coef @ fit.cov[:n_fixed, :n_fixed] @ terms.to_coef.T
        self.coef_se_ = standard_deviations(self.coef_cov_)
        self.log_likelihood_, self.n_iter_, self.converged_ = (
            fit.log_likelihood,
            fit.n_iter,
            fit.converged,
        )
        self.variances_ = np.array(
            [(fields["unit"] * table["root"][0, 0]) ** 2 for table in fields["tables"]]
        )
        parts = np.append(self.variances_, self._store_own(fit))
        self.variance_shares_ = parts / parts.sum()
        self.covariances_, self.random_effects_ = [], []
        for depth, (name, table) in enumerate(zip(fields["levels"], fields["tables"], strict=True)):
            root = to_units(fields, depth, at_zero=True) @ table["root"]
            self.covariances_.append(root @ root.T)
            if name == SUBJECT:
                continue
            root, d = to_units(fields, depth, at_zero=False) @ table["root"], len(root)
            mean, se = (
                table["mean"][:, -d:] @ root.T,
                standard_deviations(root @ table["cov"][:, -d:, -d:] @ root.T),
            )
            self.random_effects_.append(
                cluster_effects(
                    name,
                    table["paths"],
                    mean[:, 0],
                    se[:, 0],
                    slopes=mean[:, 1:],
                    slopes_se=se[:, 1:],
                    neutral=0.0,
                )
            )

    @property
    def variances_se_(self) -> Floats:
        check_is_fitted(self)
        return np.array([se[0, 0] for se in covariance_errors(self._fields, at_zero=False)])

    @property
    def covariances_se_(self) -> list[Floats]:
        check_is_fitted(self)
        return covariance_errors(self._fields, at_zero=True)

    def _check_has_variances(self) -> None:
        check_is_fitted(self)
        if not self._fields["levels"]:
            raise ValueError("This model has no `levels`, and so no variances.")

    def variance_test(self) -> VarianceTest:
        """Test that all the variances are zero, against the same model without random effects.

        Returns
        -------
        named tuple of ``statistic``, ``df`` and ``p_value``
            The likelihood ratio, and how many variances and covariances it tests. Since no
            variance can be negative, the p-value is from a mixture of chi-squares, with up to
            ``df`` degrees of freedom.
        """
        self._check_has_variances()
        if (static := self._fields["static_log_likelihood"]) is None:
            raise ValueError("This model was saved without what this test needs. Fit it again.")
        dims = [len(table["root"]) for table in self._fields["tables"]]
        return boundary_test(self.log_likelihood_ - static, dims)

    def variance_intervals(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        level: float = 0.95,
    ) -> Summary:
        """Profile each variance on the training data, by refitting several times.

        Returns
        -------
        Summary
            A row for each level and each random slope: ``variance``, the profile-likelihood limits
            ``lower`` and ``upper``, and the likelihood-ratio ``statistic`` for a variance of zero,
            with a ``p_value`` that allows for the boundary.
        """
        self._check_has_variances()
        check_number("level", level, 0, 1, strict=True)
        fields, columns = self._fields, self._columns(X, reset=False)
        weight = self._scaled_weights(sample_weight, np.size(y))
        given = check_followup(y, weight, len(columns.values))
        columns, followup = self._by_cluster(columns, given, adds_subjects=fields["n_subjects"] > 0)
        outcomes, fit = (
            self._outcomes(self._scaled(columns.values), followup),
            MultilevelFit(**fields["fit"]),
        )
        engine = self._engine(outcomes, columns, followup, self.n_nodes_)[0]
        if not abs(engine(fit.parameters)[0] - self.log_likelihood_) < 1e-2:
            raise ValueError("X, y and `sample_weight` must be those of the fit.")
        if engine.cluster_weight is not None:
            fit = without_sandwich(fit, engine)
        index, rows = [], []
        for depth, (name, slopes) in enumerate(
            zip(fields["levels"], fields["slopes"], strict=True)
        ):
            for term, scale in enumerate([1.0, *fields["scale"][slopes]]):
                with np.errstate(all="ignore"):
                    found = profile_variance(engine, fit, depth, term, level)
                index.append(f"{name}: {fields['names'][slopes[term - 1]]}" if term else name)
                rows.append([*np.multiply(found[:3], (fields["unit"] / scale) ** 2), *found[3:]])
        return Summary(
            title=f"Variances, with {100 * level:g}% profile-likelihood intervals",
            index=index,
            columns=dict(zip(found._fields, np.array(rows).T, strict=True)),
        )

    def _summary(self, title: str, facts: dict[str, Any], *notes: str) -> Summary:
        facts = {"log-likelihood": self.log_likelihood_, **facts, **level_facts(self)}
        if self.n_nodes_:
            facts["integration"] = describe_rule(self.n_nodes_)
        ridge = self._fields["fit"]["ridge"][self._first_coef() :][: len(self.coef_)]
        note = "Ratios compare subjects with the same random effects." * bool(self.n_nodes_)
        note = "\n".join(filter(None, [note, *notes]))
        return coefficient_summary(self, title, facts, separating=ridge > 0, note=note)
