"""Tables that cannot be read get an error that says what to do."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

from dynhaz import make_target
from dynhaz.covariates import CovariateTable, make_start_stop, merge_covariates

TABLE = pl.DataFrame({"id": [1], "start": [0], "stop": [4], "time": [2]})
KEYS, Y = TABLE.select("id"), make_target([3], [1])


def build(subjects=TABLE, **more):
    return make_start_stop(subjects, subject="id", start="start", stop="stop", **more)


CALLS = {
    "subjects": build,
    "measurements": lambda table: build(measurements=table),
    "events": lambda table: build(events={"fall": table}),
    "table": lambda table: merge_covariates(KEYS, Y, CovariateTable(table, "id")),
    "X": lambda table: merge_covariates(table, Y, CovariateTable(TABLE, "id")),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_lazy_table(name):
    with pytest.raises(ValueError, match=rf"`{name}.* lazy table. Call its .collect\(\)"):
        CALLS[name](TABLE.lazy())


@pytest.mark.parametrize("name", CALLS)
def test_a_dask_table(name):
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(ValueError, match=r"Call its .compute\(\)"):
        CALLS[name](dask.from_pandas(pd.DataFrame({"id": [1]}), npartitions=1))


@pytest.mark.parametrize("name", ["subjects", "measurements", "events", "table"])
@pytest.mark.parametrize("thing", ["visits.csv", np.zeros((2, 3)), TABLE["id"], 3])
def test_what_is_not_a_table(name, thing):
    with pytest.raises(ValueError, match=f"`{name}.* must be a .* Convert it"):
        CALLS[name](thing)
