"""A monthly job for a fleet: load the saved model, update, report surprises, forecast, save."""

from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from output import save

from dynhaz import DynamicHazard, make_target
from dynhaz.inspection import EventForecast, forecast_events

MODEL = Path("build/fleet.joblib")
READINGS = ["load", "vibration", "make"]
HISTORY, HORIZON = 36, 6  # months


def as_arguments(log: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    return log[READINGS], make_target(log.stop, log.failed, start=log.start)


def monthly_job(log: pd.DataFrame, today: int) -> tuple[DynamicHazard, EventForecast]:
    """Take in the log of the month that ends today. No earlier row is needed."""
    model = joblib.load(MODEL)
    model.partial_fit(*as_arguments(log), bins=[today])

    running = log.loc[~log.failed, READINGS]
    forecast = forecast_events(model, running, today, today + np.arange(1, HORIZON + 1))
    expected, lower, upper = forecast.total
    print(
        f"Month {today}: {log.failed.sum()} failures, surprise p = {model.surprise_.p_value:.2g}. "
        f"Next {HORIZON} months: {expected:.0f} (90%: {lower:.0f} to {upper:.0f})"
    )
    if model.surprise_.p_value < 0.01:
        print(f"\n{model.surprise_}\n")

    # A crash while writing must not cost the last good model.
    joblib.dump(model, MODEL.with_suffix(".new"))
    MODEL.with_suffix(".new").replace(MODEL)
    return model, forecast


def simulated_logs(n_months: int) -> list[pd.DataFrame]:
    """Return a log for each month, with a row for each of 10,000 machines.

    The failure rate drifts. Make C arrives in month 38, and from month 40 vibration matters more.
    """
    rng, n, logs = np.random.default_rng(1), 10_000, []
    (load, vibration), make, baseline = rng.normal(size=(2, n)), rng.choice(["A", "B"], n), -5.0
    for month in range(1, n_months + 1):
        if month == 38:
            make[:1500] = "C"
        baseline += rng.normal(scale=0.06)
        effects = 0.6 * load + (0.3 if month < 40 else 0.8) * vibration + 0.4 * (make == "B")
        wait = rng.exponential(size=n) / np.exp(baseline + effects)
        readings = {"load": load, "vibration": vibration, "make": make.copy()}
        times = {"start": month - 1, "stop": month - 1 + np.minimum(wait, 1), "failed": wait < 1}
        logs.append(pd.DataFrame(readings | times))
        # Failed machines are replaced.
        load, vibration = np.where(wait < 1, rng.normal(size=(2, n)), [load, vibration])
    return logs


logs = simulated_logs(HISTORY + 6)

# Once: fit the history, and save the model.
history = as_arguments(pd.concat(logs[:HISTORY], ignore_index=True))
MODEL.parent.mkdir(exist_ok=True)
joblib.dump(DynamicHazard(bins=np.arange(HISTORY + 1)).fit(*history), MODEL)

# Then each month, as a scheduler would.
for today, log in enumerate(logs[HISTORY:], start=HISTORY + 1):
    model, forecast = monthly_job(log, today)

save(forecast.plot(history=model.n_events_, xlabel="Month").figure_, "fleet_forecast")
