"""Landmark on engines and patients, and its cost beside boosted trees.

python landmark.py engines FOLDER, or patients FOLDER, or speed FOLDER, or drives PATH_TO_CSV

FOLDER has engines/FD001_train.csv.gz and the like, with the columns unit, cycle, life and the
sensors; and patients/NAME.csv, with id, start, stop, event and the readings.
"""

import resource
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, describe_machine, print_row
from drives import COUNTERS
from forecast import HORIZON, MONTH, print_backtest, scores
from sklearn.ensemble import HistGradientBoostingRegressor

from dynhaz import CoxPoisson, HazardGAM, Landmark, make_target
from dynhaz.inspection import forecast_events
from dynhaz.metrics import make_scorer
from dynhaz.model_selection import SubjectKFold, compare

CAP = 125
PATIENT_HORIZONS = {"pbcseq": 730, "aids": 6, "heartvalve": 3}


def engine_rows(path: Path) -> tuple[Any, Any, Any]:
    """Return the cycles before each failure, their target, and the capped life left."""
    table = pd.read_csv(path).query("cycle < life")
    left = (table.pop("life") - table["cycle"]).to_numpy()
    y = make_target(table["cycle"] + 1, left == 1, table["cycle"], table["unit"])
    return table, y, np.minimum(left, CAP)


def of_engines() -> Landmark:
    return Landmark(subject="unit", time="cycle", horizon=CAP)


def engines(folder: Path) -> None:
    titles = "Landmark", "Its 90% intervals cover", "Boosted trees", "Failures in 30", "Forecast"
    print_row("Fleet", *titles, header=True)
    for path in sorted(folder.glob("engines/*_train.csv.gz")):
        X, y, left = engine_rows(path)
        new, _, truth = engine_rows(path.with_name(path.name.replace("train", "test")))
        model = of_engines().fit(X, y)
        trees = HistGradientBoostingRegressor(random_state=0)
        trees.fit(model.features(X).drop(columns="unit"), left)
        last = (new["cycle"] == new.groupby("unit")["cycle"].transform("max")).to_numpy()
        means = model.predict_restricted_mean(new), trees.predict(model.features(new).iloc[:, 1:])
        ours, theirs = (float(np.sqrt(np.mean((each - truth)[last] ** 2))) for each in means)
        lower, upper = np.minimum(np.ceil(model.predict_quantiles(new, [0.05, 0.95])), CAP).T
        held = ((lower <= truth) & (truth <= upper))[last].mean()
        total = forecast_events(model, new, None, [30]).total
        counts = (truth[last] <= 30).sum(), f"{total.lower} to {total.upper}"
        print_row(path.name[:5], ours, f"{held:.0%}", theirs, *counts)


def patients(folder: Path) -> None:
    """Cox's model takes no gaps, so it is fitted inside a Landmark, which fills them."""
    print_row("Table", "Landmark", "Last readings", "Cox on those", "Held still", header=True)
    for name, horizon in PATIENT_HORIZONS.items():
        X = pd.read_csv(folder / "patients" / f"{name}.csv")
        y = make_target(X.pop("stop"), X.pop("event"), X["start"], X["id"])
        visits = {"subject": "id", "time": "start", "horizon": horizon}
        models = {
            "none": Landmark(CoxPoisson(formula="I(0 * start)"), history=None, **visits),
            "ours": Landmark(**visits),
            "last": Landmark(history=None, **visits),
            "cox": Landmark(CoxPoisson(), history=None, **visits),
            "still": HazardGAM(),
        }
        folds = SubjectKFold(5, shuffle=True, random_state=0)
        found = compare(models, X, y, cv=folds, scoring=make_scorer("neg_brier", [horizon])).scores
        none, *others = (found[key].mean() for key in models)
        print_row(name, *(f"{100 * (1 - each / none):.1f}" for each in others))


def speed(folder: Path) -> None:
    describe_machine()
    X, y, left = engine_rows(folder / "engines" / "FD002_train.csv.gz")
    features = of_engines().fit(X, y).features(X).drop(columns="unit")
    ours = best_time(lambda: of_engines().fit(X, y))
    trees = HistGradientBoostingRegressor(random_state=0)
    print_row("Fit", "Seconds", "Landmark's time over that", header=True)
    print_row("Landmark", ours, "")
    for every in (1, len(X) // 6000):
        theirs = best_time(lambda every=every: trees.fit(features[::every], left[::every]))
        print_row(f"Boosted trees on {len(left[::every]):,} rows", theirs, ours / theirs)
    rng, sensors = np.random.default_rng(0), X.columns.drop(["unit", "cycle"])
    many = pd.concat([X.assign(unit=X["unit"] + 1000 * k) for k in range(10)])
    many[sensors] += 0.1 * rng.standard_normal((len(many), len(sensors)))
    y = make_target(many["cycle"] + 1, np.tile(y["event"], 10), many["cycle"], many["unit"])
    tenfold = best_time(lambda: of_engines().fit(many, y), repeats=1)
    print(f"\nTen times the engines take {tenfold / ours:.1f} times as long.")


def monthly(table: Any) -> Any:
    """Return each drive's readings at its entry, and at each whole month of age after it."""
    table = table.sort_values(["id", "start"])
    first, n_months = np.ceil(table["start"]), np.ceil(table["stop"]) - np.ceil(table["start"])
    rows = table.assign(start=first).loc[table.index.repeat(n_months.astype(int))]
    rows["start"] += rows.groupby(level=0).cumcount()
    rows = pd.concat([table.drop_duplicates("id"), rows]).drop_duplicates(["id", "start"])
    rows = rows.sort_values(["id", "start"], ignore_index=True)
    rows["stop"] = rows.groupby("id")["start"].shift(-1).fillna(rows["end"])
    return rows


def drives(path: Path) -> None:
    """The backtest of forecast.py, with a visit at each month of age."""
    table = pd.read_csv(path).dropna().query("stop > start")
    table[["start", "stop"]] /= MONTH
    by_drive = table.groupby("id")
    table["end"], table["fails"] = by_drive.stop.transform("max"), by_drive.event.transform("max")
    columns = ["id", "start", "seagate", "wdc", "size_tb", *COUNTERS]
    model = Landmark(HazardGAM(n_threads=1), subject="id", time="start", horizon=HORIZON)
    began = time.perf_counter()
    model.fit(table[columns], make_target(table.stop, table.event, table.start, table.id))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{len(table):,} rows: {time.perf_counter() - began:.1f} s, and {peak:.2f} GB in all\n")
    rows, results = monthly(table), []
    for now in range(12, 55):
        known = rows[rows.start < now]
        failed = (known.fails == 1) & (known.stop == known.end) & (known.end <= now)
        model.fit(known[columns], make_target(known.stop.clip(upper=now), failed, known.start))
        fleet = rows[(rows.start <= now) & rows.id.isin(rows.id[rows.start == now])]
        until, times = fleet.end.where(fleet.fails == 0, np.inf), now + np.arange(HORIZON + 1)
        forecast = forecast_events(model, fleet[columns], now, times, until=until)
        results.append(scores(forecast, fleet.query("fails == 1 and start == @now").end.to_numpy()))
    print_backtest("Landmark, counters", results)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (engines, patients, speed, drives)}
    if len(sys.argv) != 3 or sys.argv[1] not in parts:
        sys.exit(__doc__)
    warnings.simplefilter("ignore")
    parts[sys.argv[1]](Path(sys.argv[2]))
