"""The effects of models that encode X as columns of numbers, and those of clusters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from dynhaz.inputs.columns import find_column, is_intercept
from dynhaz.inputs.design import Columns
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import Labels, as_list, path_names
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.target import as_numbers, first_few
from dynhaz.inputs.terms import find_coefficients, find_terms, reference_levels, term_groups
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.effects import AdditiveTerms, ConstantEffects, Contrast, Effects, Terms
from dynhaz.interface.models import Model
from dynhaz.links import Link, ratio_name
from dynhaz.support.arrays import Floats

# Rows that differ in the labels of these arguments differ by more than their terms.
_NO_RATIO = {
    "strata": "strata, and each has its own baseline hazard. Compare them with standardize",
    "frailty": "clusters, and each has its own frailty. Draw those with ClusterEffectDisplay",
    "levels": "clusters, and each has its own effects. Draw those with ClusterEffectDisplay",
    "key": "keys of `secondary`, and each has its own covariates. Compare them with standardize",
}


class EncodedEffects(Effects):
    """The names and factors of a model that reads X through `read_design`."""

    def names(self) -> list[str]:
        names = self._model.term_names_
        return self._renamed(names) if self._model._encoding is None else names

    def factor_levels(self) -> dict[str, Labels]:
        names, factors = (
            feature_names(self._model),
            (self._model._encoding or {}).get("factors", {}),
        )
        return {names[j]: Factor(*fields).levels for j, fields in factors.items()}

    def reference_levels(self) -> dict[str, tuple[str, Any]]:
        columns, encoding = feature_names(self._model), self._model._encoding
        found = {
            term: (term if term in columns else term[2:-1], level)
            for term, level in reference_levels(self._model).items()
        }
        for column, levels in self.factor_levels().items():
            # A formula may choose another reference: C(grade, contr.treatment("II")).
            for term in encoding["terms"]:
                if (
                    term.startswith(f"C({column},")
                    and "treatment" in term.rsplit(",", 1)[1].lower()
                ):
                    left = [v for v in levels.tolist() if f"{term}[{v}]" not in encoding["names"]]
                    if len(left) == 1:
                        found[term] = column, left[0]
        return found

    def panels(self, terms: Terms, names: list[str] | None) -> tuple[list[str], list[int]]:
        """Return the names and the positions of the chosen paths. The intercept is at 0."""
        own = self.names()
        if names is not None and len(names) != len(own):
            raise ValueError(f"`feature_names` must hold {len(own)} names.")
        names = own if names is None else names
        index = list(range(1 + len(names))) if terms is None else []
        for term in as_list(terms):
            found = [-1] if is_intercept(term) else find_coefficients(self._model, names, [term])
            index += [1 + j for j in found]
        return [["intercept", *names][j] for j in index], index

    def _encoded(self, X: ArrayLike) -> Floats:
        return np.asarray(self._model._columns(X, reset=False).values, dtype=np.float64)

    def _sources(self, n_features: int) -> list[list[int]]:
        """Return the columns of X from which each of the encoded ones is made."""
        if (encoding := self._model._encoding) is None:
            columns = feature_names(self._model)
            return [[columns.index(name)] for name in self._model.term_names_[:n_features]]
        found: list[list[int]] = [[] for _ in range(n_features)]
        for j, index in encoding["involved"].items():
            for k in index:
                found[k].append(j)
        return found

    def _terms(self, n_features: int) -> list[tuple[list[int], list[int]]]:
        found: dict[tuple[int, ...], list[int]] = {}
        for k, columns in enumerate(self._sources(n_features)):
            found.setdefault(tuple(columns), []).append(k)
        return [(list(columns), index) for columns, index in found.items()]

    def _changes(self, X: ArrayLike) -> Floats:
        """Return how each later row's encoded covariates differ from the first's."""
        return self._changes_in(self._model._columns(X, reset=False))

    def _changes_in(self, columns: Columns) -> Floats:
        for argument, reason in _NO_RATIO.items():
            if any((labels != labels[0]).any() for labels in columns.labels.get(argument, ())):
                raise ValueError(
                    f"The model gives this column no effect as a ratio: it holds {reason}."
                )
        if self._model.term_names_[: len(columns.names)] != columns.names:
            raise ValueError(
                f"The `coef_` of {self._name} must begin with the columns of its design, "
                f"{first_few(columns.names)}, and so can hold no intercept before them."
            )
        values = np.asarray(columns.values, dtype=np.float64)
        return values[1:] - values[0]


class LinearEffects(EncodedEffects):
    """Those of a model with a constant ``coef_`` and its ``coef_cov_``."""

    def __init__(self, model: Model, ratio_name: str) -> None:
        super().__init__(model)
        self.ratio_name = ratio_name

    def constant(self, terms: Terms) -> ConstantEffects:
        model, names = self._model, self.names()
        wanted = list(range(len(names))) if terms is None else []
        for term in as_list(terms):
            # A position is one in X, whatever a pipeline calls that column.
            known = names if isinstance(term, str) else model.term_names_
            wanted += find_terms(model, known, [term], "terms")
        groups, columns = term_groups(model, names), feature_names(model)
        return ConstantEffects(
            names, model.coef_, model.coef_cov_, wanted, groups, columns, {}, self._roles()
        )

    def _named_columns(self) -> dict[str, list[int]]:
        """Return the positions in X of the columns that have each role."""
        model, columns = self._model, feature_names(self._model)
        table = getattr(model, "secondary", None)
        levels = [each.level for each in getattr(model, "random_effects_", None) or ()]
        named = {
            "key": None if table is None else table._key_in_X(),
            "clusters": [level for level in levels if level in columns],
            "offset": getattr(model, "offset", None),
            "strata": getattr(model, "strata", None),
        }
        return {
            role: [find_column(column, columns, role) for column in as_list(given)]
            for role, given in named.items()
        }

    def _roles(self) -> dict[int, str]:
        involved = (self._model._encoding or {}).get("involved", {})
        roles: dict[int, str] = {}
        for role, own in self._named_columns().items():
            # A product with another column is that column's effect, which a stratum can change.
            mixed = {k for j, index in involved.items() if j not in own for k in index}
            roles |= {k: role for j in own for k in involved.get(j, ()) if k not in mixed}
        return roles

    def joint_columns(self) -> list[list[int]]:
        named = self._named_columns()
        strata = [j for j in named["strata"] if j not in named["clusters"]]
        key = [j for j in named["key"] if j not in named["strata"] + named["clusters"]]
        return [own for own in (named["clusters"], strata, key) if own]

    def typical_values(self) -> TypicalValues | None:
        """Take the cluster whose effects are nearest to none: the largest may be far out."""
        values, named = super().typical_values(), self._named_columns()
        clusters = named["clusters"]
        # Another cluster might not be in the typical stratum.
        if values is None or not clusters or set(clusters) & set(named["strata"]):
            return values
        levels = self._model.random_effects_
        if len(levels) != len(clusters):
            return values
        distance: dict[tuple[Any, ...], float] = {}
        for level in levels:
            paths = [each if isinstance(each, tuple) else (each,) for each in level.labels]
            own = np.abs(level.estimate - level.neutral).tolist()
            distance = {
                path: size + distance.get(path[:-1], 0.0)
                for path, size in zip(paths, own, strict=True)
            }
        nearest = min(distance, key=distance.__getitem__)
        return values | dict(zip(clusters, nearest, strict=True))

    def additive_terms(self, end: float) -> AdditiveTerms | None:
        model, named = self._model, self._named_columns()
        outside = tuple(sorted({j for own in named.values() for j in own}))
        if model._encoding is None:
            n_features = len(set(model.term_names_) & set(feature_names(model)))
        else:
            n_features = len(model._encoding["names"])
        has_time = self._with_time(np.zeros((1, n_features)), end).shape[1] > n_features
        if has_time or (len(model.coef_) > n_features and not named["key"]):
            return None
        terms, sources = self._terms(n_features), self._sources(n_features)
        for slopes in getattr(model, "_fields", {}).get("slopes", ()):
            terms += [(sources[k] + named["clusters"], []) for k in slopes]
        return AdditiveTerms(self._encoded, model.coef_[:n_features, None], terms, None, outside)

    def contrast(self, X: ArrayLike, time: float | None) -> Contrast:
        coef, columns = self._model.coef_, self._model._columns(X, reset=False)
        change = self._with_time(self._changes_in(columns), time)
        # The covariates of a secondary table come last, and are the same in all rows.
        change = np.pad(change, [(0, 0), (0, len(coef) - change.shape[1])])
        found = linear_contrast(change, coef, self._model.coef_cov_)
        for labels in columns.labels.get("offset", ()):
            offset = as_numbers(labels, "offset")
            found = found._replace(log_ratio=found.log_ratio + offset[1:] - offset[0])
        return found

    def _with_time(self, change: Floats, time: float | None) -> Floats:
        """Append the changes in any products of covariates with functions of time."""
        return change


def linear_contrast(change: Floats, coef: Floats, cov: Floats) -> Contrast:
    return Contrast(change @ coef, np.sqrt(np.maximum(((change @ cov) * change).sum(axis=1), 0.0)))


def baseline_label(link: Link) -> str:
    """Say what the exponential of the intercept is, if the link is known."""
    hazard = "Hazard in a typical bin" if link.discrete else "Hazard"
    return {"hazard_ratio": hazard, "odds_ratio": "Odds in a typical bin"}.get(ratio_name(link), "")


def cluster_effects(
    name: str, paths: list[Labels], estimate: Floats, se: Floats, **more: Any
) -> Bunch:
    """Return an entry of ``random_effects_``. Inner clusters are labelled by their whole paths."""
    return Bunch(level=name, labels=path_names(paths), estimate=estimate, se=se, **more)
