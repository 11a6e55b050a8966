"""Ways to make a table from a dict of columns."""

import pandas as pd
import polars as pl
import pyarrow as pa

TABLES = {
    "pandas": pd.DataFrame,
    "objects": lambda columns: pd.DataFrame(columns, dtype=object),
    "nullable": lambda columns: pd.DataFrame(columns).convert_dtypes(),
    "polars": pl.DataFrame,
    "arrow": pa.table,
    "pandas_on_arrow": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
}
