import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from support import load, reference, table

from dynhaz import make_target
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import interval_hazards, kaplan_meier, nelson_aalen, rank_test

REFERENCE = reference("other_models")
X, Y = load("veteran")


@pytest.mark.parametrize("case", REFERENCE["kaplan_meier"], ids=lambda c: c["data"])
def test_curves_agree_with_r(case):
    y, expected = load(case["data"])[1], case["expected"]
    survival = kaplan_meier(y).at(case["times"])
    assert_allclose(
        [survival.estimate[0], survival.se[0]],
        [expected["survival"], expected["greenwood_se"]],
        rtol=1e-6,
    )
    assert_allclose(
        nelson_aalen(y).at(case["times"]).estimate[0], expected["nelson_aalen"], rtol=1e-6
    )


@pytest.mark.parametrize("case", REFERENCE["rank_tests"], ids=lambda c: c["data"])
@pytest.mark.parametrize("method", ["logrank", "peto"])
def test_rank_tests_agree_with_r(case, method):
    data = table(case["data"])
    result = rank_test(
        load(case["data"])[1], data[case["group"]], method, strata=data.get(case["strata"])
    )
    assert result.statistic == pytest.approx(case["expected"][f"{method}_chisq"], rel=1e-6)
    assert result.df == data[case["group"]].nunique() - 1
    assert result.observed.sum() == pytest.approx(result.expected.sum())


def test_limits_agree_with_scipy():
    sample = stats.CensoredData.right_censored(Y["stop"], ~Y["event"])
    with pytest.warns(RuntimeWarning):  # SciPy has no limits where survival is 0
        limits = stats.ecdf(sample).sf.confidence_interval(0.9, method="log-log")
    ours = kaplan_meier(Y, level=0.9).at([30, 300])
    assert_allclose(
        [ours.lower[0], ours.upper[0]],
        [limits.low.evaluate([30, 300]), limits.high.evaluate([30, 300])],
    )


def test_gehans_test_by_hand():
    # At times 1, 2 and 3: n (observed - expected) is 2, -1, 1, and n**2 var is 4, 2, 1.
    result = rank_test(make_target([1, 3, 2, 4], [1, 1, 1, 0]), ["a", "a", "b", "b"], "gehan")
    assert result.statistic == pytest.approx(2**2 / 7)


def test_late_entry_medians_and_numbers_at_risk_by_hand():
    y = make_target([2, 5, 6, 8, 4], [1, 1, 1, 0, 0], start=[0, 0, 3, 3, 0])
    curves = kaplan_meier(y, groups=["a"] * 4 + ["b"])
    shown = curves.at([-1, 0, 2, 3, 3.5, 6, 9])
    assert_allclose(shown.estimate, [[1, 1, 1 / 2, 1 / 2, 1 / 2, 1 / 6, 1 / 6], [1] * 7])
    assert_allclose(shown.at_risk, [[0, 2, 2, 1, 3, 2, 0], [0, 1, 1, 1, 1, 0, 0]])
    assert curves.median()[0].tolist() == [2, np.inf]
    assert "median of a: 2" in repr(curves)


def test_interval_hazards_by_hand():
    found = interval_hazards(
        make_target([1, 3, 4], [1, 1, 0], start=[0, 0, 3]), [0, 2, 4, 6], sample_weight=[2, 1, 1]
    )
    assert_allclose([found["exposure"], found["hazard"]], [[4, 2], [0.5, 0.5]])
    assert stats.poisson.cdf(2, 4 * found["upper"][0]) == pytest.approx(0.025)
    assert stats.poisson.sf(1, 4 * found["lower"][0]) == pytest.approx(0.025)


@given(st.integers(0, 10**6), st.sampled_from([1e-10, 1, 1e10]))
def test_order_splitting_weights_and_units_change_nothing(seed, unit):
    rng = np.random.default_rng(seed)
    weight = rng.integers(0, 3, len(Y))
    rows = rng.permutation(np.repeat(np.arange(len(Y)), weight))
    groups, y, _ = split_rows(
        X.trt.to_numpy()[rows],
        make_target(unit * Y["stop"][rows], Y["event"][rows]),
        unit * rng.uniform(0, 300, 3),
    )
    for estimator in (kaplan_meier, nelson_aalen):
        ours, usual = (
            estimator(y, groups).at(unit * np.array([30, 52, 200])),
            estimator(Y, X.trt, weight).at([30, 52, 200]),
        )
        assert_allclose(
            [ours.estimate, ours.se, ours.at_risk], [usual.estimate, usual.se, usual.at_risk]
        )
    for method in ("logrank", "gehan", "peto"):
        assert rank_test(y, groups, method).statistic == pytest.approx(
            rank_test(Y, X.trt, method, sample_weight=weight).statistic
        )


def test_the_plot_lists_the_numbers_at_risk():
    display = kaplan_meier(Y, X.trt.map({0: "standard $", 1: "test"})).plot()
    display.figure_.canvas.draw()
    assert {"At risk", "69", "68", "test"} <= {text.get_text() for text in display.ax_.texts}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: rank_test(Y, np.ones(137)), "at least two"),
        (lambda: kaplan_meier(Y, [1, 2]), "`groups` has 2 values"),
        (lambda: kaplan_meier(Y, given=999), "Nobody is followed after given=999"),
        (lambda: nelson_aalen(Y).median(), "Only a survival curve"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("robust", [False, True])
def test_groups_that_are_never_at_risk_together_cannot_be_compared(robust):
    rng, group = np.random.default_rng(0), np.arange(30) % 3
    start = 20 * group + rng.integers(0, 6, 30)
    y, weight = make_target(start + rng.integers(1, 9, 30), np.ones(30), start), rng.random(30)
    assert rank_test(y, group, sample_weight=weight, robust=robust)[:3] == (0, 0, 1)
