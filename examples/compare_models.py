"""Do effects change over time? A cross-validated comparison on start-stop data, in pipelines."""

from typing import Any

import numpy as np
from output import save
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from dynhaz import DynamicHazard
from dynhaz.datasets import load_pbc_visits
from dynhaz.model_selection import SubjectKFold, compare

# Each patient has a row for each visit. Edema is a grade, so treat it as a category.
X, y = load_pbc_visits(return_X_y=True, as_frame=True)
X["edema"] = X["edema"].map({0.0: "none", 0.5: "controlled", 1.0: "severe"})


def pipeline(model: Any, columns: list[str]) -> Any:
    encode = make_column_transformer(
        (OneHotEncoder(drop=["none"]), ["edema"]), ("passthrough", columns)
    )
    return make_pipeline(encode, model)


laboratory = ["age", "log_bili", "log_albumin", "log_protime"]
models = {
    "constant effects": pipeline(DynamicHazard(fixed=np.arange(6)), laboratory),
    "random walk": pipeline(DynamicHazard(), laboratory),
    "smooth trend": pipeline(DynamicHazard(order=2), laboratory),
    "no laboratory values": pipeline(DynamicHazard(), ["age"]),
}

# No patient is in two folds, and all models are scored on the same grid of times.
result = compare(models, X, y, cv=SubjectKFold(10))
print(result)
print("\nThe laboratory values matter; letting their effects move does not help on these data.")
save(result.plot().figure_, "comparison")
