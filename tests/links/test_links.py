import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose

from dynhaz.links import BY_NAME
from dynhaz.links.base import evaluate, integrated_hazard


@pytest.mark.parametrize("name", BY_NAME)
def test_links_match_their_formulas_and_numerical_slopes(name):
    link, eta = BY_NAME[name](), np.linspace(-30, 2, 321)
    exposure = 1.0 if link.discrete else 0.3
    ours = evaluate(link, eta, exposure)
    assert_allclose(ours, textbook.moments(name, eta, exposure), rtol=1e-12)
    above, below = (evaluate(link, eta + step, exposure)[0] for step in (1e-5, -1e-5))
    assert_allclose(ours[1], (above - below) / 2e-5, rtol=1e-7)
    assert np.isfinite(evaluate(link, np.array([-1e300, -800, 800, 1e300]))).all()
    assert np.isnan(evaluate(link, np.array([np.nan]))).all()


def test_discrete_hazards_stay_accurate_in_both_tails():
    eta = np.linspace(-40, 6, 100)
    assert_allclose(integrated_hazard(BY_NAME["cloglog"](), eta, 1.0), np.exp(eta), rtol=1e-13)
    assert_allclose(
        integrated_hazard(BY_NAME["logit"](), 6 * eta, 1.0), np.logaddexp(0, 6 * eta), rtol=1e-13
    )
