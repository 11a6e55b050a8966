"""Filters: how the rows of each bin become Gaussian evidence about the coefficients."""

from dynhaz.filters.base import Filter, Prediction
from dynhaz.filters.ekf import EKF
from dynhaz.filters.laplace import Laplace
from dynhaz.filters.ukf import UKF
from dynhaz.followup.risksets import RiskSet
from dynhaz.statespace.evidence import Evidence

__all__ = ["EKF", "UKF", "Evidence", "Filter", "Laplace", "Prediction", "RiskSet"]

BY_NAME: dict[str, type[Filter | Laplace]] = {"ekf": EKF, "ukf": UKF, "laplace": Laplace}


def as_filter(filter: str | Filter | Laplace) -> Filter | Laplace:
    """Return the checked filter object that an estimator's ``filter`` argument stands for."""
    chosen = BY_NAME[filter]() if isinstance(filter, str) else filter
    chosen._check_params()
    return chosen
