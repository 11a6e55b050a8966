"""Survival analysis in which effects change over time."""

from dynhaz.cox.estimator import CoxPoisson
from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.frailty.estimator import FrailtyCox
from dynhaz.target import make_target

__version__ = "0.1.0"

__all__ = ["CoxPoisson", "DynamicHazard", "FrailtyCox", "make_target"]
