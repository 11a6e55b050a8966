from functools import reduce

import numpy as np
import pytest
import textbook
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import reference

from dynhaz.rates import odds_ratio, rate_ratio

REFERENCE = reference("other_models")
CANCER = np.ravel(REFERENCE["odds_ratio"])[0]
ARGUMENTS = ("events_exposed", "time_exposed", "events_unexposed", "time_unexposed")
METHODS = ["conditional", "unconditional", "mantel_haenszel"]


def test_breslow_and_days_odds_ratios():
    exact, quick = (
        odds_ratio(CANCER["tables"], method) for method in ("conditional", "mantel_haenszel")
    )
    expected = CANCER["expected"]
    assert (round(exact.estimate, 3), round(quick.estimate, 3)) == (5.251, 5.158)
    assert_allclose([exact.lower, exact.upper], expected["exact_interval"], rtol=1e-3)

    # R finds its limits with a loose root search, so check ours against their definition too.
    def law(ratio):
        laws = (
            stats.nchypergeom_fisher.pmf(np.arange(a + c + 1), a + b + c + d, a + b, a + c, ratio)
            for (a, b), (c, d) in CANCER["tables"]
        )
        return reduce(np.convolve, laws)

    assert_allclose([law(exact.lower)[96:].sum(), law(exact.upper)[:97].sum()], 0.025, rtol=1e-7)
    assert_allclose(
        [quick.estimate, quick.lower, quick.upper],
        [expected["mantel_haenszel"], *expected["mantel_haenszel_interval"]],
        rtol=1e-6,
    )


def test_the_unconditional_estimate_is_a_logistic_regression():
    counts = np.array(CANCER["tables"]).reshape(12, 2)
    design, coef = np.c_[np.repeat(np.eye(6), 2, axis=0), np.tile([1, 0], 6)], np.zeros(7)
    for _ in range(30):
        u, U, _ = textbook.fisher_sums(
            "logit", design, coef, counts[:, 0] / counts.sum(axis=1), 1, counts.sum(axis=1)
        )
        coef += np.linalg.solve(U, u)
    result = odds_ratio(CANCER["tables"], "unconditional")
    assert_allclose(
        [np.log(result.estimate), result.log_se**2], [coef[-1], np.linalg.inv(U)[-1, -1]]
    )
    mean, _, variance = counts.sum(axis=1) * np.array(textbook.moments("logit", design @ coef, 1))
    assert result.homogeneity[:2] == pytest.approx(
        (np.sum((counts[:, 0] - mean) ** 2 / variance), 5)
    )


@pytest.mark.parametrize("case", REFERENCE["rate_ratio"], ids=lambda c: c["name"])
def test_rate_ratios_agree_with_r(case):
    data, expected = [case[name] for name in ARGUMENTS], case["expected"]
    assert_allclose(rate_ratio(*data)[:2], [expected["mle"], expected["log_se"]], rtol=1e-5)
    quick = rate_ratio(*data, method="mantel_haenszel")
    assert quick.estimate == pytest.approx(expected["mantel_haenszel"])
    assert quick.log_se == pytest.approx(expected["log_se"], rel=0.01)


def test_exact_rate_limits_and_homogeneity_in_two_strata():
    a, t1, b, t0 = np.array([[7, 2], [10, 30], [3, 6], [20, 25]])
    result = rate_ratio(a, t1, b, t0)

    def law(ratio):
        return np.convolve(
            *(
                stats.binom.pmf(np.arange(n + 1), n, p)
                for n, p in zip(a + b, ratio * t1 / (ratio * t1 + t0), strict=True)
            )
        )

    assert_allclose([law(result.lower)[9:].sum(), law(result.upper)[:10].sum()], 0.025)
    fitted = (a + b) * result.estimate * t1 / (result.estimate * t1 + t0)
    assert result.homogeneity.statistic == pytest.approx(
        stats.chisquare(np.r_[a, b], np.r_[fitted, a + b - fitted]).statistic
    )


@settings(max_examples=40)
@given(st.lists(st.integers(0, 30), min_size=4, max_size=4))
def test_one_table_agrees_with_scipy(cells):
    table = np.reshape(cells, (2, 2))
    if not (table.any(axis=0).all() and table.any(axis=1).all()):
        with pytest.raises(ValueError, match="No stratum carries information"):
            odds_ratio(table)
        return
    ours, theirs = odds_ratio(table), stats.contingency.odds_ratio(table)
    assert_allclose(
        [ours.estimate, ours.lower, ours.upper],
        [theirs.statistic, *theirs.confidence_interval()],
        rtol=1e-6,
    )


def test_matched_pairs_show_the_unconditional_bias():
    pairs = [[[1, 0], [0, 1]]] * 30_000 + [[[0, 1], [1, 0]]] * 10_000 + [[[1, 1], [0, 0]]] * 5
    assert [odds_ratio(pairs, method).estimate for method in METHODS] == pytest.approx([3, 9, 3])
    limits = np.array(stats.binomtest(30_000, 40_000).proportion_ci())
    assert_allclose(odds_ratio(pairs)[2:4], limits / (1 - limits))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("size", [10**6, 10**12])
def test_huge_margins_and_empty_strata(method, size):
    result = odds_ratio(
        [[[3 * size, size], [size, 2 * size]], [[0, 0], [0, 0]], [[4, 0], [9, 0]]], method
    )
    assert result.n_strata == 1
    assert result.estimate == pytest.approx(6, rel=1e-5)
    assert np.log(result.upper / result.lower) == pytest.approx(
        3.92 * np.sqrt((1 / 3 + 2.5) / size), rel=2e-3
    )


@pytest.mark.parametrize("method", ["mle", "mantel_haenszel"])
def test_no_exposed_events_give_a_one_sided_interval(method):
    none, only = (
        rate_ratio([0, 0], [10, 0], [8, 3], [10, 5], method),
        rate_ratio(8, 10, 0, 10, method),
    )
    assert (none.estimate, none.lower, only.estimate, only.upper) == (0, 0, np.inf, np.inf)
    assert none.upper == pytest.approx(0.025 ** (-1 / 8) - 1) == 1 / only.lower


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: odds_ratio([[1.5, 2], [3, 4]]), "whole numbers"),
        (lambda: odds_ratio([[1, 2, 3], [3, 4, 5]]), "shape"),
        (lambda: rate_ratio([1, 2], [1, 0], [1, 1], [1, 1]), "Stratum 1 has"),
        (lambda: rate_ratio([1, 2], [1], [1], [1]), "one value for each stratum"),
        (lambda: rate_ratio(1, np.nan, 1, 1), "finite"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
