"""What a fitted model says of a whole cohort."""

from dynhaz.inspection.adjusted import AdjustedCurves
from dynhaz.inspection.forecast.api import forecast_events
from dynhaz.inspection.forecast.result import EventForecast
from dynhaz.inspection.standardization import standardize

__all__ = ["AdjustedCurves", "EventForecast", "forecast_events", "standardize"]
