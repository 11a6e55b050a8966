"""Save one small model of each kind in the current format: python tests/saved/write.py.

Run it only after raising the format version. Files of earlier formats never change.
"""

import sys
from pathlib import Path

import joblib
import numpy as np

import dynhaz as dh
from dynhaz.base.saving import FORMAT_VERSION
from dynhaz.covariates import CovariateTable
from dynhaz.datasets import load_pbc_visits, make_clustered_competing_risks, make_frailty_cohort
from dynhaz.filters import EKF, UKF
from dynhaz.frailty import DistanceDecay, MovingAverage, Nested, Shared
from dynhaz.links import CLogLog

TIMES = [3.0, 9.5, 40.0]


def predictions(model, X):
    if hasattr(model, "causes_"):
        return {"risk": model.predict(X), "incidence": model.predict_cumulative_incidence(X, TIMES)}
    curves = {"survival": model.predict_survival_function(X, TIMES)}
    return {"risk": model.predict(X), "median": model.predict_median(X), **curves}


def fitted_models():
    X, y, truth = make_frailty_cohort(
        1500, 2, 8, 24, variances=(0.3, 0.3), n_times=12, random_state=0
    )
    cities, air = (
        X[:, :3],
        {"city": range(8), "start": [0] * 8, "stop": [12] * 8, "pm": np.sin(range(8))},
    )
    wards = np.c_[X[:, 0], np.arange(len(X)) % 120, np.arange(len(X)) % 240]
    models = {
        "dynamic": (dh.DynamicHazard(filter=EKF()), X[:, :2]),
        "dynamic_ukf": (
            dh.DynamicHazard(
                CLogLog(), 2, UKF(), bins=[0, 1, 2, 3, 4, 6, 8, 9, 10, 11, 12], fixed=[1]
            ),
            X[:, :2],
        ),
        "dynamic_laplace": (dh.DynamicHazard("logit", filter="laplace"), X[:, :2]),
        "cox": (dh.CoxPoisson("efron", strata=2, robust=True), cities),
        "cox_formula": (dh.CoxPoisson(formula="bs(x0, df=4) + C(x2) + x0:x1"), cities),
        "dynamic_formula": (dh.DynamicHazard(formula="center(x0) + C(x2)", fixed="x2"), cities),
        "gam": (dh.HazardGAM(categorical=[2], interactions=[(0, 1)]), cities),
        "gam_nested": (dh.HazardGAM(categorical=[1, 2]), wards),
        "dynamic_half_life": (dh.DynamicHazard(half_life=4.0), X[:, :2]),
        "cox_secondary": (dh.CoxPoisson(secondary=CovariateTable(air, "city", on=2)), cities),
        "frailty_gamma": (dh.FrailtyCox(Shared(2), method="gamma"), cities),
        "frailty_nested": (dh.FrailtyCox(Nested(DistanceDecay(2, truth.distances[0]), 3)), X),
        "frailty_average": (dh.FrailtyCox(MovingAverage(2, truth.distances[0] < 2.5)), cities),
        "frailty_cutoff": (
            dh.FrailtyCox(DistanceDecay(2, truth.distances[0], decay="quadratic")),
            cities,
        ),
        "multilevel_interactions": (
            dh.MultilevelHazard(2, bins=3, baseline_interactions=[0]),
            cities,
        ),
        "multilevel_hazard": (dh.MultilevelHazard([2, 3]), X),
        "multilevel_aft": (dh.MultilevelAFT(2, slopes=[1], n_nodes=1), cities),
    }
    for name, (model, rows) in models.items():
        yield name, model.fit(rows, y), rows[:4]
    stays = ~y["event"] & (y["stop"] == 12)
    later = dh.make_target(
        np.full(stays.sum(), 13), np.arange(stays.sum()) % 20 == 0, start=y["stop"][stays]
    )
    updated = dh.DynamicHazard().fit(X[:, :2], y).partial_fit(X[stays, :2], later)
    yield "dynamic_updated", updated, X[:4, :2]
    rows, visits = load_pbc_visits(return_X_y=True)
    rows = np.c_[visits["subject"], visits["start"], rows[:, 2:4]]
    yield "landmark", dh.Landmark(subject=0, time=1, horizon=730).fit(rows, visits), rows[:4]
    yield "gam_robust", dh.HazardGAM(robust=1).fit(wards[:, :2], y), wards[:4, :2]
    yield "dynamic_robust", dh.DynamicHazard(robust=1).fit(wards[:, :2], y), wards[:4, :2]
    X, y, _ = make_clustered_competing_risks(600, 3, random_state=0)
    yield "fine_gray", dh.FineGray(1, robust=1).fit(X, y), X[:4]
    yield "clustered", dh.ClusteredCompetingRisks(1, covariance="diagonal").fit(X, y), X[:4]
    yield (
        "cause_specific",
        dh.CauseSpecific(dh.DynamicHazard("cloglog")).fit(X[:, :1], y),
        X[:4, :1],
    )


if __name__ == "__main__":
    folder = Path(__file__).parent / f"format_{FORMAT_VERSION}"
    if folder.exists():
        sys.exit(f"{folder} exists, and must not change.")
    folder.mkdir()
    for name, model, X in fitted_models():
        joblib.dump(model, folder / f"{name}.joblib", compress=3)
        np.savez(folder / f"{name}.npz", X=X, **predictions(model, X))
