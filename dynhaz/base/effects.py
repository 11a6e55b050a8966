"""The effects of models that encode X as columns of numbers, and those of clusters."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from dynhaz.inputs.columns import find_column, is_intercept
from dynhaz.inputs.design import Columns
from dynhaz.inputs.factors import Factor
from dynhaz.inputs.labels import Labels, as_list, path_names
from dynhaz.inputs.target import as_numbers, first_few
from dynhaz.inputs.terms import find_coefficients, find_terms, reference_levels, term_groups
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.effects import ConstantEffects, Contrast, Effects, Terms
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

    def _roles(self) -> dict[int, str]:
        model, columns = self._model, feature_names(self._model)
        involved = (model._encoding or {}).get("involved", {})
        table = getattr(model, "secondary", None)
        levels = [each.level for each in getattr(model, "random_effects_", None) or ()]
        named = {
            "key": None if table is None else table._key_in_X(),
            "clusters": [level for level in levels if level in columns],
            "offset": getattr(model, "offset", None),
            "strata": getattr(model, "strata", None),
        }
        roles: dict[int, str] = {}
        for role, given in named.items():
            own = {find_column(column, columns, role) for column in as_list(given)}
            # A product with another column is that column's effect, which a stratum can change.
            mixed = {k for j, index in involved.items() if j not in own for k in index}
            roles |= {k: role for j in own for k in involved.get(j, ()) if k not in mixed}
        return roles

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
