"""What tall and wide tables get: sweeps over many batches, and refusals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from support import cohort

from dynhaz import CoxPoisson, FrailtyCox, make_target
from dynhaz.cox import cohort as cohort_module
from dynhaz.cox import sweep
from dynhaz.cox.kernels import products
from dynhaz.cox.kernels.products import weighted_products
from dynhaz.cox.likelihood import PartialLikelihood
from dynhaz.cox.sweep import Sweep
from dynhaz.support import memory


@pytest.fixture(autouse=True, scope="module")
def small_batches():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cohort_module, "_CELLS_IN_BATCH", 1)
        yield


def table(seed, n_times, n_strata, late, n=1500):
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.normal(size=(n, 3)), rng.integers(0, n_strata, n)])
    start = rng.integers(0, n_times, n) * (rng.random(n) < 0.5) * late
    event = rng.random(n) < rng.choice([0.05, 0.5, 1.0])
    y = make_target(start + 1 + rng.integers(0, n_times, n), event, start if late else None)
    return X, y, rng.exponential(size=n) * (rng.random(n) < 0.9)


@given(
    st.integers(0, 10**6),
    st.sampled_from([1, 4, 300, 10**6]),
    st.sampled_from([1, 3, 200]),
    st.booleans(),
    st.sampled_from(["breslow", "efron"]),
)
def test_a_sweep_equals_the_sums_over_all_slots(seed, n_times, n_strata, late, ties):
    X, y, weight = table(seed, n_times, n_strata, late)
    rows = CoxPoisson(strata=3, offset=2)._start_fit(X, y, weight).cohort
    swept, plain = (kind(rows, np.array([0.7, -2.0]), ties) for kind in (Sweep, PartialLikelihood))
    for found, expected in zip(swept.derivatives(), plain.derivatives(), strict=True):
        assert_allclose(found, expected, rtol=1e-10, atol=1e-9)
    assert_allclose(swept.steps(), plain.steps(), rtol=1e-9)
    assert_allclose(swept.efron_correction, plain.efron_correction, rtol=1e-12)


@pytest.mark.parametrize("gap", [3.0, 60.0])
def test_late_rows_with_far_greater_risks_cost_no_digits(gap):
    X, y, weight = table(0, 300, 1, late=True)
    X[:, 2] = gap * (y["start"] > 100)
    rows = CoxPoisson(strata=3, offset=2)._start_fit(X, y, weight).cohort
    swept, plain = (
        kind(rows, np.array([0.7, -1.0]), "efron") for kind in (Sweep, PartialLikelihood)
    )
    assert_allclose(swept.derivatives()[1], plain.derivatives()[1], rtol=1e-10)


def test_the_sums_of_wide_tables_are_those_of_thin_ones(monkeypatch):
    X, y, weight = table(0, 40, 3, late=True)
    thin = CoxPoisson("efron", strata=3).fit(X, y, weight)
    for module in (sweep, products):
        monkeypatch.setattr(module, "WIDE", 1)
    wide = CoxPoisson("efron", strata=3).fit(X, y, weight)
    assert_allclose(wide.coef_, thin.coef_, rtol=1e-10)
    assert_allclose(wide.coef_cov_, thin.coef_cov_, rtol=1e-10)


def test_neither_threads_nor_the_layout_of_X_change_a_fit():
    X, y, weight = table(0, 50, 3, late=False)
    one, two = (
        CoxPoisson("efron", strata=3, n_threads=n_threads).fit(values, y, weight)
        for n_threads, values in ((1, X), (2, np.asfortranarray(X)))
    )
    assert_array_equal(one.coef_, two.coef_)
    assert_array_equal(one.predict_survival_interval(X[:3]), two.predict_survival_interval(X[:3]))
    with pytest.raises(ValueError, match="n_threads"):
        CoxPoisson(n_threads=0).fit(X, y)


@pytest.mark.parametrize("width", [7, 220])
def test_products_of_thin_and_wide_tables(width):
    values = np.random.default_rng(0).normal(size=(300, width))
    weight, residual = values[:, 0] ** 2, values[:, 1].copy()
    score, gram = weighted_products(values, weight, residual)
    assert_allclose(score, np.einsum("i,ij", residual, values), atol=1e-10)
    assert_allclose(gram, np.einsum("i,ij,ik", weight, values, values), atol=1e-10)


@pytest.mark.parametrize("model", [CoxPoisson(), FrailtyCox(0)])
def test_too_many_columns_are_refused(model):
    X = np.random.default_rng(0).integers(0, 3, (10, 20_001)).astype(float)
    with pytest.raises(ValueError, match=r"20,00\d columns would need 35\.8 GiB"):
        model.fit(X, make_target(1.0 + np.arange(10), np.ones(10)))


@pytest.mark.parametrize("model", [CoxPoisson(strata="id"), FrailtyCox("site", strata="id")])
def test_an_identifier_is_refused_as_strata(model):
    X, time, event = cohort()
    with pytest.raises(ValueError, match=r"240 rows into 240 strata.*Is 'id' an identifier"):
        model.fit(X.assign(id=np.arange(len(X))), make_target(time, event))


def test_curves_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_installed_bytes", lambda: 2**27)
    X = np.random.default_rng(0).normal(size=(6000, 1))
    model = CoxPoisson().fit(X, make_target(1.0 + np.arange(6000), np.ones(6000)))
    for name in ("hazard", "cumulative_hazard", "survival"):
        with pytest.raises(ValueError, match=r"6,000 curves at 6,000 times would need 0\.3 GiB"):
            getattr(model, f"predict_{name}_function")(X)
    with pytest.raises(ValueError, match=r"0\.5 GiB.*np.linspace\(\*model.follow_up_, 20\)"):
        model.predict_survival_interval(X)
    times = np.linspace(*model.follow_up_, 20)
    assert model.predict_survival_function(X, times=times).shape == (6000, 20)


@pytest.mark.parametrize(
    ("model", "megabytes", "message"),
    [
        (CoxPoisson(), 128, r"60,000 rows of 299 columns would need 0\.134 GiB as a dense table"),
        (CoxPoisson(formula="g"), 256, r"would need 0\.401 GiB as a dense table"),
        (CoxPoisson(), 140, r"Cox fit of 60,000 rows of 299 columns would need another 0\.1 GiB"),
    ],
)
def test_dummies_that_memory_cannot_hold_are_refused(model, megabytes, message, monkeypatch):
    monkeypatch.setattr(memory, "_installed_bytes", lambda: megabytes * 2**20)
    X = pd.DataFrame({"g": pd.Categorical(np.arange(60_000) % 300)})
    with pytest.raises(ValueError, match=f"{message}, which is more memory than there is"):
        model.fit(X, make_target(1.0 + np.arange(60_000), np.ones(60_000)))
