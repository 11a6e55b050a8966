"""A fleet's remaining life, from sensors that drift as each engine wears."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from output import save

from dynhaz import Landmark, make_target
from dynhaz.inspection import forecast_events
from dynhaz.plotting import HistoryDisplay

HORIZON = 60
rng = np.random.default_rng(0)

# Wear speeds up towards the end of an engine's life. Two sensors read it, and one does not.
life = rng.integers(80, 200, 240)
engine, cycle = np.nonzero(np.arange(200) < life[:, None])
left = life[engine] - cycle
wear = np.exp(-left / rng.uniform(25, 45, 240)[engine])
rows = pd.DataFrame({"engine": engine, "cycle": cycle})
rows["temperature"] = 640 + rng.normal(0, 1, 240)[engine] + 8 * wear + rng.normal(0, 1, len(rows))
rows["pressure"] = 55 - 3 * wear + rng.normal(0, 0.5, len(rows))
rows["humidity"] = rng.normal(40, 5, len(rows))

# Half of the engines were run until they failed. The rest are in service, at various ages.
past = engine < 120
y = make_target(cycle + 1, left == 1, start=cycle, subject=engine)
model = Landmark(subject="engine", time="cycle", horizon=HORIZON).fit(rows[past], y[past])
now = rng.integers(20, life)[engine]
in_service = ~past & (cycle <= now)
fleet, latest = rows[in_service], (cycle == now)[in_service]

truth = left[in_service][latest]
mean = model.predict_restricted_mean(fleet)[latest]
lower, upper = np.minimum(model.predict_quantiles(fleet, [0.05, 0.95])[latest].T, HORIZON)
print(forecast_events(model, fleet, given=None, times=[10, 20, 30]))
print("\nFailures that came within 30 cycles:", (truth <= 30).sum())

figure = plt.figure(figsize=(11, 5), layout="constrained")
one, everyone = figure.subfigures(1, 2)
HistoryDisplay.from_estimator(
    model, rows, 130, time=30, columns=["temperature", "pressure"], ax=one.subplots(3)
)
one.suptitle("One engine, until it fails")
ax, soon = everyone.subplots(), truth <= HORIZON
ax.vlines(truth[soon], lower[soon], upper[soon], alpha=0.4)
ax.plot(truth[soon], mean[soon], "o", markersize=4)
ax.axline((0, 0), slope=1, color="0.45", linestyle=":")
ax.set(xlabel="True cycles left", ylabel=f"Predicted, up to {HORIZON}, with 90% intervals")
ax.spines[["top", "right"]].set_visible(False)
everyone.suptitle(f"The engines that will fail within {HORIZON} cycles")
save(figure, "remaining_life")
