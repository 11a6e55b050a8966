"""Fit the Mayo PBC data with laboratory values over time, and plot the coefficients."""

from output import save

from dynhaz import DynamicHazard
from dynhaz.datasets import load_pbc_visits
from dynhaz.plotting import CoefficientDisplay

X, y = load_pbc_visits(return_X_y=True, as_frame=True)
model = DynamicHazard().fit(X, y)
print(model.summary())

display = CoefficientDisplay.from_estimator(
    model, list(X.columns), show_static=True, show_at_risk=True, xlabel="Days since entry"
)
save(display.figure_, "pbc_coefficients")
