import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import errors, ignore_convergence, terms

from dynhaz import DynamicHazard, make_target
from dynhaz.datasets import make_dynamic_hazard
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.validation import check_followup
from dynhaz.kernels import elementary
from dynhaz.kernels.threads import Workers
from dynhaz.links import BY_NAME


def test_polynomial_exp_and_log_are_accurate():
    x = np.r_[
        np.linspace(-700, 700, 999), np.geomspace(1e-20, 1, 200), -np.geomspace(1e-20, 1, 200)
    ]
    assert_allclose([elementary.exp(v) for v in x], np.exp(x), rtol=5e-16)
    assert_allclose([elementary.exp_and_expm1(v)[1] for v in x], np.expm1(x), rtol=1e-15)
    assert_allclose([elementary.log(v) for v in np.exp(x)], np.log(np.exp(x)), rtol=1e-15)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6), st.integers(1, 14), st.integers(1, 900), st.sampled_from(list(BY_NAME))
)
def test_blocked_sums_equal_the_plain_formulas(seed, p, n, name):
    rng = np.random.default_rng(seed)
    design, weight = rng.normal(size=(n, p)), rng.random(n) + 0.1
    start = np.where(rng.random(n) < 0.7, 0, 4 * rng.random(n))
    start[0] = 0
    y = make_target(start + 1 + rng.exponential(6, n), rng.random(n) < 0.5, start)
    edges, link = np.array([0, 0.5, 2, 3, 7]), BY_NAME[name]()
    spells = make_spells(
        check_followup(y, weight, needs_events=False), edges, discrete=link.discrete
    )
    rows = RiskSets(design, spells, np.arange(p), np.zeros(p), np.ones(p), link, Workers(1))
    coef = rng.normal(0, 0.1, p)
    for ridge in (0.01, 0.0):
        expected = []
        for t in range(4):
            i, outcome, exposure = textbook.risk_set(y, edges[t], edges[t + 1], name)
            expected.append(
                textbook.fisher_sums(name, design[i], coef, outcome, exposure, weight[i], ridge)
            )
            for ours, theirs in zip(rows[t].fisher_sums(coef, ridge), expected[-1], strict=True):
                assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)
    for ours, *theirs in zip(rows.pooled(coef), *expected, strict=True):
        assert_allclose(ours, sum(theirs), rtol=1e-11, atol=1e-11)


@ignore_convergence
@pytest.mark.parametrize("filter", ["ekf", "ukf", "laplace"])
def test_results_do_not_depend_on_the_thread_count(filter, monkeypatch):
    X, y, _ = make_dynamic_hazard(30_000, 6, 6, n_visits=2, random_state=0)
    pools, start = [], Workers._start
    monkeypatch.setattr(Workers, "_start", lambda self: pools.append(self.n_threads) or start(self))
    one, *more = (
        DynamicHazard(filter=filter, bins=6, max_iter=2, n_threads=n).fit(X, y) for n in (1, 2, 5)
    )
    assert set(pools) == {2, 5}
    for other in more:
        assert_array_equal(terms(one), terms(other))
        assert_array_equal(errors(one), errors(other))
