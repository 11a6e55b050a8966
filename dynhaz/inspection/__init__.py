"""What a fitted model says of a whole cohort."""

from dynhaz.inspection.adjusted import AdjustedCurves
from dynhaz.inspection.standardization import standardize

__all__ = ["AdjustedCurves", "standardize"]
