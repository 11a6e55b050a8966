"""Rows carry their clusters to a model's packs, in memory and in partitions."""

import numpy as np
import pandas as pd
import pytest

from dynhaz import make_target
from dynhaz.followup.binning import Bins
from dynhaz.followup.rows import LocalSource
from dynhaz.inputs.clusters import find_clustering

NAMES = ["row", "clinic"]


@pytest.fixture
def frame():
    row = np.arange(120)
    subject, start = row % 60, 1.0 * (row // 60)
    table = {"row": row, "clinic": [f"c{k % 7}" for k in subject], "id": subject, "start": start}
    return pd.DataFrame(table | {"stop": start + 1, "event": row > 90, "w": 1.0 * (row % 11 > 0)})


def source_of(frame, subject, partitioned):
    if not partitioned:
        ids = subject and frame[subject]
        y = make_target(frame.stop, frame.event, start=frame.start, subject=ids)
        return LocalSource.of(frame[NAMES], y, frame.w)
    dd = pytest.importorskip("dask.dataframe")
    from dynhaz.distributed.partitions import Roles
    from dynhaz.distributed.rows import PartitionedSource

    roles = Roles("stop", "event", "start", subject, "w", tuple(NAMES))
    return PartitionedSource(dd.from_pandas(frame, npartitions=4), roles, False)


def checked(source, robust, discrete=False):
    clustering = find_clustering(robust, NAMES)
    return source.checked(lambda X: X, lambda X: None, discrete=discrete, clustering=clustering)


def members(X, spells, first_row):
    rows = X.row.to_numpy()[spells.rows]
    return [sorted(rows[spells.cluster == k]) for k in np.unique(spells.cluster)]


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize(
    ("robust", "subject", "by"),
    [("clinic", "id", "clinic"), (1, None, "clinic"), (True, "id", "id"), (True, None, "row")],
)
def test_each_pack_holds_whole_clusters(frame, robust, subject, by, partitioned):
    rows = checked(source_of(frame, subject, partitioned), robust)
    packs = rows.in_bins(Bins(np.arange(3.0)), discrete=False).pack(members, 2, keep=False)
    expected = sorted(frame[frame.w > 0].groupby(by).row.agg(list))
    assert sorted(each for pack in packs.gather(list) for each in pack) == expected
    assert rows.n_clusters == len(expected)


@pytest.mark.parametrize("partitioned", [False, True])
def test_a_missing_cluster_is_named(frame, partitioned):
    frame.loc[100, "clinic"] = None
    with pytest.raises(ValueError, match=r"clinic.*100"):
        checked(source_of(frame, "id", partitioned), "clinic")


def test_partitions_cannot_part_a_subject_under_a_discrete_link(frame):
    frame["clinic"] = frame.row % 7
    with pytest.raises(ValueError, match="several clusters of 'clinic'"):
        checked(source_of(frame, "id", True), "clinic", discrete=True)


def test_the_argument_is_a_flag_or_one_column():
    assert find_clustering(False, NAMES) is None
    assert find_clustering(0, NAMES).name == "row"
    with pytest.raises(ValueError, match="one column"):
        find_clustering(NAMES, NAMES)
    with pytest.raises(ValueError, match="`robust` names 'ward'"):
        find_clustering("ward", NAMES)
