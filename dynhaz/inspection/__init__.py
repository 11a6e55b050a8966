"""What a fitted model says of a cohort or of one row, and whether its approximation holds."""

from dynhaz.inspection.adjusted import AdjustedCurves
from dynhaz.inspection.approximation import ApproximationCheck, check_approximation
from dynhaz.inspection.explanation.api import explain
from dynhaz.inspection.explanation.result import Explanation
from dynhaz.inspection.forecast.api import forecast_events
from dynhaz.inspection.forecast.result import EventForecast
from dynhaz.inspection.standardization import standardize

__all__ = [
    "AdjustedCurves",
    "ApproximationCheck",
    "EventForecast",
    "Explanation",
    "check_approximation",
    "explain",
    "forecast_events",
    "standardize",
]
