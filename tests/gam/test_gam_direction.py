"""Which way round a HazardGAM compares two values."""

import numpy as np
import pandas as pd
import pytest
from support import censored

from dynhaz import HazardGAM
from dynhaz.gam.level_order import natural_orders
from dynhaz.plotting import CoefficientDisplay


def test_like_columns_go_one_way_whatever_their_effects():
    rng, n = np.random.default_rng(0), 2000
    codes = rng.integers([2, 2, 2, 3, 3, 3, 3, 3], size=(n, 8)).T
    service, band = np.array(["No", "No internet", "Yes"]), np.array(["low", "medium", "high"])
    rows = pd.DataFrame(
        {
            "partner": service[2 * codes[0]],
            "paperless": pd.Categorical(service[2 * codes[1]], ["Yes", "No"]),
            "senior": codes[2] == 1,
            "backup": service[codes[3]],
            "support": service[codes[4]],
            "band": band[codes[5]],
            "grade": pd.Categorical.from_codes(codes[6], ["C", "B", "A"], ordered=True),
            "count": codes[7],
        }
    )
    expected = ["Yes vs No", "Yes vs No", "1 vs 0", "Yes vs No", "Yes vs No"]
    expected += ["high vs low", "A vs C", "2 vs 0"]
    for signs in ([1, -1] * 4, [-1, 1] * 4):
        eta = 0.6 * np.dot(signs, codes / codes.max(axis=1, keepdims=True))
        model = HazardGAM().fit(rows, censored(rng.exponential(np.exp(-eta)), 2))
        summary, drawn = model.summary(), CoefficientDisplay.from_estimator(model)
        assert [words.split(":")[0] for words in summary.remarks] == expected
        assert np.log(summary["hazard_ratio"]) == pytest.approx(0.6 * np.array(signs), abs=0.2)
        panels = [drawn.names.index(f"{a}: {b}") for a, b in zip(rows, expected, strict=True)]
        averages = drawn.estimate[:, panels].mean(axis=0)
        assert averages == pytest.approx(np.log(summary["hazard_ratio"]))


@pytest.mark.parametrize(
    "labels",
    [
        ["no", "YES"],
        ["No", "No phone service", "Yes", "Don't know"],
        ["none", "mild", "severe"],
        ["very_low", "low", "high", "very_high", "unknown"],
        ["never", "former", "current"],
        ["<5", "5-9", "10-999", "1,000", ">1,000"],
        ["stage 2", "stage 10"],
        ["Bachelor", "High school", "No college"],
        [False, True],
    ],
)
def test_usual_labels_have_a_natural_order(labels):
    levels = np.sort(labels)
    assert levels[natural_orders({0: levels}, [])[0]].tolist() == labels


def test_a_chosen_order_is_kept_and_shared():
    levels = [["placebo", "drug"], ["drug", "placebo"], ["no", "yes"], ["yes", "no"]]
    orders = natural_orders(dict(enumerate(np.array(levels))), ordered=[3])
    assert [orders[j].tolist() for j in range(4)] == [[0, 1], [1, 0], [0, 1], [0, 1]]
