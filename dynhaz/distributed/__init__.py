"""Fit and predict on Dask DataFrames. This needs the ``dask`` extra."""

from dynhaz.distributed.api import fit_dask, partial_fit_dask
from dynhaz.distributed.prediction import predict_dask

__all__ = ["fit_dask", "partial_fit_dask", "predict_dask"]
