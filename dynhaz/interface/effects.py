"""A model's effects, as the logarithms of ratios, and their labels."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

from numpy.typing import ArrayLike
from sklearn.utils import Bunch

from dynhaz.inputs.columns import find_column
from dynhaz.inputs.labels import Labels
from dynhaz.inputs.reference_rows import TypicalValues
from dynhaz.inputs.validation import feature_names
from dynhaz.interface.models import Model, Transformer
from dynhaz.support.arrays import Bools, Floats, Ints

Terms = Any
"""What a user gives as ``terms``: None for all, a name or a position, or a list of them."""


class Contrast(NamedTuple):
    """Each later row of X against the first, in the same stratum and cluster."""

    log_ratio: Floats
    se: Floats
    """Zero where the model does not tell the two rows apart."""
    at_risk: Bools | None = None
    """Whether anyone was at risk at that time with the values that set the rows apart."""
    signs: Floats | None = None
    """The only sign that constraints allow each log ratio, or 0 if they allow both."""


class ConstantEffects(NamedTuple):
    """Coefficients that do not change over time, by term."""

    names: list[str]
    coef: Floats
    cov: Floats | None
    wanted: list[int]
    """The positions of those that were asked for, in that order."""
    groups: dict[str, list[int]]
    """Each term's positions."""
    columns: list[str]
    """Those of X, whose names may hold the colon that marks an interaction."""
    times_of_zero: dict[str, str]
    """For each function of time that multiplies covariates, words for when it is 0."""
    roles: dict[int, str] = {}  # noqa: RUF012
    """For coefficients of columns that have another part in the model too, which that is:
    "strata", "offset", "clusters" or "key"."""


class EffectPaths(NamedTuple):
    """Effects over time, a column for each panel. The baseline is named "intercept"."""

    bin_edges: Floats
    estimate: Floats
    lower: Floats
    upper: Floats
    """These three have shape (n_bins, n_panels)."""
    names: list[str]
    static: Floats
    """Each effect as one constant, or NaN."""
    baseline_label: str
    """What the exponential of the intercept is, or "" if that is not known."""
    spans: Floats | None = None
    """From and until when the data bear on each path."""
    note: str | None = None
    n_at_risk: Ints | None = None
    at_risk_label: str = "Rows at risk"


class AdditiveTerms(NamedTuple):
    """A linear predictor, which in each bin is ``features(X) @ coef`` plus a constant."""

    features: Callable[[ArrayLike], Floats]
    coef: Floats
    """Shape (n_features, n_bins)."""
    terms: list[tuple[list[int], list[int]]]
    """For each term, its columns of X and its features. It has none if the model keeps its effect
    elsewhere, as it does that of a random slope."""
    bin_edges: Floats | None = None
    """None if the coefficients are constant. The last bin has no end."""
    outside: tuple[int, ...] = ()
    """The columns that act beside the predictor, such as strata and clusters."""
    unseen: Callable[[ArrayLike], Bools] | None = None
    """Says which cells of X hold a level whose unknown effect the curves average over."""


class Effects:
    """Each method refuses, unless a model's own subclass can answer."""

    ratio_name = "exp_coef"
    """What the exponential of an effect is, as a summary heads it, such as "hazard_ratio"."""
    change_over_time = False

    def __init__(self, model: Model) -> None:
        self._model: Any = model
        self._name = type(model).__name__
        self._transformers: tuple[Transformer, ...] = ()

    def behind(self, transformers: tuple[Transformer, ...]) -> Self:
        """Return a copy that takes its names from the steps of a pipeline."""
        other = copy.copy(self)
        other._transformers = transformers
        return other

    @property
    def ratio_label(self) -> str:
        if not self.ratio_name.endswith("_ratio"):
            return "exp(coefficient)"
        return self.ratio_name.replace("_", " ").capitalize()

    @property
    def knows_columns(self) -> bool:
        """Whether the model's names for its columns are those of the table that the user has."""
        return not self._transformers or hasattr(self._model, "feature_names_in_")

    def _renamed(self, names: list[str]) -> list[str]:
        """Replace x0, x1 and so on by what the pipeline calls those columns."""
        if self.knows_columns:
            return names
        try:
            found: Any = None
            for step in self._transformers:
                found = step.get_feature_names_out(found)
            known = dict(zip(feature_names(self._model), map(str, list(found)), strict=True))
        except (AttributeError, ValueError):
            return names  # a transformer that does not name its columns
        return [known.get(name, name) for name in names]

    def _no_ratios(self) -> ValueError:
        return ValueError(f"{self._name} has no ratios to draw; see its summary().")

    def names(self) -> list[str]:
        """Return the names of the coefficients."""
        raise self._no_ratios()

    def constant(self, terms: Terms) -> ConstantEffects:
        if self.change_over_time:
            raise ValueError(
                f"The effects of {self._name} change over time, so one ratio does not describe "
                "them. Draw them with CoefficientDisplay.from_estimator(model, scale='ratio')."
            )
        raise self._no_ratios()

    def over_time(
        self, terms: Terms, level: float, *, simultaneous: bool, names: list[str] | None
    ) -> EffectPaths:
        """Return paths and their bands. ``names`` are the user's own, for the coefficients."""
        raise ValueError(f"{self._name} has no coefficient paths to draw; see its summary().")

    def contrast(self, X: ArrayLike, time: float | None) -> Contrast:
        raise self._no_ratios()

    def additive_terms(self, end: float) -> AdditiveTerms | None:
        """Return the linear predictor up to a time, if the model can state it."""
        return None

    def joint_columns(self) -> list[list[int]]:
        """Return columns of labels, in lists whose labels only mean something together."""
        return []

    def columns(self) -> list[str]:
        """Return the names of the columns of the fit's X."""
        return feature_names(self._model)

    def typical_values(self) -> TypicalValues | None:
        """Return those of the training rows, if the fit has kept them."""
        return getattr(self._model, "_typical", None)

    def factor_levels(self) -> dict[str, Labels]:
        """Return the levels of each column that is taken as a factor, numeric ones included."""
        return {}

    def reference_levels(self) -> dict[str, tuple[str, Any]]:
        """Return the column and the reference level of each term that is a factor in dummies."""
        return {}

    def has_missing_effect(self, column: str) -> bool:
        """Say if the model has learned an effect of lacking a value in a column."""
        return False

    def clusters(self, which: str | int) -> Bunch:
        """Return an entry of ``random_effects_``, by its column or its depth."""
        if not (levels := getattr(self._model, "random_effects_", None)):
            raise ValueError(
                f"This needs a fitted model with clusters, such as FrailtyCox. "
                f"{self._name} has none."
            )
        return levels[find_column(which, [each.level for each in levels], "clusters")]
