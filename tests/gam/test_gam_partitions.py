"""HazardGAM's checks of its columns find the same in partitions as in memory."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dynhaz import HazardGAM, make_target
from dynhaz.distributed import fit_dask
from dynhaz.exceptions import DataWarning


def test_leaks_and_repeats_are_found_in_partitions():
    rng, n = np.random.default_rng(0), 1000
    leaves, seen, plan = rng.exponential(60, n), rng.uniform(1, 72, n), rng.integers(3, size=n)
    stop = np.minimum(leaves, seen)
    rows = pd.DataFrame({"total": stop * rng.uniform(1, 2, n), "plan": plan, "code": plan})
    rows["noise"] = rng.normal(size=n)
    frame = dd.from_pandas(rows.assign(stop=stop, event=leaves < seen), npartitions=3)
    model = HazardGAM(categorical="plan", bins=5, interactions=None, n_threads=1)
    with pytest.warns(DataWarning, match="'total' of X seems|'code' of X is collinear") as caught:
        ours = fit_dask(model, frame, time="stop", event="event")
    with pytest.warns(DataWarning) as local:
        model.fit(rows, make_target(stop, leaves < seen))
    assert [str(each.message) for each in caught] == [str(each.message) for each in local]
    assert len(caught) == 2
    assert ours.summary().remarks == model.summary().remarks
