"""What a fitted model says of a whole cohort, and whether its approximation holds."""

from dynhaz.inspection.adjusted import AdjustedCurves
from dynhaz.inspection.approximation import ApproximationCheck, check_approximation
from dynhaz.inspection.forecast.api import forecast_events
from dynhaz.inspection.forecast.result import EventForecast
from dynhaz.inspection.standardization import standardize

__all__ = [
    "AdjustedCurves",
    "ApproximationCheck",
    "EventForecast",
    "check_approximation",
    "forecast_events",
    "standardize",
]
