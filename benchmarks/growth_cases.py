"""The calls that growth.py measures. A case's name starts with the public name that it covers."""

import inspect
import re
from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import dask.dataframe as dd
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.utils import Bunch

import dynhaz
from dynhaz import (
    covariates,
    datasets,
    distributed,
    frailty,
    inspection,
    metrics,
    model_selection,
    nonparametric,
    plotting,
    rates,
)

# Public names whose work does not depend on the rows.
WITHOUT_ROWS = "|".join(
    [
        r"\.(filters|links|frailty|summary)\.|<(Evidence|ChiSquareTest|Summary)>",  # parts, results
        r"\.(CovariateTable|Ratio)$|Comparison|BootstrapResult",
        r"(AdjustedCurves|RestrictedMeans)\b",  # results with a value for each group
        r"ApproximationCheck|EventForecast|ForecastDisplay",  # and for each bin or period
        r"\.load_",  # tables of a fixed size
        r"\.(get_params|set_params|get_n_splits|get_metadata_routing|set_score_request)$",
        r"\.(wald_test|likelihood_ratio_test|variance_test|population)$",  # of estimates
        r"DynamicHazard\.(bands|coefficients_at|sample_paths|st\w+|test_\w+)$",  # of the bins alone
        r"Display>?\.plot$|<Scorer>\.__call__",  # measured by from_estimator, and by make_scorer
    ]
)
TIMES = np.linspace(0.1, 1.0, 10)
COVARIATES = ["a", "b", "c", "d"]
N_CITIES = 50


class Case(NamedTuple):
    """``prepare`` takes a number of rows, and returns the call to measure."""

    name: str
    rows: int
    prepare: Callable[[int], Callable[[], Any]]


@cache
def cohort(n: int) -> Bunch:
    """Return people in pairs, in clinics of 20, in regions of 200, and in 50 cities and 4 sites."""
    rng, person = np.random.default_rng(0), np.random.default_rng(1).permutation(n)
    table = pd.DataFrame(rng.normal(size=(n, 4)), columns=COVARIATES)
    table = table.assign(pair=person // 2, clinic=person // 20, region=person // 200)
    table = table.assign(city=person % N_CITIES, site=rng.integers(4, size=n), id=person)
    risk = 0.5 * table.a - 0.3 * table.b + 0.2 * table.c**2
    for level in ("clinic", "region", "city"):
        risk += rng.normal(0, 0.4, n)[table[level]]
    failure, leaves = rng.exponential(np.exp(-risk)), np.minimum(rng.uniform(0, 4, n), 2)
    stop, event = np.minimum(failure, leaves), failure < leaves
    start, cause = stop * rng.random(n) * (rng.random(n) < 0.5), event * rng.integers(1, 3, n)
    survival = np.exp(-np.exp(risk.to_numpy())[:, None] * TIMES)
    return Bunch(
        table=table.assign(start=start, stop=stop, event=event, cause=cause),
        X=table[COVARIATES],
        y=dynhaz.make_target(stop, event),
        late=dynhaz.make_target(stop, event, start, person),
        causes=dynhaz.make_competing_target(stop, cause),
        weight=rng.uniform(0.5, 2, n),
        risk=risk.to_numpy(),
        survival=survival,
    )


def pollution() -> Any:
    """Return a covariate for each city and each of four periods."""
    city, period = np.divmod(np.arange(4 * N_CITIES), 4)
    table = {"city": city, "start": period / 2, "stop": period / 2 + 0.5}
    return covariates.CovariateTable(table | {"smog": np.sin(city * (1 + period))}, "city")


class Model(NamedTuple):
    """An estimator, its number of rows, and the data that it takes."""

    estimator: Any
    rows: int
    columns: tuple[str, ...] = ()
    target: str = "y"
    methods: str | None = None
    """Those to measure. The default is all that are public."""
    slow: tuple[str, int] = ("$^", 0)
    """The methods that cost far more a row than the rest, and the rows that they get."""


def _models() -> dict[str, Model]:
    Cox, Frailty, Dynamic = dynhaz.CoxPoisson, dynhaz.FrailtyCox, dynhaz.DynamicHazard
    places = np.random.default_rng(0).uniform(0, 10, (N_CITIES, 2))
    apart = cdist(places, places)
    diagnostics = "fit score residuals test_proportional_hazards predict_survival_function"
    mixed = ("interval|median|mean|expectancy", 5_000)
    return {
        "CoxPoisson": Model(Cox(), 100_000, slow=("median_interval", 50_000)),
        "CoxPoisson efron, robust, strata, late entry": Model(
            Cox("efron", "site", robust=True), 100_000, ("site",), "late", diagnostics
        ),
        "CoxPoisson exact, a stratum for each clinic": Model(
            Cox("exact", "clinic"), 100_000, ("clinic",), "y", diagnostics
        ),
        "CoxPoisson secondary table": Model(
            Cox(secondary=pollution()), 50_000, ("city",), "y", "fit score predict_median"
        ),
        "CoxPoisson formula": Model(
            Cox(formula="bs(a, df=4) + b * C(site)"), 100_000, ("site",), "y", "fit predict"
        ),
        "FrailtyCox": Model(Frailty("clinic"), 50_000, ("clinic",)),
        "FrailtyCox nested, robust, late entry": Model(
            Frailty(frailty.Nested("region", "clinic"), robust=True),
            20_000,
            ("region", "clinic"),
            "late",
            "fit predict",
        ),
        "FrailtyCox DistanceDecay": Model(
            Frailty(frailty.DistanceDecay("city", apart)), 100_000, ("city",), "y", "fit"
        ),
        "FrailtyCox MovingAverage": Model(
            Frailty(frailty.MovingAverage("city", apart < 2)), 100_000, ("city",), "y", "fit"
        ),
        "DynamicHazard": Model(Dynamic(), 100_000, slow=("interval", 10_000)),
        # With fewer rows, the work on the bins would hide that on the rows.
        "DynamicHazard tall": Model(Dynamic(), 1_000_000, methods="fit partial_fit"),
        "DynamicHazard ukf": Model(Dynamic(filter="ukf"), 100_000, methods="fit"),
        "DynamicHazard laplace, logit, late entry": Model(
            Dynamic("logit", filter="laplace"), 100_000, (), "late", "fit score"
        ),
        "HazardGAM": Model(dynhaz.HazardGAM(), 100_000, slow=("interval", 10_000)),
        "MultilevelHazard": Model(
            dynhaz.MultilevelHazard("clinic"), 50_000, ("clinic",), slow=mixed
        ),
        "MultilevelHazard Laplace, nested": Model(
            dynhaz.MultilevelHazard(["region", "clinic"], n_nodes=1),
            50_000,
            ("region", "clinic"),
            methods="fit",
        ),
        "MultilevelAFT": Model(dynhaz.MultilevelAFT("clinic"), 50_000, ("clinic",), slow=mixed),
        "CauseSpecific": Model(dynhaz.CauseSpecific(Cox()), 50_000, target="causes"),
        "CauseSpecific over DynamicHazard": Model(
            dynhaz.CauseSpecific(Dynamic()), 50_000, (), "causes", "predict_cumulative_incidence"
        ),
        "FineGray": Model(dynhaz.FineGray(1), 100_000, target="causes"),
        "ClusteredCompetingRisks": Model(
            dynhaz.ClusteredCompetingRisks("pair", horizon=2.01, n_nodes=1),
            20_000,
            ("pair",),
            "causes",
            slow=("predict$|incidence|survival", 2_000),
        ),
    }


MODELS = _models()


def data_of(key: str, n: int) -> tuple[Any, Any]:
    model, data = MODELS[key], cohort(n)
    return data.table[[*COVARIATES, *model.columns]], data[model.target]


@lru_cache(maxsize=16)
def fitted(key: str, n: int) -> Any:
    return clone(MODELS[key].estimator).fit(*data_of(key, n))


def _update(update: Callable[[Any, Any, Any], Any], n: int) -> Callable[[], Any]:
    """Return an update, with the follow-up after time 1, of a model fitted up to then."""
    X, y, _ = model_selection.split_rows(cohort(n).X, cohort(n).y, [1.0])
    is_new = y["start"] >= 1
    model = dynhaz.DynamicHazard(bins=np.linspace(0, 1, 11)).fit(X[~is_new], y[~is_new])
    X, y = X[is_new], y[is_new]
    return lambda: update(deepcopy(model), X, y)


def _update_by_dask(model: Any, X: Any, y: Any) -> Any:
    table = X.assign(**{name: y[name] for name in ("stop", "event", "start")})
    frame = dd.from_pandas(table, npartitions=2)
    return distributed.partial_fit_dask(model, frame, "stop", "event", "start")


def _method(key: str, method: str, n: int) -> Callable[[], Any]:
    """Return a call on the table that the model was fitted to, so that both grow."""
    X, y = data_of(key, n)
    if method == "fit":
        return lambda: clone(MODELS[key].estimator).fit(X, y)
    if method == "partial_fit":
        return _update(lambda model, X, y: model.partial_fit(X, y), n)
    call = getattr(fitted(key, n), method)
    known = {"X": X, "y": y, "times": TIMES, "start": np.arange(n) / n, "n_draws": 20}
    if hasattr(fitted(key, n), "test_proportional_hazards"):
        known["kind"] = "dfbeta"
    wanted = inspect.signature(call).parameters
    return partial(call, **{name: value for name, value in known.items() if name in wanted})


def _model_cases() -> Iterator[Case]:
    for key, model in MODELS.items():
        kind, _, variant = key.partition(" ")
        takes_rows = [
            name
            for name, member in inspect.getmembers(type(model.estimator), inspect.isfunction)
            if name[0] != "_"
            and (
                "X" in inspect.signature(member).parameters
                or name in ("summary", "baseline_cumulative_hazard")
            )
        ]
        for method in model.methods.split() if model.methods else takes_rows:
            name = f"{kind}.{method}" + f" ({variant})" * bool(variant)
            rows = model.slow[1] if re.search(model.slow[0], method) else model.rows
            yield Case(name, rows, partial(_method, key, method))


def _on(work: Callable[..., Any], *setups: Callable[[Bunch], Any]) -> Any:
    """Return a ``prepare`` that gives ``work`` the cohort, and what each setup makes of it."""
    return lambda n: partial(work, cohort(n), *(setup(cohort(n)) for setup in setups))


def _model(key: str) -> Callable[[Bunch], Any]:
    return lambda d: fitted(key, len(d.y))


def _metric_cases() -> Iterator[Case]:
    calls = {
        "concordance_index": lambda d: metrics.concordance_index(d.y, d.risk),
        "concordance_index (late entry, weights)": lambda d: metrics.concordance_index(
            d.late, d.risk, d.weight
        ),
        "brier_score": lambda d: metrics.brier_score(d.y, d.survival, TIMES),
        "integrated_brier_score": lambda d: metrics.integrated_brier_score(d.y, d.survival, TIMES),
        "time_dependent_auc": lambda d: metrics.time_dependent_auc(d.y, d.risk, TIMES),
        "time_dependent_auc (a cause)": lambda d: metrics.time_dependent_auc(
            d.causes, d.risk, TIMES, cause=1
        ),
        "incidence_brier_score": lambda d: metrics.incidence_brier_score(
            d.causes, d.survival, TIMES, cause=1
        ),
        "log_likelihood": lambda d: metrics.log_likelihood(d.y, 1 - d.survival, TIMES),
    }
    yield from (Case(name, 100_000, _on(call)) for name, call in calls.items())
    for metric in ("concordance", "log_likelihood", "neg_brier", "auc"):
        scorer = metrics.make_scorer(metric)
        work = _on(lambda d, cox, scorer=scorer: scorer(cox, d.X, d.y), _model("CoxPoisson"))
        yield Case(f"make_scorer ({metric})", 100_000, work)
        if metric != "log_likelihood":
            scorer = metrics.make_scorer(metric, cause=1)
            work = _on(
                lambda d, model, scorer=scorer: scorer(model, d.X, d.causes), _model("FineGray")
            )
            yield Case(f"make_scorer ({metric}, a cause)", 100_000, work)


def _selection_cases() -> Iterator[Case]:
    select, cox = model_selection, dynhaz.CoxPoisson()
    calls = {
        "SubjectKFold.split": lambda d: list(select.SubjectKFold().split(d.X, d.late)),
        "SubjectKFold.split (groups)": lambda d: list(
            select.SubjectKFold(shuffle=True, random_state=0).split(d.X, d.y, d.table.clinic)
        ),
        "ForwardSplit.prepare": lambda d: select.ForwardSplit().prepare(d.X, d.y),
        "split_rows": lambda d: select.split_rows(d.X, d.late, [0.5, 1.0]),
    }
    yield from (Case(name, 100_000, _on(call)) for name, call in calls.items())
    yield Case(
        "ForwardSplit.split",
        100_000,
        _on(
            lambda d, cut: list(select.ForwardSplit([0.5, 1.0]).split(*cut[:2])),
            lambda d: select.split_rows(d.X, d.y, [0.5, 1.0]),
        ),
    )
    pair = {"Breslow": cox, "Efron": dynhaz.CoxPoisson("efron")}
    yield Case("compare", 50_000, _on(lambda d: select.compare(pair, d.X, d.y, cv=2)))
    redraw = partial(select.bootstrap, cox, n_resamples=3, random_state=0)
    yield Case("bootstrap", 50_000, _on(lambda d: redraw(d.X, d.late)))
    adjust = partial(inspection.standardize, column="a", values=[0, 1], n_draws=20)
    for key, rows in [
        ("CoxPoisson", 50_000),
        ("DynamicHazard", 10_000),
        ("FineGray", 50_000),
        ("CauseSpecific", 50_000),
    ]:
        work = _on(lambda d, model: adjust(model, d.X), _model(key))
        yield Case(f"standardize ({key})", rows, work)

    def forecast(d: Bunch, model: Any, *, own_ages: bool) -> Any:
        given = d.table.stop / 2 if own_ages else 0.0
        return inspection.forecast_events(model, d.X, given, TIMES, n_draws=200)

    for key, rows in [("DynamicHazard", 100_000), ("HazardGAM", 100_000)]:
        for own_ages in (False, True):
            work = _on(partial(forecast, own_ages=own_ages), _model(key))
            yield Case(f"forecast_events ({key}{', own ages' * own_ages})", rows, work)
    check = partial(inspection.check_approximation, n_draws=128)
    work = _on(lambda d, model: check(model, d.X, d.y), _model("DynamicHazard"))
    yield Case("check_approximation", 50_000, work)


def _classical_cases() -> Iterator[Case]:
    km, free = nonparametric.kaplan_meier, nonparametric
    calls = {
        "kaplan_meier": lambda d: km(d.y),
        "kaplan_meier (a group for each region)": lambda d: km(d.y, d.table.region),
        "kaplan_meier (robust, late entry)": lambda d: km(d.late, None, d.weight, robust=True),
        "nelson_aalen": lambda d: free.nelson_aalen(d.y, d.table.site),
        "aalen_johansen": lambda d: free.aalen_johansen(d.causes, d.table.site),
        "interval_hazards": lambda d: free.interval_hazards(d.late, groups=d.table.site),
        "gray_test": lambda d: free.gray_test(d.causes, d.table.site, 1),
        "sample_controls": lambda d: rates.sample_controls(d.table, d.late, 4, match="city"),
        "rank_test": lambda d: free.rank_test(d.y, d.table.site),
        "rank_test (a stratum for each clinic)": lambda d: free.rank_test(
            d.y, d.table.site, "peto", strata=d.table.clinic
        ),
        "rank_test (robust, late entry)": lambda d: free.rank_test(
            d.late, d.table.site, sample_weight=d.weight, robust=True
        ),
    }
    yield from (Case(name, 100_000, _on(call)) for name, call in calls.items())
    of_curves = {
        "at": lambda d, curves: curves.at(TIMES),
        "median": lambda d, curves: curves.median(),
        "restricted_mean": lambda d, curves: curves.restricted_mean(1.5),
        "summary": lambda d, curves: str(curves.summary(TIMES)),
        "plot": lambda d, curves: curves.plot(Figure().subplots()),
    }
    for name, call in of_curves.items():
        yield Case(f"Curves.{name}", 100_000, _on(call, lambda d: km(d.y, d.table.site)))

    def counts(d: Bunch) -> Any:
        return np.random.default_rng(0).integers(1, 60, (len(d.y), 4))

    yield Case("odds_ratio", 5_000, _on(lambda d, c: rates.odds_ratio(c.reshape(-1, 2, 2)), counts))
    yield Case("rate_ratio", 5_000, _on(lambda d, c: rates.rate_ratio(*c.T), counts))


def _table_cases() -> Iterator[Case]:
    def visits(d: Bunch) -> Any:
        parts = [d.table[["id"]].assign(time=d.table.stop * k, dose=k) for k in (0.3, 0.6)]
        return pd.concat(parts, ignore_index=True)

    def start_stop(d: Bunch, visits: Any) -> Any:
        return covariates.make_start_stop(
            d.table[["id", "stop", "event", "a"]],
            subject="id",
            stop="stop",
            event="event",
            measurements=visits,
            events={"visit": visits[["id", "time"]]},
        )

    calls = {
        "make_target": lambda d: dynhaz.make_target(
            d.table.stop, d.table.event, d.table.start, d.table.id
        ),
        "make_competing_target": lambda d: dynhaz.make_competing_target(
            d.table.stop, d.table.cause
        ),
        "merge_covariates": lambda d: covariates.merge_covariates(d.table, d.late, pollution()),
    }
    yield from (Case(name, 100_000, _on(call)) for name, call in calls.items())
    yield Case("make_start_stop", 100_000, _on(start_stop, visits))
    simulators = {
        "make_dynamic_hazard": lambda n: (n,),
        "make_frailty_cohort": lambda n: (n, 3, 20, 100),
        "make_multilevel_cohort": lambda n: (n, n // 2),
        "make_clustered_competing_risks": lambda n: (n // 2,),
    }
    for name, sizes in simulators.items():
        make = partial(getattr(datasets, name), random_state=0)
        yield Case(name, 200_000, lambda n, make=make, sizes=sizes: partial(make, *sizes(n)))

    def frame(d: Bunch) -> Any:
        return dd.from_pandas(d.table[[*COVARIATES, "stop", "event"]], npartitions=2)

    def predict(d: Bunch, frame: Any, model: Any) -> Any:
        return distributed.predict_dask(model, frame, TIMES).compute()

    fit = partial(distributed.fit_dask, dynhaz.DynamicHazard(filter="laplace"))
    yield Case("fit_dask", 100_000, _on(lambda d, rows: fit(rows, "stop", "event"), frame))
    yield Case("partial_fit_dask", 1_000_000, partial(_update, _update_by_dask))
    yield Case("predict_dask", 100_000, _on(predict, frame, _model("CoxPoisson")))


def _display_cases() -> Iterator[Case]:
    """Yield the displays, up to the point of drawing, which is matplotlib's."""
    displays = {
        "Calibration": ("CoxPoisson", lambda d: (d.X, d.y, 0.5)),
        "Effect": ("CoxPoisson", lambda d: (d.X, "a")),
        "Forest": ("CoxPoisson", lambda d: ()),
        "SurvivalCurve": ("CoxPoisson", lambda d: (d.X[:3],)),
        "ClusterEffect": ("FrailtyCox", lambda d: ()),
        "Coefficient": ("DynamicHazard", lambda d: (["a"],)),
        "Incidence": ("CauseSpecific", lambda d: (d.X[:1],)),
    }
    for name, (key, arguments) in displays.items():
        show = getattr(plotting, f"{name}Display").from_estimator
        work = _on(
            lambda d, model, given, show=show: show(model, *given, ax=Figure().subplots()),
            _model(key),
            arguments,
        )
        yield Case(f"{name}Display.from_estimator", MODELS[key].rows, work)
    yield Case(
        "StepCurveDisplay",
        100_000,
        _on(
            lambda d, curves: plotting.StepCurveDisplay(curves).plot(Figure().subplots()),
            lambda d: nonparametric.aalen_johansen(d.causes),
        ),
    )


def all_cases() -> list[Case]:
    return [
        *_model_cases(),
        *_metric_cases(),
        *_selection_cases(),
        *_classical_cases(),
        *_table_cases(),
        *_display_cases(),
    ]
