"""No estimator's result in any workflow changes by accident; see workflows.py."""

import pytest
from support import reference
from workflows import MODELS, outputs


def approximately(value):
    if isinstance(value, dict):
        return {name: approximately(part) for name, part in value.items()}
    if isinstance(value, list):
        return [approximately(part) for part in value]
    return pytest.approx(value, rel=1e-5, abs=1e-8) if isinstance(value, float) else value


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.xdist_group("competing")] * (name == "clustered"))
        for name in MODELS
    ],
)
def test_the_recorded_outputs_hold(name):
    if name.startswith(("lifelines", "sksurv")):
        pytest.importorskip(name.split("-")[0])
    for workflow, result in outputs(name).items():
        assert result == approximately(reference("workflows")[f"{name}: {workflow}"]), workflow
