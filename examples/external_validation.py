"""Develop a model in Rotterdam, validate it on a German trial, and explain one woman's risk."""

from output import save

from dynhaz import HazardGAM, make_target
from dynhaz.datasets import load_gbsg, load_rotterdam
from dynhaz.inspection import explain
from dynhaz.model_selection import validate

X, causes = load_rotterdam(return_X_y=True, as_frame=True)
y = make_target(causes["stop"], causes["event"])  # years to relapse or death
model = HazardGAM(monotonic_cst={"nodes": 1, "size": 1}).fit(X, y)

X_new, y_new = load_gbsg(return_X_y=True, as_frame=True)
result = validate(model, X_new, y_new, time=5)
print(result)
save(result.plot().figure_, "external_validation")

why = explain(model, X_new.iloc[[1]], time=5)
print(why)
save(why.plot().figure_, "one_patient")
