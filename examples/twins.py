"""Prostate cancer and death in twins: how much does a brother's cancer raise a man's risk?"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from output import save

from dynhaz import ClusteredCompetingRisks, make_competing_target
from dynhaz.datasets import load_twins
from dynhaz.nonparametric import aalen_johansen
from dynhaz.plotting import IncidenceDisplay

X, y = load_twins(return_X_y=True, as_frame=True)

# The model describes incidence up to a horizon, and takes those who reach it as censored.
by_90 = make_competing_target(
    y["stop"].clip(max=90), np.where(y["stop"] < 90, y["cause"], "alive"), censored="alive"
)
with warnings.catch_warnings():
    # With only 3,000 pairs, a latent variance may come out as zero; the fit then says so.
    warnings.filterwarnings("always", "The covariance of the latent effects")
    model = ClusteredCompetingRisks("pair", 90, n_nodes=5, covariance="diagonal").fit(X, by_90)
print(model.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
aalen_johansen(by_90).plot(left, xlabel="Age")
IncidenceDisplay.from_estimator(model, X, ax=left)
left.set_title("The model over Aalen-Johansen's estimate", fontsize="medium")

man, ages = X[:1], np.arange(50, 91)
brothers = {
    "nothing known of his twin": None,
    "twin had cancer at 65": (man, make_competing_target([65], ["cancer"], censored="alive")),
    "twin well at 90": (man, make_competing_target([90], ["alive"], censored="alive")),
}
cancer = list(model.causes_).index("cancer")
for label, brother in brothers.items():
    incidence = model.predict_cumulative_incidence(man, ages, relatives=brother)[0, cancer]
    right.plot(ages, incidence, label=label)
    print(f"Risk of cancer by 90, {label}: {incidence[-1]:.1%}")
right.set(xlabel="Age", ylabel="Cumulative incidence of cancer")
right.spines[["top", "right"]].set_visible(False)
right.legend(frameon=False)
save(figure, "twins")
