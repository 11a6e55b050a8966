"""A fading effect: how well a lung cancer patient is matters early, and then no longer."""

import matplotlib.pyplot as plt
import pandas as pd
from output import save

from dynhaz import DynamicHazard
from dynhaz.datasets import load_veteran
from dynhaz.plotting import CalibrationDisplay, CoefficientDisplay, SurvivalCurveDisplay

X, y = load_veteran(return_X_y=True, as_frame=True)
X["karno"] /= 10  # hazard ratios per ten points are easier to read
model = DynamicHazard().fit(X, y)

# Of the columns, the Karnofsky score is the one whose effect clearly changes.
print(model.test_constant_effects())

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
CoefficientDisplay.from_estimator(
    model, "karno", scale="ratio", show_static=True, ax=left, xlabel="Days"
)
left.set_title("Ten more Karnofsky points", fontsize="medium")
left.set_ylabel("Hazard ratio")
left.legend(frameon=False, loc="upper left")

patients = pd.DataFrame({"karno": [4, 8], "age": 60, "trt": 0, "squamous": 0})
SurvivalCurveDisplay.from_estimator(
    model, patients, labels=["Karnofsky 40", "Karnofsky 80"], ax=middle, xlabel="Days"
)
middle.set_title("Two patients", fontsize="medium")
middle.set_xlim(0, 365)
print("\nMedian survival in days:", model.predict_median(patients).round())

CalibrationDisplay.from_estimator(model, X, y, time=90, n_groups=4, ax=right)
right.set_title("Calibration on the training data", fontsize="medium")
save(figure, "veteran")
