"""In a robust fit, only the weights' ratios matter."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dynhaz import CauseSpecific, DynamicHazard, HazardGAM, make_competing_target, make_target

rng = np.random.default_rng(0)
X = pd.DataFrame({"x": rng.normal(size=200), "noise": rng.normal(size=200), "id": range(200)})
TIME = rng.exponential(np.exp(-X["x"]))
Y = make_target(np.minimum(TIME, 0.5), TIME < 0.5)


@pytest.mark.parametrize("kind", ["auto", "counts", "sampling"])
def test_the_scale_of_the_weights_changes_nothing(kind):
    def limits(weight):
        model = HazardGAM(robust="id", weights=kind).fit(X, Y, sample_weight=weight)
        return np.append(model.bin_edges_, model.predict_survival_interval(X[:3], n_draws=20))

    assert_allclose(limits(np.full(200, 50)), limits(None), rtol=1e-6)
    unequal = 1 + np.arange(200) % 3
    assert_allclose(limits(33.3 * unequal), limits(unequal), rtol=1e-5)


@pytest.mark.parametrize("kind", [HazardGAM, DynamicHazard])
def test_causes_share_the_bins_of_the_unweighted_fit(kind):
    y = make_competing_target(Y["stop"], Y["event"] * (1 + np.arange(200) % 2))
    fits = (CauseSpecific(kind(robust="id")).fit(X, y, w) for w in (None, np.full(200, 50)))
    assert_allclose(*(fit.predict_cumulative_incidence(X[:3]) for fit in fits), rtol=1e-6)
