"""What HazardGAM says of rare values, of columns that repeat each other, and of leaks."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import censored

from dynhaz import HazardGAM, make_target
from dynhaz.exceptions import DataWarning
from dynhaz.plotting import CoefficientDisplay, EffectDisplay

N = 2000


@pytest.fixture
def rng():
    yield np.random.default_rng(0)
    plt.close("all")


def fit(rng, columns, y, **options):
    rows = pd.DataFrame(columns).assign(noise=rng.normal(size=len(y)))
    return HazardGAM(n_threads=1, **options).fit(rows, y), rows


def remarks(model):
    return dict(zip(model.term_names_, model.summary().remarks, strict=True))


@pytest.mark.parametrize("kind", ["number", "factor", "gap", "dose"])
def test_an_interval_at_a_value_that_was_hardly_at_risk_is_bounded(rng, kind):
    x, rare = rng.normal(size=N), np.arange(N) < 20
    time = rng.exponential(np.exp(-x))
    y = make_target(np.where(rare, 1e-3, np.minimum(time, 1)), (time < 1) & ~rare)
    column = {
        "number": 1.0 * rare,
        "factor": np.where(rare, "rare", "common"),
        "gap": np.where(rare, np.nan, rng.normal(size=N)),
        "dose": rare * rng.uniform(1, 2, N),
    }[kind]
    model, rows = fit(rng, {"x": x, "odd": column}, y)
    for time in (None, 0.01, 0.9):
        se = model.predict_terms(rows[rare], time, return_se=True)[1]
        assert 2 < np.median(se[:, 1]) < 3
    assert model.summary()["upper_95"][0] / model.summary()["lower_95"][0] > 1.15
    lower, upper = model.predict_survival_interval(rows[:1].assign(x=-3), [0.5], random_state=0)
    assert 10 < np.log(lower[0, 0]) / np.log(upper[0, 0]) < 1e6
    if kind != "gap":
        assert remarks(model)["odd"].endswith("too rare to estimate")
        assert 10 < model.summary()["upper_95"][1] < 200
        assert EffectDisplay.from_estimator(model, rows, "odd").upper.max() < 1e3
        assert CoefficientDisplay.from_estimator(model, "odd").upper.max() < np.log(1e3)


@pytest.mark.filterwarnings("ignore:Some values of X lie far")
def test_a_far_value_does_not_narrow_the_line_among_the_rest(rng):
    x, time = rng.normal(size=N), rng.exponential(size=N)
    y = make_target(np.r_[1e-9, np.minimum(time[1:], 1)], np.r_[False, time[1:] < 1])
    se = [
        HazardGAM(linear=0)
        .fit(np.r_[first, x[1:]][:, None], y)
        .predict_terms([[1]], return_se=True)
        for first in (0.0, 500.0)
    ]
    assert se[1][1] == pytest.approx(se[0][1], rel=0.1)


def test_factors_that_repeat_a_level(rng):
    none, has = rng.random(N) < 0.25, rng.random((3, N)) < 0.4
    columns = {"internet": np.where(none, "none", "dsl")}
    for j, own in enumerate(has):
        columns[f"addon{j}"] = np.where(none, "no internet", np.where(own, "yes", "no"))
    y = censored(rng.exponential(np.exp(np.where(none, 1.2, 0.4 * has.sum(axis=0)))), 2)
    with pytest.warns(DataWarning, match="'addon1', 'addon2' of X is collinear with 'internet'"):
        model, _ = fit(rng, columns, y)
    ratios, words = model.summary()["hazard_ratio"], remarks(model)
    assert np.isnan(ratios[0])
    assert words["internet"].endswith("shares its effect with addon0 and 2 more")
    assert words["addon1"].startswith("yes vs no")
    assert np.log(ratios[1:4]) == pytest.approx([-0.4] * 3, abs=0.15)
    assert words["noise"].endswith("unclear")


@pytest.mark.parametrize(("n_levels", "as_text"), [(3, False), (3, True), (30, True), (150, True)])
def test_a_factor_under_a_second_name(rng, n_levels, as_text):
    level = rng.integers(n_levels, size=N)
    columns = {"name": [f"n{k}" for k in level], "code": level}
    y = censored(rng.exponential(np.exp(level / n_levels)), 1)
    with pytest.warns(DataWarning, match="'code' of X is collinear with 'name'"):
        model, _ = fit(rng, columns, y, categorical="code" if as_text else None)
    assert remarks(model)["name"].endswith("shares its effect with code")


@pytest.mark.parametrize("n_wards", [8, 40, 160])
def test_nested_factors_are_ordinary(rng, n_wards):
    ward = rng.integers(n_wards, size=N)
    y = censored(rng.exponential(np.exp(ward // 4 % 2)), 1)
    model, _ = fit(rng, {"site": ward // 4, "ward": ward}, y, categorical=["site", "ward"])
    assert ("shares its effect with ward" in remarks(model)["site"]) == (n_wards == 8)


def test_columns_that_lack_the_same_rows_give_one_ratio(rng):
    gap = rng.random(N) < 0.3
    columns = {name: np.where(gap, np.nan, rng.normal(size=N)) for name in "abc"}
    columns["d"] = np.where(gap, None, rng.choice(["u", "v"], N))
    model, _ = fit(rng, columns, censored(rng.exponential(np.exp(-1.0 * gap)), 1))
    for name in "abcd":
        assert "shares its gaps with" in (words := remarks(model)[name])
        assert float(words.split("ratio of ")[1]) == pytest.approx(np.e, rel=0.15)
    assert "shares" not in remarks(model)["noise"]


def test_a_factor_that_nearly_repeats_another_is_marked(rng):
    a = rng.random(N) < 0.5
    columns = {"a": a, "b": np.where(a ^ (np.arange(N) < 5), "yes", "no")}
    words = remarks(fit(rng, columns, censored(rng.exponential(np.exp(1.0 * a)), 1))[0])
    assert [each.endswith("nearly collinear") for each in words.values()] == [True, True, False]


@pytest.mark.parametrize("kind", ["total", "visits", "remaining", "one end", "split", "late entry"])
def test_a_column_that_gives_away_the_time(rng, kind):
    leaves, seen = rng.exponential(60, N), 72 if kind == "one end" else rng.uniform(1, 72, N)
    stop, monthly = np.minimum(leaves, seen), rng.uniform(20, 110, N)
    leak = {"visits": rng.poisson(stop), "remaining": 100 - stop + rng.normal(0, 3, N)}
    columns = {"monthly": monthly, "leak": leak.get(kind, monthly * stop * rng.normal(1, 0.03, N))}
    y = make_target(stop, leaves < seen)
    if kind == "late entry":
        y = make_target(stop, leaves < seen, np.minimum(stop / 2, rng.uniform(0, 3, N)))
    if kind == "split":
        columns = {name: np.tile(values, 2) for name, values in columns.items()}
        cut, events = stop * rng.random(N), np.r_[np.zeros(N, bool), leaves < seen]
        y = make_target(np.r_[cut, stop], events, np.r_[0 * cut, cut], np.tile(np.arange(N), 2))
    with pytest.warns(DataWarning, match="Column 'leak' of X .* known before the outcome"):
        model, _ = fit(rng, columns, y, interactions=None)
    assert [name for name, words in remarks(model).items() if "gives away" in words] == ["leak"]


def bunched_censoring(rng, lost):
    """Follow all for 12 to 14 years, but for a share who are lost before that."""
    return np.where(rng.random(N) < lost, rng.uniform(0, 12, N), rng.uniform(12, 14, N))


@pytest.mark.parametrize(("lost", "noise"), [(0.05, 0.1), (0.05, 0.8), (0.0, 0.3)])
def test_a_noisy_total_is_found_when_most_are_censored_at_the_end(rng, lost, noise):
    time, end = rng.exponential(40, N), bunched_censoring(rng, lost)
    stop = np.minimum(time, end)
    with pytest.warns(DataWarning, match="Column 'charges' of X .* known before the outcome"):
        fit(rng, {"charges": stop * rng.lognormal(0, noise, N)}, make_target(stop, time < end))


@pytest.mark.parametrize("kind", ["none lost", "some lost", "competing", "year"])
def test_honest_columns_are_quiet_when_most_are_censored_at_the_end(rng, kind):
    x, end = rng.normal(size=N), bunched_censoring(rng, 0.05 * (kind == "some lost"))
    time = rng.exponential(100, N) * np.exp(-(2 if kind == "competing" else 4) * x)
    if kind == "competing":
        end = np.minimum(end, rng.exponential(100, N) * np.exp(-2 * x))
    elif kind == "year":
        x = rng.uniform(0, 10, N)
        time, end = rng.exponential(size=N) * np.exp(5 - 0.8 * x), 10 - x
    model, _ = fit(rng, {"x": x}, make_target(np.minimum(time, end), time < end))
    assert "gives away" not in remarks(model)["x"]


@pytest.mark.parametrize("kind", ["strong", "one end", "calendar", "age", "age, briefly"])
def test_honest_columns_give_nothing_away(rng, kind):
    x, draw = rng.normal(size=N), rng.exponential(size=N)
    if kind in ("strong", "one end"):
        time, end = (draw * np.exp(-4 * x)) ** 0.25, rng.exponential(2, N)
        end = end if kind == "strong" else 3
        y = make_target(np.minimum(time, end), time < end)
    elif kind == "calendar":
        x = rng.uniform(0, 10, N)
        time = draw * np.exp(3 - 0.6 * x)
        y = make_target(np.minimum(time, 10 - x), time < 10 - x)
    else:
        x = rng.uniform(40, 80, N)
        time = 10 * np.log(np.exp(x / 10) + 3000 * draw) if kind == "age" else x + 5 * draw**0.25
        y = make_target(np.minimum(time, x + 5), time < x + 5, x)
    assert "gives away" not in remarks(fit(rng, {"x": x}, y)[0])["x"]


@pytest.mark.parametrize("has_subjects", [False, True])
def test_readings_that_worsen_give_nothing_away(rng, has_subjects):
    life = rng.integers(20, 60, 100)
    ends = np.minimum(life, rng.integers(20, 100, 100))
    unit, age = np.repeat(np.arange(100), ends), np.concatenate([np.arange(k) for k in ends])
    left = life[unit] - age
    y = make_target(
        age + 1 - (left == 1) * rng.random(len(left)),
        left == 1,
        age,
        unit if has_subjects else None,
    )
    model, _ = fit(rng, {"wear": np.exp(-left / 10) + rng.normal(0, 0.15, len(left))}, y)
    assert model.summary()["importance"][0] > 1.5
    assert "gives away" not in remarks(model)["wear"]
