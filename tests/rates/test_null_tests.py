import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import logsumexp
from support import reference

from dynhaz.rates import odds_ratio, rate_ratio

R = reference("ratios_and_controls")
ARGUMENTS = ("events_exposed", "time_exposed", "events_unexposed", "time_unexposed")


def close_to(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize("case", R["odds_ratio"], ids=lambda case: case["name"])
def test_odds_ratios_agree_with_mantelhaen_and_fisher(case):
    exact = odds_ratio(case["tables"])
    assert exact.p_value == close_to(min(1, 2 * case["smaller_tail"]))
    assert exact.score_test == close_to((case["score"], 1, stats.chi2.sf(case["score"], 1)))
    for method in ("unconditional", "mantel_haenszel"):
        other = odds_ratio(case["tables"], method)
        assert other.score_test == exact.score_test
        assert other.p_value == (exact.p_value if other.is_exact else exact.score_test.p_value)


def test_rate_ratios_agree_with_poisson_test_and_glm():
    results = [
        rate_ratio(*(case[name] for name in ARGUMENTS))
        for case in reference("other_models")["rate_ratio"]
    ]
    for result, expected in zip(results, R["rate_ratio"], strict=True):
        assert result.score_test.statistic == close_to(expected["score"], 1e-7)
    assert results[0].p_value == close_to(2 * R["rate_ratio"][0]["smaller_tail"])


@settings(max_examples=25, derandomize=True)
@given(st.lists(st.tuples(*[st.integers(0, 300), st.integers(1, 50)] * 2), min_size=1, max_size=4))
def test_the_p_value_is_the_direct_convolution_and_agrees_with_the_limits(strata):
    a, t1, b, t0 = np.array([(1, 3, 0, 2), (1, 3, 0, 2), *strata]).T
    law = np.ones(1)
    for n, share in zip(a + b, t1 / (t1 + t0), strict=True):
        law = np.convolve(law, stats.binom.pmf(np.arange(n + 1), n, share))
    result = rate_ratio(a, t1, b, t0)
    expected = min(1, 2 * law[a.sum() :].sum(), 2 * law[: a.sum() + 1].sum())
    assert result.p_value == pytest.approx(expected, rel=1e-8, abs=1e-290)
    assert result.p_value == close_to(rate_ratio(b, t0, a, t1).p_value, 1e-8)
    assert (result.p_value < 0.05) == (result.lower > 1 or result.upper < 1)


def test_far_tails_keep_their_digits_and_huge_counts_use_the_score():
    tail = logsumexp(stats.hypergeom.logpmf(np.arange(900, 1101), 4000, 1100, 2000))
    assert np.log(odds_ratio([[900, 200], [1100, 1800]]).p_value / 2) == close_to(tail)
    large = rate_ratio(1_003_000, 1, 1_000_000, 1)
    assert large.p_value == close_to(stats.binomtest(1_003_000, 2_003_000).pvalue, 1e-7)
    huge = rate_ratio(10**10 + 3 * 10**5, 1, 10**10, 1)
    assert huge.p_value == huge.score_test.p_value == close_to(large.p_value, 0.01)


def test_many_distinct_strata_come_near_the_normal_limit():
    tables = np.random.default_rng(0).integers(1, 40, (1500, 2, 2))
    result = odds_ratio(tables)
    assert result.p_value == close_to(result.score_test.p_value, 0.02)
    assert np.log(result.upper / result.lower) == close_to(3.92 * result.log_se, 0.01)


def test_a_ratio_still_unpacks_into_seven_and_its_copies_keep_the_tests():
    result = rate_ratio(14, 5500, 5, 7300)
    assert len(result) == 7
    assert type(result)(**result._asdict()) == result
    for copy in (pickle.loads(pickle.dumps(result)), result._replace(n_strata=1)):
        assert (copy, copy.p_value, copy.score_test) == (result, result.p_value, result.score_test)
    assert "p_value=0.0133" in repr(result)


def test_homogeneity_is_shown_only_where_it_means_something():
    assert "homogeneity" not in repr(odds_ratio([[[25, 29], [21, 138]]]))
    assert "unreliable" not in repr(odds_ratio([[[25, 29], [21, 138]], [[42, 27], [34, 139]]]))
    assert "unreliable" in repr(odds_ratio([[[1, 0], [1, 3]]] * 9 + [[[0, 1], [2, 2]]] * 4))
