"""Covariates that change over time and belong to a key, such as a city's air pollution by year."""

from dynhaz.covariates.merge import merge_covariates
from dynhaz.covariates.table import CovariateTable

__all__ = ["CovariateTable", "merge_covariates"]
