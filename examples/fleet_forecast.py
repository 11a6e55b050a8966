"""Forecast a fleet's failures for the next year, from three years of monthly sensor readings."""

import matplotlib.pyplot as plt
import numpy as np
from output import save

from dynhaz import DynamicHazard
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.model_selection import ForwardSplit

TODAY, END = 36, 48  # months

# 20,000 machines, inspected once a year. The failure rate and the readings' effects drift.
X, y, _ = make_dynamic_hazard(
    20_000,
    3,
    END,
    a0=[-5, 0.6, 0.3, -0.3],
    Q=[0.006, 0.002, 0.001, 0],
    censoring=0,
    n_visits=4,
    random_state=1,
)

# Censor everything at today, and keep the future aside to check the forecast.
split = ForwardSplit([TODAY])
X, y, _ = split.prepare(X, y)
past, future = next(split.split(X, y))
model = DynamicHazard(bins=np.arange(TODAY + 1)).fit(X[past], y[past])

# The machines still running, with today's readings.
fleet, months = X[future], np.arange(TODAY, END + 1)
expected = (1 - model.predict_survival_function(fleet, months, given=TODAY)).sum(axis=0)

# All machines share the uncertain coefficients, so draw whole paths and count failures on each.
rng = np.random.default_rng(0)
counts = []
for path in model.sample_paths(300, random_state=rng, n_future=END - TODAY)[:, TODAY:]:
    hazard = np.exp(path[:, 0] + fleet @ path[:, 1:].T).cumsum(axis=1)
    counts.append(np.append(0, (hazard > rng.exponential(size=(len(fleet), 1))).sum(axis=0)))
lower, upper = np.quantile(counts, [0.05, 0.95], axis=0)

failed = y["stop"][future][y["event"][future]]
actual = (failed[:, None] <= months).sum(axis=0)
print(f"Machines running today: {len(fleet):,}")
print(
    f"Forecast for the next year: {expected[-1]:.0f} failures (90%: {lower[-1]:.0f} to "
    f"{upper[-1]:.0f})"
)
print(f"What happened: {actual[-1]}")

figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.plot(months, expected, label="forecast")
ax.fill_between(months, lower, upper, alpha=0.2, linewidth=0, label="90% interval")
ax.plot(months, actual, "o", color="black", markersize=4, label="actual")
ax.set(xlabel="Month", ylabel="Failures since today")
ax.spines[["top", "right"]].set_visible(False)
ax.legend(frameon=False)
save(figure, "fleet_forecast")
