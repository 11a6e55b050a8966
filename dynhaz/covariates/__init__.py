"""Covariates that change over time: a subject's measurements, or a city's air pollution by year."""

from dynhaz.covariates.merge import merge_covariates
from dynhaz.covariates.start_stop import make_start_stop
from dynhaz.covariates.table import CovariateTable

__all__ = ["CovariateTable", "make_start_stop", "merge_covariates"]
