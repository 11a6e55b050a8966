"""Models saved by every release, in other processes, still open and predict the same."""

from pathlib import Path

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from saved.write import predictions
from sklearn.base import clone

import dynhaz
from dynhaz.base.estimator import FORMAT_VERSION

SAVED = sorted((Path(__file__).parents[1] / "saved").glob("format_*/*.joblib"))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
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
