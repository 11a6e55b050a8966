"""Does HazardGAM beat a random survival forest and Cox's model? Four metrics from the same fits."""

from typing import Any

from output import save

from dynhaz import CoxPoisson, HazardGAM
from dynhaz.datasets import load_pbc
from dynhaz.model_selection import compare

X, y = load_pbc(return_X_y=True, as_frame=True)
models: dict[str, Any] = {"HazardGAM": HazardGAM()}
try:
    from sksurv.ensemble import RandomSurvivalForest
    from sksurv.linear_model import CoxPHSurvivalAnalysis
except ImportError:
    print("scikit-survival is not installed, so dynhaz's Cox model stands in for its two.\n")
    models["Cox"] = CoxPoisson(ties="efron")
else:
    models["forest"] = RandomSurvivalForest(min_samples_leaf=10, random_state=0)
    models["Cox"] = CoxPHSurvivalAnalysis(ties="efron")

results = compare(models, X, y, scoring=["log_likelihood", "neg_brier", "auc", "concordance"])
print(results.summary(), results["neg_brier"], sep="\n\n")
print("\nWhere an interval covers 0, these data do not tell that model from HazardGAM.")
save(results.plot()["auc"].figure_, "against_scikit_survival")
