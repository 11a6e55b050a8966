"""The waterfall of one row's shares: its bars, and that its words fit."""

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest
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
    assert labels_of(pooled)[-2:] == ["2 others", "This row"]
    assert_allclose(pooled.bars_[1].get_width(), steps[1:].sum())
    with pytest.raises(ValueError, match="max_bars"):
        why.plot(max_bars=0)
    with pytest.raises(ValueError, match="position in X"):
        why.plot(row=len(X))


AXES = {
    "own": lambda: None,
    "plain": lambda: plt.subplots()[1],
    "small": lambda: plt.subplots(figsize=(3, 2), layout="constrained")[1],
    "panel": lambda: plt.subplots(2, 3, figsize=(10, 5))[1][1, 0],
}


@pytest.mark.parametrize(
    ("axes", "scale"), [("own", 1), ("plain", 1), ("small", 1e-4), ("panel", 1e-4)]
)
def test_words_never_collide_or_leave_the_figure(axes, scale):
    n = 36
    columns = [f"{'WWW_$_' * (j % 12)}name\n{j}" for j in range(n)]
    values = ["a very long label of a level, " * (j % 5) + "x" for j in range(n)]
    shares = scale * np.random.default_rng(0).normal(0, 0.02, n)
    label = f"Risk of {'a long cause ' * 9}by time 65, if event-free at 60"
    display = ExplanationDisplay(
        columns, values, ["typical: 1"] * n, shares, 0.4 * scale, label, is_sampled=True
    ).plot(AXES[axes](), max_bars=32)
    ax, figure = display.ax_, display.figure_
    figure.draw_without_rendering()
    texts = [*ax.get_yticklabels(), *ax.get_xticklabels(), *ax.texts, ax.xaxis.label]
    boxes = [text.get_window_extent() for text in texts]
    assert all(figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1) for box in boxes)
    assert not any(a.overlaps(b) for a, b in itertools.combinations([*boxes, ax.bbox], 2))
    assert ax.bbox.width > 0.2 * max(box.x1 for box in boxes)
    assert_allclose(sum(bar.get_width() for bar in display.bars_), 100 * shares.sum())
    assert len(set(labels_of(display))) == len(display.bars_) + 2
    assert "sampled" in ax.get_xlabel()
