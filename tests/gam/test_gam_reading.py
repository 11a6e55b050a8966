"""What a HazardGAM's warnings, summary and displays tell a reader."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import censored

from dynhaz import CoxPoisson, HazardGAM, make_target
from dynhaz.plotting import ClusterEffectDisplay, CoefficientDisplay, EffectDisplay

N = 2000


@pytest.fixture
def rng():
    yield np.random.default_rng(0)
    plt.close("all")


@pytest.mark.parametrize("kind", ["gaps", "many gaps", "codes", "number"])
def test_a_leak_with_many_values_is_named(rng, kind):
    y = censored(rng.exponential(size=N), 0.5)
    codes = rng.integers(150 if kind == "many gaps" else 16, size=N)
    column = {
        "codes": codes + 16 * y["event"],
        "number": rng.random(N) + y["event"],
    }.get(kind, np.where(y["event"], codes, np.nan))
    with pytest.warns(UserWarning, match="'x0' of X separates"):
        HazardGAM(categorical=None if kind == "number" else 0).fit(column[:, None], y)


@pytest.mark.parametrize("n_levels", [3, 16, 200])
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_gaps_are_a_level_everywhere(rng, n_levels, frame):
    gap = rng.random(N) < 0.3
    rows = frame({"site": np.where(gap, np.nan, rng.integers(n_levels, size=N))})
    model = HazardGAM(categorical="site").fit(
        rows, censored(rng.exponential(np.exp(-1.5 * gap)), 1)
    )
    (effects,), summary = model.random_effects_, model.summary()
    assert effects.labels[:2] + effects.labels[-1:] == [0, 1, "(missing)"]
    assert effects.estimate[-1] - effects.estimate[:-1].mean() == pytest.approx(1.5, abs=0.2)
    drawn = EffectDisplay.from_estimator(model, rows, "site")
    assert_allclose(np.log(drawn.estimate), effects.estimate - effects.estimate[0], atol=1e-9)
    labels = [text.get_text() for text in drawn.ax_.get_xticklabels()]
    assert labels[-1] == "(missing)"
    assert len(labels) <= 30
    turned = EffectDisplay.from_estimator(
        model, rows, "site", reference="(missing)", values=[0, "(missing)"]
    )
    assert_allclose(turned.estimate, [1 / drawn.estimate[-1], 1])
    if n_levels == 3:
        assert summary.remarks[0].startswith("(missing) vs")
    else:
        assert f"levels, spread {model.term_sd_['site']:.2g}:" in summary.remarks[0]
        assert float(summary.remarks[0].split("ratio of ")[1]) == pytest.approx(4.5, rel=0.2)


@pytest.mark.parametrize("link", ["exponential", "logit"])
def test_times_when_no_one_has_a_value_are_faded(rng, link):
    rows = pd.DataFrame({"arm": rng.choice(list("abc"), N), "dose": rng.uniform(0, 10, N)})
    start = np.where(rows.arm == "b", 2.0, 0.0)
    end = np.where(rows.arm == "c", 5, np.where(rows.dose > 5, 7, 10))
    stop = start + np.ceil(rng.exponential(8, N))
    y = make_target(np.minimum(stop, end), stop <= end, start, np.arange(N))
    model = HazardGAM(link, bins=np.arange(11), interactions=None).fit(rows, y)
    paths = CoefficientDisplay.from_estimator(model, ["arm", "dose"])
    assert_allclose(paths.spans, [[2, 10], [0, 5], [0, 7]])
    lines = [line for line in paths.axes_[1].lines if line.get_drawstyle() == "steps-post"]
    assert [(*line.get_xdata()[[0, -1]], line.get_ls()) for line in lines] == [
        (0, 5, "-"),
        (5, 10, ":"),
    ]
    assert_array_equal(lines[1].get_ydata()[:-1], paths.estimate[5:, 1])
    for time, expected in [(1, [True, False, True]), (6, [True, True, False])]:
        levels = EffectDisplay.from_estimator(model, rows, "arm", time=time)
        assert levels.at_risk.tolist() == expected
        assert_array_equal(np.isfinite(levels.ax_.lines[0].get_ydata()), expected)
    curve = EffectDisplay.from_estimator(model, rows, "dose", time=8, reference=2)
    assert curve.values[curve.at_risk].max() == pytest.approx(5, abs=0.3)
    assert "no one at risk" in curve.ax_.get_title("right")


def test_few_values_are_compared_where_they_differ_most(rng):
    grade = rng.choice(5, N, p=[0.1, 0.3, 0.3, 0.2, 0.1])
    y = censored(rng.exponential(np.exp(-np.array([1, 0.5, 0.5, 0, 0.5]))[grade]), 1)
    model = HazardGAM().fit(grade[:, None], y)
    summary = model.summary()
    assert summary.remarks[0].startswith("3 vs 0")
    assert np.log(summary["hazard_ratio"][0]) == pytest.approx(-1, abs=0.25)
    assert CoefficientDisplay.from_estimator(model, 0).names == ["x0: 3 vs 0"]
    assert "weighted by events" in summary.note
    assert "spans 1" not in summary.note


def test_a_clear_effect_whose_interval_spans_1_is_explained(rng):
    x = rng.uniform(-1, 1, N)
    summary = HazardGAM().fit(x[:, None], censored(rng.exponential(np.exp(-(x**2))), 1)).summary()
    assert summary.remarks[0].endswith("curved")
    assert summary["lower_95"][0] < 1 < summary["upper_95"][0]
    assert "spans 1" in summary.note


def test_the_advice_for_clusters_in_numbers_works(rng):
    rows = pd.DataFrame({"site": rng.integers(20, size=300), "arm": rng.choice(["a", "b"], 300)})
    y = censored(rng.exponential(size=300), 1)
    for columns in (["site"], ["site", "arm"]):
        with pytest.raises(ValueError, match="categorical="):
            ClusterEffectDisplay.from_estimator(HazardGAM().fit(rows[columns], y), "site")
    model = HazardGAM(categorical="site").fit(rows, y)
    assert len(ClusterEffectDisplay.from_estimator(model, "site").labels) == 20


def test_a_wide_table_gets_a_figure_of_its_most_important_columns(rng):
    rows = rng.normal(size=(300, 30))
    model = HazardGAM().fit(rows, censored(rng.exponential(np.exp(rows[:, 27])), 1))
    drawn = CoefficientDisplay.from_estimator(model)
    assert len(drawn.names) == 20
    assert drawn.names[1].startswith("x27:")
    assert "19 most important of 30" in drawn.figure_.legends[0].get_title().get_text()
    named = CoefficientDisplay.from_estimator(model, range(30))
    assert len(named.names) == 30
    assert named.figure_.get_figheight() < named.figure_.get_figwidth()


@pytest.mark.parametrize("shape", ["positive", "zeros", "negative", "both tails", "normal"])
def test_a_skewed_column_fills_its_axis(rng, shape):
    z = rng.normal(size=300)
    skewed = np.exp(2 * z)
    x = {
        "positive": skewed,
        "zeros": skewed * (rng.random(300) < 0.6),
        "negative": -skewed,
        "both tails": np.sinh(3 * z),
        "normal": z,
    }[shape]
    model = CoxPoisson().fit(x[:, None], censored(rng.exponential(size=300), 1))
    ax = EffectDisplay.from_estimator(model, x[:, None], 0).ax_
    spots = ax.xaxis.get_transform().transform(np.r_[np.quantile(x, [0.25, 0.75]), ax.get_xlim()])
    assert np.ptp(spots[:2]) > 0.1 * np.ptp(spots[2:])
    assert ("scale" in ax.get_xlabel()) == (shape != "normal")
    plain = EffectDisplay.from_estimator(model, x[:, None], 0, x_scale="linear")
    assert plain.ax_.get_xscale() == "linear"
