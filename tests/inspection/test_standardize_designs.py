"""standardize with late entry, matched sets, sampling weights and clusters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import competing_cohort, load, variance_by_differences

from dynhaz import (
    CauseSpecific,
    ClusteredCompetingRisks,
    CoxPoisson,
    DynamicHazard,
    FineGray,
    FrailtyCox,
    MultilevelAFT,
    make_target,
)
from dynhaz.datasets import make_clustered_competing_risks
from dynhaz.inspection import averages, standardize
from dynhaz.inspection.spread import Spread
from dynhaz.rates import sample_controls

X, CAUSES = competing_cohort(300, period=0.05)
X = X[["x", "treated"]]
Y = make_target(CAUSES["stop"], CAUSES["event"])
BY_AGE = make_target(2 + Y["stop"], Y["event"], 2 + Y["stop"] * (np.arange(300) % 3 == 0) / 2)


def adjust(model, rows=X, times=(0.5, 1.5), **options):
    return standardize(model, rows, "treated", [0, 1], times, n_draws=50, **options)


@pytest.mark.parametrize("model", [CoxPoisson("efron"), DynamicHazard(), MultilevelAFT()], ids=repr)
@pytest.mark.parametrize("given", [None, 2.4])
def test_curves_and_means_start_at_the_first_entry_or_at_given(model, given):
    adjusted, start = adjust(model.fit(X, BY_AGE), times=[2.5, 3.5], given=given), given or 2
    for v in (0, 1):
        rows = X.assign(treated=v)
        curves = model.predict_survival_function(rows, adjusted.times, given=start)
        assert_allclose(adjusted.curves.estimate[v], curves.mean(axis=0), rtol=1e-9)
        mean = model.predict_restricted_mean(rows, 3.5, given=start).mean()
        assert adjusted.restricted_mean.estimate[v] == pytest.approx(mean, rel=1e-3)
    assert f"restricted mean from {start} to 3.5" in repr(adjusted)


def test_errors_after_given_equal_the_delta_method_by_differences():
    rows, y = competing_cohort(150, period=0.5)
    model = CauseSpecific(CoxPoisson("efron")).fit(rows, y)

    def risks(model):
        F = model.predict_cumulative_incidence(rows.assign(treated=1), [0.5, 1.5])
        return (F[..., 1] - F[..., 0]) / (1 - F[..., :1].sum(axis=1))

    variance = variance_by_differences(model, lambda m: risks(m).mean(axis=0))
    curves = adjust(model, rows, [1.5], given=0.5).curves
    assert_allclose(curves.estimate[1, :, 0], risks(model).mean(axis=0), rtol=1e-9)
    assert_allclose(curves.se[1, :, 0] ** 2, variance + risks(model).var(axis=0) / 150, rtol=1e-4)


@pytest.mark.xdist_group("competing")
def test_clustered_incidences_after_given():
    rows, y, _ = make_clustered_competing_risks(300, 3, random_state=0)
    model = ClusteredCompetingRisks(1, 80, covariance="diagonal").fit(rows, y)
    F = model.predict_cumulative_incidence([[0.0, -1]], [35, 60])[0]
    adjusted = standardize(model, rows[:50], 0, [0.0], [60], given=35)
    assert_allclose(adjusted.curves.estimate[0, :, 0], (F[:, 1] - F[:, 0]) / (1 - F[:, 0].sum()))


def test_times_before_the_start_are_named():
    model = CoxPoisson("efron").fit(X, BY_AGE)
    with pytest.raises(ValueError, match="All `times` are before 2, the first entry"):
        adjust(model)
    with pytest.warns(UserWarning, match="Some `times` are before 2.5, which is `given`"):
        adjust(model, times=[2.2, 3], given=2.5)
    with pytest.raises(ValueError, match="follow-up ends at"):
        adjust(model, times=[99], given=90)
    with pytest.raises(ValueError, match="Use CauseSpecific"):
        adjust(FineGray(1).fit(X, CAUSES), given=0.2)


def test_matched_sets_have_no_risks():
    rows, y, _ = sample_controls(X, Y, 2, random_state=0)
    with pytest.warns(UserWarning, match="matched sets"):
        adjust(CoxPoisson(strata="set").fit(rows, y), rows, None)


def test_a_ratio_of_two_zeros_is_not_reported():
    adjusted = adjust(CoxPoisson("efron").fit(X, Y), times=[0.01])
    assert (adjusted.risk_ratio.lower[1], adjusted.risk_ratio.upper[1]) == (0, np.inf)
    assert "both risks are 0" in repr(adjusted)
    assert adjusted.summary().to_pandas().loc["risk ratio at 0.01: treated = 1 vs 0"].isna().all()


def test_a_few_times_are_not_joined():
    ax = adjust(CoxPoisson("efron").fit(X, Y)).plot().ax_
    assert [line.get_linestyle() for line in ax.lines] == ["None"] * 2


def test_another_librarys_model_is_refused():
    rows, y = load("veteran")
    table = rows.assign(stop=y["stop"], event=y["event"])
    fitter = pytest.importorskip("lifelines").CoxPHFitter().fit(table, "stop", "event")
    with pytest.raises(ValueError, match="must be an estimator of dynhaz"):
        standardize(fitter, rows, "trt", [0, 1])


@pytest.mark.parametrize("size", [1, 7, 100])
@pytest.mark.parametrize("are_counts", [False, True])
def test_the_cohorts_variance_is_the_sandwich_in_batches_of_any_size(size, are_counts):
    rng, spread = np.random.default_rng(0), Spread()
    values, weight = rng.normal(1e6, 1, (60, 2)), rng.uniform(1, 9, 60)
    units = np.sort(rng.integers(0, 9, 60))
    for part in (slice(at, at + size) for at in range(0, 60, size)):
        spread.add(values[part], weight[part], None if are_counts else units[part])
    gaps = values - (mean := weight @ values / weight.sum())
    sums = pd.DataFrame(weight[:, None] * gaps).groupby(units).sum().to_numpy()
    squares = weight @ gaps**2 if are_counts else (sums**2).sum(axis=0)
    assert_allclose(spread.mean_with_variance(), [mean, squares / weight.sum() ** 2], rtol=1e-7)


def test_copies_in_one_cluster_add_nothing_to_fine_and_gray(monkeypatch):
    monkeypatch.setattr(averages, "_CELLS_AT_ONCE", 500)
    rows, model = X.assign(id=np.arange(300)), FineGray(1, strata="treated", robust="id")
    once = adjust(model.fit(rows, CAUSES), rows)
    rows = pd.concat([rows] * 3, ignore_index=True)
    assert_allclose(adjust(model.fit(rows, np.tile(CAUSES, 3)), rows).curves, once.curves, 1e-6)
    plain = adjust(FineGray(1, strata="treated").fit(X, CAUSES))
    assert_allclose(once.curves.se, plain.curves.se, rtol=0.1)


def test_a_baseline_that_is_not_robust_is_named():
    rows = X.assign(pair=np.arange(300) // 6)
    with pytest.warns(UserWarning, match="but not its baseline"):
        adjust(FrailtyCox("pair", robust=True).fit(rows, Y), rows)
