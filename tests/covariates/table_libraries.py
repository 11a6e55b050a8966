"""Ways to make a table from a dict of columns."""

from contextlib import suppress

import pandas as pd
import polars as pl

TABLES = {
    "pandas": pd.DataFrame,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "polars": pl.DataFrame,
}
with suppress(ImportError):  # recent pyarrow does not load on the oldest NumPy
    import pyarrow as pa

    TABLES["arrow"] = pa.table
    TABLES["pandas_on_arrow"] = lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype)
