"""Repeated events and survey weights. The values are those of R survival 3.5-3."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import load

from dynhaz import DynamicHazard, make_competing_target, make_target
from dynhaz.model_selection import split_rows
from dynhaz.nonparametric import aalen_johansen, kaplan_meier, nelson_aalen, rank_test

X, Y = load("cgd")
TIMES = [100, 200, 300]


def test_repeated_events_get_robust_errors_and_tests():
    curve = nelson_aalen(Y).at(TIMES)
    assert_allclose(curve.se[0], [0.03621822301, 0.05592926865, 0.09545166206], rtol=1e-8)
    assert (nelson_aalen(Y, robust=False).at(TIMES).se < curve.se).all()
    assert rank_test(Y, X.treated).statistic == pytest.approx(10.2372013)
    assert rank_test(Y, Y["subject"] % 3, strata=X.treated)[:2] == pytest.approx((3.69367928, 2))


def test_robust_errors_keep_the_invariances():
    weight = 1 + Y["subject"] % 3
    rows = np.repeat(np.arange(len(Y)), weight)
    copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
    repeated = make_target(
        Y["stop"][rows], Y["event"][rows], Y["start"][rows], 3 * Y["subject"][rows] + copy
    )
    _, pieces, origin = split_rows(X, Y, [50.5, 219])
    cases = [
        (Y, X.treated, weight),
        (repeated, X.treated[rows], None),
        (pieces, X.treated[origin], weight[origin]),
    ]
    curves = [nelson_aalen(y, None, w).at(TIMES).se for y, _, w in cases]
    tests = [rank_test(y, groups, "peto", sample_weight=w).statistic for y, groups, w in cases]
    assert_allclose(curves, [curves[0]] * 3)
    assert_allclose(tests, tests[0])


def test_what_takes_events_as_single_or_independent_warns():
    with pytest.warns(UserWarning, match="17 subject.*no survival curve.*nelson_aalen"):
        kaplan_meier(Y)
    with pytest.warns(UserWarning, match="17 subject.*no chances"):
        aalen_johansen(make_competing_target(Y["stop"], 1 * Y["event"], Y["start"], Y["subject"]))
    with pytest.warns(UserWarning, match="17 subject.*bands take events as independent"):
        DynamicHazard().fit(X[["treated"]], Y)


def test_survey_weights():
    rows, y = load("veteran")
    weight = 500 + 37.3 * (np.arange(1, 138) % 29)
    with pytest.warns(UserWarning, match="survey weights.*robust=True"):
        kaplan_meier(y, sample_weight=weight)
    curve = kaplan_meier(y, sample_weight=weight, robust=True).at([30, 90, 200])
    assert_allclose(curve.se[0], [0.04062305267, 0.04478516160, 0.03773591007], rtol=1e-8)
    test = rank_test(y, rows.trt, sample_weight=weight, robust=True)
    assert test.statistic == pytest.approx(0.1810331272)
