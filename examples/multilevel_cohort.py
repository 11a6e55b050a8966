"""People in households within parishes: recover a simulated cohort, also under heavy censoring."""

import matplotlib.pyplot as plt
import pandas as pd
from output import save

from dynhaz import MultilevelHazard
from dynhaz.datasets import make_multilevel_cohort
from dynhaz.nonparametric import kaplan_meier, rank_test
from dynhaz.plotting import ClusterEffectDisplay

for censoring in (0.7, 0.054):
    X, y, truth = make_multilevel_cohort(censoring=censoring, random_state=0)
    X = pd.DataFrame(X, columns=truth.feature_names)
    model = MultilevelHazard(levels=["parish", "household"], baseline="weibull").fit(X, y)
    recovered = {
        "true": [*truth.coef, *truth.variances, truth.shape],
        "fitted": [*model.coef_, *model.variances_, model.shape_],
    }
    names = [*model.coef_names_, "parish variance", "household variance", "Weibull shape"]
    print(f"\n{censoring:.0%} censored\n{pd.DataFrame(recovered, names).round(3)}")

print(f"\n{model.summary()}")
print(f"\nLog-rank test of sex: chi-square {rank_test(y, X['male']).statistic:.0f}")

# A woman and a man of whom we know neither parish nor household, ten years on.
people = X[:2].assign(male=[0, 1], household_size=2, log_income=0)
print("Years left:", model.population().predict_life_expectancy(people, given=10).round(1))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.3), layout="constrained")
kaplan_meier(y, X["male"].map({0: "women", 1: "men"})).plot(left, xlabel="Years since the census")
ClusterEffectDisplay.from_estimator(model, "parish", ax=right)
save(figure, "multilevel_cohort")
