import pickle
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import coo_array, eye_array
from scipy.spatial.distance import cdist
from sklearn.base import clone

from dynhaz import FrailtyCox, make_target
from dynhaz.datasets import make_frailty_cohort
from dynhaz.frailty import DistanceDecay, MovingAverage, Nested
from dynhaz.numerics.linalg import square_root

CORRELATIONS = {
    "exponential": lambda d, rho: rho**d,
    "gaussian": lambda d, rho: rho ** (d**2),
    "linear": lambda d, cutoff: np.maximum(1 - d / cutoff, 0),
    "quadratic": lambda d, cutoff: np.maximum(1 - d / cutoff, 0) ** 2,
}
GRID = cdist(*[np.indices((8, 8)).reshape(2, -1).T] * 2)
LINE = cdist(*[np.arange(100.0)[:, None]] * 2)


def simulate(correlation, seed, size=60, variance=0.15):
    """Return a covariate and the cluster, and times under lognormal frailties."""
    rng, log_cov = np.random.default_rng(seed), np.log1p(variance * correlation)
    effect = square_root(log_cov) @ rng.normal(size=len(log_cov)) - log_cov.diagonal() / 2
    cluster = np.repeat(np.arange(len(effect)), size)
    x = rng.normal(size=len(cluster))
    time = np.ceil(200 * rng.exponential(np.exp(-0.3 * x - effect[cluster])))
    return np.c_[x, cluster], make_target(np.minimum(time, 200), time <= 200)


def fit(data, *arguments, **options):
    return FrailtyCox(DistanceDecay(1, *arguments, **options)).fit(*data)


ON_GRID = simulate(CORRELATIONS["exponential"](GRID, 0.8), 0, size=30)


@pytest.mark.parametrize(
    ("decay", "distances", "truth"),
    [("quadratic", GRID, 3.5), ("linear", LINE, 3.5), ("gaussian", LINE, 0.7)],
    ids=["quadratic", "linear", "gaussian"],
)
def test_parameters_are_recovered(decay, distances, truth):
    correlation = CORRELATIONS[decay](distances, truth)
    fits = [fit(simulate(correlation, seed), distances, decay=decay) for seed in range(7)]
    found = [(*f.variances_, *(f.rho_ if decay == "gaussian" else f.cutoff_)) for f in fits]
    assert_allclose(np.median(found, axis=0), [0.15, truth], rtol=0.25)


@settings(max_examples=30, derandomize=True)
@given(st.sampled_from(sorted(CORRELATIONS)), st.floats(0.05, 0.95), st.integers(0, 99))
def test_a_shape_is_its_formula_and_its_slope_the_derivative(decay, strength, seed):
    rng, at = np.random.default_rng(seed), np.arange(9)[None]
    distances, weights = cdist(*[rng.uniform(0, 5, (9, 2))] * 2), rng.uniform(0.5, 2, 9)
    distances[0, 1:] = distances[1:, 0] = np.inf
    shape = DistanceDecay(0, distances, weights, decay=decay)._shape(at[0])
    shape.prepare([at])
    value = shape.to_parameter(strength)
    assert shape.from_parameter(value) == pytest.approx(strength)
    expected = CORRELATIONS[decay](distances, value) * np.outer(weights, weights)
    assert_allclose(shape.matrix(strength, at)[0], expected, atol=1e-12)
    change = shape.matrix(strength + 1e-7, at) - shape.matrix(strength - 1e-7, at)
    slope = shape.slope(strength, at)
    assert_allclose(slope / slope.max(), change / change.max(), atol=1e-6)
    assert np.linalg.eigvalsh(shape.matrix(shape.highest, at)).min() > -1e-8


def test_units_do_not_matter_and_a_fixed_estimate_gives_the_same_fit():
    model, metres = (fit(ON_GRID, k * GRID, decay="quadratic") for k in (1, 1000))
    fixed = fit(ON_GRID, GRID, decay="quadratic", cutoff=model.cutoff_[0])
    assert metres.cutoff_ == pytest.approx(1000 * model.cutoff_)
    assert model.rho_ == pytest.approx((1 - 1 / model.cutoff_) ** 2)
    assert f"cut-off {model.cutoff_[0]:.4g}" in str(model.summary())
    for other in (metres, fixed):
        assert_allclose(other.predict(ON_GRID[0]), model.predict(ON_GRID[0]), atol=1e-5)
    # In these units, rho is too small to represent.
    tiny, plain = (fit(ON_GRID, k * GRID, decay="gaussian") for k in (1e-3, 1))
    assert_allclose(*(f.residuals(*ON_GRID, "dfbeta") for f in (tiny, plain)), atol=1e-8)


def test_a_variance_is_not_lost_when_least_squares_let_rho_run_away():
    model = fit(simulate(0.85**GRID, 0, size=30), GRID)
    assert model.converged_
    assert model.variances_[0] > 0.02


def test_a_cutoff_below_all_distances_gives_independent_clusters():
    short = fit(ON_GRID, GRID, decay="linear", cutoff=0.1)
    assert_allclose(short.coef_cov_, FrailtyCox(1, method="blup").fit(*ON_GRID).coef_cov_, 1e-5)
    assert (short.rho_[0], short.cutoff_[0]) == (0, 0.1)


def test_linear_decay_on_a_plane_stays_a_covariance():
    with pytest.raises(ValueError, match=r"cutoff=1\.4 gives no valid.*decay='quadratic'") as error:
        fit(ON_GRID, GRID, decay="linear", cutoff=1.4)
    advice = float(re.search(r"Use cutoff=([\d.]+\d)", str(error.value))[1])
    assert fit(ON_GRID, GRID, decay="linear", cutoff=advice).converged_
    with pytest.warns(UserWarning, match="`cutoff` for 1 stopped at"):
        model = fit(ON_GRID, GRID, decay="linear")
    assert -1e-8 < np.linalg.eigvalsh(CORRELATIONS["linear"](GRID, model.cutoff_)).min() < 0.01


def test_sparse_distances_need_only_the_pairs_within_the_cutoff():
    twin = np.r_[np.arange(64), 5]  # a place without rows, at a distance of 0 from another
    distances = GRID[np.ix_(twin, twin)]
    near = np.nonzero((distances < 3) & ~np.eye(65, dtype=bool))
    dense, sparse = (
        fit(ON_GRID, given, decay="quadratic", cutoff=3)
        for given in (distances, coo_array((distances[near], near)))
    )
    rows = np.c_[np.zeros(65), np.arange(65)]
    assert_allclose(sparse.predict(rows), dense.predict(rows))
    assert sparse.predict(rows)[64] == pytest.approx(sparse.predict(rows)[5])
    with pytest.raises(ValueError, match="symmetric"):
        fit(ON_GRID, eye_array(64, k=1))


def test_a_sparse_map_may_be_far_larger_than_the_clusters_that_are_related():
    X, y = ON_GRID
    X = np.c_[X, X[:, 1] // 16]
    small, large = (
        FrailtyCox(Nested(2, MovingAverage(1, eye_array(n, k=1) + eye_array(n, k=-1)))).fit(X, y)
        for n in (70, 100_000)
    )
    assert_allclose(large.predict(X), small.predict(X))


def test_what_would_not_fit_is_refused_with_its_size():
    n = 40_000
    X, y = np.c_[np.arange(n), np.arange(n) // 4000], make_target(np.arange(n), np.ones(n))
    chain = MovingAverage(0, eye_array(n, k=1))
    for frailty, message in [(chain, "up to 40,000 .* 149"), (Nested(1, chain), "14.9 GiB")]:
        with pytest.raises(ValueError, match=message):
            FrailtyCox(frailty, formula="1").fit(X, y)
    with pytest.raises(ValueError, match="100,000 areas would need 75 GiB"):
        make_frailty_cohort(n_areas=100_000)


def test_a_model_pickled_before_there_were_decays_opens():
    old = DistanceDecay(1, GRID, rho=0.5)
    del old.decay, old.cutoff
    opened = pickle.loads(pickle.dumps(old))
    assert repr(opened) == repr(clone(opened)) == "DistanceDecay(1, rho=0.5)"
    assert_allclose(FrailtyCox(opened).fit(*ON_GRID).coef_, fit(ON_GRID, GRID, rho=0.5).coef_)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decay": "cubic"}, "`decay` must be one of"),
        ({"cutoff": 2}, "set `decay` to 'linear' or 'quadratic'"),
        ({"decay": "linear", "rho": 0.5}, "takes `cutoff`, not `rho`"),
        ({"decay": "linear", "cutoff": 0}, "`cutoff` must be"),
    ],
)
def test_bad_decays_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        fit(ON_GRID, GRID, **options)
