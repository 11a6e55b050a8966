"""R's numbers: the cases computed by dynamichazard 1.0.2."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import errors, ignore_convergence, ignore_given_bins, reference, table, terms

from dynhaz import DynamicHazard, make_target
from dynhaz.filters import EKF, UKF


def filter_of(case):
    shared = {key: case[key] for key in ("learning_rate", "variance_ridge")}
    if case["filter"] == "ukf":
        return UKF(case["alpha"], case["beta"], case["kappa"], **shared)
    if case["fisher_tol"] is None:
        return EKF(max_steps=1, **shared)
    return EKF(tol=case["fisher_tol"], **shared)


@ignore_given_bins
@ignore_convergence
@pytest.mark.parametrize("case", reference("dynamic_hazard"), ids=lambda case: case["name"])
def test_agrees_with_dynamichazard(case):
    data, expected = table(case["data"]), case["expected"]
    X = (data[case["columns"]] - case["center"]) / case["scale"]
    y = make_target(data.stop, data.event, data.start, data.id)
    model = DynamicHazard(
        link=case["link"],
        order=case["order"],
        filter=filter_of(case),
        bins=case["bin_edges"],
        fixed=case["fixed"],
        a0=case["a0"] + [0] * len(case["fixed"]),
        Q=case["Q"],
        Q0=case["Q0"],
        Q_structure="full",
        estimate_Q0=case["estimate_Q0"],
        standardize=False,
        accelerate=False,
        max_iter=case["n_iter"],
        tol=0,
    ).fit(X, y, sample_weight=data.eval(case["weight"]) if case["weight"] else None)

    varying = len(case["a0"])
    assert_array_equal(model.n_at_risk_, expected["n_at_risk"])
    assert_array_equal(model.n_events_, expected["n_events"])
    assert_allclose(
        np.vstack([model.a0_, terms(model)])[:, :varying], expected["state"], atol=1e-7, rtol=0
    )
    assert_allclose(errors(model)[:, :varying] ** 2, expected["state_var"][1:], rtol=1e-7)
    assert_allclose(terms(model)[0, varying:], expected["fixed"], atol=1e-7, rtol=0)
    assert_allclose(model.Q_, expected["Q"], rtol=1e-7)
    if case["estimate_Q0"]:
        assert_allclose(model.Q0_, expected["Q0"], rtol=1e-7)
