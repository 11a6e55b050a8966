"""Shrunk confounders must not bias what `standardize` says of a treatment."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from support import censored

from dynhaz import CauseSpecific, HazardGAM, make_competing_target, make_target
from dynhaz.inspection import standardize

N = 1500


def gam(**options):
    return HazardGAM(bins=2, interactions=None, n_threads=1, **options)


def confounded(kind, seed):
    """Return rows whose treatment has no effect, and their times to an event."""
    rng = np.random.default_rng(seed)
    if kind == "numbers":
        rows = pd.DataFrame(rng.normal(size=(N, 40))).add_prefix("z")
        frailty = rows.sum(axis=1).to_numpy() / np.sqrt(40)
    else:
        site = rng.integers(200 if kind == "many sites" else 50, size=N)
        rows, frailty = pd.DataFrame({"site": [f"s{k}" for k in site]}), rng.normal(size=200)[site]
    dose = frailty + rng.normal(0, 0.6, N)
    treated = {"dose": dose, "levels": np.array(list("abcd"))[np.digitize(dose, [-1, 0, 1])]}
    rows["treated"] = treated.get(kind, 1 * (rng.random(N) < expit(2 * frailty)))
    return rows.assign(noise=rng.normal(size=N)), rng.exponential(6 * np.exp(-0.4 * frailty))


def difference(model, rows, values):
    found = standardize(model, rows[:300], "treated", values, [0.99], n_draws=40).risk_difference
    return found.estimate[1].ravel()[0], found.se[1].ravel()[0]


@pytest.mark.parametrize("kind", ["sites", "many sites", "numbers", "dose", "levels"])
def test_a_treatment_with_no_effect_shows_none(kind):
    values, z, shrunk = ["a", "d"] if kind == "levels" else [0, 1], [], []
    for seed in range(8):
        rows, time = confounded(kind, seed)
        plain = list(rows.filter(like="z"))
        model = gam(linear=plain, fixed=plain).fit(rows, censored(time, 1))
        estimate, se = difference(model, rows, values)
        alive = [
            model.predict_survival_function(rows[:300].assign(treated=v), [0.99]) for v in values
        ]
        z.append(estimate / se)
        shrunk.append((alive[0] - alive[1]).mean() / se)
    assert abs(np.mean(z)) < 2 / np.sqrt(8)
    assert np.mean(shrunk) > np.mean(z) + 0.3


def test_pipelines_causes_and_lone_values_get_the_same_estimate():
    rows, time = confounded("sites", 0)
    cause = np.where(time < 1, 1 + (np.arange(N) % 50 == 0), 0)
    model = gam().fit(rows, make_target(np.minimum(time, 1), cause == 1))
    before = model.predict(rows)
    expected, se = difference(model, rows, [0, 1])
    assert_array_equal(model.predict(rows), before)
    alone = [standardize(model, rows[:300], "treated", [v], [0.99], n_draws=2) for v in (0, 1)]
    assert_allclose(alone[0].curves.estimate - alone[1].curves.estimate, expected)
    dummy = OneHotEncoder(drop="first", sparse_output=False)
    encoder = make_column_transformer((dummy, ["treated"]), remainder="passthrough")
    pipeline = make_pipeline(encoder.set_output(transform="pandas"), gam())
    causes = CauseSpecific(pipeline).fit(rows, make_competing_target(np.minimum(time, 1), cause))
    assert difference(causes, rows, [0, 1])[0] == pytest.approx(expected, abs=0.2 * se)


def test_a_treatment_of_whole_sites_is_compared_between_them():
    rng = np.random.default_rng(0)
    site = rng.integers(120, size=4000)
    rates = 0.3 * np.exp(rng.normal(0, 0.3, 120)[site])
    rows = pd.DataFrame({"site": site, "treated": site % 2, "noise": rng.normal(size=4000)})
    y = censored(rng.exponential(1 / (rates * 2.0**rows.treated)), 1)
    estimate, se = difference(gam(categorical="site").fit(rows, y), rows, [0, 1])
    assert se < 0.035
    assert estimate == pytest.approx(np.mean(np.exp(-rates) - np.exp(-2 * rates)), abs=2 * se)
