"""lifelines' fitters, which take one DataFrame and give curves as its columns."""

import copy
import inspect
from dataclasses import replace
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from dynhaz.base.adapters.contract import (
    ExternalCoefficients,
    ModelAdapter,
    comes_from,
    factor_encoder,
)
from dynhaz.base.effects import linear_contrast
from dynhaz.exceptions import InferenceWarning
from dynhaz.followup.lifetable import life_table, weight_at_risk
from dynhaz.inputs.labels import as_list, factorize_keys
from dynhaz.inputs.tables import as_table
from dynhaz.inputs.target import as_labels, first_few
from dynhaz.inputs.validation import Followup, check_followup, merge_ties
from dynhaz.interface.effects import Contrast
from dynhaz.support.arrays import Floats
from dynhaz.support.extras import require
from dynhaz.support.warning import warn

_START, _STOP, _EVENT, _WEIGHT = "_start_", "_stop_", "_event_", "_weight_"
_INTERCEPT = "Intercept"


def is_lifelines(model: object) -> bool:
    return comes_from(model, "lifelines")


def baseline_ignores_entry(model: object) -> bool:
    """Say if a model, fitted or not, takes everyone to be at risk from time 0 in its baseline."""
    return is_lifelines(model) and type(model).__name__ == "CoxPHFitter"


class LifelinesAdapter(ModelAdapter):
    """A fitter of lifelines, as an estimator that pipelines and searches can fit."""

    __metadata_request__fit = {"sample_weight": True}  # noqa: RUF012
    __metadata_request__score = {"sample_weight": True}  # noqa: RUF012
    _encoder: Any = None
    _weighted_baseline: tuple[Floats, Floats] | None = None

    def __sklearn_clone__(self) -> Self:
        # What a fitter was fitted with, such as its formula, is part of the model.
        return type(self)(copy.deepcopy(vars(self).get("_template", self.model)))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self.model, "event_observed")

    def set_params(self, **params: Any) -> Self:
        known = inspect.signature(type(self.model)).parameters
        for name, value in params.items():
            if name not in known:
                raise ValueError(f"{self.name} has no argument {name!r}. It has {list(known)}.")
            setattr(self.model, name, value)
        return self

    @property
    def _arguments(self) -> Any:
        """Those of ``fit``, which tell the kinds of fitter apart."""
        return inspect.signature(self.model.fit).parameters

    @property
    def _is_cox(self) -> bool:
        return "strata" in self._arguments

    @property
    def _is_aft(self) -> bool:
        return "ancillary" in self._arguments

    @property
    def _has_covariates(self) -> bool:
        return "df" in self._arguments

    @property
    def _strata_columns(self) -> list[Any]:
        return as_list(getattr(self.model, "strata", None))

    def _terms(self) -> dict[str, Any]:
        """Return, for each parameter of an earlier fit, its formula or its list of columns."""
        mappings = getattr(getattr(self.model, "regressors", None), "mappings", {})
        return {
            parameter: [name for name in terms if name != _INTERCEPT]
            if isinstance(terms, list)
            else _written(terms.formula)
            for parameter, terms in mappings.items()
        }

    def _frame(self, X: Any) -> Any:
        """Return X as a pandas DataFrame whose index is the position."""
        pandas, table = require("pandas", "lifelines"), as_table(X)
        if isinstance(table, np.ndarray):
            # lifelines sorts the columns of some models, so positions cannot stand for names.
            by_position = any(
                isinstance(each, list) and 0 in each for each in self._terms().values()
            )
            names = [j if by_position else f"x{j}" for j in range(table.shape[1])]
            frame = pandas.DataFrame(table, columns=names).infer_objects()
        else:
            frame = nw.from_native(table, eager_only=True).to_pandas().reset_index(drop=True)
        return frame if self._encoder is None else self._encoder.transform(frame)

    def _rows(self, X: Any) -> Any:
        """Return the rows to predict for."""
        check_is_fitted(self, msg=f"This {self.name} is not fitted yet.")
        return self._with_known_columns(self._frame(X))

    def _with_known_columns(self, frame: Any) -> Any:
        lists = [terms for terms in self._terms().values() if isinstance(terms, list)]
        known = dict.fromkeys(name for names in [*lists, self._strata_columns] for name in names)
        if missing := [name for name in known if name not in frame]:
            raise ValueError(
                f"{self.name} needs the column {first_few(missing)}, which X lacks. Pass a "
                "DataFrame with its columns; in a pipeline, use set_output(transform='pandas')."
            )
        return frame

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a copy. A fitter that was fitted before keeps its formula, columns and strata."""
        self._template = vars(self).get("_template", self.model)
        self.model = copy.deepcopy(self._template)
        self._encoder = self._weighted_baseline = None
        frame = self._with_known_columns(self._frame(X))
        data = check_followup(y, sample_weight, len(frame))
        is_late, weight = bool(data.start.any()), None if sample_weight is None else data.weight
        if not self._has_covariates:
            entry = data.start if is_late else None
            self.model.fit(data.stop, data.event, entry=entry, weights=weight)
            return self
        options = self._earlier_options()
        if terms := self._terms():
            if not options and isinstance(columns := next(iter(terms.values())), list):
                frame = frame[columns + self._strata_columns]
        elif encoder := factor_encoder(frame, frame.columns.get_indexer(self._strata_columns)):
            self._encoder = encoder.set_output(transform="pandas")
            frame = encoder.fit_transform(frame)
        frame = frame.iloc[data.rows].assign(**{_STOP: data.stop, _EVENT: data.event})
        if weight is not None:
            frame[_WEIGHT], options["weights_col"] = weight, _WEIGHT
        options |= self._time_options(is_late=is_late)
        if _START in options.values():
            frame[_START] = data.start
        self.model.fit(frame, event_col=_EVENT, **options)
        if weight is not None and "start_col" in self._arguments and not self._strata_columns:
            risk = np.asarray(self.model.predict_partial_hazard(frame))
            self._weighted_baseline = _breslow(merge_ties(data), risk)
        return self

    def _earlier_options(self) -> dict[str, Any]:
        """Return the arguments of ``fit`` that give the terms of an earlier fit again."""
        if not (terms := self._terms()):
            return {}
        if "regressors" in self._arguments:
            return {"regressors": terms}
        first, *others = terms.values()
        if self._is_aft and others[0] not in ("1", first):
            return {"formula": _as_formula(first), "ancillary": _as_formula(others[0])}
        return {"formula": first} if isinstance(first, str) else {}

    def _time_options(self, *, is_late: bool) -> dict[str, Any]:
        if "start_col" in self._arguments:
            return {"start_col": _START, "stop_col": _STOP}
        if is_late and "entry_col" not in self._arguments:
            raise ValueError(f"y has start-stop rows or late entry, which {self.name} cannot fit.")
        return {"duration_col": _STOP} | ({"entry_col": _START} if is_late else {})

    @property
    def times_(self) -> Floats:
        check_is_fitted(self, msg=f"This {self.name} is not fitted yet.")
        if "start_col" in self._arguments:
            return np.unique(self.model.start_stop_and_events["stop"]).astype(np.float64)
        return np.unique(self.model.durations).astype(np.float64)

    @property
    def can_forecast(self) -> bool:
        return hasattr(self.model, "AIC_") if not self._is_cox else self._has_smooth_baseline

    @property
    def _has_smooth_baseline(self) -> bool:
        return getattr(self.model, "baseline_estimation_method", "breslow") != "breslow"

    def _strata(self, X: Any) -> Floats | None:
        if not (names := self._strata_columns):
            return None
        frame = self._rows(X)
        return factorize_keys([as_labels(frame[name], "strata") for name in names], len(frame))[0]

    def predict(self, X: Any) -> Floats:
        if self._is_aft:
            return -np.asarray(self.model.predict_median(self._rows(X)), dtype=np.float64)
        if self._is_cox:
            # This needs no baseline, so it ranks unseen strata too.
            return self._linear_terms(X) @ self.coefficients().coef
        times = np.quantile(self.times_, np.linspace(0.1, 0.9, 5))
        return self._cumulative_hazard(X, times).mean(axis=1)

    def _cumulative_hazard(self, X: Any, times: Floats) -> Floats:
        model, frame = self.model, self._rows(X)
        # Before its first time, a step baseline would already have its first value.
        begun = times > 0 if self.can_forecast else times >= self.times_[0]
        wanted, place = np.unique(times[begun], return_inverse=True)
        out = np.zeros((len(frame), len(times)))
        if not len(wanted):
            return out
        if not self._has_covariates:
            curves = self._lone_curve(wanted)[None]
        elif "start_col" in self._arguments:
            curves = self._time_varying_curves(frame, wanted)
        elif "times" in inspect.signature(model.predict_cumulative_hazard).parameters:
            if self._is_cox and not self._has_smooth_baseline:
                self._check_baseline(frame)
            # With strata, the columns come stratum by stratum.
            curves = model.predict_cumulative_hazard(frame, times=wanted)[frame.index].to_numpy().T
        else:
            knots = model.cumulative_hazards_.index.to_numpy(dtype=np.float64)
            curves = self._read_steps(self._additive_steps, frame, knots, wanted, 0.0)
        out[:, begun] = curves[:, place]
        return out

    def _check_baseline(self, frame: Any) -> None:
        if self.model.entry_col is not None and np.ptp(np.asarray(self.model.entries)):
            warn(
                f"{self.name} allows for late entry in its coefficients but not in its baseline, "
                "so its curves show too little risk. Score it by 'concordance', or use "
                "CoxTimeVaryingFitter.",
                InferenceWarning,
            )
        if names := self._strata_columns:
            known = self.model.baseline_cumulative_hazard_.columns
            if new := [each for each, _ in frame.groupby(names) if not _holds(known, each)]:
                raise ValueError(
                    f"Stratum {first_few([', '.join(map(str, each)) for each in new])} was not in "
                    "the training data, so it has no baseline hazard. Score by 'concordance'."
                )

    def _lone_curve(self, times: Floats) -> Floats:
        if not hasattr(self.model, "survival_function_"):
            return self.model.cumulative_hazard_at_times(times).to_numpy()
        return -np.log(np.maximum(self.model.survival_function_at_times(times).to_numpy(), 1e-300))

    def _time_varying_curves(self, frame: Any, times: Floats) -> Floats:
        if self._strata_columns:
            raise self._only_ranks("It keeps no baseline for each stratum.")
        knots, steps = self._weighted_baseline or self._time_varying_baseline()
        curve = self._read_steps(lambda _: steps[None], frame[:1], knots, times, 0.0)
        return np.asarray(self.model.predict_partial_hazard(frame))[:, None] * curve

    def _time_varying_baseline(self) -> tuple[Floats, Floats]:
        """Return the fitter's own, which weights the events but not those at risk."""
        baseline, weight = self.model.baseline_cumulative_hazard_.sort_index(), self.model.weights
        if weight.min() < weight.max():
            warn(
                f"{self.name} leaves the weights out of its baseline's risk sets, so its curves "
                "are wrong. Score it by 'concordance', or let `compare` fit it with "
                "`sample_weight`, which corrects the baseline.",
                InferenceWarning,
            )
        return baseline.index.to_numpy(dtype=np.float64), baseline.to_numpy()[:, 0] / weight.mean()

    def _additive_steps(self, frame: Any) -> Floats:
        # Aalen's sums can fall, even below zero, which no cumulative hazard does.
        sums = self.model.predict_cumulative_hazard(frame).to_numpy().T
        return np.maximum.accumulate(np.maximum(sums, 0.0), axis=1)

    @property
    def ratio_name(self) -> str:
        return "time_ratio" if self._is_aft else "hazard_ratio"

    @property
    def n_features_in_(self) -> int:
        mappings = getattr(getattr(self.model, "regressors", None), "mappings", {}).values()
        used = (each if isinstance(each, list) else each.required_variables for each in mappings)
        return len(set(self._strata_columns).union(*used) - {_INTERCEPT})

    @property
    def coef_(self) -> Floats:
        return self.coefficients().coef

    def _own_terms(self) -> tuple[str, list[str], Any]:
        """Return the parameter that the covariates move, their names and their places."""
        if not (self._is_cox or self._is_aft):
            raise self._no_ratios()
        parameter, index = next(iter(self._terms())), self.model.params_.index
        names = index.get_level_values(-1)
        own = names != _INTERCEPT
        if index.nlevels > 1:
            own &= index.get_level_values(0) == parameter
        return parameter, list(names[own]), np.flatnonzero(own)

    def _linear_terms(self, X: Any) -> Floats:
        frame = self._rows(X)
        parameter, names, _ = self._own_terms()
        return self.model.regressors.transform_df(frame)[parameter][names].to_numpy(np.float64)

    def coefficients(self) -> ExternalCoefficients:
        _, names, own = self._own_terms()
        if self._is_aft and list(self._terms().values())[1] != "1":
            raise self._no_ratios()  # the covariates move the shape too
        cov = np.asarray(self.model.variance_matrix_)[np.ix_(own, own)]
        # Robust errors are kept apart from that matrix, which then gives only the correlations.
        scale = self.model.standard_errors_.to_numpy()[own] / np.sqrt(np.diag(cov))
        coef = self.model.params_.to_numpy()[own]
        return ExternalCoefficients(
            [str(name) for name in names], coef, cov * np.outer(scale, scale)
        )

    def against_first_row(self, X: Any) -> Contrast:
        (_, coef, cov), values = self.coefficients(), self._linear_terms(X)
        assert cov is not None
        return linear_contrast(values[1:] - values[0], coef, cov)


def _breslow(data: Followup, risk: Floats) -> tuple[Floats, Floats]:
    """Return the event times, and the cumulative baseline hazard there."""
    table = life_table(data)
    at_risk = weight_at_risk(replace(data, weight=data.weight * risk), table.times)
    return table.times, np.cumsum(table.events / at_risk)


def _holds(known: Any, stratum: tuple[Any, ...]) -> bool:
    return stratum in known or (len(stratum) == 1 and stratum[0] in known)


def _as_formula(terms: str | list[str]) -> str:
    return terms if isinstance(terms, str) else " + ".join(f"`{name}`" for name in terms) or "1"


def _written(formula: Any) -> str:
    """Write a parsed formula so that it parses again: names in quotes, and no new intercept."""

    def factor(each: Any) -> str:
        return {"lookup": "`{}`", "python": "{{{}}}"}.get(each.eval_method.value, "{}").format(
            each.expr
        )

    terms = [":".join(map(factor, term.factors)) for term in formula]
    return " + ".join(terms if "1" in terms else ["0", *terms])
