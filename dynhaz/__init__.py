"""Survival analysis in which effects change over time."""

from dynhaz.dynamic.estimator import DynamicHazard
from dynhaz.target import make_target

__version__ = "0.1.0"

__all__ = ["DynamicHazard", "make_target"]
