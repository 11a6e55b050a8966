"""Each measure of validate, and its standard error, against R."""

import numpy as np
import pytest
import support
from numpy.testing import assert_allclose

from dynhaz import make_competing_target, make_target
from dynhaz.datasets import load_gbsg
from dynhaz.model_selection import validate

R = support.reference("validation")
# Score linearises the censoring weights as if no times tied, and divides by n - 1.
ERRORS_OF_SCORE = {"auc": 1e-3, "brier": 1e-3}


def gbsg(**options):
    X, y = load_gbsg(return_X_y=True, as_frame=True)
    hazards = {
        "a": 0.2 * np.exp(0.2 * X["size"] + 0.3 * (X["grade"] - 2) + 0.4 * np.log(X["nodes"])),
        "b": 0.5 * np.exp(0.05 * np.minimum(X["nodes"], 15) - 0.3 * X["hormon"]),
    }
    in_days = make_target(np.round(365.25 * y["stop"]), y["event"])
    if options.pop("is_sampled", False):
        options["sample_weight"] = 1 + X["age"] % 4 / 2.5
    risks = {name: 1 - np.exp(-each) for name, each in hazards.items()}
    return validate(risks, None, in_days, 1826, **{"calibration": "cox"} | options)


def mgus():
    table = support.table("mgus2_causes")
    hazards = {
        "a": 0.03 * np.exp(0.6 * table["male"] + 0.02 * (table["age"] - 70)),
        "b": 0.06 * np.exp(-0.02 * (table["age"] - 70)),
    }
    y = make_competing_target(table["stop"], table["cause"])
    return validate({k: 1 - np.exp(-each) for k, each in hazards.items()}, None, y, 120, cause=1)


TABLES = {
    "plain": lambda: gbsg().summary("a"),
    "differences": lambda: gbsg().differences(),
    "clusters": lambda: gbsg(cluster=np.arange(686) // 4).summary("a"),
    "sampling": lambda: gbsg(is_sampled=True).summary("a"),
    "binomial": lambda: gbsg(calibration="binomial").summary("a"),
    "competing": lambda: mgus().summary("a"),
    "competing_differences": lambda: mgus().differences(),
}


@pytest.mark.parametrize("case", TABLES)
def test_estimates_and_errors(case):
    table = TABLES[case]().to_pandas()
    for name, (estimate, *se) in R[case].items():
        assert_allclose(table.loc[name, "estimate"], estimate, rtol=1e-6, err_msg=name)
        if se:
            tolerance = ERRORS_OF_SCORE.get(name, 1e-5)
            assert_allclose(table.loc[name, "se"], se[0], rtol=tolerance, err_msg=name)


def test_net_benefit():
    assert_allclose(gbsg().net_benefit([0.3, 0.45, 0.6])["a"], R["net_benefit"], rtol=1e-8)
