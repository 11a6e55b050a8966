import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import chisquare
from support import reference, table

from dynhaz import CoxPoisson, make_competing_target, make_target
from dynhaz.rates import sample_controls

R = reference("ratios_and_controls")
pytestmark = pytest.mark.filterwarnings("ignore:.*have no control at risk")


def infections_by_fortnight():
    """Return repeated events with late entry and ties."""
    data = table("cgd")
    data[["start", "stop"]] = np.ceil(data[["start", "stop"]] / 14)
    data = data[data.stop > data.start]
    X = data[["treated", "age"]].assign(region=data.center % 2)
    return X, make_target(data.stop, data.event, data.start, data.id)


@pytest.mark.parametrize(
    ("sampling", "fitting", "of_cohort"),
    [
        ("separate", "breslow", "breslow"),
        ("separate", "exact", "breslow"),
        ("pooled", "efron", "efron"),
        ("pooled", "exact", "exact"),
    ],
)
def test_whole_risk_sets_give_the_fit_of_coxph(sampling, fitting, of_cohort):
    X, y, _ = sample_controls(*infections_by_fortnight(), 10**30, match="region", ties=sampling)
    model, expected = CoxPoisson(fitting, "set").fit(X, y), R["whole_risk_sets"][of_cohort]
    assert_allclose([model.coef_, model.coef_se_], [expected["coef"], expected["se"]], rtol=1e-6)


def test_estimates_and_errors_vary_as_with_ccwc():
    data, expected, n_samples = table("rotterdam")[3:2400:4], R["ccwc"], 60
    X = data[["nodes", "hormon", "grade"]].to_numpy()
    y = make_target(data.age + data.stop / 365.25 + data.id * 1e-7, data.event, data.age)
    samples = (sample_controls(X, y, 2, match=2, random_state=k) for k in range(n_samples))
    fits = (CoxPoisson(strata=-1).fit(*sample[:2]) for sample in samples)
    found = np.array([[*fit.coef_, *fit.coef_se_] for fit in fits])
    error = np.sqrt(1 / n_samples + 1 / expected["n_samples"]) * np.array(expected["sd"])
    assert (np.abs(found.mean(axis=0) - expected["mean"]) < 3 * error).all()
    assert_allclose(found.std(axis=0, ddof=1)[:2], expected["sd"][:2], rtol=0.3)


@settings(max_examples=60, derandomize=True)
@given(
    st.lists(st.tuples(st.integers(-3, 4), st.integers(1, 5), *[st.booleans()] * 2), max_size=25),
    st.integers(1, 4),
    st.sampled_from(["separate", "pooled"]),
)
def test_each_set_is_its_cases_and_distinct_matched_rows_at_risk(rows, n_controls, ties):
    start, length, event, group = np.array([(0, 2, 1, 0), *rows]).T
    stop, X = start + length, np.c_[group, np.arange(len(group))]
    # Rounding must not part tied times, nor let a row in at its own start.
    y = make_target(stop * 0.1, event, start / 10)
    sample, target, origin = sample_controls(X, y, n_controls, match=0, ties=ties, random_state=0)
    assert_array_equal(sample[:, 0], origin)
    assert_array_equal(np.sort(origin[target["event"]]), np.flatnonzero(event))
    for k in range(sample[-1, 1] + 1):
        inside = sample[:, 1] == k
        cases, controls = origin[inside & target["event"]], origin[inside & ~target["event"]]
        time, alike = stop[cases[0]], group == group[cases[0]]
        tied = np.flatnonzero(alike & (event == 1) & (stop == time))
        assert_array_equal(cases, tied if ties == "pooled" else cases[:1])
        eligible = set(np.flatnonzero(alike & (start < time) & (stop >= time))) - set(cases)
        assert set(controls) <= eligible
        assert len(set(controls)) == len(controls) == min(n_controls * len(cases), len(eligible))
        assert_allclose(target["stop"][inside], time / 10)


def test_draws_are_uniform_and_independent_between_sets():
    # Five rows are at risk throughout, and each of the others only at its own event.
    n = 6000
    start, stop = np.r_[np.zeros(5), np.arange(n)], np.r_[np.full(5, n), np.arange(n) + 1]
    y = make_target(stop, np.arange(n + 5) >= 5, start)
    _, target, origin = sample_controls(np.zeros((n + 5, 1)), y, 2, random_state=0)
    pairs = np.unique(origin[~target["event"]].reshape(n, 2) @ [5, 1], return_inverse=True)[1]
    assert pairs.max() + 1 == 20
    assert chisquare(np.bincount(20 * pairs[::2] + pairs[1::2], minlength=400)).pvalue > 0.01


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_frames_keep_their_kind_and_gaps_and_the_seed_fixes_the_sample(library):
    n, rng = 60, np.random.default_rng(0)
    columns = {"sex": ["f", "m"] * 30, "assay": [None, 1.5, 2.0] * 20, "arm": list("abcd") * 15}
    X, y = library(columns), make_target(rng.integers(0, 9, n), rng.random(n) < 0.4)
    samples = [sample_controls(X, y, 2, match=["sex"], random_state=k) for k in (1, 1, 2)]
    sample, target, origin = samples[0]
    assert type(sample) is type(X)
    assert list(getattr(sample, "column_names", sample.columns)) == ["assay", "arm", "set"]
    assert_array_equal(np.asarray(sample["arm"]), np.array(columns["arm"])[origin])
    assert (target["event"] & (target["stop"] == 0)).any()
    assert_array_equal(origin, samples[1][2])
    assert not np.array_equal(origin, samples[2][2])


def test_a_case_without_controls_is_kept_and_reported():
    with pytest.warns(UserWarning, match=r"1 case\(s\) have no control at risk.*row 2"):
        origin = sample_controls(np.eye(3), make_target([1, 2, 3], [1, 0, 1]), 5)[2]
    assert sorted(origin) == [0, 1, 2, 2]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_controls": 0}, "`n_controls`"),
        ({"ties": "efron"}, "`ties`"),
        ({"match": "sex"}, "`match` names 'sex'"),
        ({"match": "a"}, "missing"),
        ({"X": pd.DataFrame({"set": [1, 2, 3]})}, "Rename"),
        ({"y": make_target([1, 2], [1, 0])}, "inconsistent"),
        ({"y": make_target([1, 2, 3], [0, 0, 0])}, "no events"),
        ({"y": make_competing_target([1, 2, 3], [0, 1, 2])}, "competing causes"),
        (
            {
                "X": np.zeros((30_000, 1)),
                "y": make_target(np.arange(30_000), np.ones(30_000)),
                "n_controls": 30_000,
            },
            "449,985,000 controls.*GiB",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_explained(changes, message):
    good = {"X": pd.DataFrame({"a": [1, None, 3]}), "y": make_target([1, 2, 3], [1, 0, 0])}
    with pytest.raises(ValueError, match=message):
        sample_controls(**good | changes)
