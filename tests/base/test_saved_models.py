"""Models saved by every release, in other processes, still open and predict the same."""

import pickle
import pickletools
import sys
import types
from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved.write import predictions
from sklearn.base import clone

import dynhaz
from dynhaz.base import saving
from dynhaz.base.saving import FORMAT_VERSION
from dynhaz.links import Logit

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("format_*/*.joblib"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
@pytest.mark.filterwarnings("ignore:.* was asked about time 40")
def test_a_saved_model_opens_whole(path):
    model = joblib.load(path)
    with np.load(path.with_suffix(".npz")) as expected:
        for name, values in predictions(model, expected["X"]).items():
            assert_allclose(values, expected[name], rtol=1e-8, atol=1e-12)
    assert len(model.summary().index) > 0
    assert clone(model).get_params().keys() == model.get_params().keys()


def test_every_estimator_is_saved_in_the_current_format():
    current = {
        type(joblib.load(path)).__name__
        for path in SAVED
        if path.parent.name == f"format_{FORMAT_VERSION}"
    }
    assert current == {name for name in dynhaz.__all__ if name[0].isupper()}


@pytest.mark.parametrize(
    "path",
    [
        *("inference.ChiSquareTest", "target.make_target", "risksets.RiskSet", "summary.Summary"),
        *("dynamic.results.Coefficients", "dynamic.diagnostics.BinResiduals"),
        "dynamic.surprise.Surprise",
    ],
)
def test_what_a_release_pickled_by_an_old_path_is_found(path):
    module, name = path.rsplit(".", 1)
    assert pickle.loads(f"cdynhaz.{module}\n{name}\n.".encode()).__name__ == name


@pytest.mark.parametrize("newer_format", [False, True])
@pytest.mark.parametrize("new", ["estimator", "link", "nested"])
@pytest.mark.parametrize("module", ["dynhaz.future", "dynhaz.links"])
def test_a_class_of_a_newer_release_gets_the_clear_error(module, new, newer_format):
    with pytest.MonkeyPatch.context() as future:
        base = Logit if new == "link" else dynhaz.DynamicHazard
        kind = type("Novel", (base,), {"__module__": module})
        future.setitem(sys.modules, "dynhaz.future", types.ModuleType("dynhaz.future"))
        future.setattr(sys.modules[module], "Novel", kind, raising=False)
        future.setattr(saving, "FORMAT_VERSION", FORMAT_VERSION + newer_format)
        outer = {"link": dynhaz.DynamicHazard, "nested": dynhaz.CauseSpecific}
        saved = pickle.dumps(outer.get(new, lambda model: model)(kind()))
    with pytest.raises(ValueError, match=r"newer dynhaz.*Upgrade dynhaz"):
        pickle.loads(saved)


def test_the_first_release_meets_the_format_before_anything_that_it_lacks():
    steps = pickletools.genops(pickle.dumps(dynhaz.DynamicHazard(Logit()), protocol=3))
    read = [value or step.name for step, value, _ in steps if step.name in ("GLOBAL", "BUILD")]
    assert read[:3] == ["_operator call", "dynhaz.base Persistent", "BUILD"]
