"""The routes to the sums over blocks agree, on any layout of X and any processor."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
import textbook
from numpy.testing import assert_allclose, assert_array_equal

from dynhaz import make_target
from dynhaz.filters import UKF
from dynhaz.followup import proportional
from dynhaz.followup.risksets import RiskSets
from dynhaz.followup.spells import make_spells
from dynhaz.inputs.validation import check_followup
from dynhaz.kernels.processor import shape_for
from dynhaz.kernels.threads import Workers
from dynhaz.links import BY_NAME, Logit, is_canonical
from dynhaz.links.base import evaluate

EDGES = np.array([0, 0.5, 2, 3, 7])


def make_table(n, p):
    rng = np.random.default_rng(p)
    start = np.where(rng.random(n) < 0.7, 0, 4 * rng.random(n))
    y = make_target(start + 1 + rng.exponential(6, n), rng.random(n) < 0.5, start)
    return rng.normal(size=(n, p)).astype(np.float32).astype(float), y, rng.random(n) + 0.1


def pack(X, y, weight, name, ones_at=0, offsets=None, n_threads=1):
    link, p = BY_NAME[name](), X.shape[1]
    spells = make_spells(check_followup(y, weight), EDGES, discrete=link.discrete)
    columns, scaling = np.insert(np.arange(p), ones_at, -1), (np.zeros(p + 1), np.ones(p + 1))
    return RiskSets(X, spells, columns, *scaling, link, Workers(n_threads), offsets)


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize(("p", "ones_at"), [(0, 0), (1, 1), (5, 0), (8, 0), (12, 3), (40, 0)])
def test_sweeps_equal_the_plain_formulas(name, p, ones_at):
    X, y, weight = make_table(5000, p)
    offsets, design = np.array([0.0, 0.3, 0.3, -1.0]), np.insert(X, ones_at, 1.0, axis=1)
    rows = pack(X, y, weight, name, ones_at, offsets)

    def plain(path):
        sums = []
        for t, coef in enumerate(path + np.outer(offsets, np.arange(p + 1) == ones_at)):
            i, outcome, exposure = textbook.risk_set(y, EDGES[t], EDGES[t + 1], name)
            sums.append(
                textbook.fisher_sums(name, design[i], coef, outcome, exposure, weight[i], 0)
            )
        return [np.array(part) for part in zip(*sums, strict=True)]

    path = np.random.default_rng(0).normal(0, 0.05, (4, p + 1))
    by_bin, pooled = plain(path), [part.sum(axis=0) for part in plain(path[0])]
    for sums, at, expected in (
        (rows.sweep, path, by_bin),
        (rows.pooled, path[0], pooled),
        (rows[2].fisher_sums, path[2], [part[2] for part in by_bin]),
    ):
        score, nothing, value = sums(at, information=False)
        assert nothing.shape[-2:] == (0, 0)
        for ours, theirs in zip((*sums(at), score, value), expected + expected[::2], strict=True):
            assert_allclose(ours, theirs, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize("name", BY_NAME)
@pytest.mark.parametrize(
    ("intercept", "spread", "floor"),
    [(-3, 0.3, 1e-30), (1, 2, 1e-30), (-3, 12, 1e-30), (-66, 1, 1e-30), (-8, 0.5, 1e-4)],
)
def test_unscented_sums_equal_the_plain_formulas(name, intercept, spread, floor):
    X, y, weight = make_table(700, 3)
    rows, center = pack(X, y, weight, name), np.array([intercept, 0.2, -0.1, 0.3])
    offsets = spread * np.triu(np.random.default_rng(0).normal(size=(4, 4))) / 2
    settings = UKF(min_variance=floor, beta=0.5)._settings(4, 4, rows.link)
    i, outcome, exposure = textbook.risk_set(y, EDGES[1], EDGES[2], name)
    eta = np.vstack([center, center + offsets, center - offsets]) @ np.c_[np.ones(700), X][i].T
    mean, _, variance = evaluate(rows.link, eta, exposure)
    mean, variance = mean.clip(*settings[3:5]), variance.clip(floor)
    bends = mean[1:5] + mean[5:] - 2 * mean[0]
    contrasts = np.vstack([mean[1:5] - mean[5:], bends])
    weighted = (
        contrasts * weight[i] / (settings[0] * variance[0] + variance[1:].sum(0) * settings[1])
    )
    expected = weighted @ contrasts.T, weighted @ (outcome - mean[0] - settings[1] * bends.sum(0))
    for ours, theirs in zip(
        rows[1]._unscented_sums(center, offsets, settings), expected, strict=False
    ):
        assert_allclose(ours, theirs, rtol=0, atol=1e-11 * np.abs(theirs).max())


def test_only_the_built_in_formulas_are_canonical():
    class Renamed(Logit):
        pass

    class AsCounts(Logit):
        discrete = False

    class Other(Logit):
        moments = staticmethod(BY_NAME["cloglog"].moments)

    assert [is_canonical(link()) for link in (Renamed, AsCounts, Other)] == [True, False, False]


def test_any_layout_of_x_packs_alike_and_survives_a_pickle():
    X, y, weight = make_table(60_000, 7)
    rows = pack(X, y, weight, "exponential")
    assert_array_equal(rows.limits(), [np.r_[1, X.min(axis=0)], np.r_[1, X.max(axis=0)]])
    for other in (X, np.asfortranarray(X), X.astype(np.float32), np.repeat(X, 2, axis=1)[:, ::2]):
        assert_array_equal(pack(other, y, weight, "exponential", n_threads=2).blocks, rows.blocks)
    assert X.flags.writeable

    buffers = []
    head = pickle.dumps(rows, protocol=5, buffer_callback=buffers.append)
    assert len(head) < 2000
    copy = pickle.loads(head, buffers=[bytes(buffer) for buffer in buffers])
    assert copy.blocks.ctypes.data % 64 == 0
    assert_array_equal(copy.pooled(np.zeros(8)).information, rows.pooled(np.zeros(8)).information)


@pytest.mark.parametrize(
    ("machine", "features", "registers", "lanes"),
    [
        ("x86_64", "+avx,+avx2,+avx512f", 32, 8),
        ("AMD64", "+avx,+avx2,-avx512f", 16, 4),
        ("x86_64", "", 16, 2),
        ("arm64", "+neon", 32, 2),
    ],
)
def test_a_tile_is_the_largest_that_the_registers_hold(machine, features, registers, lanes):
    shape = shape_for(machine, features)
    assert shape.lanes == lanes
    assert shape.panel * (shape.panel + 1) < registers <= (shape.panel + 1) * (shape.panel + 2)


@pytest.mark.slow
def test_another_processor_shares_the_cache_folder_and_gets_the_same_sums():
    X, y, weight = make_table(1000, 11)
    rows, coef = pack(X, y, weight, "logit"), np.full(12, -0.1)
    expected = rows.pooled(coef)
    code = (
        "import pickle, sys; from dynhaz.kernels.processor import LANES\n"
        "rows, coef = pickle.load(sys.stdin.buffer)\n"
        "pickle.dump((LANES, *rows.pooled(coef)), sys.stdout.buffer)"
    )
    plainest = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    output = subprocess.check_output(
        [sys.executable, "-c", code], input=pickle.dumps((rows, coef)), env=plainest
    )
    lanes, *sums = pickle.loads(output)
    assert lanes == 2
    for ours, theirs in zip(sums, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-12, atol=1e-11)


@pytest.mark.parametrize("information", [True, False])
@pytest.mark.parametrize("late", [0.0, 0.3, 1.0])
def test_proportional_hazards_read_few_blocks_and_give_the_plain_sums(
    late, information, monkeypatch
):
    n, rng = 20_000, np.random.default_rng(0)
    X, weight = rng.normal(size=(n, 6)), rng.random(n) + 0.1
    # Many times lie on an edge, and nobody is at risk in the first bin or the last.
    edges = np.r_[-1, 0, np.cumsum(rng.integers(1, 4, 30)), 200].astype(float)
    start = rng.integers(0, 40, n) / 2 * (rng.random(n) < late)
    stop = np.minimum(start + rng.integers(1, 200, n) / 2, edges[-2])
    y = make_target(stop, rng.random(n) < 0.5, start)
    spells = make_spells(check_followup(y, weight), edges, discrete=False)
    scaling = (np.arange(-1, 6), np.zeros(7), np.ones(7))
    rows = RiskSets(X, spells, *scaling, BY_NAME["exponential"](), Workers(1))
    path = np.column_stack([rng.normal(-3, 2, 32), np.tile(rng.normal(0, 0.2, 6), (32, 1))])

    visits, read = [], RiskSets._fisher_sums

    def counted(self, active, edges, *args, **options):
        visits.append(len(active) * (len(edges) - 1))
        return read(self, active, edges, *args, **options)

    monkeypatch.setattr(proportional, "_CALL_WORK", 0)
    monkeypatch.setattr(proportional, "_FETCH_WORK", 0)
    monkeypatch.setattr(RiskSets, "_fisher_sums", counted)
    score, matrices, value = rows.sweep(path, information)
    assert sum(visits) < rows.n_at_risk.sum() / 128 / 3
    for t, coef in enumerate(path):
        i, outcome, exposure = textbook.risk_set(y, edges[t], edges[t + 1], "exponential")
        design = np.c_[np.ones(n), X][i]
        plain = textbook.fisher_sums("exponential", design, coef, outcome, exposure, weight[i], 0)
        assert_allclose(score[t], plain[0], rtol=1e-11, atol=1e-10)
        assert_allclose(value[t], plain[2], rtol=1e-11, atol=1e-10)
        if information:
            assert_allclose(matrices[t], plain[1], rtol=1e-11, atol=1e-10)
