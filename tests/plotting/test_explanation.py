"""The waterfall of one row's shares: its bars, and that its words fit."""

import numpy as np
import pytest
from legibility import assert_legible
from numpy.testing import assert_allclose
from support import cohort

from dynhaz import CoxPoisson, make_target
from dynhaz.inspection import explain
from dynhaz.plotting import ExplanationDisplay


def labels_of(display):
    return [label.get_text() for label in display.ax_.get_yticklabels()]


def test_the_bars_lead_from_the_typical_risk_to_the_rows():
    X, time, event = cohort()
    why = explain(CoxPoisson().fit(X, make_target(time, event)), X, 30)
    display, order = why.plot(row=3), np.argsort(-np.abs(why.shares[3]))
    steps = 100 * why.shares[3, order]
    assert_allclose([bar.get_width() for bar in display.bars_], steps)
    starts = 100 * why.typical_risk + np.cumsum(steps) - steps
    assert_allclose([bar.get_x() for bar in display.bars_], starts)
    name = X.columns[order[0]]
    typical = why.typical_row[name][0]
    assert labels_of(display)[1] == f"{name} = {X[name][3]:g} (typical: {typical:g})"
    assert display.ax_.texts[-1].get_text() == f"{why.risk[3]:.1%}"

    pooled = why.plot(row=3, max_bars=2)
    assert labels_of(pooled)[-2:] == ["2 others", "Row 3"]
    assert_allclose(pooled.bars_[1].get_width(), steps[1:].sum())
    with pytest.raises(ValueError, match="max_bars"):
        why.plot(max_bars=0)
    with pytest.raises(ValueError, match="position in X"):
        why.plot(row=len(X))


@pytest.mark.parametrize("scale", [1, 1e-4])
def test_many_bars_and_tiny_risks(scale):
    n = 36
    columns = [f"{'WWW_$_' * (j % 6)}name\n{j}" for j in range(n)]
    shares = scale * np.random.default_rng(0).normal(0, 0.02, n)
    display = ExplanationDisplay(
        columns, ["x"] * n, ["typical: 1"] * n, shares, 0.4 * scale, "Risk", is_sampled=True
    ).plot(max_bars=20)
    assert_legible(display.figure_)
    assert_allclose(sum(bar.get_width() for bar in display.bars_), 100 * shares.sum())
    assert len(set(labels_of(display))) == 22
    assert "sampled" in display.ax_.get_xlabel()
