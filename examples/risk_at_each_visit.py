"""A patient's two-year risk of death, brought up to date at each visit to the clinic."""

import matplotlib.pyplot as plt
from output import save

from dynhaz import Landmark, make_target
from dynhaz.datasets import load_pbc_visits
from dynhaz.plotting import CalibrationDisplay, HistoryDisplay

X, in_days = load_pbc_visits(return_X_y=True, as_frame=True)
start, stop = in_days["start"] / 365.25, in_days["stop"] / 365.25
y = make_target(stop, in_days["event"], start, in_days["subject"])
X = X.assign(patient=y["subject"], year=start)

# The model never sees the patients with even numbers.
new = y["subject"] % 2 == 0
model = Landmark(subject="patient", time="year", horizon=2).fit(X[~new], y[~new])

visits = X[X["patient"] == 2]
upper, lower = (1 - limit[:, 0] for limit in model.predict_survival_interval(visits, [2]))
risk = 1 - model.predict_survival_function(visits, [2])[:, 0]
print(visits[["year", "log_bili"]].assign(risk=risk, lower=lower, upper=upper).round(2))

figure = plt.figure(figsize=(11, 5), layout="constrained")
one, everyone = figure.subfigures(1, 2)
HistoryDisplay.from_estimator(model, X, 2, columns=["log_bili", "log_albumin"], ax=one.subplots(3))
one.suptitle("One new patient")
CalibrationDisplay.from_estimator(model, X[new], y[new], time=2, ax=everyone.subplots())
everyone.suptitle("All visits of new patients")
save(figure, "risk_at_each_visit")
