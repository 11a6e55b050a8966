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
from dynhaz.inputs.columns import column_moments, find_column, warn_constant
from dynhaz.inputs.design import Columns
from dynhaz.inputs.labels import as_list, number_paths
from dynhaz.inputs.validation import Followup, check_followup, feature_names
from dynhaz.multilevel.clusters import build_engine, effect_tables, slopes_by_level
from dynhaz.multilevel.curves import MixedCurves
from dynhaz.multilevel.engine import Engine
from dynhaz.multilevel.fitting import Fit, fit_mixed, fit_static, refine
from dynhaz.multilevel.outcomes import Outcomes
from dynhaz.multilevel.profiles import profile_variance
from dynhaz.multilevel.report import level_facts
from dynhaz.numerics.linalg import standard_deviations
from dynhaz.summary import Summary
from dynhaz.support.arrays import Bools, Floats
from dynhaz.support.params import check_number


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
    def _store_own(self, fit: Fit) -> float:
        """Set the model's own attributes, and return the variance left within clusters."""

    @abstractmethod
    def _first_coef(self) -> int:
        """Return where the coefficients begin among the fixed parameters."""

    @abstractmethod
    def _shrinkage_by_ties(self, followup: Followup) -> float:
        """Return the share by which tied times may pull the coefficients towards 0."""

    def _resampling_column(self) -> Any:
        """Return the column of X whose clusters a bootstrap must redraw whole."""
        return next(iter(as_list(self.levels)), None)

    def _migrate(self, state: dict[str, Any], version: int) -> None:
        super()._migrate(state, version)
        if version < 4 and "_fields" in state:
            tables = [table | {"drift": None} for table in state["_fields"]["tables"]]
            state["_fields"] = state["_fields"] | {"tables": tables}

    def _sorted_followup(self, columns: Columns, y: Any, sample_weight: Any) -> Followup:
        followup = check_followup(y, sample_weight, len(columns.values))
        code = number_paths(
            [c[followup.rows] for c in columns.labels["levels"]], len(followup.rows)
        )[0]
        return followup.take(np.argsort(code, kind="stable"))

    def _engine(
        self, outcomes: Outcomes, columns: Columns, followup: Followup, n_nodes: Any
    ) -> tuple[Engine, Any]:
        return build_engine(
            outcomes,
            self._scaled(columns.values),
            columns.labels["levels"],
            self._fields["slopes"],
            n_nodes,
            np.dot(followup.weight, followup.event),
        )

    def _fit(self, X: Any, y: Any, sample_weight: Any, progress: Progress) -> None:
        check_number("max_iter", self.max_iter, 1, whole=True)
        check_number("tol", self.tol, 0)
        columns = self._columns(X, reset=True)
        followup, all_names = self._sorted_followup(columns, y, sample_weight), feature_names(self)
        levels = [
            all_names[find_column(level, all_names, "levels")] for level in as_list(self.levels)
        ]
        if len(set(levels)) < len(levels):
            raise ValueError("`levels` names a column twice.")
        slopes = slopes_by_level(self, levels, columns.names)
        self._fields = {"levels": levels, "tables": [], "names": columns.names}
        self._set_up(columns, followup)

        exposure = followup.weight * np.maximum(
            followup.stop - followup.start, followup.tolerance or 1.0
        )
        center, spread = column_moments(columns.values, followup.rows, exposure, columns.names)
        warn_constant([name for name, s in zip(columns.names, spread, strict=True) if not s])
        # An infinite scale sets a constant column aside.
        self._fields |= {"center": center, "scale": np.where(spread > 0, spread, np.inf)}
        self._fields["slopes"] = [s[spread[s] > 0] for s in slopes]
        outcomes = self._outcomes(self._scaled(columns.values), followup)
        terms = self._terms(outcomes, columns.names)
        known = np.zeros(len(terms.names), dtype=bool)
        known[np.flatnonzero(terms.is_column)[: len(spread)]] = separating_columns(
            columns.values, followup
        )

        with np.errstate(all="ignore"):  # trial steps may overflow; they are then refused
            fit = fit_static(outcomes, terms.names, terms.is_column, known, self.max_iter, self.tol)
            self.n_nodes_ = []
            if levels:
                engine, paths = self._engine(outcomes, columns, followup, self.n_nodes)
                fit = fit_mixed(engine, fit, self.max_iter, self.tol, progress)
                if isinstance(self.n_nodes, str):
                    engine, fit = refine(engine, fit, self.max_iter, self.tol, progress)
                self._fields["tables"] = effect_tables(engine, fit.parameters, paths)
                self.n_nodes_ = engine.n_nodes
            else:
                progress.step(f"log-likelihood {fit.log_likelihood:.10g}")
        self.follow_up_, self.n_events_ = followup.span(), int(followup.event.sum())
        self._store(fit, terms)
        remedy = self._remedy_for_ties()
        warn_of_ties(self._shrinkage_by_ties(followup), self.coef_, self.coef_se_, remedy)
        warn_unconverged(self, progress)

    def _remedy_for_ties(self) -> str:
        # Advice that left these out would, if followed, fit another model.
        kept = {"levels": self.levels, "slopes": self.slopes, "link": "cloglog"}
        kept |= {name: getattr(self, name, None) for name in ("time_interactions", "formula")}
        arguments = (f"{name}={value!r}" for name, value in kept.items() if value is not None)
        return f"Use MultilevelHazard({', '.join(arguments)})."

    def _store(self, fit: Fit, terms: Terms) -> None:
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
        for name, table, slopes in zip(
            fields["levels"], fields["tables"], fields["slopes"], strict=True
        ):
            d, per_unit = 1 + len(slopes), np.diag(np.append(1.0, 1 / fields["scale"][slopes]))
            root = fields["unit"] * per_unit @ table["root"]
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
            root[0] -= fields["center"][slopes] @ root[1:]
            self.covariances_.append(root @ root.T)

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
        check_is_fitted(self)
        check_number("level", level, 0, 1, strict=True)
        fields = self._fields
        if not fields["levels"]:
            raise ValueError("This model has no `levels`, and so no variances.")
        columns = self._columns(X, reset=False)
        followup = self._sorted_followup(columns, y, sample_weight)
        outcomes, fit = self._outcomes(self._scaled(columns.values), followup), Fit(**fields["fit"])
        engine = self._engine(outcomes, columns, followup, self.n_nodes_)[0]
        if not abs(engine(fit.parameters)[0] - self.log_likelihood_) < 1e-2:
            raise ValueError("X, y and `sample_weight` must be those of the fit.")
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

    def _summary(self, title: str, ratio: str, facts: dict[str, Any]) -> Summary:
        facts = {"log-likelihood": self.log_likelihood_, **facts, **level_facts(self)}
        if self.n_nodes_:
            facts["integration"] = describe_rule(self.n_nodes_)
        ridge = self._fields["fit"]["ridge"][self._first_coef() :][: len(self.coef_)]
        note = "Ratios compare subjects with the same random effects." * bool(self.n_nodes_)
        return coefficient_summary(self, title, ratio, facts, separating=ridge > 0, note=note)
