"""Brier score, AUC, concordance and calibration of predicted cumulative incidence."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import trapezoid
from scipy.special import expit
from sklearn.model_selection import cross_val_score
from support import reference, table

from dynhaz import CauseSpecific, CoxPoisson, FineGray, make_competing_target, make_target
from dynhaz.metrics import brier_score, incidence_brier_score, make_scorer, time_dependent_auc
from dynhaz.model_selection import SubjectKFold, compare
from dynhaz.nonparametric import aalen_johansen
from dynhaz.plotting import CalibrationDisplay

R, MGUS = reference("incidence_metrics"), table("mgus2_causes")
X, TIMES = MGUS[["age", "male"]].to_numpy(), np.array(R["times"])
# In whole years, both causes and censoring tie at nearly every time.
Y = make_competing_target(np.ceil(MGUS.stop / 12), MGUS.cause)
MONTHS = make_competing_target(MGUS.stop, MGUS.cause)


class Formula:
    """The predictions that riskRegression scored. Ages are rounded, so that they tie too."""

    causes_ = np.array([1, 2])

    def predict_cumulative_incidence(self, X, times):
        age, times = (np.round(X[:, 0] / 5) * 5 - 70) / 20, np.asarray(times)
        curves = [
            np.outer(expit(sign * age + 0.3 * X[:, 1]), 1 - np.exp(-times / scale))
            for sign, scale in ((-1, 60), (1, 6))
        ]
        return np.stack(curves, axis=1)


PREDICTED = Formula().predict_cumulative_incidence(X, TIMES)


@pytest.mark.parametrize("cause", [1, 2])
def test_values_agree_with_riskregression(cause):
    risk, expected = PREDICTED[:, cause - 1], R[f"cause_{cause}"]
    assert_allclose(incidence_brier_score(Y, risk, TIMES, cause=cause), expected["brier"], 1e-10)
    assert_allclose(time_dependent_auc(Y, risk, TIMES, cause=cause), expected["auc"], 1e-10)
    rises = np.diff(aalen_johansen(Y).at(TIMES).estimate[cause - 1], prepend=0)
    for metric, value in [
        ("neg_brier", -trapezoid(expected["brier"], TIMES) / np.ptp(TIMES)),
        ("auc", np.average(expected["auc"], weights=rises)),
    ]:
        assert make_scorer(metric, TIMES, cause=cause)(Formula(), X, Y) == pytest.approx(value)


def test_a_lone_cause_is_scored_as_an_event():
    y, risk = make_competing_target(Y["stop"], Y["event"] * 1), PREDICTED[:, 1]
    plain = make_target(Y["stop"], Y["event"])
    assert_allclose(
        incidence_brier_score(y, risk, TIMES, cause=1, y_train=y[::2]),
        brier_score(plain, 1 - risk, TIMES, y_train=plain[::2]),
    )


def test_concordance_for_a_cause_equals_a_count_of_pairs():
    y, risk = Y[:300], PREDICTED[:300, 0].mean(axis=1)
    stop, cause = y["stop"][:, None], y["cause"][:, None]
    others = (stop > y["stop"]) | ((stop == y["stop"]) & (cause == 0)) | (cause == 2)
    pairs = others & (y["cause"] == 1)
    expected = np.sum(pairs * (1 + np.sign(risk - risk[:, None])) / 2) / pairs.sum()
    scorer = make_scorer("concordance", cause=1)
    assert scorer(Formula(), X[:300], y) == pytest.approx(expected)


@given(st.sampled_from(["neg_brier", "auc", "concordance"]), st.integers(0, 99))
def test_weights_repeat_rows_and_labels_do_not_matter(metric, seed):
    weight = np.random.default_rng(seed).integers(0, 3, len(Y))
    rows, named = np.repeat(np.arange(len(Y)), weight), Formula()
    named.causes_, words = np.array(["pcm", "death"]), np.array(["alive", "pcm", "death"])
    y = make_competing_target(Y["stop"], words[Y["cause"]], censored="alive")
    assert make_scorer(metric, cause="pcm")(named, X, y, weight) == pytest.approx(
        make_scorer(metric, cause=1)(Formula(), X[rows], Y[rows])
    )


def test_a_landmark_conditions_on_being_free_of_every_cause():
    later = Y["stop"] > 3
    y = make_competing_target(Y["stop"][later], Y["cause"][later], start=np.full(later.sum(), 3))
    before, after = Formula().predict_cumulative_incidence(X[later], [3, 8]).transpose(2, 1, 0)
    risk = (after[0] - before[0]) / (1 - before.sum(axis=0))
    assert make_scorer("neg_brier", 8, cause=1)(Formula(), X[later], y) == pytest.approx(
        -incidence_brier_score(y, risk, 8, cause=1)[0]
    )
    with pytest.raises(ValueError, match="Fit it from that start"):
        make_scorer("neg_brier", 8)(FineGray(1).fit(X, Y), X[later], y)


def test_calibration_shows_aalen_johansen_in_each_group():
    display = CalibrationDisplay.from_estimator(Formula(), X, Y, 10.5, n_groups=2, cause=2)
    risk = PREDICTED[:, 1, 2]
    for k, rows in enumerate([risk <= np.median(risk), risk > np.median(risk)]):
        curves = aalen_johansen(Y[rows]).at([10.5])
        assert_allclose(
            [display.predicted[k], display.observed[k], display.lower[k], display.upper[k]],
            [risk[rows].mean(), curves.estimate[1, 0], curves.lower[1, 0], curves.upper[1, 0]],
        )
    assert "Aalen-Johansen" in display.ax_.get_ylabel()


def test_compare_scores_all_models_on_the_cause_of_fine_and_gray():
    models = {"age only": FineGray(2, formula="x0"), "both": CauseSpecific(CoxPoisson("efron"))}
    results = compare(models, X, MONTHS, cv=3, scoring=["neg_brier", "auc", "concordance"])
    for metric, result in results.items():
        assert result.metric == f"{metric} for cause 2"
        for name, model in models.items():
            options = {"cv": SubjectKFold(3), "scoring": make_scorer(metric, cause=2)}
            assert_allclose(result.scores[name], cross_val_score(model, X, MONTHS, **options))


PLAIN = make_target(MGUS.stop, MGUS.cause > 0)
BY_CAUSE = {"a": CauseSpecific(CoxPoisson())}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: brier_score(Y, PREDICTED[:, 0], TIMES), "causes 1, 2. Name one with `cause`"),
        (lambda: incidence_brier_score(Y, PREDICTED[:, 0], TIMES, cause=3), "of y are 1, 2"),
        (lambda: incidence_brier_score(Y, PREDICTED[:, 0], TIMES, cause=0), "of y are 1, 2"),
        (lambda: incidence_brier_score(Y, PREDICTED, TIMES, cause=1), "must have shape"),
        (lambda: incidence_brier_score(Y, -PREDICTED[:, 0], TIMES, cause=1), "probabilities"),
        (lambda: time_dependent_auc(Y, X[:, 0], 0.5, cause=1), "no event of cause 1 by"),
        (lambda: make_scorer("auc")(Formula(), X, Y), "Name one with `cause`"),
        (lambda: make_scorer("auc", cause=1)(Formula(), X, PLAIN), "make_competing_target"),
        (lambda: make_scorer("auc", cause=1)(CoxPoisson(), X, Y), "CauseSpecific or FineGray"),
        (lambda: make_scorer("auc", cause=2)(FineGray(1).fit(X, Y), X, Y), "of FineGray are 1"),
        (lambda: make_scorer("log_likelihood", cause=1), "one kind of event"),
        (lambda: compare(BY_CAUSE, X, Y), "'neg_brier', 'auc' or 'concordance' with `cause`"),
        (lambda: compare(BY_CAUSE, X, Y, scoring="auc"), "Name one with `cause`"),
        (lambda: compare({1: FineGray(1), 2: FineGray(2)}, X, Y), "different causes"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_incidences_of_all_causes_get_advice():
    with pytest.raises(ValueError, match=r"take \[:, k\]"):
        incidence_brier_score(Y, PREDICTED, TIMES, cause=1)
