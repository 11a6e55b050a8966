"""Does hormonal treatment prevent relapse of breast cancer? It was given to those most at risk."""

import matplotlib.pyplot as plt
import numpy as np
from output import save

from dynhaz import CauseSpecific, CoxPoisson, FineGray
from dynhaz.datasets import load_rotterdam
from dynhaz.inspection import standardize
from dynhaz.nonparametric import aalen_johansen, gray_test
from dynhaz.plotting import ForestDisplay

X, y = load_rotterdam(return_X_y=True, as_frame=True)
X["hormon"] = np.where(X["hormon"], "treated", "not treated")
arms = ["not treated", "treated"]

# Unadjusted, the treated relapse more often: all of them had positive lymph nodes.
crude = aalen_johansen(y, X["hormon"])
print(f"Gray's test, unadjusted: p = {gray_test(y, X['hormon'], cause='relapse').p_value:.2g}")
print(X.groupby("hormon")["nodes"].describe(), end="\n\n")

# No woman without such nodes was treated, so the data say nothing of the effect in them.
eligible = (X["nodes"] > 0).to_numpy()
X, y = X[eligible], y[eligible]
formula = "hormon + bs(age, df=4) + C(size) + C(grade) + np.log(nodes)"
fine_gray = FineGray("relapse", formula=formula).fit(X, y)
print(fine_gray.summary(), end="\n\n")

specific = CauseSpecific(CoxPoisson(formula=formula)).fit(X, y)
adjusted = standardize(specific, X, "hormon", arms, horizon=10)
print(adjusted.summary())

figure = plt.figure(figsize=(12, 7.5), layout="constrained")
top, bottom = figure.subfigures(2)
left, middle, right = top.subplots(1, 3)
crude.plot(left, show_at_risk=False, xlabel="Years")
left.set(xlim=(0, 10), ylim=(0, 1), title="Unadjusted, all women")
adjusted.plot(middle, cause="relapse", xlabel="Years")
middle.set(ylim=(0, 1), title="Relapse, adjusted, with positive nodes")
adjusted.plot(right, cause="relapse", difference=True, xlabel="Years")
right.set(title="What treatment changes")
ForestDisplay.from_estimator(fine_gray, ax=bottom.subplots())
save(figure, "adjusted_risks")
