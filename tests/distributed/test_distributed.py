import pickle
from pathlib import Path

import dask
import dask.dataframe as dd
import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from support import SHAPES, competing_cohort, errors, shaped, table, terms

from dynhaz import CauseSpecific, CoxPoisson, DynamicHazard, FineGray, HazardGAM, make_target
from dynhaz.distributed import fit_dask, predict_dask, storage
from dynhaz.dynamic.fit.binned import PartitionedRows
from dynhaz.gam import learning
from dynhaz.model_selection import SubjectKFold, bootstrap

ROLES = {"time": "stop", "event": "event", "start": "start", "subject": "id", "weight": "w"}
# Shuffled, so that each subject's rows lie in several partitions.
DATA = table("pbcseq").sample(frac=1, random_state=0).reset_index(drop=True).eval("w = id % 3")
LAPLACE = DynamicHazard(filter="laplace")


def partitioned(data):
    parts = [data[:0], data[:700], data[700:701], data[:0], data[701:]]
    return dd.from_map(lambda k: parts[k], range(5), meta=data[:0])


def as_arguments(data):
    return (
        data.drop(columns=list(ROLES.values())),
        make_target(data.stop, data.event, data.start, data.id),
        data.w,
    )


def assert_same(ours, local):
    assert_array_equal([ours.n_at_risk_, ours.n_events_], [local.n_at_risk_, local.n_events_])
    assert_array_equal(ours.bin_edges_, local.bin_edges_)
    assert_allclose([terms(ours), errors(ours)], [terms(local), errors(local)], rtol=0, atol=1e-6)
    assert ours.log_likelihood_ == pytest.approx(local.log_likelihood_, abs=1e-6)
    assert_array_equal(ours._subjects_at_risk, local._subjects_at_risk)
    assert ours._counts == local._counts
    assert_allclose(ours.summary()["coef"], local.summary()["coef"], rtol=0, atol=1e-6)
    assert vars(ours).keys() == vars(local).keys()


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        yield client


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("link", ["exponential", "logit", "cloglog"])
def test_the_fit_on_a_cluster_equals_the_local_one(client, link):
    model = clone(LAPLACE).set_params(link=link)
    assert_same(fit_dask(model, partitioned(DATA), **ROLES), model.fit(*as_arguments(DATA)))


@pytest.mark.xdist_group("cluster")
def test_searches_the_bootstrap_and_prediction_on_a_cluster(client):
    X, y, _ = as_arguments(DATA)
    with joblib.parallel_config("dask"):
        search = GridSearchCV(LAPLACE, {"order": [1, 2]}, cv=SubjectKFold(2), n_jobs=-1).fit(X, y)
        replicates = bootstrap(LAPLACE, X, y, n_resamples=3, random_state=0, n_jobs=-1).replicates
    assert search.best_score_ > 0.85
    assert_allclose(replicates, bootstrap(LAPLACE, X, y, n_resamples=3, random_state=0).replicates)
    model = search.best_estimator_
    assert_allclose(predict_dask(model, partitioned(DATA)).compute().risk, model.predict(X))
    assert_allclose(
        predict_dask(search, partitioned(DATA), [365, 730]).compute(),
        model.predict_survival_function(X, [365, 730]),
    )


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("link", ["exponential", "logit"])
@pytest.mark.slow
def test_a_worker_may_be_lost_part_way(client, link, monkeypatch):
    sweep, lost = PartitionedRows.sweep, []

    def sweep_then_lose_a_worker(self, path, **options):
        result = sweep(self, path, **options)
        if not lost:
            held = client.has_what()
            lost.append(max(held, key=lambda worker: len(held[worker])))
            assert held[lost[0]]
            # On a busy machine its successor can be slow to come, and the fit does not need it.
            client.restart_workers(lost, timeout=30, raise_for_error=False)
        return result

    monkeypatch.setattr(PartitionedRows, "sweep", sweep_then_lose_a_worker)
    model = clone(LAPLACE).set_params(link=link)
    assert_same(fit_dask(model, partitioned(DATA), **ROLES), model.fit(*as_arguments(DATA)))
    assert lost[0] not in client.has_what()


def test_the_local_scheduler_streams_parquet(tmp_path):
    data = table("trace").assign(
        constant=2.5, twice=lambda d: 2 * d.wmi, stop=lambda d: d.stop**1.1
    )
    dd.from_pandas(data, 3).to_parquet(tmp_path)
    features = list(data.columns[4:])
    with pytest.warns(UserWarning, match="constant|collinear"):
        ours = fit_dask(LAPLACE, dd.read_parquet(tmp_path), "stop", "event", features=features)
    with pytest.warns(UserWarning, match="constant|collinear"):
        assert_same(ours, clone(LAPLACE).fit(data[features], make_target(data.stop, data.event)))


@pytest.mark.parametrize(
    ("column", "value"),
    [("age", np.nan), ("stop", np.inf), ("stop", -5), ("w", -1), ("start", 0), ("id", np.nan)],
)
def test_a_bad_value_gives_the_local_error(column, value):
    data = DATA.astype(float)
    data.loc[DATA.query("start > 0").index[-1], column] = value
    with pytest.raises(ValueError, match=r"row|subject") as local:
        clone(LAPLACE).fit(*as_arguments(data))
    with pytest.raises(ValueError, match=r"row|subject") as ours:
        fit_dask(LAPLACE, partitioned(data), **ROLES)
    assert str(ours.value) == str(local.value)


def test_survey_weights_are_judged_by_all_rows():
    data = DATA.assign(w=np.where(DATA.event, 1000, 5929.67))
    with pytest.warns(UserWarning, match="survey weights.*divided by 1000") as ours:
        model = fit_dask(LAPLACE, partitioned(data), **ROLES)
    with pytest.warns(UserWarning, match="survey weights") as local:
        assert_same(model, clone(LAPLACE).fit(*as_arguments(data)))
    assert str(ours[0].message) == str(local[0].message)


def test_the_advice_for_event_codes_works():
    frame = partitioned(DATA.assign(event=DATA.event + 1))
    with pytest.raises(ValueError, match=r"with frame\['event'\] = frame\['event'\] == value"):
        fit_dask(LAPLACE, frame, **ROLES)
    frame["event"] = frame["event"] == 2
    assert_same(fit_dask(LAPLACE, frame, **ROLES), clone(LAPLACE).fit(*as_arguments(DATA)))


def test_other_filters_and_frames_are_refused():
    with pytest.raises(ValueError, match=r"filter='laplace'.*each bin"):
        fit_dask(DynamicHazard(), partitioned(DATA), **ROLES)
    with pytest.raises(ValueError, match="Dask DataFrame"):
        fit_dask(LAPLACE, DATA, **ROLES)
    with pytest.raises(ValueError, match="no column 'days'"):
        fit_dask(LAPLACE, partitioned(DATA), "days", "event")
    with pytest.raises(ValueError, match="no events"):
        fit_dask(LAPLACE, partitioned(DATA.assign(event=0)), **ROLES)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.filterwarnings("ignore:Times are heavily tied")
def test_dask_finds_the_same_bins_for_times_of_any_shape(shape):
    X, y = shaped(shape, 900)
    data = pd.DataFrame({"x": X[:, 0], "t": y["stop"], "e": y["event"], "w": np.arange(900) % 3})
    model = clone(LAPLACE).set_params(link=["exponential", "logit"][len(shape) % 3 == 0])
    assert_same(
        fit_dask(model, partitioned(data), "t", "e", weight="w"), model.fit(data[["x"]], y, data.w)
    )


def with_factors(gaps=False):
    """Some levels are in one partition only, and the categories are not in sorted order."""
    data = DATA.assign(
        arm=np.where(np.arange(len(DATA)) > 1500, "a", np.where(DATA.id % 2, "b", "c")),
        stage=pd.Categorical.from_codes(DATA.id % 4 % 3, ["low", "mid", "high"]),
    )
    if gaps:
        data = data.assign(age=data.age.mask(data.id % 7 == 0), arm=data.arm.mask(data.id % 5 == 0))
        data = data.assign(home=data.id // 2, person=data.id, known=0.01 * (data.id % 9))
    return data


def assert_same_gam(ours, local, X):
    assert ours.term_names_ == local.term_names_
    assert_array_equal(ours.bin_edges_, local.bin_edges_)
    assert_allclose(*(m.predict_terms(X, 500, return_se=True) for m in (ours, local)), atol=1e-7)
    assert_allclose(*(m.predict_survival_function(X, [900]) for m in (ours, local)), atol=1e-7)
    assert str(ours.summary()) == str(local.summary())
    assert vars(ours).keys() == vars(local).keys()
    assert_allclose(*(np.hstack(m._fields["spans"]) for m in (ours, local)))


@pytest.mark.parametrize("as_objects", [False, True])
def test_factors_are_coded_as_in_the_local_fit(as_objects):
    data = with_factors().astype({"arm": object})
    with dask.config.set({"dataframe.convert-string": not as_objects}):
        ours = fit_dask(LAPLACE, partitioned(data), **ROLES)
    local = clone(LAPLACE).fit(*as_arguments(data))
    assert ours.term_names_[-4:] == ["arm[b]", "arm[c]", "stage[mid]", "stage[high]"]
    assert_same(ours, local)
    expected = local.predict(as_arguments(data)[0])
    assert_allclose(predict_dask(ours, partitioned(data)).compute().risk, expected, atol=1e-6)


@pytest.mark.parametrize("link", ["exponential", "cloglog"])
def test_the_gam_equals_the_local_one(link):
    data, model = with_factors(gaps=True), HazardGAM(link, categorical=["home", "person"])
    X, y, weight = as_arguments(data := data.assign(w=data.w + 1))
    ours = fit_dask(model.set_params(offset="known"), partitioned(data), **ROLES, persist=True)
    assert len(ours._layout.nested) == 2
    assert_same_gam(ours, model.fit(X, y, weight), X)


def test_sampling_weights_are_scaled_as_in_the_local_gam():
    data = DATA.assign(w=1.5 + 4 * (DATA.id % 3 == 0))
    X, y, weight = as_arguments(data)
    with pytest.warns(UserWarning, match="divided by") as caught:
        fits = fit_dask(HazardGAM(), partitioned(data), **ROLES), HazardGAM().fit(X, y, weight)
    assert str(caught[0].message) == str(caught[1].message)
    assert_same_gam(*fits, X)


def test_knots_come_from_the_same_sample_of_rows(monkeypatch):
    monkeypatch.setattr(learning, "_ROWS_FOR_KNOTS", 300)
    X, y, weight = as_arguments(DATA)
    assert_same_gam(
        fit_dask(HazardGAM(), partitioned(DATA), **ROLES), HazardGAM().fit(X, y, weight), X
    )


@pytest.mark.parametrize(
    ("model", "column", "value"),
    [(LAPLACE, "arm", None), (HazardGAM(), "age", np.inf), (HazardGAM(offset="w2"), "w2", np.nan)],
)
def test_a_bad_cell_of_a_mixed_table_gives_the_local_error(model, column, value):
    data = with_factors().assign(w2=0.1 * (DATA.id % 5))
    data.loc[1000, column] = value
    with pytest.raises(ValueError, match="row 1000") as local:
        clone(model).fit(*as_arguments(data))
    with pytest.raises(ValueError, match="row 1000") as ours:
        fit_dask(model, partitioned(data), **ROLES)
    assert str(ours.value) == str(local.value)


@pytest.mark.xdist_group("cluster")
@pytest.mark.slow
def test_rows_that_outgrow_the_workers_lie_on_their_disks(client, monkeypatch):
    def files(dask_worker):
        return len(list(Path(dask_worker.local_directory).glob("dynhaz-*")))

    def total(self, *args):
        result = add(self, *args)
        counts.append(sum(client.run(files).values()))
        return result

    add, counts, (X, y, weight) = PartitionedRows._total, [], as_arguments(DATA)
    monkeypatch.setattr(storage, "_SHARE_OF_MEMORY", 0)
    monkeypatch.setattr(PartitionedRows, "_total", total)
    assert_same(fit_dask(LAPLACE, partitioned(DATA), **ROLES), clone(LAPLACE).fit(X, y, weight))
    assert min(counts) >= 2
    assert_same_gam(
        fit_dask(HazardGAM(), partitioned(DATA), **ROLES), HazardGAM().fit(X, y, weight), X
    )


def test_a_stored_value_travels_whole_and_leaves_no_file():
    value = {"rows": np.asfortranarray(np.arange(6.0).reshape(2, 3)), "none": np.empty(0)}
    copy = pickle.loads(pickle.dumps(storage.OnDisk(value)))
    assert_array_equal(copy.load()["rows"], value["rows"])
    path = Path(copy._path)
    del copy
    assert not path.exists()


def test_a_lazy_prediction_keeps_the_model_of_its_call():
    (X, y, _), model = as_arguments(DATA), CoxPoisson()
    expected, lazy = model.fit(X, y).predict(X), predict_dask(model, partitioned(DATA))
    again = predict_dask(model.set_params(alpha=1e5).fit(X, y), partitioned(DATA))
    first, second = dask.compute(lazy, again)
    assert_allclose([first.risk, second.risk], [expected, model.predict(X)])


@pytest.mark.parametrize(
    ("model", "cause", "k"), [(FineGray(2), None, 0), (CauseSpecific(CoxPoisson()), 2, 1)]
)
def test_incidences_are_predicted(model, cause, k):
    X, y = competing_cohort()
    model, frame = clone(model).fit(X, y), dd.from_pandas(X, npartitions=2)
    found = predict_dask(model, frame, [1, 2], cause=cause).compute(scheduler="sync")
    assert list(found) == ["incidence_1", "incidence_2"]
    assert_allclose(found, model.predict_cumulative_incidence(X, [1, 2])[:, k])
    with pytest.raises(ValueError, match="`cause` is 3, but the causes"):
        predict_dask(model, frame, [1], cause=3)


def test_each_time_gets_a_name_of_its_own():
    model, frame = CoxPoisson().fit(*as_arguments(DATA)), partitioned(DATA)
    names = predict_dask(model, frame, [0.5, 365, 365.0001, 1234567]).columns
    assert [name[9:] for name in names] == ["0.5", "365", "365.0001", "1234567"]
    with pytest.raises(ValueError, match="repeats a time"):
        predict_dask(model, frame, [365, 365])
    with pytest.raises(ValueError, match="no column 'age'"):
        predict_dask(model, frame.drop(columns="age"))


@pytest.mark.parametrize("model", [LAPLACE, HazardGAM()], ids=["dynamic", "gam"])
def test_prediction_takes_the_frame_of_the_fit_whatever_its_labels(model):
    data = DATA[["stop", "age", "start", "event"]].assign(x=DATA.id % 5).set_axis(range(5), axis=1)
    fitted = fit_dask(model, partitioned(data), 0, 3, 2, features=[4, 1])
    expected = fitted.predict(data[[4, 1]])
    assert_allclose(predict_dask(fitted, partitioned(data)).compute().risk, expected)
    with pytest.raises(ValueError, match="2 columns without names"):
        predict_dask(fitted, partitioned(DATA))
